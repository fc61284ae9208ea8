"""The paper's score on a real array, whose antennas differ in gain and may be faulty."""

import math
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops import likelihood
from omod_torch.ops.operator import Operator
from omod_torch.ops.steps import Math, Real, V

# The error of a good estimate of an antenna's signal, over its power. It bounds the weight of a
# strong antenna. Stored networks were trained with it.
_USUAL_ERROR = 0.02


def one_bit_slope(deviation: Tensor, spread: Tensor | float) -> Tensor:
    """The mean of -ψ' where z has the standard deviation `spread`, and the noise `deviation`.

    It is 2/π without a signal, and 0.72 `deviation` / `spread` for a strong one; the form joins
    both.
    """
    return (2 / math.pi) * (1 + 0.78 * (spread / deviation).square()).rsqrt()


def mean_slope(op: Operator, deviation: Tensor, power: Tensor) -> Tensor:
    """The same for the operator's ADC, and a signal of this `power`.

    Each of the `top` thresholds within 2.5 deviations of the signal adds one bit's slope, up to 1.
    Stored networks were trained with these numbers.
    """
    spread = (power + 1e-20).sqrt()
    slope = one_bit_slope(deviation, spread)
    if op.adc.top == 1:
        return slope
    in_range = (op.adc.top * op.step / (2.5 * spread)).clamp_max(1)
    return torch.maximum(slope, in_range * (1 + 0.3 * (op.step / deviation).square()).rsqrt())


def antenna_weights(op: Operator, noise: Tensor, power: Tensor, usual_power: float) -> Tensor:
    """Each antenna's mean curvature of the log-likelihood, over that of one with the `usual_power`.

    The paper takes G = Hᴴ H. With these weights in G, a gradient step suits an uneven array too.
    """

    def curvature(power: Tensor) -> Tensor:
        variance = noise + _USUAL_ERROR * power
        return mean_slope(op, variance.sqrt(), power) / variance

    return curvature(power) / curvature(torch.full_like(noise, usual_power))


class Comparators(NamedTuple, Generic[V]):
    """Each comparator, in units of its own noise."""

    scale: V
    offset: V
    half_step: V
    weight: V
    """Of its term in the score: σ over its own noise, or 0 if it is stuck."""


def score(
    xp: Math, z: Real, q: Real, at: Comparators[Real], floor: Real | None, *, top: int
) -> tuple[Real]:
    """For a sweep: weight · q ψ(q (z + offset) / noise), where ψ = φ / (Φ + `floor`)."""
    return (
        at.weight * likelihood.gradient(xp, q, z * at.scale + at.offset, at.half_step, top, floor),
    )


def score_and_slope(
    xp: Math, z: Real, q: Real, at: Comparators[Real], floor: Real | None, *, top: int
) -> tuple[Real, Real]:
    """`score`, and each comparator's sum of -ψ'."""
    g, slope = likelihood.moments(xp, q, z * at.scale + at.offset, at.half_step, top, floor)
    return at.weight * g, xp.total(slope)
