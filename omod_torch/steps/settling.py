"""When EP has settled, and what its answer is worth if it has not.

Among close users the posterior has many peaks, and EP wanders from one to the next, sure of each.
So a frame that does not settle takes as its cavities' variance the mean square distance of all the
late cavities from the last one.
"""

from typing import NamedTuple

from torch import Tensor

from omod_torch.ops.elementwise import elementwise
from omod_torch.ops.operator import per_frame
from omod_torch.ops.steps import Math, Real
from omod_torch.steps import ep
from omod_torch.steps.sites import PATIENCE
from omod_torch.steps.symbols import Gaussian

FEW_IN_DOUBT = 2.5e-3
"""The posterior's variance over the prior's, below which `tol` tightens. Without it the paper's
link has 3% more errors at 5 dB (`test_the_last_few_symbols_settle`)."""


class Run(NamedTuple):
    state: ep.State
    trail: Gaussian[Tensor]
    """The mean and the variance of the mixture of the late cavities."""


def has_settled(
    factors: ep.Factors, old: ep.State, new: ep.State, tol: Tensor | float, prior: float
) -> Tensor:
    """Whether the posterior means have moved by less than `tol` times the root of `prior`.

    Where few unknowns are in doubt, their moves hardly show in the mean over all, and `tol`
    tightens up to tenfold. Frames on one channel learn its faults together, so they stop together.
    """
    sums = _sums(new.posterior.variance, new.posterior.mean, old.posterior.mean, factors.active)
    change, variance, count = (factors.op.pooled(per_frame(x)) for x in sums)
    whole = count.clamp_min(1) * prior
    tightening = (variance / (whole * FEW_IN_DOUBT)).clamp(0.01, 1)
    return change <= tol * tol * tightening * whole


@elementwise
def _sums(xp: Math, variance: Real, mean: Real, before: Real, active: Real) -> tuple[Real, ...]:
    change = (mean - before) * active
    return xp.total(change * change), xp.total(variance * active), xp.total(active)


def weight(k: int) -> float:
    """Of iteration `k` in a mean that runs from `PATIENCE` on."""
    return 1 / max(k - PATIENCE + 1, 1)


@elementwise
def trailed(
    xp: Math, cavity: Gaussian[Real], trail: Gaussian[Real], weight: Real
) -> Gaussian[Real]:
    """The mixture of the `trail` and this `cavity`."""
    move = cavity.mean - trail.mean
    variance = (1 - weight) * (trail.variance + weight * move * move) + weight * cavity.variance
    return Gaussian(trail.mean + weight * move, variance)


def unsettled(
    cavity: Gaussian[Tensor], trail: Gaussian[Tensor], frames: Tensor
) -> Gaussian[Tensor]:
    """`cavity`, as wide as its `trail` in these `frames [B]`."""
    return _unsettled(cavity, trail, frames.to(cavity.variance.dtype).view(-1, 1, 1, 1))


@elementwise
def _unsettled(
    xp: Math, cavity: Gaussian[Real], trail: Gaussian[Real], share: Real
) -> Gaussian[Real]:
    wide = trail.variance + (cavity.mean - trail.mean) * (cavity.mean - trail.mean)
    return Gaussian(cavity.mean, cavity.variance + share * (wide - cavity.variance))
