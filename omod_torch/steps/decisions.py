"""From an algorithm's last values to a `Detection`, with complex numbers still as real pairs."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.ops import Math, Real, as_pairs, per_frame
from omod_torch.runtime import Calibration, Detection, Problem
from omod_torch.steps import symbols
from omod_torch.steps.faults import Faults
from omod_torch.steps.symbols import Belief, Gaussian


def scaled_energy(xp: Math, x: Real, factor: Real) -> Real:
    """`factor` times each user's ‖x‖²."""
    return xp.total(x * x * factor)


def _detection(
    problem: Problem, estimate: Tensor, iterations: Tensor | int, points: Tensor, bits: Tensor
) -> Detection:
    estimate = as_pairs(estimate)
    if not isinstance(iterations, Tensor):
        iterations = torch.full(estimate.shape[:1], iterations, device=estimate.device)
    bits = bits[..., : problem.alphabet.bits_per_symbol].to(torch.int8)
    return Detection(estimate, points.detach().to(estimate.dtype), bits, iterations)


def is_short(problem: Problem) -> bool:
    """Whether a frame has so few symbols that scaling them to the mean power Es does harm.

    The amplitude of n QAM symbols is off by about 0.3 / √n. Below this n, that moves the outermost
    level by more than 6% of its distance from a threshold. PSK's decisions do not depend on scale.
    """
    op, alphabet = problem.op, problem.alphabet
    return (alphabet.qam or 4) > 4 and op.users * op.used < 25 * alphabet.bound**2


def decide(
    problem: Problem, estimate: Tensor, iterations: Tensor | int, rescale: bool
) -> Detection:
    """Slice `estimate`; with `rescale`, after scaling each frame to the mean power Es."""
    op, x = problem.op, as_pairs(estimate).detach()
    if not rescale:
        scale = torch.ones_like(problem.sigma)
    else:
        users = op.gains.detach().sum(2, keepdim=True).sign().sum(1, keepdim=True).clamp_min(1)
        power = per_frame(op.map(scaled_energy, x, 1 / (op.used * problem.alphabet.energy))) / users
        scale = power.clamp_min(torch.finfo(x.dtype).tiny).rsqrt()
    found = op.map(symbols.hard_decision, x, scale, alphabet=problem.alphabet)
    return _detection(problem, estimate, iterations, *found)


def decide_softly(
    problem: Problem,
    estimate: Tensor,
    iterations: Tensor | int,
    cavity: Belief,
    scale: Tensor | float = 1.0,
) -> Detection:
    """LLRs, times `scale`, for symbols with this `cavity`.

    Each bit is decided by the sign of its LLR, plus its prior's if there is one.
    """
    given = as_pairs(cavity), problem.priors, scale
    *found, llr = problem.op.map(symbols.soft_decision, *given, alphabet=problem.alphabet)
    result = _detection(problem, estimate, iterations, *found)
    result.llr = llr[..., : problem.alphabet.bits_per_symbol]
    return result


def with_offset_error(problem: Problem, cavity: Belief, faults: Faults[Tensor]) -> Belief:
    """`cavity`, less sure on the DC tone: an offset cannot be told from what is sent there."""
    op, gains = problem.op, problem.op.gains[..., 0].detach()
    squares = faults.offset.detach()[:, 0].square().sum(-1, keepdim=True)
    error = (gains @ squares) / gains.sum(2, keepdim=True).square().clamp_min(1e-20)
    on_dc = pad(error[..., None].expand(-1, -1, -1, 2), (0, 0, 0, op.subcarriers - 1))
    return Gaussian(cavity.mean, torch.add(cavity.variance, on_dc, alpha=op.subcarriers / 2))


def report(problem: Problem, faults: Faults[Tensor]) -> Calibration:
    """`faults` in the caller's units. A stuck comparator has half of its signs wrong."""
    unit, rate = problem.op.unit, 0.5 + faults.working * (faults.flip_rate - 0.5)
    noise = (2 * faults.noise * unit.square())[:, 0, 0, 0]
    return Calibration(rate[:, 0].mean(-1), (faults.offset * unit)[:, 0], noise).map(Tensor.detach)
