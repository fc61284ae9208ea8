"""The messages of `DeepAMP2`. Variances are per real dimension.

Three parties exchange Gaussian messages: the likelihood of the codes, in time; one linear
estimate per subcarrier; and the symbols' prior. The likelihood's message is held as a parabola
around the latest estimate: its gradient there, and a precision for each antenna. The precisions
are a factor times `weights`, so the Gram matrix changes only when the weights do.
"""

from typing import Generic, NamedTuple

from torch import Tensor

from omod_torch.legacy import deep_amp_2_faults as faults
from omod_torch.legacy.deep_amp_2_faults import Comparator, Evidence, Faults
from omod_torch.link.constellation import Alphabet
from omod_torch.ops.operator import Operator, Samples, Solution, Spent, per_frame
from omod_torch.ops.steps import Math, Real, V
from omod_torch.steps.lmmse import WeightedGram
from omod_torch.steps.symbols import BitPriors, Gaussian, posterior

_MOST_LEVERAGE = 0.98
_PRIOR_SYMBOLS = 100.0


class Coupling(NamedTuple):
    """How hard the users are to tell apart."""

    excess: Tensor
    """For each symbol, what the other users add to the diagonal of the inverse."""
    strongest: Tensor
    """Per frame: the largest share of a user's signal that lies in the span of the others'."""


def _overlap(xp: Math, diagonal: Real, inverse: Real, load: Real) -> tuple[Real, Real, Real]:
    excess = xp.clamp_min(inverse - 1 / (diagonal + load), 0.0)
    return excess, xp.total(diagonal * excess / inverse), xp.total(diagonal)


def coupling(op: Operator, held: WeightedGram) -> Coupling:
    inverse = held.matrices.inverse(held.loading(), shared=True)
    excess, shared, whole = op.map(
        _overlap, held.matrices.diagonal(), inverse.diagonal(), held.loading()
    )
    return Coupling(excess, (shared / (whole + 1e-12)).amax(1, keepdim=True))


class Site(NamedTuple, Generic[V]):
    """The likelihood's message: a parabola with the gradient `pull` at the samples `z`."""

    z: V | Samples | None
    pull: V | Samples | None
    precision: V


class Belief(NamedTuple):
    """The ADC's input as the linear model sees it: around A s, with an extrinsic `variance`."""

    s: Tensor | None
    variance: Tensor
    site: Site[Tensor]


class Observation(NamedTuple):
    """What the codes add to a belief."""

    s: Tensor
    gradient: Tensor
    """Of the likelihood's message at `s`."""
    precision: Tensor
    """That each antenna's samples call for."""
    site: Site[Tensor]
    evidence: Evidence[Tensor]


def first_belief(power: Tensor, curvature: Tensor) -> Belief:
    """Nothing is known but the signal's `power`. `curvature` is the survey's."""
    precision = curvature / (1 - curvature * power).clamp_min(1e-4)
    return Belief(None, power, Site(None, None, precision))


def _observe(
    xp: Math,
    z: Real,
    q: Real,
    site: Site[Real],
    at: Comparator[Real],
    variance: Real,
    step: Real,
    *,
    top: int,
    learning: bool,
    kept: tuple[bool, bool],
) -> tuple[Real, Real | None, Real | None, Evidence[Real]]:
    moved = z if site.z is None else z - site.z
    old = 0 * z if site.pull is None else site.pull - site.precision * moved
    seen = faults.weigh(xp, z - variance * old, q, at, top)
    pull = old + (step * (1 + site.precision * variance)) * (seen.pull - old)
    return (
        pull,
        z if kept[0] else None,
        pull if kept[1] else None,
        Evidence._make(xp.total(x) if learning or x is seen.curvature else None for x in seen),
    )


def _precision(
    xp: Math, curvature: Real, variance: Real, deviation: Real, trust: Real, samples: Real
) -> Real:
    least = 1e-4 * trust / (deviation * deviation)
    curvature = xp.maximum(curvature / samples, least)
    precision = curvature / xp.clamp_min(1 - curvature * variance, 1e-4)
    return 0.5 * (precision + xp.swap(precision))


def _deviation(xp: Math, variance: Real, power: Real, noise: Real) -> Real:
    return xp.sqrt(variance + noise + faults.LEAST_NOISE * power)


def observe(
    op: Operator,
    belief: Belief,
    known: Faults[Tensor],
    power: Tensor,
    step: Tensor,
    learning: bool,
    last: bool,
) -> Observation:
    """The likelihood step, in one pass. The message moves by the share `step` of the way.

    The samples of `belief` are used up. Without `learning`, the evidence holds only the curvature.
    Samples that are 0 are handed on as None, and after the `last` step none are.
    """
    lean = op.thresholds is None  # with them z is not 0 at s = 0
    deviation = op.map(_deviation, belief.variance, power, known.noise)
    at = Comparator(known.flip_rate, known.offset, known.trust, deviation, op.step)
    gradient, z, pull, seen = op.sweep(
        _observe,
        belief.s,
        Site(*[Spent(x.data) if isinstance(x, Samples) else x for x in belief.site]),
        at,
        belief.variance,
        step,
        top=op.adc.top,
        learning=learning,
        kept=(not (last or (lean and belief.s is None)), not last),
    )
    samples = float(op.subcarriers)
    precision = op.map(_precision, seen.curvature, belief.variance, deviation, known.trust, samples)
    s = op.zeros() if belief.s is None else belief.s
    return Observation(s, gradient, precision, Site(z, pull, belief.site.precision), seen)


def _fit(xp: Math, precision: Real, weights: Real, power: Real) -> tuple[Real, Real]:
    return xp.total(precision * power), xp.total(weights * power)


