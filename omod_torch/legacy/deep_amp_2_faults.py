"""How `DeepAMP2` learns the hardware's faults.

The likelihood of a code q at a comparator with the offset b and the flip rate e is

    (1 - e) P(q | p + b) + e P(-q | p + b).

Each rate and offset is shrunk toward what the whole array shows, unless it stands out. So a
sound array pays next to nothing for the freedom, and one broken antenna is still found.
"""

from typing import Generic, NamedTuple

from torch import Tensor

from omod_torch.ops import likelihood
from omod_torch.ops.operator import Operator
from omod_torch.ops.steps import Math, Real, V

_LEAST_FLIP_RATE = 1e-6
_IMPOSSIBLE = 1e-12  # added to every code's likelihood
# With no noise at all, one wrong symbol would contradict signs with unbounded force. Noise 40 dB
# below the signal at each antenna is always assumed.
LEAST_NOISE = 1e-4
_STANDS_OUT = 16.0  # a squared distance from the array's value, in variances
_NOISE_PRIOR = 10.0  # damps that step where the frame says little of the noise
_ERROR_DOUBT = 0.5  # this share of the error in p may be imagined, and so never lowers the noise
_NOISE_FALL, _NOISE_RISE = 3.0, 8.0  # the largest factors by which it changes in a step


class Faults(NamedTuple, Generic[V]):
    """Variances are per real dimension, and in the operator's units."""

    flip_rate: V
    offset: V
    trust: V
    """0 for a stuck comparator, and otherwise 1."""
    noise: V
    """The noise's variance, per frame."""
    usual_flip_rate: V
    """Of the antennas that do not stand out, per frame."""


class Evidence(NamedTuple, Generic[V]):
    """Sums over each comparator's samples, of derivatives of the log-likelihood and the like."""

    pull: V
    """The first derivative in p, and so in the offset."""
    curvature: V
    """Minus the second."""
    excess: V
    """The derivative in the noise's variance."""
    excess_squared: V
    flipped: V
    """The probability that a sign is wrong."""
    agreement: V
    """P(q | p) - P(-q | p), over their sum."""
    certainty: V
    """The square of that."""


class Comparator(NamedTuple, Generic[V]):
    """All that the likelihood of one comparator's samples depends on."""

    flip_rate: V
    offset: V
    trust: V
    deviation: V
    """Of the noise and of the error in p, together."""
    step: V


def weigh(xp: Math, p: Real, q: Real, at: Comparator[Real], top: int) -> Evidence[Real]:
    """One sample's share of the evidence."""
    scale = 1 / at.deviation
    u = (p + at.offset) * scale
    if top == 1:  # the other code has all the rest, and each derivative follows from the last
        (value, first), gain = likelihood.sign_mass(xp, q, u), 1 - 2 * at.flip_rate
        inverse = at.trust / (gain * value + (at.flip_rate + _IMPOSSIBLE))
        pull = first * (gain * scale) * inverse
        excess = pull * (u * (-0.5 * scale))
        flipped, agreement = at.flip_rate - at.flip_rate * value, 2 * value - 1
    else:
        half_step = at.step * (0.5 * scale)
        right, other = (likelihood.mass(xp, code, u, half_step, top) for code in (q, -q))
        flipped = at.flip_rate * other.value
        inverse = at.trust / ((1 - at.flip_rate) * right.value + flipped + _IMPOSSIBLE)
        first = (right.first + at.flip_rate * (other.first - right.first)) * inverse * scale
        second = (right.second + at.flip_rate * (other.second - right.second)) * inverse
        pull, excess = (  # keep the squares clear of denormals, which are slow
            xp.where(abs(x) > 1e-15, x, 0.0) for x in (first, second * (0.5 * scale * scale))
        )
        agreement = (right.value - other.value) / (right.value + other.value + _IMPOSSIBLE)
    return Evidence(
        pull,
        pull * pull - 2 * excess,
        excess,
        excess * excess,
        flipped * inverse,
        agreement,
        agreement * agreement,
    )


class Survey(NamedTuple):
    """What the codes show before any symbol is known."""

    faults: Faults[Tensor]
    power: Tensor
    """Of each real comparator's signal."""
    samples: Tensor
    """Their number, for each."""
    doubt: Tensor
    """The variance that is left in its offset."""
    curvature: Tensor
    """The mean of `Evidence.curvature`, for each of the operator's comparators."""


class _Estimate(NamedTuple, Generic[V]):
    value: V
    variance: V


def _garrote(xp: Math, distance: Real, variance: Real) -> Real:
    """The weight of a value at `distance` from the usual one: 0 unless it stands out."""
    limit = _STANDS_OUT * variance
    return 1 - limit / xp.maximum(distance * distance, limit)


