"""Where EP may average its variances over time.

A code says most about an input that lies near a threshold, so the likelihood's precision varies
from sample to sample. Their mean will do where each instant's samples depend on many unknowns: N
users, each through L taps. With few it misleads. Signs do not show the amplitude of an instant, so
one of its 2 N L directions has no precision at all, and the mean claims some for it.
"""

import math

from torch import Tensor

from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.runtime.problem import Problem

FEWEST_TONES, MOST_SYMBOLS = 16, 64
"""Fewer tones are too few to average (`test_constants`), if no more symbols make that cheap."""
FEW_UNKNOWNS = 8
"""With more users, the amplitude is under 1/16 of an instant's unknowns (`test_constants`)."""
LOSS_TAKEN = 0.5
"""See `kept_gain`. Both none and all of the loss do worse (`test_constants`)."""


def is_narrow(op: OfdmOperator) -> bool:
    """Whether the link has too few samples to average, and is small enough for a dense matrix."""
    return op.subcarriers == 1 or (
        op.subcarriers < FEWEST_TONES and op.users * op.subcarriers <= MOST_SYMBOLS
    )


def full_is_affordable(op: OfdmOperator) -> bool:
    """Whether a dense Gram matrix takes no more than 2^26 multiplications."""
    return op.samples * (2 * op.users * op.subcarriers) ** 2 <= 2**26


def delay_spread(op: OfdmOperator) -> Tensor | None:
    """`[B, 1, 1, 1]` the channel's r.m.s. delay spread τ in samples; None if there are many users.

    Tones d apart have the correlation 1 - 2 (π d τ / W)². A few antennas show that well enough.
    """
    if op.users > FEW_UNKNOWNS:
        return None
    h, lag = op.response(antennas=4), max(1, op.subcarriers // 64)
    a, b = h[..., lag:, :], h[..., :-lag, :]
    dot, cross = (a * b).sum((1, 3, 4)), (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]).sum((1, 3))
    whole = (a.square().sum(4) * b.square().sum(4) > 0) * (a.square() + b.square()).sum(4) / 2
    correlation = (dot.square() + cross.square()).sqrt().sum(1) / (whole.sum((1, 2, 3)) + 1e-30)
    lack = (1 - correlation).clamp_min(1e-30)  # the root of 0 has no slope
    spread = (lack / 2).sqrt() * (op.subcarriers / (math.pi * lag))
    return op.for_frames(spread.view(-1, 1, 1, 1))


def misleads(problem: Problem, spread: Tensor) -> Tensor:
    """`[B]` whether averaging costs many errors, at this delay `spread`.

    It takes few unknowns at an instant, and an SNR at which their amplitude is lost: that adds
    SNR / (2 N L) to the symbols' variance. L equal taps have τ² = (L² - 1) / 12.
    """
    users, taps = problem.op.users, (1 + 12 * spread.square()).sqrt()
    snr = (problem.spread / problem.sigma).square()
    return ((snr > users * taps) & (users * taps.square() < FEW_UNKNOWNS + 0.5)).flatten()


def kept_gain(
    gain: Tensor, information: Tensor, spread: Tensor, users: int, density: Tensor | None
) -> Tensor:
    """The share of an averaged LMMSE's `gain` that is left with one-bit ADCs.

    To modulate all signals at the frequency f only scales z, but for a part (2 π f τ)² of the
    change. These directions, one in 2 N, so have only the share κ + (2 π f τ)² of the precision.
    κ = σ² / (σ² + P) follows from `information` = λ P, which is 0.72 √P / σ at a high SNR. Their
    posterior variance, over the prior's and averaged over f, is `left` in place of 1 - `gain`.

    Half of that loss is taken. The variance that it adds comes back through the cavity of z and
    lowers λ once more, and with all of it the LLRs predict twice the errors that there are.

    Thresholds show the amplitude. With their mean `density` d, 1 - κ falls by the factor d².
    """
    information = information if density is None else information / density
    odds, kappa = gain / (1 - gain), 1 / (1 + (information / 0.72).square())
    kappa = kappa if density is None else 1 - (1 - kappa) * density.square()
    left = ((1 + odds * kappa) * (1 + odds * (kappa + 4 * spread.square()))).rsqrt()
    return 1 - LOSS_TAKEN * (left - (1 - gain)).clamp_min(0) / (2 * users * gain)


def is_flat(op: OfdmOperator) -> Tensor:
    """`[B]` whether h is the same on all tones in use, but for rounding."""
    h = op.response()
    mean_power = h.sum(3).square().sum((1, 2, 3)) / op.used
    return op.for_frames(mean_power >= (1 - 1e-4) * h.square().sum((1, 2, 3, 4)))
