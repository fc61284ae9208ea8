"""Correct EP's marginals with a list of likely symbol vectors, by tone or for a narrow link."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.link.constellation import Alphabet, Constellation, all_labels
from omod_torch.ops import Math, Operator, Real, as_pairs
from omod_torch.runtime import Detection, Problem, take
from omod_torch.steps import ep
from omod_torch.steps.faults import Faults, probability
from omod_torch.steps.lmmse import as_real_matrices
from omod_torch.steps.symbols import Gaussian

CLOSE = 0.5
"""The `Coupling.strongest`, half a user's signal, from which to search (`test_constants`)."""
_MOST_VALUES = 2**17  # unknowns times points in one search: more would leave the cache


def decide_by_tone(
    problem: Problem,
    precision: Tensor,
    matched: Tensor,
    cavity: Gaussian[Tensor],
    wanted: Tensor,
    result: Detection,
) -> None:
    """Redo the decisions in `result` for the frames `wanted`, under the likelihood's sites.

    These have the `precision` λ for each comparator, and `matched` is Aᴴ η.
    """
    if not len(frames := wanted.flatten().nonzero()[:, 0]):
        return
    problem, matched, cavity = problem.frames(frames), matched[frames], take(cavity, frames)
    op, precision = problem.op, precision[frames].mean(3, keepdim=True)
    weights = op.pooled(precision) / op.repeats
    scale = (precision.sum(2, keepdim=True) + 1e-30) / (weights.sum(2, keepdim=True) + 1e-30)
    gram, prior = op.weighted_gram(weights).entries() * scale[..., None], problem.prior_llr()
    others = [as_pairs(x).transpose(1, 2) for x in (matched, *cavity, prior)]
    size = max(1, _MOST_VALUES // (op.users << problem.alphabet.bits_per_symbol // 2 + 2))
    parts, found = [x.flatten(0, 1).split(size) for x in (gram.movedim(3, 1), *others)], []
    for gram, matched, mean, variance, known in zip(*parts, strict=True):
        gram, cavity = as_real_matrices(gram), Gaussian(mean.flatten(1), variance.flatten(1))
        found.append(corrected_llrs(problem.alphabet, gram, matched.flatten(1), cavity, known))
    llr = torch.cat(found).unflatten(0, (len(frames), -1)).transpose(1, 2)
    _replace(problem, result, frames, llr, prior)


def decide_whole(
    problem: Problem, op: Operator, guide: ep.State, last: ep.State, result: Detection
) -> None:
    """Redo the decisions in `result`, under the true likelihood of the ADC outputs.

    Args:
        op: the `problem`'s, as a dense matrix.
        guide: a state whose Gaussian covers every peak. It steers the search.
    """
    a, q = op.a, op.q.movedim(3, 1)  # type: ignore[attr-defined]
    faults = op.grouping.handed_back(last.faults)

    def log_likelihood(s: Tensor) -> Tensor:
        z = (s @ a.mT).unflatten(2, (-1, 2))
        z = z if op.thresholds is None else z - op.thresholds.data.movedim(3, 1)
        return op.map(_log_likelihood, z, q, faults, op.step, top=op.adc.top)[..., 0, 0]

    prior = problem.prior_llr()
    gaussian = guide.linear.gram.data, guide.site.matched.flatten(1)
    cavity = Gaussian(*[as_pairs(x).flatten(1) for x in last.cavity])
    llr = corrected_llrs(problem.alphabet, *gaussian, cavity, prior.flatten(1, 2), log_likelihood)
    _replace(problem, result, slice(None), llr.view_as(prior), prior)


def _log_likelihood(
    xp: Math, z: Real, q: Real, faults: Faults[Real], step: Real, *, top: int
) -> Real:
    found = probability(xp, z, q, faults, xp.sqrt(faults.noise), step, top)
    return xp.total(xp.log(found) * faults.working)


def _replace(
    problem: Problem, result: Detection, frames: Tensor | slice, llr: Tensor, prior: Tensor
) -> None:
    assert result.llr is not None
    bits, result.llr = (llr > 0).to(torch.int8), result.llr.clone()
    points = problem.alphabet.from_bits(bits, llr.dtype.to_complex())
    result.llr[frames], result.bits[frames] = llr - prior, bits
    result.symbols[frames] = torch.view_as_real(points)


LIST_SIZE = 24
"""Peaks that are kept. The cost grows with it, and one alone is too sure (`test_constants`)."""


class Choices(NamedTuple):
    """What one step of the search chooses from: the levels of one part of QAM, or PSK's points."""

    points: Tensor
    """`[P, d]`, where d is 1 or 2."""
    labels: Tensor
    """`[P, bits]`."""

    @staticmethod
    def of(alphabet: Alphabet, like: Tensor) -> "Choices":
        square = isinstance(alphabet, Constellation)
        labels = all_labels(alphabet.bits_per_symbol // (1 + square), like.device)
        bits = labels.repeat_interleave(1 + square, dim=1)
        points = torch.view_as_real(alphabet.from_bits(bits, like.dtype.to_complex()))
        return Choices(points[:, : 2 - square], labels.to(like.dtype))

    def by_step(self, llr: Tensor) -> Tensor:
        """LLRs `[G, symbols, bits]` as `[G, steps, bits]`. QAM's alternate between its parts."""
        return llr.unflatten(2, (self.labels.shape[1], -1)).mT.flatten(1, 2)

    def by_symbol(self, llr: Tensor) -> Tensor:
        """Undo `by_step`."""
        return llr.unflatten(1, (-1, 2 // self.points.shape[1])).mT.flatten(2)


def corrected_llrs(
    alphabet: Alphabet,
    gram: Tensor,
    matched: Tensor,
    cavity: Gaussian[Tensor],
    prior_llr: Tensor,
    log_likelihood: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """The posterior LLRs `[G, symbols, bits]` of G independent groups of n real unknowns.

    Args:
        gram: `[G, n, n]`, and `matched [G, n]`: EP's Gaussian likelihood exp(xᵀ matched - xᵀ gram x
            / 2).
        cavity: `[G, n]`, from which Q follows.
        log_likelihood: log L `[G, K]` of vectors `[G, K, n]`; by default that Gaussian.
    """
    choices = Choices.of(alphabet, gram)
    points, labels = choices
    log_prior = choices.by_step(prior_llr) @ labels.T
    mean, variance = (x.unflatten(1, (-1, 1, points.shape[1])) for x in cavity)
    marginals = (log_prior - ((points - mean).square() / (2 * variance)).sum(3)).log_softmax(2)

    chosen, score = k_best(gram, matched, points, log_prior, marginals.argmax(2))
    if log_likelihood is not None:
        score = log_likelihood(points[chosen].flatten(2)) + log_prior.gather(2, chosen.mT).sum(1)
    by_ep = marginals.gather(2, chosen.mT).sum(1)
    by_likelihood = score.log_softmax(1) + by_ep.logsumexp(1, keepdim=True)

    def log_probability(bit: int) -> Tensor:
        absent = (labels != bit).to(mean) * (torch.finfo(mean.dtype).min / 4)  # -inf has no slope
        whole = (marginals[..., None] + absent).logsumexp(2)
        listed, shared_out = (
            (x[..., None, None] + absent[chosen]).logsumexp(1) for x in (by_ep, by_likelihood)
        )
        rest = (-(listed - whole).expm1()).clamp_min(torch.finfo(whole.dtype).eps)
        return torch.logaddexp(whole + rest.log(), shared_out)

    return choices.by_symbol(log_probability(1) - log_probability(0))


def k_best(
    gram: Tensor, matched: Tensor, points: Tensor, log_prior: Tensor, kept: Tensor
) -> tuple[Tensor, Tensor]:
    """The choices `[G, K, steps]` of the K best paths, and their log-posteriors `[G, K]`.

    Unknowns that a path has not reached count as Gaussian, and the surest come first. The path
    `kept [G, steps]` is always among them.
    """
    (groups, steps), size, energy = kept.shape, points.shape[1], points.square().mean()
    eye = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    ridge = 32 * torch.finfo(gram.dtype).eps * gram.diagonal(0, 1, 2).amax(1)[:, None, None]
    precision = gram + eye * (1 / energy).maximum(ridge)
    covariance = torch.linalg.inv_ex(precision).inverse
    mean = (covariance @ matched[..., None])[..., 0]
    order = covariance.diagonal(0, 1, 2).unflatten(1, (steps, size)).sum(2).argsort(1)
    dims = (order[..., None] * size + torch.arange(size, device=gram.device)).flatten(1)
    rows = torch.arange(groups, device=gram.device)[:, None]
    # precision = Rᵀ R, with R lower triangular: row i then holds only the unknowns up to i.
    sorted_precision = precision[rows[..., None], dims[:, :, None], dims[:, None]]
    root = torch.linalg.cholesky_ex(sorted_precision.flip(1, 2)).L.flip(1, 2).mT
    gaussian_prior = -points.square().sum(1) / (2 * energy)
    bonus = log_prior[rows, order] - gaussian_prior
    kept = kept[rows, order]

    residual = -(root @ mean[rows, dims, None]).mT  # R (x - mean), with x = 0 where not yet chosen
    score, chosen = gram.new_zeros(groups, 1), kept.new_zeros(groups, 1, 0)
    for step in range(steps):
        terms = points @ root[:, step * size :, step * size : (step + 1) * size].mT
        squares = (residual[:, :, None, :size] + terms[:, None, :, :size]).square().sum(3)
        score = (score[..., None] - squares / 2 + bonus[:, None, step]).flatten(1)
        first = score.detach().scatter(1, kept[:, step, None], torch.inf)  # it stays path 0
        best = first.topk(min(LIST_SIZE, score.shape[1])).indices
        path, point = best // len(points), best % len(points)
        score, chosen = score.gather(1, best), torch.cat((chosen[rows, path], point[..., None]), 2)
        residual = (residual[rows, path] + terms[rows, point])[..., size:]
    return chosen.gather(2, order.argsort(1)[:, None].expand_as(chosen)), score
