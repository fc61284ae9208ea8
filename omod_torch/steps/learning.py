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
        sums = Statistics(*[gather(x) for x in sums])
        offset, scale, rate, totals = op.map(
            _own_estimates, sums, old, first.power, first.samples, weighted
        )
        usual, noise = op.map(_pooled_estimates, totals, old.noise, first.faults.noise)
        margin = chance_margin(rate.shape[-2:].numel())
        return Faults(
            op.map(flip_rate, rate, usual, first.samples),
            shrunk_offsets(op, offset, scale, margin)[0] if self.offsets else old.offset,
            old.working,
            noise if self.noise else old.noise,
            usual,
        )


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


def _pooled_estimates(
    xp: Math, totals: _Totals[Real], noise: Real, stated: Real
) -> tuple[Real, Real]:
    """The usual flip rate, and the noise's variance."""
    error = 1 / (totals.noise_information + 1e-20)
    score = xp.maximum(
        totals.noise_score, xp.clamp_max(totals.noise_score + SLACK * totals.variance, 0.0)
    )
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
