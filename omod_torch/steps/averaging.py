"""Where EP may average its variances over time.

A code says most about an input that lies near a threshold, so the likelihood's precision varies from
sample to sample. Their mean will do where each instant's samples depend on many unknowns: N users,
each through L taps. With few it misleads. Signs do not show the amplitude of an instant, so one of
its 2 N L directions has no precision at all, and the mean claims some for it.
"""

import math

from torch import Tensor

from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.runtime.problem import Problem
from omod_torch.steps.tune import T


def is_narrow(op: OfdmOperator) -> bool:
    """Whether the link has too few samples to average, and is small enough to be written out."""
    return op.subcarriers == 1 or (
        op.subcarriers < T.narrow_w and op.users * op.subcarriers <= T.narrow / 2
    )


def can_be_written_out(op: OfdmOperator) -> bool:
    """Whether a dense Gram matrix takes no more than 2^26 multiplications."""
    return op.samples * (2 * op.users * op.subcarriers) ** 2 <= 2**26


def effective_taps(op: OfdmOperator) -> Tensor:
    """`[B]` the number L of equal taps that have the channel's r.m.s. delay spread τ.

    Tones d apart have the correlation 1 - 2 (π d τ / W)², and τ² = (L² - 1) / 12.
    """
    h, lag = op.response(antennas=4), max(1, op.subcarriers // 64)
    a, b = h[..., lag:, :], h[..., :-lag, :]
    dot, cross = (a * b).sum((1, 3, 4)), (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]).sum((1, 3))
    whole = (a.square().sum(4) * b.square().sum(4) > 0) * (a.square() + b.square()).sum(4) / 2
    correlation = (dot.square() + cross.square()).sqrt().sum(1) / (whole.sum((1, 2, 3)) + 1e-30)
    spread_squared = (1 - correlation).clamp_min(0) * (op.subcarriers / (math.pi * lag)) ** 2 / 2
    return op.for_frames((1 + 12 * spread_squared).sqrt())


def misleads(problem: Problem, taps: Tensor) -> Tensor:
    """`[B]` whether averaging understates the symbols' variance by half or more, on `taps` taps.

    The amplitude has 1 / (1 + SNR) of the mean precision, which adds SNR / (2 N L) to the variance.
    """
    unknowns, snr = problem.op.users * taps, (problem.spread / problem.sigma.flatten()).square()
    return (snr > unknowns) & (unknowns * taps < T.dims + 0.5)


def is_flat(op: OfdmOperator) -> Tensor:
    """`[B]` whether h is the same on all tones in use, but for rounding."""
    h = op.response()
    mean_power = h.sum(3).square().sum((1, 2, 3)) / op.used
    return op.for_frames(mean_power >= (1 - 1e-4) * h.square().sum((1, 2, 3, 4)))
