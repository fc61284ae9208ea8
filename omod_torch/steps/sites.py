"""EP's two kinds of sites, and how each is renewed (Minka, 2001). Variances are per real dimension.

A site is a Gaussian that stands in for one true factor: the likelihood of a code, or a symbol's
prior. Its cavity is the posterior without it. The new site is the one under which the cavity gets
the mean and the variance that it gets under the true factor, those of the tilted distribution.
"""

from typing import Any, NamedTuple

from torch import Tensor

from omod_torch.ops import Math, Real
from omod_torch.ops.elementwise import as_pairs, elementwise
from omod_torch.ops.operator import Operator, Samples, Spent, per_frame
from omod_torch.steps.faults import Faults, Statistics, statistics
from omod_torch.steps.quantizer import signal
from omod_torch.steps.symbols import Belief, Gaussian

LEAST_GAIN = 1e-4
"""What a site adds to a posterior is never taken as less than this share of it: chance and float32
can make that share 0 or less, and its cavity then has no variance."""
MOST_RATIO = 0.95
"""Of a posterior's variance to its cavity's; toward 1 the site diverges (`test_constants`)."""
USUAL_DAMPING = 0.1
"""The default of `ep`'s option `damping`. Tolerances are stated for steps of that length."""


class Damping(NamedTuple):
    """What keeps the sites from swinging. Each field is a number, or one for each frame.

    `prior`, `locality` and `least` may also have one for each symbol, `[B, N, W, 1]`.

    Examples:
        >>> from omod_torch import unfolding
        >>> unfolding.Damping(prior=0.4).likelihood
        0.0
    """

    likelihood: Any = 0.0
    """The weight of the likelihood's old sites, in η and in λ."""
    prior: Any = 0.0
    """The weight of the prior's old sites, in their mean and their variance."""
    locality: Any = 0.0
    """The weight of each unknown's own variance, against the mean over its user's tones."""
    least: Any = 1e-3
    """The least ratio of an unknown's posterior variance to that of its cavity: a guard, since
    the site's variance is divided by."""
    caution: Any = 0.0
    """1 keeps the unknowns' cavity as wide as the last iteration showed it to be; see `widened`."""

    @property
    def stride(self) -> Any:
        """The length of a step of the prior's sites, over that under `USUAL_DAMPING`."""
        return (1 - self.prior) / (1 - USUAL_DAMPING)

    def toward(self, other: "Damping", weight: Tensor | float) -> "Damping":
        pairs = zip(self, other, strict=True)
        return Damping(*[a if a == b else a + weight * (b - a) for a, b in pairs])


FIRM = Damping(likelihood=0.3, prior=0.4, locality=0.7)
"""For a frame that `PATIENCE` iterations leave unsettled. Tuned; each counts (`test_constants`)."""
CAUTIOUS = FIRM._replace(caution=1.0)
"""The same, where averaged variances may claim too much (`test_constants`)."""
PATIENCE = 6
"""Iterations in which an easy frame settles. Both none and no limit do worse (`test_constants`)."""


def extrinsic(xp: Math, mean: Real, part: Gaussian[Real], gain: Real) -> Gaussian[Real]:
    """A Gaussian posterior of this `mean`, divided by its Gaussian factor `part`.

    The posterior's variance is (1 - `gain`) times that of `part`. Precisions subtract, and so do
    precisions times means.
    """
    scale = 1 / gain
    return Gaussian(part.mean + (mean - part.mean) * scale, part.variance * (1 - gain) * scale)


# The likelihood's sites, one for each sample of z = A s.


class LikelihoodSite(NamedTuple):
    """exp(η z - λ z² / 2). The linear model holds the precisions λ."""

    eta: Samples | None
    matched: Tensor
    """Aᴴ η, which is all that the symbols see of η."""


class Cavity(NamedTuple):
    """Of z. Its mean p = A s - `variance` (η - λ A s) is formed inside the pass."""

    s: Tensor | None
    """The linear model's posterior mean; None for 0."""
    variance: Tensor
    precision: Tensor
    """λ, of the sites that it leaves out."""


class Tilted(NamedTuple):
    """The cavity times the true likelihood."""

    mean: Samples | Tensor
    """From a cavity about 0 it is v g, and only v is held."""
    gradient: Samples
    """What the logarithm of the new site must have at that mean."""
    precision: Tensor
    """What the new site must have, for each comparator."""
    statistics: Statistics[Tensor]


def tilt(
    op: Operator,
    cavity: Cavity,
    site: LikelihoodSite | None,
    faults: Faults[Tensor],
    damping: Tensor | float,
    learning: bool,
) -> Tilted:
    """The tilted moments of z, in half a pass over the channel, which uses up the old `site`.

    For a cavity N(p, v), and Z(p) = ∫ P(q | z) N(z; p, v) dz (Rasmussen and Williams, 2006, §3.6):

        mean = p + v g,   where g = ∂ log Z / ∂p
        λ = c / (1 - c v),   where c = -∂² log Z / ∂p², averaged over a comparator's samples

    Args:
        damping: the weight of the old site, in η and in λ.
        learning: without it, the statistics hold only the curvature.
    """
    faults, damping = op.grouping.handed_back(faults), 0.0 if site is None else damping
    s, cavity = as_pairs(cavity.s), cavity._replace(s=None)
    eta, total = site and site.eta and Spent(site.eta.data), cavity.variance + faults.noise
    given = op.thresholds, eta, cavity, faults, total.sqrt(), op.step, damping
    _, gradient, mean, sums = op.sweep(_tilt, s, *given, top=op.adc.top, learning=learning)
    link = {"samples": op.subcarriers, "circular": op.circular}
    precision = op.map(_precision, sums.curvature, cavity, damping, **link)
    return Tilted(cavity.variance if mean is None else mean, gradient, precision, sums)


