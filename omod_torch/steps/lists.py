"""Apply the list search to EP's last state: to each tone of a wide link, or to a narrow frame whole."""

import torch
from torch import Tensor

from omod_torch.ops.dense import NarrowOperator
from omod_torch.ops.elementwise import as_pairs
from omod_torch.ops.steps import ON_TENSORS
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection
from omod_torch.runtime.states import take
from omod_torch.steps import ep
from omod_torch.steps.faults import Faults, probability
from omod_torch.steps.search import corrected_llrs
from omod_torch.steps.sites import LEAST_NOISE
from omod_torch.steps.symbols import Gaussian


def decide_by_tone(problem: Problem, last: ep.State, wanted: Tensor, result: Detection) -> None:
    """Redo the decisions in `result` for the frames `wanted`, under the likelihood's sites."""
    frames = wanted.flatten().nonzero()[:, 0]
    if not len(frames):
        return
    problem, last = problem.frames(frames), take(last, frames)
    op, precision = problem.op, last.linear.mean(3, keepdim=True)
    weights = op.pooled(precision) / op.repeats
    scale = (precision.sum(2, keepdim=True) + 1e-30) / (weights.sum(2, keepdim=True) + 1e-30)
    real, imag = (op.weighted_gram(weights).entries() * scale[..., None]).unbind(4)
    gram = torch.stack((torch.stack((real, -imag), 3), torch.stack((imag, real), 3)), 2)

    def by_tone(x: Tensor) -> Tensor:
        return as_pairs(x).transpose(1, 2).flatten(0, 1)

    prior = _prior_llr(problem)
    llr = corrected_llrs(
        problem.alphabet,
        gram.movedim(5, 1).reshape(-1, 2 * op.users, 2 * op.users),
        by_tone(last.site.matched).flatten(1),
        Gaussian(*[by_tone(x).flatten(1) for x in last.cavity]),
        by_tone(prior),
    )
    _replace(problem, result, frames, llr.unflatten(0, (len(frames), -1)).transpose(1, 2), prior)


def decide_whole(
    problem: Problem, op: NarrowOperator, last: ep.State, result: Detection, guide
) -> None:
    """Redo the decisions in `result`, under the true likelihood of the codes."""
    faults = Faults(*[x.flatten(1)[:, None] for x in op.grouping.handed_back(last.faults)])
    power = op.grouping.spread(problem.power()).flatten(1)[:, None]
    q, deviation = op.q.flatten(1)[:, None], (faults.noise + LEAST_NOISE * power).sqrt()

    def log_likelihood(s: Tensor) -> Tensor:
        found = probability(
            ON_TENSORS, s @ op.a.mT, q, faults, deviation, op.step[:, 0], op.adc.top
        )
        return (found.log() * faults.working).sum(2)

    prior = _prior_llr(problem)
    llr = corrected_llrs(
        problem.alphabet,
        op.weighted_gram(guide.linear).data,
        guide.site.matched.flatten(1),
        Gaussian(*[as_pairs(x).flatten(1) for x in last.cavity]),
        prior.flatten(1, 2),
        log_likelihood,
    )
    _replace(problem, result, slice(None), llr.view_as(prior), prior)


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
