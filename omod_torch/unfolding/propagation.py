"""Expectation propagation for the generalized linear model (GEC-SR), on any operator and prior."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.operator import Operator, per_frame
from omod_torch.ops.steps import Math, Real
from omod_torch.runtime.stopping import Recorder, Turn, iterate
from omod_torch.unfolding import faults, messages
from omod_torch.unfolding.faults import Faults, Grouping, Survey
from omod_torch.unfolding.messages import Denoised, Feedback, Linear, Metric, Observation
from omod_torch.unfolding.symbols import BitPriors, Gaussian

Posterior = Callable[[Math, Gaussian[Real], BitPriors[Real]], Gaussian[Real]]

# A frame is treated with care once a user's signal lies this far in the span of the others, or
# once it has used this many iterations. It is then damped, and each symbol gets its own variance.
_COUPLED, _PATIENCE = (0.3, 0.6), 6
_CAREFUL, _CAREFUL_STEP = Feedback(own=0.7, least=0.01, damping=0.4), 0.7
_LEAST_SLOPE = 1e-3
_FEW_IN_DOUBT = 2.5e-3  # the posterior's variance over the prior's, below which `tol` tightens
_JUMP = 0.1  # a flip rate that moves this far is not yet learned, however easy the symbols are
_STALE = 0.25  # the relative error in the antennas' weights at which the Gram matrix is redone


class Start(NamedTuple):
    """What is known before the first iteration."""

    power: Tensor
    """The signal's variance at each of the operator's comparators."""
    survey: Survey
    metric: Metric
    coupling: Tensor
    variance: float
    """Of each unknown, per real dimension."""
    priors: BitPriors[Tensor]


class Outcome(NamedTuple):
    iterations: Tensor
    mean: Tensor
    seen: Gaussian[Tensor]
    """Each unknown as the others and the codes show it."""
    faults: Faults[Tensor]
    prior: Gaussian[Tensor]
    """Of the last linear estimate."""
    s: Tensor
    gradient: Tensor
    precision: Tensor
    """The likelihood's last message: its gradient at `s`, and each antenna's precision."""


def _denoise(
    xp: Math,
    linear: Linear[Real],
    mean: Real,
    before: Real,
    heard: Real,
    priors: BitPriors[Real],
    *,
    posterior: Posterior,
) -> Denoised[Real]:
    seen = messages.unbias(xp, linear, mean)
    return messages.denoised(xp, seen, posterior(xp, seen, priors), before, heard)


def _doubt(xp: Math, slope: Real, noise: Real) -> tuple[Real]:
    return (xp.total(slope * noise),)


def care_for(coupling: Tensor) -> Tensor:
    """From 0 for users that are easily told apart, to 1."""
    return ((coupling - _COUPLED[0]) / (_COUPLED[1] - _COUPLED[0])).clamp(0, 1)


def caution(care: Tensor, damping: float) -> tuple[Tensor, Feedback[Tensor]]:
    """The step of the likelihood's message, and the feedback from the symbols."""
    return 1 + care * (_CAREFUL_STEP - 1), Feedback(
        care * _CAREFUL.own,
        _LEAST_SLOPE + care * (_CAREFUL.least - _LEAST_SLOPE),
        damping + care * max(_CAREFUL.damping - damping, 0),
    )


def _staleness(
    xp: Math, precision: Real, weights: Real, factor: Real, power: Real
) -> tuple[Real, Real]:
    return xp.total(abs(precision - factor * weights) * power), xp.total(precision * power)


def _refreshed(
    op: Operator, held: Metric, precision: Tensor, power: Tensor
) -> tuple[Metric, Tensor]:
    """The metric, redone for the channels whose antennas have outgrown it, and its factor."""
    factor = messages.factor(op, precision, held, power)
    wanted = precision if op.repeats == 1 else op.pooled(precision / factor) / op.repeats
    error, size = op.map(
        _staleness, wanted, held.weights, factor if op.repeats == 1 else 1.0, power
    )
    new = messages.renewed(
        op, held, wanted / factor if op.repeats == 1 else wanted, error > _STALE * size
    )
    return new, messages.factor(op, precision, new, power)