def factor(op: Operator, precision: Tensor, held: WeightedGram, power: Tensor) -> Tensor:
    """What turns the weights into the antennas' `precision`, on average."""
    wanted, present = op.map(_fit, precision, held.weights, power)
    return (wanted + 1e-12) / (present + 1e-12)


class Linear(NamedTuple, Generic[V]):
    """A linear estimate: the posterior mean is `start` + `move`."""

    start: V
    move: V
    diagonal: V
    """Of (G + shift)⁻¹."""
    gain: V | None
    """See `Solution`."""
    shift: V
    """The prior's precision over the `factor` of the observation's."""
    factor: V


def _pose(
    xp: Math, prior: Gaussian[Real], s: Real, gradient: Real, factor: Real, least: Real, most: Real
) -> tuple[Real, Real]:
    shift = xp.minimum(xp.maximum(1 / (prior.variance * factor), least), most)
    return shift, gradient * (1 / factor) + shift * (prior.mean - s)


def lmmse(
    op: Operator, seen: Observation, held: WeightedGram, factor: Tensor, prior: Gaussian[Tensor]
) -> Linear[Tensor]:
    """One N×N estimate per subcarrier."""
    shift, pull = op.map(
        _pose, prior, seen.s, seen.gradient, factor, held.least_shift, held.most_shift
    )
    solved: Solution[Tensor] = held.matrices.solve(shift, pull)
    return Linear(seen.s, *solved, shift, factor)


def _gain(linear: Linear[Real]) -> Real:
    return 1 - linear.shift * linear.diagonal if linear.gain is None else linear.gain


def unbias(xp: Math, linear: Linear[Real], mean: Real) -> Gaussian[Real]:
    """A linear estimate with its prior, of that `mean`, divided out: symbol + Gaussian noise."""
    scale = 1 / xp.clamp_min(_gain(linear), 1e-6)
    r = mean + (linear.start - mean + linear.move) * scale
    return Gaussian(r, linear.diagonal * scale * (1 / linear.factor))


def _summary(xp: Math, linear: Linear[Real]) -> tuple[Real, Real]:
    return linear.start + linear.move, xp.total(_gain(linear))


def _extrinsic(xp: Math, weights: Real, leverage: Real, factor: Real) -> tuple[Real, Real]:
    leverage = xp.clamp_min(leverage, 0.0)
    share = xp.clamp_max(weights * leverage, _MOST_LEVERAGE)
    return leverage / (factor * (1 - share)), weights * factor


def believe(op: Operator, seen: Observation, held: WeightedGram, linear: Linear[Tensor]) -> Belief:
    """The `linear` estimate of the ADC's input, with the observation divided out."""
    s, shares = op.map(_summary, linear)
    leverage = held.shares @ (shares[..., 0] / (op.parts * op.subcarriers))
    variance, precision = op.map(_extrinsic, held.weights, leverage[:, None], linear.factor)
    return Belief(s, variance, seen.site._replace(precision=precision))


class Denoised(NamedTuple, Generic[V]):
    """The symbols' posterior, given what the linear estimate has `seen` of them."""

    seen: V
    noise: V
    """The variance of that."""
    mean: V
    slope: V
    """The derivative of the mean in `seen`; 0 where nothing was heard."""
    slopes: V
    """Each user's sum of it."""
    change: V
    """Each user's sum of squares of the mean's change."""


def denoised(
    xp: Math, seen: Gaussian[Real], found: Gaussian[Real], before: Real, heard: Real
) -> Denoised[Real]:
    slope = 0.5 * (found.variance + xp.swap(found.variance)) * heard / seen.variance
    change = found.mean - before
    return Denoised(*seen, found.mean, slope, xp.total(slope), xp.total(change * change * heard))


def _scatter(
    xp: Math, seen: Gaussian[Real], heard: Real, priors: BitPriors[Real], *, alphabet: Alphabet
) -> tuple[Real, Real]:
    mean, variance = posterior(xp, seen, priors, alphabet=alphabet)
    error = seen.mean - mean
    return xp.total((error * error + variance) / seen.variance * heard), xp.total(heard)


def scatter(
    op: Operator,
    seen: Gaussian[Tensor],
    heard: Tensor,
    priors: BitPriors[Tensor],
    alphabet: Alphabet,
) -> Tensor:
    """Each frame's scatter of what was `seen` about the constellation, over the claimed variance.

    It is one step of EM for that variance, and stays near 1 in a frame of few symbols.
    """
    found, count = op.map(_scatter, seen, heard, priors, alphabet=alphabet)
    return (per_frame(found) + _PRIOR_SYMBOLS) / (per_frame(count) + _PRIOR_SYMBOLS)


class Feedback(NamedTuple, Generic[V]):
    """How the symbols' posterior becomes the next prior of the linear estimate."""

    own: V
    """The weight of each symbol's own variance, against its user's mean."""
    least: V
    """The least slope."""
    damping: V
    """The weight of the old prior."""


def next_prior(
    xp: Math, found: Denoised[Real], old: Gaussian[Real], count: Real, how: Feedback[Real]
) -> Gaussian[Real]:
    """The posterior with what was seen divided out. Each user was heard in `count` dimensions."""
    usual = found.slopes / count
    slope = xp.clamp_max(xp.maximum(usual + how.own * (found.slope - usual), how.least), 0.95)
    boost = 1 / (1 - slope)
    mean, variance = (found.mean - slope * found.seen) * boost, found.noise * slope * boost
    return Gaussian(
        mean + how.damping * (old.mean - mean), variance + how.damping * (old.variance - variance)
    )
