"""How hard the users are to tell apart, and so where EP may average its variances over time."""

import math
from typing import NamedTuple

from torch import Tensor

from omod_torch.ops import Math, OfdmOperator, Operator, Real
from omod_torch.runtime import Problem
from omod_torch.steps.lmmse import WeightedGram

# Independent channels have ρ² ≈ N / M, which training has allowed for. Beyond a few times that, the
# variance is what DIEM's errors show (`test_diems_llrs_hold_on_correlated_users`).
_USUAL, _PER_CORRELATION = 3.0, 1.25


class Coupling(NamedTuple):
    crosstalk: Tensor
    """diag(G⁻¹) diag(G) - 1: by how much the other users raise the error of zero forcing."""
    strongest: Tensor
    """Per frame: the largest share of a user's signal that lies in the span of the others'."""


def coupling(op: Operator, gram: WeightedGram) -> Coupling:
    inverse = gram.matrices.inverse(load := gram.loading(), shared=True).diagonal()
    crosstalk, shared, whole = op.map(_overlap, gram.matrices.diagonal(), inverse, load)
    return Coupling(crosstalk, (shared / (whole + 1e-12)).amax(1, keepdim=True))


def _overlap(xp: Math, diagonal: Real, inverse: Real, load: Real) -> tuple[Real, Real, Real]:
    excess = xp.clamp_min(inverse - 1 / (diagonal + load), 0.0)
    return excess * diagonal, xp.total(diagonal * excess / inverse), xp.total(diagonal)


def unresolved(op: Operator, gram: WeightedGram) -> Tensor:
    """`[B, N, 1, 1]` the error variance that correlated users leave to a gradient method.

    Two such users can both be wrong and still fit the outputs, so no residual shows it. It grows
    with ρ², the sum of a user's squared correlations with the others. One product with G estimates
    that, since the correlations' phases differ from tone to tone.
    """
    diagonal, power = gram.matrices.diagonal(), gram.loading()
    product = gram.matrices.apply(op.map(_equalised, diagonal, power))
    sums = op.map(_leakage, product, diagonal, power)
    return op.map(_unresolved, *sums, _USUAL * op.users / op.antennas)


def _equalised(xp: Math, diagonal: Real, power: Real) -> Real:
    return 0 * diagonal + 1 / xp.sqrt(power)


def _leakage(xp: Math, product: Real, diagonal: Real, power: Real) -> tuple[Real, Real]:
    others = product * xp.sqrt(power) - diagonal
    return xp.total(others * others), xp.total(diagonal * diagonal)


def _unresolved(xp: Math, others: Real, own: Real, usual: Real) -> Real:
    return _PER_CORRELATION * xp.clamp_min(others / (own + 1e-20) - usual, 0.0)


FEWEST_TONES, MOST_SYMBOLS = 16, 64
"""Fewer tones are too few to average (`test_constants`), if no more symbols make that cheap."""
FEW_UNKNOWNS = 8
"""With more users, the amplitude is under 1/16 of an instant's unknowns (`test_constants`)."""


def is_narrow(op: OfdmOperator) -> bool:
    """Whether the link has too few samples to average, and is small enough for a dense matrix."""
    size = op.subcarriers
    return size == 1 or (size < FEWEST_TONES and op.users * size <= MOST_SYMBOLS)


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


def is_flat(op: OfdmOperator) -> Tensor:
    """`[B]` whether h is the same on all tones in use, but for rounding."""
    h = op.response()
    mean_power = h.sum(3).square().sum((1, 2, 3)) / op.used
    return op.for_frames(mean_power >= (1 - 1e-4) * h.square().sum((1, 2, 3, 4)))
