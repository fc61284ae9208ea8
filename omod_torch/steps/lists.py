"""The list search on EP's last state: for each tone of a wide link, or for a narrow frame whole."""

import torch
from torch import Tensor

from omod_torch.ops.elementwise import as_pairs
from omod_torch.ops.operator import Operator
from omod_torch.ops.steps import Math, Real
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection
from omod_torch.runtime.states import take
from omod_torch.steps import ep
from omod_torch.steps.faults import Faults, probability
from omod_torch.steps.lmmse import as_real_matrices
from omod_torch.steps.search import corrected_llrs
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
    gram, prior = op.weighted_gram(weights).entries() * scale[..., None], _prior_llr(problem)
    by_tone = [
        gram.movedim(3, 1),
        *[as_pairs(x).transpose(1, 2) for x in (matched, *cavity, prior)],
    ]
    size = max(1, _MOST_VALUES // (op.users << problem.alphabet.bits_per_symbol // 2 + 2))
    found = []
    for gram, matched, mean, variance, known in zip(
        *[x.flatten(0, 1).split(size) for x in by_tone], strict=True
    ):
        cavity = Gaussian(mean.flatten(1), variance.flatten(1))
        found.append(
            corrected_llrs(
                problem.alphabet, as_real_matrices(gram), matched.flatten(1), cavity, known
            )
        )
    llr = torch.cat(found).unflatten(0, (len(frames), -1)).transpose(1, 2)
    _replace(problem, result, frames, llr, prior)


def decide_whole(
    problem: Problem, op: Operator, guide: ep.State, last: ep.State, result: Detection
) -> None:
    """Redo the decisions in `result`, under the true likelihood of the codes.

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

    prior = _prior_llr(problem)
    llr = corrected_llrs(
        problem.alphabet,
        guide.linear.gram.data,
        guide.site.matched.flatten(1),
        Gaussian(*[as_pairs(x).flatten(1) for x in last.cavity]),
        prior.flatten(1, 2),
        log_likelihood,
    )
    _replace(problem, result, slice(None), llr.view_as(prior), prior)


def _log_likelihood(
    xp: Math, z: Real, q: Real, faults: Faults[Real], step: Real, *, top: int
) -> Real:
    found = probability(xp, z, q, faults, xp.sqrt(faults.noise), step, top)
    return xp.total(xp.log(found) * faults.working)


def _prior_llr(problem: Problem) -> Tensor:
    given = problem.priors.joined(bits := problem.alphabet.bits_per_symbol)
    return problem.op.zeros()[..., :1].expand(-1, -1, -1, bits) if given is None else given


def _replace(
    problem: Problem, result: Detection, frames: Tensor | slice, llr: Tensor, prior: Tensor
) -> None:
    assert result.llr is not None
    bits, result.llr = (llr > 0).to(torch.int8), result.llr.clone()
    points = problem.alphabet.from_bits(bits, llr.dtype.to_complex())
    result.llr[frames], result.bits[frames] = llr - prior, bits
    result.symbols[frames] = torch.view_as_real(points)