class _Given(NamedTuple):
    op: Operator
    power: Tensor
    survey: Survey
    priors: BitPriors[Tensor]
    heard: Tensor
    dimensions: Tensor
    care: Tensor


class _State(NamedTuple):
    found: Denoised[Tensor]
    prior: Gaussian[Tensor]
    seen: Observation
    factor: Tensor
    known: Faults[Tensor]
    held: Metric


def propagate(
    op: Operator,
    start: Start,
    posterior: Posterior,
    grouping: Callable[[Operator], Grouping],
    *,
    damping: float,
    tol: float,
    max_iterations: int,
    learn_noise: bool = True,
    recorder: Recorder | None = None,
) -> Outcome:
    """Iterate until the posterior means change by less than `tol` of their prior deviation.

    Where few unknowns are still in doubt, their moves hardly show in that mean, and `tol` tightens
    up to tenfold. Frames on one channel learn its faults together, and so they stop together.
    """
    power, survey, held, coupling, energy, priors = start
    given = _Given(op, power, survey, priors, *messages.heard(held), care_for(coupling))

    def denoise(
        given: _Given, linear: Linear[Tensor], prior: Tensor, before: Tensor
    ) -> Denoised[Tensor]:
        return given.op.map(
            _denoise, linear, prior, before, given.heard, given.priors, posterior=posterior
        )

    def body(given: _Given, old: _State, turn: Turn) -> tuple[_State, Tensor]:
        op, power, survey, _, _, dimensions, care = given
        care, groups = care.clamp_min(turn(lambda k: float(k > _PATIENCE))), grouping(op)
        step, how = caution(care, damping)
        prior = op.map(messages.next_prior, old.found, old.prior, dimensions, how)
        linear = messages.lmmse(op, old.seen, old.held, old.factor, prior)
        belief = messages.believe(op, old.seen, old.held, linear)

        seen = messages.observe(op, belief, groups.handed_back(old.known), power, step)
        known = faults.learn(
            op, seen.evidence, belief.variance, old.known, survey, groups, float(learn_noise)
        )
        precision = torch.lerp(belief.site.precision, seen.precision, step)
        held, factor = _refreshed(op, old.held, precision, power)

        linear = messages.lmmse(op, seen, held, factor, prior)
        found = denoise(given, linear, prior.mean, old.found.mean)
        change, doubt = (
            op.pooled(per_frame(x / dimensions)) / (op.repeats * op.users * energy)
            for x in (found.change, *op.map(_doubt, found.slope, found.noise))
        )
        enough = (tol * (1 - how.damping) / (1 - min(damping, 0.1))).square()
        enough = enough * (doubt / _FEW_IN_DOUBT).clamp(0.01, 1)
        jump = (known.flip_rate - old.known.flip_rate).abs().amax((2, 3), keepdim=True)
        return _State(found, prior, seen, factor, known, held), (change <= enough) & (jump < _JUMP)

    def watch(given: _Given, new: _State, index: Tensor | slice) -> None:
        assert recorder is not None
        recorder.add(
            new.found.mean, given.op.loss(new.found.mean, new.known.noise.sqrt()), index=index
        )

    zero, belief = op.zeros(), messages.first_belief(power, survey.curvature)
    seen = messages.observe(op, belief, grouping(op).handed_back(survey.faults), power)
    prior, factor = Gaussian(zero, zero + energy), messages.factor(op, seen.precision, held, power)
    found = denoise(given, messages.lmmse(op, seen, held, factor, prior), zero, zero)
    first = _State(found, prior, seen, factor, survey.faults, held)
    if recorder is not None:
        watch(given, first, slice(None))
    turns = range(2, max_iterations + 1)
    iterations, outcome = iterate(
        body, given, first, turns, result=_outcome, watch=watch if recorder else None
    )
    return outcome._replace(iterations=iterations)


def _outcome(last: _State) -> Outcome:
    found, prior, seen, factor, known, held = last
    shown = Gaussian(found.seen, found.noise)
    return Outcome(
        factor, found.mean, shown, known, prior, seen.s, seen.gradient, factor * held.weights
    )
