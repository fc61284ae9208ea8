"""Learn the hardware's faults and the noise level inside EP, as EM-GAMP learns its parameters.

See Vila and Schniter (2013). Each step raises Σ log Z, the likelihood of the codes under their
cavities. A quantity leaves its sound or stated value only as far as the codes show that it must,
so a short frame learns nothing, and a sound array pays next to nothing.
"""

from typing import Generic, NamedTuple

from torch import Tensor

from omod_torch.ops.operator import Operator
from omod_torch.ops.steps import Math, Real, V
from omod_torch.steps.faults import (
    LEAST_FLIP_RATE,
    SIGNIFICANT,
    Estimate,
    Faults,
    Screening,
    Statistics,
    chance_margin,
    garrote,
    shrunk_offsets,
)
from omod_torch.steps.sites import LEAST_NOISE
from omod_torch.steps.tune import T

_NOISE_FALL, _NOISE_RISE = 3.0, 8.0  # the trust region of a step of the noise's variance


class Learner(NamedTuple):
    """The step of `ep.iterate` that learns faults."""

    screening: Screening
    noise: bool = True
    """Whether the noise level is learned too."""

    def __call__(
        self, op: Operator, sums: Statistics[Tensor], variance: Tensor, old: Faults[Tensor]
    ) -> Faults[Tensor]:
        """One step of EM for the flip rates, and one of Fisher scoring for offsets and noise.

        Args:
            variance: that of the cavities from which the `sums` come.
        """
        groups, first = op.grouping, self.screening
        sums = Statistics(*[groups.gather(x) for x in sums])
        if not groups.alone:
            variance = groups.gather(variance) * op.subcarriers / first.samples
        raw, scale, rate, totals = op.map(
            _own_estimates, sums, old, first.power, first.samples, variance
        )
        count = rate.shape[-2:].numel()
        usual = op.map(_usual_flip_rate, totals, float(count))
        noise = old.noise
        if self.noise:
            noise = op.map(_noise, totals, old.noise, first.faults.noise, float(count))
        offset = shrunk_offsets(op, raw, scale, chance_margin(count))[0]
        return Faults(
            op.map(_flip_rate, rate, usual, first.samples), offset, old.working, noise, usual
        )


class _Totals(NamedTuple, Generic[V]):
    """Over a frame's comparators."""

    flips: V
    samples: V
    noise_score: V
    noise_information: V
    variance: V
    """Of the cavities, weighted by that information."""
    power: V


def _own_estimates(
    xp: Math, sums: Statistics[Real], old: Faults[Real], power: Real, count: Real, variance: Real
) -> tuple[Estimate[Real], Real, Real, _Totals[Real]]:
    """Each comparator's offset, the scale of offsets and its flip rate, were it alone."""
    scale = power + old.noise
    # Wrong signs bend the likelihood upward. The sum of the gradients' squares stays positive.
    error = 1 / xp.maximum(sums.curvature + 2 * xp.clamp_min(sums.noise_score, 0.0), 1 / scale)
    limit = T.olimit * xp.sqrt(scale)
    offset = old.offset + xp.minimum(xp.maximum(sums.gradient * error, -limit), limit)
    # EM moves slowly where signs are in doubt. A moment estimate makes the long jumps.
    rate, weight = sums.flips / count, sums.agreement_squared + 1e-6
    moment = xp.clamp_max(xp.clamp_min(0.5 - 0.5 * sums.agreement / weight, 0.0), 1.0)
    far = (moment - rate) * (moment - rate) > T.far + SIGNIFICANT**2 * 0.25 / weight
    rate = xp.where(far, moment, rate) * old.working
    usual = xp.minimum(rate * count, 2 * old.usual_flip_rate * count + 2)  # no antenna counts much
    information = sums.noise_information
    terms = (usual, count, sums.noise_score, information, information * variance, power)
    return (
        Estimate(offset * old.working, error),
        scale,
        rate,
        _Totals(*[xp.total(x) for x in terms]),
    )


def _usual_flip_rate(xp: Math, totals: _Totals[Real], comparators: Real) -> Real:
    return xp.clamp_min((totals.flips - T.flips) / totals.samples, LEAST_FLIP_RATE)


def _flip_rate(xp: Math, rate: Real, usual: Real, count: Real) -> Real:
    share = garrote(xp, rate - usual, (usual + 0.5 / count) / count)
    return xp.clamp_max(usual + share * (2 - share) * (rate - usual), 1 - 1e-4)


def _noise(xp: Math, totals: _Totals[Real], noise: Real, stated: Real, comparators: Real) -> Real:
    level = noise + LEAST_NOISE * totals.power / comparators
    score = xp.maximum(
        totals.noise_score, xp.clamp_max(totals.noise_score + T.edoubt * totals.variance, 0.0)
    )
    error = level * level / (totals.noise_information * level * level + T.nprior)
    new = noise + xp.minimum(score * error, (_NOISE_RISE - 1) * level)
    new = xp.maximum(new, noise / _NOISE_FALL)
    if not T.ngar:
        return new
    error = T.ngar / (totals.noise_information + 1e-20)
    share = garrote(xp, new - stated, error)
    return stated + share * (2 - share) * (new - stated)