def _offset_excess(xp: Math, raw: _Estimate[Real], scale: Real) -> tuple[Real, Real]:
    """Each comparator's estimate of the offsets' relative variance, weighted by its precision."""
    chance = xp.clamp_min(raw.variance / scale, 1e-4)
    square = xp.minimum(raw.value * raw.value / scale, _STANDS_OUT * chance + 0.05)
    return xp.total((square - 1.4 * chance) / chance), xp.total(1 / chance)


def _offset_posterior(
    xp: Math, raw: _Estimate[Real], scale: Real, excess: Real, weight: Real
) -> tuple[Real, Real]:
    prior = xp.clamp_min(excess / weight, 0.0) * scale
    share = xp.maximum(prior / (prior + raw.variance), _garrote(xp, raw.value, raw.variance))
    return share * raw.value, share * raw.variance


def _shrunk_offsets(op: Operator, raw: _Estimate[Tensor], scale: Tensor) -> tuple[Tensor, Tensor]:
    return op.map(_offset_posterior, raw, scale, *op.map(_offset_excess, raw, scale))


class _Sums(NamedTuple, Generic[V]):
    """Over a frame's comparators."""

    flip_rate: V
    excess: V
    information: V
    error: V
    """Weighted by the information."""
    power: V


def _raw_estimates(
    xp: Math, seen: Evidence[Real], old: Faults[Real], power: Real, count: Real, error: Real
) -> tuple[_Estimate[Real], Real, Real, _Sums[Real]]:
    scale = power + old.noise
    # Wrong signs bend the likelihood upward. The sum of the pulls' squares stays positive.
    variance = 1 / xp.maximum(seen.curvature + 2 * xp.clamp_min(seen.excess, 0.0), 1 / scale)
    limit = 0.5 * xp.sqrt(scale)
    offset = old.offset + xp.minimum(xp.maximum(seen.pull * variance, -limit), limit)
    # EM moves slowly where signs are doubtful. A moment estimate makes the long jumps.
    rate, certainty = seen.flipped / count, seen.certainty + 1e-6
    coarse = xp.clamp_max(xp.clamp_min(0.5 - 0.5 * seen.agreement / certainty, 0.0), 1.0)
    far = (coarse - rate) * (coarse - rate) > 0.09 + _STANDS_OUT * 0.25 / certainty
    rate = xp.where(far, coarse, rate) * old.trust
    usual = xp.minimum(rate, 2 * old.usual_flip_rate + 2 / count)
    terms = (usual, seen.excess, seen.excess_squared, seen.excess_squared * error, power)
    return (
        _Estimate(offset * old.trust, variance),
        scale,
        rate,
        _Sums(*[xp.total(x) for x in terms]),
    )


def _flip_posterior(xp: Math, rate: Real, usual: Real, count: Real) -> Real:
    share = _garrote(xp, rate - usual, (usual + 0.5 / count) / count)
    return xp.clamp_max(usual + share * (2 - share) * (rate - usual), 1 - 1e-4)


def learn(
    op: Operator,
    seen: Evidence[Tensor],
    error: Tensor,
    old: Faults[Tensor],
    first: Survey,
) -> Faults[Tensor]:
    """One step of EM for the flip rates, and one of Fisher scoring for the offsets and the noise.

    Args:
        error: the variance of p with which the evidence was `seen`.
    """
    seen = Evidence(*[op.pooled(x) for x in seen])
    error = error if op.repeats == 1 else op.pooled(error) * op.subcarriers / first.samples
    raw, scale, rate, sums = op.map(_raw_estimates, seen, old, first.power, first.samples, error)
    usual, noise = op.map(_pooled_estimates, sums, old.noise, float(rate.shape[-2:].numel()))
    offset = _shrunk_offsets(op, raw, scale)[0]
    return Faults(
        op.map(_flip_posterior, rate, usual, first.samples), offset, old.trust, noise, usual
    )


def _pooled_estimates(
    xp: Math, sums: _Sums[Real], noise: Real, comparators: Real
) -> tuple[Real, Real]:
    level = noise + (LEAST_NOISE / comparators) * sums.power
    excess = xp.maximum(sums.excess, xp.clamp_max(sums.excess + _ERROR_DOUBT * sums.error, 0.0))
    change = excess * level / (sums.information * level * level + _NOISE_PRIOR)
    new = noise + level * xp.clamp_max(change, _NOISE_RISE - 1)
    return xp.clamp_min(sums.flip_rate / comparators, _LEAST_FLIP_RATE), xp.maximum(
        new, noise / _NOISE_FALL
    )
