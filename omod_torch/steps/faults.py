"""The hardware's faults, and the likelihood of a code under them.

A comparator with the offset b and the flip rate e gives the code q with the probability

    (1 - e) P(q | z + b) + e P(-q | z + b),

and one that is stuck says nothing. `screen` finds the faults that show in the ADC outputs alone;
`Learner` finds the others.
"""

from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops import Math, Operator, Pair, Real, V, likelihood
from omod_torch.steps import quantizer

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
    wrong, squared = flips * inverse, agreement * agreement
    return Statistics(gradient, curvature, score, score * score, wrong, agreement, squared)


def probability(
    xp: Math, p: Real, q: Real, faults: Faults[Real], deviation: Real, step: Real, top: int
) -> Real:
    """Z itself, for the arguments of `statistics`."""
    u, half_step = (p + faults.offset) / deviation, step / (2 * deviation)
    right = likelihood.mass(xp, q, u, half_step, top).value
    other = 1 - right if top == 1 else likelihood.mass(xp, -q, u, half_step, top).value
    return right + faults.flip_rate * (other - right) + _IMPOSSIBLE


class Screening(NamedTuple):
    """What the ADC outputs show before any symbol is known, for each physical comparator."""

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
    """See `quantizer.density`."""

    def first_faults(self, has_dc: Tensor | bool) -> Faults[Tensor]:
        """For EP. If the DC tone is in use, the outputs' mean shows its symbols, not offsets."""
        return self.faults._replace(offset=self.faults.offset * (has_dc == 0))


def screen(op: Operator, power: Tensor, noise: Tensor, independent: Tensor | float) -> Screening:
    """Find stuck comparators, and offsets by one Newton step from 0. This does not read the
    channel.

    Args:
        power: the signal's variance at each of the operator's comparators.
        noise: the stated variance of the noise.
        independent: the share of the samples that count as independent: that of the tones in use.
    """
    gather, total = op.grouping.gather, power + noise
    _, *sums = op.sweep(_sums_of_codes, None, total.sqrt(), op.step, top=op.adc.top)
    members = gather(torch.ones_like(sums[0]))
    density = quantizer.density(op, total, op.adc.top)
    density = None if density is None else gather(density) / members
    count, power = members * op.subcarriers, gather(power.expand_as(sums[0])) / members
    noise = (gather(noise.expand_as(sums[0])) / members)[:, :, :1, :1]
    raw, working = op.map(_first_estimates, *map(gather, sums), count, independent, density)
    # The margin of `chance_margin` for 200 comparators. Stored networks were trained with it.
    offset, variance = shrunk_offsets(op, raw, power + noise, 1.4)
    usual = torch.full_like(noise, FIRST_FLIP_RATE)
    faults = Faults(usual.expand_as(working).contiguous(), offset, working, noise, usual)
    return Screening(faults, power, count, variance, sums[1] / op.subcarriers, density)


def _first_estimates(xp: Math, *values: Any) -> tuple["Estimate[Real]", Real]:
    """A comparator's offset, and whether it works. This `share` of its samples is independent."""
    gradient, curvature, codes, squares, count, share, density = values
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


def _offset_surplus(xp: Math, raw: Estimate[Real], scale: Real, margin: Real) -> Pair:
    chance = xp.clamp_min(raw.variance / scale, 1e-4)
    # One large offset must not set the prior of all. Stored networks were trained with both limits.
    square = xp.minimum(raw.value * raw.value / scale, SIGNIFICANT**2 * chance + 0.05)
    return xp.total((square - margin * chance) / chance), xp.total(1 / chance)


def _offset_posterior(
    xp: Math, raw: Estimate[Real], scale: Real, surplus: Real, weight: Real
) -> Pair:
    prior = xp.clamp_min(surplus / weight, 0.0) * scale
    share = xp.maximum(prior / (prior + raw.variance), garrote(xp, raw.value, raw.variance))
    return share * raw.value, share * raw.variance


# Learn the hardware's faults and the noise level inside EP, as EM-GAMP learns its parameters.
#
# See Vila and Schniter (2013). Each step raises Σ log Z, the likelihood of the outputs under their
# cavities. A quantity leaves its sound or stated value only as far as the codes show that it must,
# so a short frame learns nothing, and a sound array pays next to nothing.

