"""Expectation propagation for the generalized linear model (GEC-SR), on any operator and prior."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.operator import Operator, per_frame
from omod_torch.ops.steps import Math, Real
from omod_torch.unfolding import faults, messages
from omod_torch.unfolding.faults import Faults, Grouping, Survey
from omod_torch.unfolding.messages import Denoised, Feedback, Linear, Metric
from omod_torch.unfolding.stopping import Recorder, Running
from omod_torch.unfolding.symbols import BitPriors, Gaussian

Posterior = Callable[[Math, Gaussian[Real], BitPriors[Real]], Gaussian[Real]]

# A frame is treated with care once a user's signal lies this far in the span of the others, or
# once it has used this many iterations. It is then damped, and each symbol gets its own variance.
_COUPLED, _PATIENCE = (0.3, 0.6), 6
_CAREFUL, _CAREFUL_STEP = Feedback(own=0.7, least=0.01, damping=0.4), 0.7
_LEAST_SLOPE = 1e-3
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
    return new, factor if new is held else messages.factor(op, precision, new, power)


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

    Frames on one channel learn its faults together, and so they stop together.
    """
    power, survey, held, coupling, energy, priors = start
    heard, dimensions = messages.heard(held)
    care = ((coupling - _COUPLED[0]) / (_COUPLED[1] - _COUPLED[0])).clamp(0, 1)
    s, known, belief = op.zeros(), survey.faults, messages.first_belief(power, survey.curvature)
    prior, run = Gaussian(s, s + energy), Running(s, max_iterations)

    for k in itertools.count(1):
        if k in (1, _PATIENCE + 1):
            care = care if k == 1 else torch.ones_like(care)
            step = 1 + care * (_CAREFUL_STEP - 1)
            how = Feedback(
                care * _CAREFUL.own,
                _LEAST_SLOPE + care * (_CAREFUL.least - _LEAST_SLOPE),
                damping + care * max(_CAREFUL.damping - damping, 0),
            )
            enough = (tol * (1 - how.damping) / (1 - min(damping, 0.1))).square()
        groups = grouping(op)
        seen = messages.observe(
            op, belief, groups.handed_back(known), power, 1.0 if k == 1 else step
        )
        if k == 1:
            precision, factor = seen.precision, messages.factor(op, seen.precision, held, power)
        else:
            known = faults.learn(
                op, seen.evidence, belief.variance, known, survey, groups, float(learn_noise)
            )
            precision = torch.lerp(belief.site.precision, seen.precision, step)
            held, factor = _refreshed(op, held, precision, power)

        linear = messages.lmmse(op, seen, held, factor, prior)
        found = op.map(_denoise, linear, prior.mean, s, heard, priors, posterior=posterior)
        s = found.mean
        if recorder is not None:
            recorder.add(s, op.loss(s, known.noise.sqrt()), index=run.index)
        change = op.pooled(per_frame(found.change / dimensions)) / (op.repeats * op.users * energy)
        last = (seen.s, seen.gradient, factor * held.weights)
        if run.finish(
            (change <= enough) & (k > 1), k, s, found.seen, found.noise, *known, *prior, *last
        ):
            if not run:
                break
            op, power, survey, known, held, priors = run.keep(
                op, power, survey, known, held, priors
            )
            heard, dimensions, care, step, how, enough = run.keep(
                heard, dimensions, care, step, how, enough
            )
            s, prior, seen, factor, found = run.keep(s, prior, seen, factor, found)

        prior = op.map(messages.next_prior, found, prior, dimensions, how)
        belief = messages.believe(op, seen, held, messages.lmmse(op, seen, held, factor, prior))

    iterations, s, *rest = run.results()
    return Outcome(
        iterations, s, Gaussian(*rest[:2]), Faults(*rest[2:7]), Gaussian(*rest[7:9]), *rest[9:]
    )
