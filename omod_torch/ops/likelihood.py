"""The ADC's likelihood P(q | p), for an input p plus Gaussian noise, as steps."""

import math
from typing import NamedTuple

from omod_torch.ops.steps import Math, Real


class Adc(NamedTuple):
    """What a likelihood is specialised for."""

    top: int = 1
    """The largest code."""
    floor: float = 0.0
    """Added to P(q | p). A code that is less likely than this no longer counts."""


class Moments(NamedTuple):
    """Derivatives of log P(q | p) in p / σ."""

    g: Real
    """The first: E[noise | q, p] / σ. For one bit, q ψ(q p / σ)."""
    slope: Real
    """Minus the second. For one bit, -ψ'."""


class Mass(NamedTuple):
    """P(q | p), and its first two derivatives in p / σ."""

    value: Real
    first: Real
    second: Real


class Interval(NamedTuple):
    """The noise over σ, times `sign`, lies between `near` and `far`, mostly above zero."""

    sign: Real
    near: Real
    far: Real
    bounded: Real
    """0 where there is no far end, and otherwise 1."""


def interval(xp: Math, q: Real, u: Real, half_step: Real, top: int) -> Interval:
    """Where the noise must lie for the ADC to map `u` = p / σ to the code `q`."""
    centre, bounded = q * half_step - u, abs(q) < top
    sign = xp.where(xp.where(bounded, centre, q) < 0, -1.0, 1.0)
    near = sign * centre - half_step
    far = xp.where(bounded, near + 2 * half_step, abs(near) + 1)
    return Interval(sign, near, far, xp.where(bounded, 1.0, 0.0))


def sign_mass(xp: Math, q: Real, u: Real) -> tuple[Real, Real]:
    """`mass` for one bit, without the second derivative, which is -u times the first."""
    # Beyond 7 all is below 1e-10. Holding it there keeps products clear of slow denormals.
    density, cdf = xp.normal(xp.clamp_max(q * u, 7.0))
    return cdf, q * density


def mass(xp: Math, q: Real, u: Real, half_step: Real, top: int) -> Mass:
    """Accurate unless it is below 1e-20."""
    if top == 1:
        value, first = sign_mass(xp, q, u)
        return Mass(value, first, -first * u)
    sign, near, far, bounded = interval(xp, q, u, half_step, top)
    (at_near, past_near), (at_far, past_far) = xp.normal(-near), xp.normal(-far)
    at_far, value = bounded * at_far, past_near - bounded * past_far
    return Mass(value, sign * (at_near - at_far), near * at_near - far * at_far)


def moments(
    xp: Math, q: Real, u: Real, half_step: Real, top: int, floor: Real | float | None = None
) -> Moments:
    """At `u` = p / σ. Without a floor they are accurate however far `u` is from the code."""
    if floor is not None:
        found = mass(xp, q, u, half_step, top)
        scale = 1 / (found.value + floor)
        g = found.first * scale
        return Moments(g, g * g - found.second * scale)
    if top == 1:
        value, excess = xp.tail(q * u)
        return Moments(q * value, value * excess)
    # The tail past the near end less the tail past the far end. Only ratios of the two enter, so
    # nothing underflows.
    sign, near, far, bounded = interval(xp, q, u, half_step, top)
    (near_mean, near_excess), (far_mean, far_excess) = xp.tail(-near), xp.tail(-far)
    exponent = xp.clamp_min((near - far) * (near + far) * (0.5 / math.log(2)), -60.0)
    ratio = bounded * xp.exp2(xp.clamp_max(exponent, 0.0)) * near_mean / far_mean
    scale = 1 / xp.clamp_min(1 - ratio, 1e-6)
    spread = (far_mean - near_mean) * scale
    slope = (near_mean * near_excess - ratio * far_mean * far_excess) * scale
    return Moments(sign * (near_mean - ratio * spread), slope + ratio * spread * spread)


def gradient(
    xp: Math, q: Real, u: Real, half_step: Real, top: int, floor: Real | float | None
) -> Real:
    """`Moments.g` alone, which is less work for tensors."""
    if top > 1 or floor is None:
        return moments(xp, q, u, half_step, top, floor).g
    return q * xp.psi(q * u, floor)


def at_noise(xp: Math, p: Real, q: Real, sigma: Real, step: Real, adc: Adc) -> Moments:
    """`moments`, from p and the ADC's step in the units of σ."""
    return moments(xp, q, p * (1 / sigma), step * (0.5 / sigma), adc.top, adc.floor or None)


def score(xp: Math, z: Real, q: Real, sigma: Real, step: Real, *, adc: Adc) -> tuple[Real]:
    return (at_noise(xp, z, q, sigma, step, adc).g,)


def message(xp: Math, z: Real, q: Real, sigma: Real, step: Real, *, adc: Adc) -> tuple[Real, Real]:
    g, slope = at_noise(xp, z, q, sigma, step, adc)
    return g, xp.total(slope)


def log_mass(xp: Math, z: Real, q: Real, sigma: Real, step: Real, *, top: int) -> tuple[None, Real]:
    """The sum of ln P(q | z), of which no term is below that of 1e-20."""
    value = mass(xp, q, z / sigma, step / (2 * sigma), top).value
    return None, xp.total(xp.log(xp.clamp_min(value, 1e-20)))


def codes(xp: Math, z: Real, q: Real) -> tuple[Real]:
    return (q,)
