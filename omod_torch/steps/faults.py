"""The hardware's faults, and the likelihood of a code under them.

A comparator with the offset b and the flip rate e gives the code q with the probability

    (1 - e) P(q | z + b) + e P(-q | z + b),

and one that is stuck says nothing. `screen` finds the faults that show in the codes alone;
`learning.py` finds the others.
"""

from typing import Generic, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops import likelihood
from omod_torch.ops.operator import Operator
from omod_torch.ops.steps import Math, Real, V
from omod_torch.steps import thresholds

FIRST_FLIP_RATE = 3e-3
"""Assumed at first, so that flips are soon found (`test_faulty_antennas_do_not_spoil_*`)."""
LEAST_FLIP_RATE = 1e-6
"""That of sound hardware: EM cannot move a rate of 0 (`test_constants`)."""
SIGNIFICANT = 4.0
"""Standard errors from the sound value that make a fault: by chance 6e-5 (`test_constants`)."""
# Signs of which 19 in 20 agree; 16 signs all agree by chance once in 2^15 (`test_constants`).
_STUCK_VARIANCE, _FEWEST_SAMPLES = 0.19, 16
_IMPOSSIBLE = 1e-12  # added to every code's likelihood, which float32 could otherwise round to 0


class Faults(NamedTuple, Generic[V]):
    """One value per comparator, or per frame. Units are the operator's."""

    flip_rate: V
    offset: V
    working: V
    """0 for a stuck comparator, and otherwise 1."""
    noise: V
    """The noise's variance per real dimension."""
    usual_flip_rate: V
    """Of the antennas that do not stand out."""


class Statistics(NamedTuple, Generic[V]):
    """Of one sample, or summed over a comparator's. Z is the code's likelihood at the mean p."""

    gradient: V
    """∂ log Z / ∂p, which is also the derivative in the offset."""
    curvature: V
    """-∂² log Z / ∂p²."""
    noise_score: V
    """∂ log Z / ∂σ²."""
    noise_information: V
    """The square of that: summed, the observed Fisher information."""
    flips: V
    """The posterior probability that the sign is wrong."""
    agreement: V
    """P(q | p) - P(-q | p), over their sum. Its mean is (1 - 2 e) times that of its square."""
    agreement_squared: V


def statistics(
    xp: Math, p: Real, q: Real, faults: Faults[Real], deviation: Real, step: Real, top: int
) -> Statistics[Real]:
    """For the code `q` of an input that is Gaussian about `p`, with noise and all of that
    `deviation`.

    With a Gaussian input, ∂Z/∂σ² = ½ ∂²Z/∂p².
    """
    scale, rate = 1 / deviation, faults.flip_rate
    u = (p + faults.offset) * scale
    if top == 1:  # P(-q) = 1 - P(q), and each derivative follows from the one before
        (value, first), gain = likelihood.sign_mass(xp, q, u), 1 - 2 * rate
        inverse = faults.working / (gain * value + (rate + _IMPOSSIBLE))
        gradient = first * (gain * scale) * inverse
        score = gradient * (u * (-0.5 * scale))
        flips, agreement = rate - rate * value, 2 * value - 1
    else:
        half_step = step * (0.5 * scale)
        right, other = (likelihood.mass(xp, code, u, half_step, top) for code in (q, -q))
        flips = rate * other.value
        inverse = faults.working / ((1 - rate) * right.value + flips + _IMPOSSIBLE)
        first = (right.first + rate * (other.first - right.first)) * inverse * scale
        second = (right.second + rate * (other.second - right.second)) * inverse
        gradient, score = (  # keep the squares clear of denormals, which are slow
            xp.where(abs(x) > 1e-15, x, 0.0) for x in (first, second * (0.5 * scale * scale))
        )
        agreement = (right.value - other.value) / (right.value + other.value + _IMPOSSIBLE)
    curvature = gradient * gradient - 2 * score
    return Statistics(
        gradient, curvature, score, score * score, flips * inverse, agreement, agreement * agreement
    )


def probability(
    xp: Math, p: Real, q: Real, faults: Faults[Real], deviation: Real, step: Real, top: int
) -> Real:
    """Z itself, for the arguments of `statistics`."""
    u, half_step = (p + faults.offset) / deviation, step / (2 * deviation)
    right = likelihood.mass(xp, q, u, half_step, top).value
    other = 1 - right if top == 1 else likelihood.mass(xp, -q, u, half_step, top).value
    return right + faults.flip_rate * (other - right) + _IMPOSSIBLE