SLACK = 0.5
"""Damping leaves the cavities too wide, which looks like too little noise. So a fall of less than
this share of their variance is not taken (`test_the_last_few_symbols_settle`)."""
NOISE_FALL = 3.0
"""The factor by which a step may lower the noise, or it overshoots past 0 (`test_constants`)."""
# Of the usual flip rate in a step, so that broken comparators do not set it (`test_constants`).
_MOST_GROWTH = 2.0
# Of a flip rate. Less may be a weak antenna's noise (`test_robustness`, on channel estimates).
_LEAST_JUMP = 0.3


class Learner(NamedTuple):
    """The step of `ep.iterate` that learns faults."""

    screening: Screening
    noise: bool = True
    """Whether the noise level is learned too."""
    offsets: bool = True

    def __call__(
        self, op: Operator, sums: Statistics[Tensor], variance: Tensor, old: Faults[Tensor]
    ) -> Faults[Tensor]:
        """One step of EM for the flip rates, and one of Fisher scoring for offsets and noise.

        The `sums` come from cavities of this `variance`.
        """
        gather, first = op.grouping.gather, self.screening
        weighted = gather(sums.noise_information * variance) if self.noise else first.power
        given = Statistics(*map(gather, sums)), old, first.power, first.samples, weighted
        offset, scale, rate, totals = op.map(_own_estimates, *given)
        usual, noise = op.map(_pooled_estimates, totals, old.noise, first.faults.noise)
        margin = chance_margin(rate.shape[-2:].numel())
        offset = shrunk_offsets(op, offset, scale, margin)[0] if self.offsets else old.offset
        rate = op.map(flip_rate, rate, usual, first.samples)
        return Faults(rate, offset, old.working, noise if self.noise else old.noise, usual)


class _Totals(NamedTuple, Generic[V]):
    """Over a frame's comparators."""

    flips: V
    samples: V
    noise_score: V
    noise_information: V
    variance: V
    """Of the cavities, times that information."""


def _own_estimates(
    xp: Math, sums: Statistics[Real], old: Faults[Real], power: Real, count: Real, variance: Real
) -> tuple[Estimate[Real], Real, Real, _Totals[Real]]:
    """Each comparator's offset, the scale of offsets and its flip rate, were it alone."""
    scale = power + old.noise
    # Wrong signs bend the likelihood upward. The sum of the gradients' squares stays positive.
    error = 1 / xp.maximum(sums.curvature + 2 * xp.clamp_min(sums.noise_score, 0.0), 1 / scale)
    offset = Estimate((old.offset + sums.gradient * error) * old.working, error)
    # EM moves slowly where signs are in doubt. A moment estimate, whose variance is at most
    # 1 / (4 weight), makes the long jumps.
    rate, weight = sums.flips / count, sums.agreement_squared + 1e-6
    moment = xp.clamp_max(xp.clamp_min(0.5 - 0.5 * sums.agreement / weight, 0.0), 1.0)
    least = xp.where(rate > 0.5, 0.0, rate * 0 + _LEAST_JUMP**2)  # noise flips at most half
    far = (moment - rate) * (moment - rate) > least + SIGNIFICANT**2 / (4 * weight)
    rate = xp.where(far, moment, rate) * old.working
    flips = xp.minimum(rate * count, _MOST_GROWTH * (old.usual_flip_rate * count + 1))
    terms = (flips, count, sums.noise_score, sums.noise_information, variance)
    return offset, scale, rate, _Totals(*[xp.total(x) for x in terms])


def _pooled_estimates(xp: Math, totals: _Totals[Real], noise: Real, stated: Real) -> Pair:
    """The usual flip rate, and the noise's variance."""
    error = 1 / (totals.noise_information + 1e-20)
    slackened = xp.clamp_max(totals.noise_score + SLACK * totals.variance, 0.0)
    score = xp.maximum(totals.noise_score, slackened)
    new = xp.maximum(noise + score * error, noise / NOISE_FALL)
    usual = xp.clamp_min(totals.flips / totals.samples, LEAST_FLIP_RATE)
    return usual, _toward(xp, stated, new, error)


def flip_rate(xp: Math, rate: Real, usual: Real, count: Real) -> Real:
    """A count of flips is Poisson. Half a flip is added, as Jeffreys' prior does."""
    found = _toward(xp, usual, rate, (usual + 0.5 / count) / count)
    return xp.clamp_max(found, 1 - LEAST_FLIP_RATE)


def _toward(xp: Math, usual: Real, estimate: Real, variance: Real) -> Real:
    """`usual`, or nearly all the way to an `estimate` that differs from it significantly."""
    share = garrote(xp, estimate - usual, variance)
    return usual + share * (2 - share) * (estimate - usual)
