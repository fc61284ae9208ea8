"""The paper's score on a real array, whose antennas differ in gain and may be faulty."""

import math
from typing import Generic, NamedTuple, cast

from torch import Tensor

from omod_torch.ops import likelihood
from omod_torch.ops.steps import ON_TENSORS, Math, Real, V

# The error of a good estimate of an antenna's signal, over its power. It bounds the weight of a
# strong antenna. Stored networks were trained with it.
_USUAL_ERROR = 0.02


def mean_slope(xp: Math, deviation: Real, power: Real, step: Real, *, top: int) -> Real:
    """The mean of -ψ', for a signal of this `power` in noise of this `deviation`.

    For one bit it is 2/π without a signal, and 0.72 `deviation` / √`power` for a strong one; the
    form joins both. Each of the `top` thresholds within 2.5 deviations of the signal adds one bit's
    slope, up to 1. Stored networks were trained with these numbers.
    """
    precision = 1 / (deviation * deviation)
    slope = (2 / math.pi) / xp.sqrt(1 + 0.78 * power * precision)
    if top == 1:
        return slope
    in_range = xp.clamp_max(top * step / (2.5 * xp.sqrt(power + 1e-20)), 1.0)
    return xp.maximum(slope, in_range / xp.sqrt(1 + 0.3 * step * step * precision))


def one_bit_slope(deviation: Tensor, spread: Tensor | float) -> Tensor:
    """`mean_slope` of one bit, where the signal has the standard deviation `spread`."""
    return cast(
        Tensor, mean_slope(ON_TENSORS, deviation, cast(Tensor, spread**2), deviation, top=1)
    )


def antenna_weights(
    xp: Math, power: Real, noise: Real, usual_power: Real, step: Real, *, top: int
) -> Real:
    """Each antenna's mean curvature of the log-likelihood, over that of one with the `usual_power`.

    The paper takes G = Hᴴ H. With these weights in G, a gradient step suits an uneven array too.
    """

    def curvature(power: Real) -> Real:
        variance = noise + _USUAL_ERROR * power
        return mean_slope(xp, xp.sqrt(variance), power, step, top=top) / variance

    return curvature(power) / curvature(0 * noise + usual_power)


class Comparators(NamedTuple, Generic[V]):
    """Each comparator, in units of its own noise."""

    scale: V
    offset: V
    half_step: V
    weight: V
    """Of its term in the score: σ over its own noise, or 0 if it is stuck."""


def comparators(
    xp: Math,
    power: Real,
    noise: Real,
    offset: Real,
    working: Real,
    sigma: Real,
    step: Real,
    floor: Real,
) -> Comparators[Real]:
    """The `noise` is held at `floor` times the signal's deviation."""
    scale = 1 / xp.sqrt(xp.maximum(noise, floor * floor * power))
    return Comparators(scale, offset * scale, 0.5 * step * scale, working * sigma * scale)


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
