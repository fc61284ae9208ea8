"""One iteration of expectation propagation for q = ADC(A s + noise) (Minka, 2001).

The posterior of s is approximated by a Gaussian: the product of a site for the likelihood of each
sample of z = A s, and a site for the prior of each unknown. An iteration renews the first kind, and
then the second. `ep`, `deep_amp`, the regression and the channel estimator all run it,
each with its own linear model, denoiser and damping.
"""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from omod_torch.ops import Math, Operator, Real, per_frame
from omod_torch.ops.elementwise import elementwise
from omod_torch.steps import sites
from omod_torch.steps.faults import Faults, Statistics
from omod_torch.steps.sites import FIRM, PATIENCE, Cavity, Damping, LikelihoodSite
from omod_torch.steps.symbols import Belief, Gaussian

START_ITERATIONS = 4
"""Of `log_concave_start`; with one, the rest takes longer (`test_constants`)."""


class Learn(Protocol):
    def __call__(
        self, op: Operator, sums: Statistics[Tensor], variance: Tensor, old: Faults[Tensor], /
    ) -> Faults[Tensor]:
        """The faults, after a step on the `sums` from cavities of this `variance`."""


class Denoise(Protocol):
    def __call__(self, cavity: Belief, /) -> Belief:
        """The unknowns' posterior: their `cavity` times their true prior."""


class Factors(NamedTuple):
    """The true factors of the posterior: the likelihood of the outputs, and the unknowns' prior."""

    op: Operator
    power: Tensor
    """The signal's variance at each comparator."""
    denoise: Denoise
    active: Tensor
    """1 for each unknown, but 0 on unused tones."""
    circular: bool = True
    """Whether the real and the imaginary part of an unknown share their variance."""
    known_channel: bool = True
    """If not, the linear model works from η itself, and not from Aᴴ η."""

    def prior_site(self, old: "State", damping: Damping) -> Belief:
        return sites.prior_site(
            old.posterior, old.cavity, old.prior, self.active, damping, self.circular
        )


class State(NamedTuple):
    """Before the first iteration, the last three are None."""

    linear: Any
    """A `lmmse.LinearModel`. It holds the precisions of the likelihood's sites."""
    prior: Belief
    """The prior's sites."""
    faults: Faults[Tensor]
    site: LikelihoodSite = None  # type: ignore[assignment]
    cavity: Belief = None  # type: ignore[assignment]
    """Each unknown as the ADC outputs and the other unknowns show it."""
    posterior: Belief = None  # type: ignore[assignment]
    """That, times its true prior."""

    def summary(self) -> "State":
        """Without what is large: `linear` is just the precisions, and the site just Aᴴ η."""
        site = LikelihoodSite(None, self.site.matched)
        return self._replace(linear=self.linear.precision, site=site)


def iterate(factors: Factors, old: State, damping: Damping, learn: Learn | None = None) -> State:
    """The next state. Without `learn`, the hardware's faults stay as they are."""
    op, power, faults = factors.op, factors.power, old.faults

    # Steps 6 and 1 of the theory: the prior's sites, and through the linear model the cavity of z.
    if old.site is None:
        prior, z = old.prior, Cavity(None, power, 0 * power)
    else:
        prior = factors.prior_site(old, damping)
        z = old.linear.cavity_of_z(op, old.site, prior)

    # Steps 2 and 3: the likelihood's sites.
    tilted = sites.tilt(op, z, old.site, faults, damping.likelihood, learn is not None)
    linear = old.linear.with_precision(op, tilted.precision)
    site = sites.likelihood_site(op, tilted, linear.precision, factors.known_channel)
    if learn is not None:
        faults = learn(op, tilted.statistics, z.variance, faults)

    # Steps 4 and 5: through the linear model the cavity of s, and its posterior.
    cavity = linear.cavity_of_s(op, site, prior)
    if isinstance(share := damping.caution, Tensor) or share:
        cavity = sites.widened(cavity, old.cavity.mean, old.posterior, factors.active, share)
    return State(linear, prior, faults, site, cavity, factors.denoise(cavity))


def log_concave_start(factors: Factors, state: State) -> State:
    """EP under the Gaussian prior of `state`. Its one peak covers all of the true ones."""
    for _ in range(START_ITERATIONS):
        state = iterate(factors, state, Damping(likelihood=FIRM.likelihood, prior=1.0))
    return state


# When EP has settled, and what its answer is worth if it has not.
#
# Among close users the posterior has many peaks, and EP wanders from one to the next, sure of each.
# So a frame that does not settle takes as its cavities' variance the mean square distance of all
# the late cavities from the last one.

FEW_IN_DOUBT = 2.5e-3
"""The posterior's variance over the prior's, below which `tol` tightens. Without it the paper's
link has 3% more errors at 5 dB (`test_the_last_few_symbols_settle`)."""


class Run(NamedTuple):
    state: State
    trail: Belief
    """The mean and the variance of the mixture of the late cavities."""
    settled: Tensor


def has_settled(
    factors: Factors, old: State, new: State, tol: Tensor | float, prior: float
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


def unsettled(cavity: Belief, trail: Belief, frames: Tensor) -> Belief:
    """`cavity`, as wide as its `trail` in these `frames [B]`."""
    return _unsettled(cavity, trail, frames.to(cavity.variance.dtype).view(-1, 1, 1, 1))


@elementwise
def _unsettled(
    xp: Math, cavity: Gaussian[Real], trail: Gaussian[Real], share: Real
) -> Gaussian[Real]:
    wide = trail.variance + (cavity.mean - trail.mean) * (cavity.mean - trail.mean)
    return Gaussian(cavity.mean, cavity.variance + share * (wide - cavity.variance))
