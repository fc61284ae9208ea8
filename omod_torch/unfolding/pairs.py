"""Decide two users together where their channels nearly coincide.

There a symbol's posterior has several peaks, and a Gaussian message settles on one of them with
full confidence. Summing over the partner's points finds the other peaks: it lowers the error rate,
and keeps the LLRs honest.
"""

import torch
from torch import Tensor

from omod_torch.link.constellation import Constellation
from omod_torch.ops.ofdm import SubcarrierMatrices
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection
from omod_torch.runtime.stopping import take
from omod_torch.unfolding import messages, symbols
from omod_torch.unfolding.decisions import decide_softly
from omod_torch.unfolding.propagation import Outcome
from omod_torch.unfolding.symbols import BitPriors, Gaussian

CLOSE = 0.5
"""The squared correlation of two users' errors from which they are decided together."""
# The other users may have settled on a wrong peak too. Their priors are widened by this many times
# what their coupling adds to the error of a linear estimate.
_DOUBT = 5.0
_HEDGE = 3.5  # the same for the LLRs, on what users other than the partner add
_MOST_VALUES = 2**22


def _entries(matrices: SubcarrierMatrices) -> Tensor:
    """`[B, N, N, W]` complex."""
    return torch.view_as_complex(matrices.entries())


def refine(problem: Problem, outcome: Outcome, wanted: Tensor, result: Detection) -> None:
    """Redo the symbols, bits and LLRs in `result` for the close users of the frames `wanted`."""
    frames = wanted.flatten().nonzero()[:, 0]
    if not len(frames):
        return
    problem, outcome = problem.frames(frames), take(outcome, frames)
    op = problem.op
    weights = op.pooled(outcome.precision) / op.repeats
    factor = (outcome.precision.sum((2, 3), True) + 1e-30) / (weights.sum((2, 3), True) + 1e-30)
    held = messages.metric(op, weights)
    coupling = messages.coupling(op, held)
    plain = _entries(coupling.inverse)  # type: ignore[arg-type]
    diagonal = plain.diagonal(dim1=1, dim2=2).real.mT
    closeness = (plain.real.square() + plain.imag.square()) / (
        diagonal[:, :, None] * diagonal[:, None]
    )
    closeness = closeness.sum(3) / op.used * (1 - torch.eye(op.users, device=plain.device))
    strength, partner = closeness.max(2)
    frame, user = (strength > CLOSE).nonzero().unbind(1)
    assert result.llr is not None
    result.llr = result.llr.clone()
    beyond = coupling.excess - (strength[..., None] * diagonal)[..., None]  # of the partner's share
    hedge = _HEDGE * beyond.clamp_min(0) / factor

    prior = Gaussian(outcome.prior.mean, outcome.prior.variance + _DOUBT * coupling.excess / factor)
    seen = messages.Observation(outcome.s, outcome.gradient, *(None,) * 3)  # type: ignore[arg-type]
    linear = messages.lmmse(op, seen, held, factor, prior)
    covariance = _entries(held.gram.inverse(linear.shift)) / factor  # type: ignore[arg-type]
    mean, centre = (
        torch.view_as_complex(x.contiguous()) for x in (linear.start + linear.move, prior.mean)
    )
    precision = (linear.shift * factor)[..., 0]
    size = max(1, _MOST_VALUES // (op.subcarriers << problem.alphabet.bits_per_symbol))
    for b, n in zip(frame.split(size), user.split(size), strict=True) if len(frame) else ():
        both = torch.stack((n, partner[b, n]), 1)
        block = covariance[b[:, None, None], both[:, :, None], both[:, None]]
        at = (b[:, None], both)
        priors = [None if x is None else x[at] for x in problem.priors]
        llr, known = _pair_llrs(problem, block, mean[at], centre[at], precision[at], priors)
        bits = (llr > 0).to(torch.int8)
        points = problem.alphabet.from_bits(bits, mean.dtype)
        result.llr[frames[b], n], result.bits[frames[b], n] = llr - known, bits
        result.symbols[frames[b], n] = torch.view_as_real(points)
    result.llr[frames] = _hedged(problem, outcome.seen, hedge, result.llr[frames])


def _hedged(problem: Problem, seen: Gaussian[Tensor], variance: Tensor, llr: Tensor) -> Tensor:
    """`llr`, no surer than with `variance` more. Three users or more may share a wrong peak."""
    wide = decide_softly(problem, seen.mean, 0, Gaussian(seen.mean, seen.variance + variance)).llr
    given = [x for x in problem.priors if x is not None]
    known = torch.cat(given, -1)[..., : llr.shape[-1]] if given else llr.new_zeros(())
    assert wide is not None
    most = (wide + known).abs().clamp_min(1e-3)
    return (llr + known).clamp(-most, most) - known


def _pair_llrs(
    problem: Problem,
    covariance: Tensor,
    mean: Tensor,
    centre: Tensor,
    precision: Tensor,
    priors: list[Tensor | None],
) -> tuple[Tensor, Tensor]:
    """The first user's LLRs `[F, W, bits]`, and the prior's share in them.

    The inputs are the pair's Gaussian posterior `[F, 2, 2, W]` and `[F, 2, W]`, and the Gaussian
    priors that are to be divided out of it.
    """
    alphabet, count = problem.alphabet, problem.alphabet.bits_per_symbol
    a, b, d = covariance[:, 0, 0].real, covariance[:, 0, 1], covariance[:, 1, 1].real
    determinant = (a * d - b.real.square() - b.imag.square()).maximum(1e-6 * a * d)
    own, cross, other = d / determinant, -b / determinant, a / determinant
    pull = own * mean[:, 0] + cross * mean[:, 1] - precision[:, 0] * centre[:, 0]
    other_pull = cross.conj() * mean[:, 0] + other * mean[:, 1] - precision[:, 1] * centre[:, 1]
    own, other = (
        (own - precision[:, 0]).clamp_min(0),
        (other - precision[:, 1]).maximum(1e-6 * other),
    )

    labels = (
        torch.arange(2**count, device=a.device)[:, None] >> torch.arange(count, device=a.device) & 1
    )
    points = alphabet.from_bits(labels, mean.dtype)
    metric = (pull.conj()[..., None] * points).real - 0.5 * own[..., None] * points.abs().square()
    seen = (other_pull[..., None] - cross.conj()[..., None] * points) / other[..., None]

    def for_points(x: Tensor) -> Tensor:
        return x[:, :, None].expand(*seen.shape, 2).flatten(1, 2)[None]

    evidence = problem.op.map(
        symbols.log_evidence,
        Gaussian(torch.view_as_real(seen).flatten(1, 2)[None], for_points((1 / other)[..., None])),
        BitPriors(*[None if x is None else for_points(x[:, 1]) for x in priors]),
        alphabet=alphabet,
    ).reshape(*seen.shape, 2)
    metric = (
        metric + evidence[..., 0] + (evidence[..., 1] if isinstance(alphabet, Constellation) else 0)
    )
    known = metric.new_zeros(*metric.shape[:2], count)
    if priors[0] is not None:
        known = torch.cat([x[:, 0] for x in priors if x is not None], -1)[..., :count]
        metric = metric + known @ labels.T.to(known.dtype)
    weights = (metric - metric.amax(-1, keepdim=True)).clamp_min(-80).exp()
    ones = labels.to(weights.dtype)
    return (weights @ ones).log() - (weights @ (1 - ones)).log(), known