def _tilt(
    xp: Math,
    z: Real,
    q: Real,
    t: Real | None,
    eta: Real | None,
    cavity: Cavity,
    faults: Faults[Real],
    deviation: Real,
    step: Real,
    damping: Real,
    *,
    top: int,
    learning: bool,
) -> tuple[None, Real, Real | None, Statistics[Real]]:
    """z and p have the threshold `t` taken off. The sites are those of A s itself."""
    p = z if eta is None else z - cavity.variance * (eta - cavity.precision * signal(z, t))
    found = statistics(xp, p, q, faults, deviation, step, top)
    mean, gradient = signal(p, t) + cavity.variance * found.gradient, found.gradient
    if eta is not None:
        gradient = gradient + damping * (eta - cavity.precision * mean - gradient)
    sums = [xp.total(x) if learning or x is found.curvature else None for x in found]
    return None, gradient, None if eta is None else mean, Statistics._make(sums)


def _precision(
    xp: Math, curvature: Real, cavity: Cavity, damping: Real, *, samples: int, circular: bool
) -> Real:
    c = xp.clamp_min(curvature / samples, 0.0)  # wrong signs can make it negative
    precision = c / xp.clamp_min(1 - c * cavity.variance, LEAST_GAIN)
    if circular:
        precision = 0.5 * (precision + xp.swap(precision))
    precision = precision + damping * (cavity.precision - precision)
    # A learned damping may be negative. It must not leave a sample's site without a variance.
    return precision if circular else xp.clamp_min(precision, 0.0)


def likelihood_site(
    op: Operator, tilted: Tilted, precision: Tensor, match: bool = True
) -> LikelihoodSite:
    """The tilted distribution over the cavity, in the other half of the pass: η = λ mean + g.

    λ must be the very `precision` that the linear model will use, and not only close to
    `tilted.precision`. Then the means match whatever became of the variances. With several bits λ v
    is large, and an η that was made for another λ would scale the estimate by their ratio.

    Args:
        match: also form Aᴴ η, which is of no use where the channel is about to change.
    """
    step = _site if isinstance(tilted.mean, Samples) else _first_site
    given = Spent(tilted.gradient.data), tilted.mean, precision
    matched, eta = op.sweep(step, None, *given, match=match)
    return LikelihoodSite(eta, matched)


def _site(
    xp: Math, z: Real, q: Real, g: Real, mean: Real, precision: Real, *, match: bool
) -> tuple[Real | None, Real]:
    eta = precision * mean + g
    return eta if match else None, eta


def _first_site(
    xp: Math, z: Real, q: Real, g: Real, v: Real, precision: Real, *, match: bool
) -> tuple[Real | None, Real]:
    return _site(xp, z, q, g, v * g, precision, match=match)


# The prior's sites, one for each unknown.


def widened(
    cavity: Gaussian, r: Tensor, posterior: Gaussian, active: Tensor, share: Any = 1.0
) -> Belief:
    """`cavity`, with at least the variance E[(r - s)²] that a cavity's mean `r` and its `posterior`
    show over the frame: one step of EM. Only this `share` of the rise is taken.

    A cavity that claims too little makes the denoiser sure of wrong symbols, which then stay.
    """
    sums = _shown(cavity.variance, r, posterior, active)
    return Gaussian(cavity.mean, _widened(cavity.variance, *map(per_frame, sums), share))


@elementwise
def _shown(xp: Math, v: Real, r: Real, s: Gaussian[Real], active: Real) -> tuple[Real, Real]:
    return xp.total(((r - s.mean) * (r - s.mean) + s.variance) * active / v), xp.total(active)


@elementwise
def _widened(xp: Math, v: Real, total: Real, count: Real, share: Real) -> Real:
    return v * (1 + share * xp.clamp_min(total / xp.clamp_min(count, 1.0) - 1, 0.0))


def prior_site(
    posterior: Belief, cavity: Belief, old: Belief, active: Tensor, damping: Damping, circular: bool
) -> Belief:
    """The denoiser's posterior over its cavity (Céspedes et al., 2014).

    With `locality` 0 the ratio of their variances is averaged over the tones, as in VAMP (Rangan,
    Schniter and Fletcher, 2019).

    Args:
        active: 1 for each unknown, but 0 on unused tones, whose sites stay as they are.
    """
    ratios = _variance_ratio(posterior.variance, cavity.variance, active, circular=circular)
    return _prior_site(posterior.mean, cavity, old, *ratios, active, damping)


@elementwise
def _variance_ratio(
    xp: Math, posterior: Real, cavity: Real, active: Real, *, circular: bool
) -> tuple[Real, Real, Real]:
    ratio = (0.5 * (posterior + xp.swap(posterior)) if circular else posterior) * active / cavity
    return ratio, xp.total(ratio), xp.total(active)


@elementwise
def _prior_site(
    xp: Math,
    mean: Real,
    cavity: Gaussian[Real],
    old: Gaussian[Real],
    own: Real,
    total: Real,
    count: Real,
    active: Real,
    damping: Damping,
) -> Gaussian[Real]:
    usual = total / xp.clamp_min(count, 1.0)
    ratio = xp.maximum(usual + damping.locality * (own - usual), damping.least + 0 * usual)
    new = extrinsic(xp, mean, cavity, 1 - xp.clamp_max(ratio, MOST_RATIO))
    weight = xp.where(active > 0, damping.prior + 0 * ratio, 1.0)
    return Gaussian(*[(1 - weight) * a + weight * b for a, b in zip(new, old, strict=True)])
