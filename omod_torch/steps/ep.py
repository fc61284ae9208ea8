"""One iteration of expectation propagation for q = ADC(A s + noise) (Minka, 2001).

The posterior of s is approximated by a Gaussian: the product of a site for the likelihood of each
sample of z = A s, and a site for the prior of each unknown. An iteration renews the first kind, and
then the second. `ep`, `deep_amp`, the regression and the channel estimator all run it,
each with its own linear model, denoiser and damping.
"""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from omod_torch.ops.operator import Operator
from omod_torch.steps.faults import Faults, Statistics
from omod_torch.steps.sites import (
    FIRM,
    Cavity,
    Damping,
    LikelihoodSite,
    likelihood_site,
    prior_site,
    tilt,
    widened,
)
from omod_torch.steps.symbols import Gaussian

START_ITERATIONS = 4
"""Of `log_concave_start`; with one, the rest takes longer (`test_constants`)."""


class Learn(Protocol):
    def __call__(
        self, op: Operator, sums: Statistics[Tensor], variance: Tensor, old: Faults[Tensor], /
    ) -> Faults[Tensor]:
        """The faults, after a step on the `sums` from cavities of this `variance`."""


class Denoise(Protocol):
    def __call__(self, cavity: Gaussian[Tensor], /) -> Gaussian[Tensor]:
        """The unknowns' posterior: their `cavity` times their true prior."""


class Factors(NamedTuple):
    """The true factors of the posterior: the likelihood of the codes, and the unknowns' prior."""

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

    def prior_site(self, old: "State", damping: Damping) -> Gaussian[Tensor]:
        return prior_site(old.posterior, old.cavity, old.prior, self.active, damping, self.circular)


class State(NamedTuple):
    """Before the first iteration, the last three are None."""

    linear: Any
    """A `lmmse.LinearModel`. It holds the precisions of the likelihood's sites."""
    prior: Gaussian[Tensor]
    """The prior's sites."""
    faults: Faults[Tensor]
    site: LikelihoodSite = None  # type: ignore[assignment]
    cavity: Gaussian[Tensor] = None  # type: ignore[assignment]
    """Each unknown as the codes and the other unknowns show it."""
    posterior: Gaussian[Tensor] = None  # type: ignore[assignment]
    """That, times its true prior."""

    def summary(self) -> "State":
        """Without what is large: `linear` is just the precisions, and the site just Aᴴ η."""
        return self._replace(
            linear=self.linear.precision, site=LikelihoodSite(None, self.site.matched)
        )


def iterate(factors: Factors, old: State, damping: Damping, learn: Learn | None = None) -> State:
    """The next state. Without `learn`, the hardware's faults stay as they are."""
    op, power, faults = factors.op, factors.power, old.faults

    # 1. The prior's sites, and through the linear model the cavity of z.
    if old.site is None:
        prior, z = old.prior, Cavity(None, power, 0 * power)
    else:
        prior = factors.prior_site(old, damping)
        z = old.linear.cavity_of_z(op, old.site, prior)

    # 2. The likelihood's sites.
    tilted = tilt(op, z, old.site, faults, damping.likelihood, learn is not None)
    linear = old.linear.with_precision(op, tilted.precision)
    site = likelihood_site(op, tilted, linear.precision, factors.known_channel)
    if learn is not None:
        faults = learn(op, tilted.statistics, z.variance, faults)

    # 3. Through the linear model the cavity of s, and its posterior.
    cavity = linear.cavity_of_s(op, site, prior)
    if isinstance(damping.caution, Tensor) or damping.caution:
        cavity = widened(cavity, old.cavity.mean, old.posterior, factors.active, damping.caution)
    return State(linear, prior, faults, site, cavity, factors.denoise(cavity))


def log_concave_start(factors: Factors, state: State) -> State:
    """EP under the Gaussian prior of `state`. Its one peak covers all of the true ones."""
    for _ in range(START_ITERATIONS):
        state = iterate(factors, state, Damping(likelihood=FIRM.likelihood, prior=1.0))
    return state