class Screening(NamedTuple):
    """What the codes show before any symbol is known, for each physical comparator."""

    faults: Faults[Tensor]
    power: Tensor
    """The variance of its signal."""
    samples: Tensor
    """Their number."""
    offset_variance: Tensor
    """Of the offset's posterior."""
    curvature: Tensor
    """The mean of `Statistics.curvature`, for each of the operator's comparators."""
    density: Tensor | None
    """See `thresholds.density`."""

    def first_faults(self, has_dc: Tensor | bool) -> Faults[Tensor]:
        """For EP. If the DC tone is in use, the codes' mean shows its symbols, not offsets."""
        return self.faults._replace(offset=self.faults.offset * (has_dc == 0))


def screen(op: Operator, power: Tensor, noise: Tensor, independent: Tensor | float) -> Screening:
    """Find stuck comparators, and offsets by one Newton step from 0. This does not read the
    channel.

    Args:
        power: the signal's variance at each of the operator's comparators.
        noise: the stated variance of the noise.
        independent: the share of the samples that count as independent: that of the tones in use.
    """
    gather = op.grouping.gather
    _, *sums = op.sweep(
        _sums_of_codes, None, (total := power + noise).sqrt(), op.step, top=op.adc.top
    )
    members = gather(torch.ones_like(sums[0]))
    density = thresholds.density(op, total, op.adc.top)
    density = None if density is None else gather(density) / members
    count, power = members * op.subcarriers, gather(power.expand_as(sums[0])) / members
    noise = (gather(noise.expand_as(sums[0])) / members)[:, :, :1, :1]
    raw, working = op.map(_first_estimates, *map(gather, sums), count, independent, density)
    # The margin of `chance_margin` for 200 comparators. Stored networks were trained with it.
    offset, variance = shrunk_offsets(op, raw, power + noise, 1.4)
    usual = torch.full_like(noise, FIRST_FLIP_RATE)
    faults = Faults(usual.expand_as(working).contiguous(), offset, working, noise, usual)
    return Screening(faults, power, count, variance, sums[1] / op.subcarriers, density)


def _first_estimates(
    xp: Math,
    gradient: Real,
    curvature: Real,
    codes: Real,
    squares: Real,
    count: Real,
    share: Real,
    density: Real | None,
) -> tuple["Estimate[Real]", Real]:
    """A comparator's offset, and whether it works. This `share` of its samples is independent."""
    variance, samples = squares / count - (codes / count) * (codes / count), count * share
    if density is not None:  # at a far threshold the rarer sign has the chance density² / 2
        variance, samples = variance / density, samples * density * density
        curvature = xp.clamp_min(curvature, 1e-12)
    stuck = (variance < _STUCK_VARIANCE) & (samples >= _FEWEST_SAMPLES)
    working = xp.where(stuck, 0 * codes, 1.0)
    return Estimate(gradient / curvature * working, 1 / (curvature * share)), working


def _sums_of_codes(
    xp: Math, z: Real, q: Real, deviation: Real, step: Real, *, top: int
) -> tuple[Real | None, ...]:
    g, slope = likelihood.at_noise(xp, z, q, deviation, step, likelihood.Adc(top))
    scale = 1 / deviation
    return None, *[xp.total(x) for x in (g * scale, slope * (scale * scale), q, q * q)]


class Estimate(NamedTuple, Generic[V]):
    value: V
    variance: V


def garrote(xp: Math, distance: Real, variance: Real) -> Real:
    """The share of a `distance` that is kept: 0 unless it is `SIGNIFICANT` (Breiman, 1995)."""
    limit = SIGNIFICANT**2 * variance
    return 1 - limit / xp.maximum(distance * distance, limit)


def chance_margin(count: int) -> float:
    """What the mean of `count` squared standard normal values stays below."""
    return 1 + SIGNIFICANT * (2 / count) ** 0.5


def shrunk_offsets(
    op: Operator, raw: Estimate[Tensor], scale: Tensor, margin: float
) -> tuple[Tensor, Tensor]:
    """The offsets' posterior means and variances, by empirical Bayes (Efron and Morris, 1973).

    The prior's variance is `scale` times what the squares of the `raw` estimates have beyond
    `margin` times their variances. An offset that is significant alone is kept in any case.
    """
    return op.map(_offset_posterior, raw, scale, *op.map(_offset_surplus, raw, scale, margin))


def _offset_surplus(xp: Math, raw: Estimate[Real], scale: Real, margin: Real) -> tuple[Real, Real]:
    chance = xp.clamp_min(raw.variance / scale, 1e-4)
    # One large offset must not set the prior of all. Stored networks were trained with both limits.
    square = xp.minimum(raw.value * raw.value / scale, SIGNIFICANT**2 * chance + 0.05)
    return xp.total((square - margin * chance) / chance), xp.total(1 / chance)


def _offset_posterior(
    xp: Math, raw: Estimate[Real], scale: Real, surplus: Real, weight: Real
) -> tuple[Real, Real]:
    prior = xp.clamp_min(surplus / weight, 0.0) * scale
    share = xp.maximum(prior / (prior + raw.variance), garrote(xp, raw.value, raw.variance))
    return share * raw.value, share * raw.variance
