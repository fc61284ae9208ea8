"""The test of whether an answer fits the signs. It needs no sent symbols, and half a pass.

With z the samples that the answer implies, the misfit is the share of Σ z² that lies on wrong
signs. That does not depend on the answer's scale. If z and the ADC's input are Gaussian with the
correlation cos θ, its mean is (θ - sin θ cos θ) / π: 0 for a perfect answer without noise, and 1/2
for an unrelated one. Each limit below is such a mean, plus what chance adds over the frame's signs.

Thresholds lower the misfit, and the number of signs that count, by the factor `quantizer.density`.
"""

import math
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops import Math, Real, V
from omod_torch.runtime import Detection, Problem
from omod_torch.steps import quantizer
from omod_torch.steps.decisions import scaled_energy

FALSE_ALARMS = 1e-3
"""The most that chance adds to the rate of suspect frames, for each cause (`test_constants`)."""
# The noise may be 4 dB off what it is thought to be (`test_constants`).
_NOISE_SLACK = 2.5
# Of the noise that an answer fits: its unknowns' share holds while small (`test_constants`).
_MOST_LOAD = 0.25
# cos² θ below which an answer is unrelated: about half of the signs' own 2/π (`test_constants`).
_RELATED = 0.35
# The least mean of (1 - 2 e)²: a third of the array lost, or 9% of the signs (`test_constants`).
_LEAST_SOUND = 0.67
# Learned noise 13 dB above the stated one is no mere error in stating it (`test_constants`).
_NOISIER = 20.0
# Unless it is under this share of the signal, where it matters little (`test_constants`).
_NOISIER_SHARE = 0.15
# Learned noise 16 dB below the stated one points to the scale of h (`test_constants`).
_CLEANER = 40.0
# Unless the stated one is under this share of the signal, as a guess may be (`test_constants`).
_CLEANER_SHARE = 0.5


class Habits(NamedTuple):
    """How well a detector's answers fit when all is well.

    A detector's `habits` set how poor a fit must be before a frame is called suspect.

    Examples:
        >>> from omod_torch import unfolding
        >>> class Rough(unfolding.Detector):
        ...     habits = unfolding.Habits(error=3.0)
    """

    error: float = 1.5
    """The share of the signal's power that they may miss, per user per antenna."""
    wrong_signs: float = 0.0
    """The share of faulty signs that it shrugs off without finding them."""
    learns_noise: bool = False
    """Whether it learns the noise level and the flip rates, and so reports a calibration."""


NEAR_BEST = Habits(error=0.6)
"""Of `ep` and the networks. With less, sound frames are suspect; with the default, some that went
astray are trusted (`test_constants`)."""


class Verdict(NamedTuple):
    cause: Tensor
    """`[B]` a key of `CAUSES`, or 0."""
    most_llr: Tensor
    """`[B]` the largest magnitude that an LLR deserves."""


class _Known(NamedTuple, Generic[V]):
    """Per comparator, or per frame."""

    power: V
    stated: V
    noise: V
    flip_rate: V
    offset: V


def _signs(xp: Math, z: Real, q: Real, offset: Real, t: Real | None) -> tuple[Real | None, ...]:
    """Σ z² on wrong signs, and on all; and with thresholds, that of the signal alone."""
    z = z + offset
    own = None if t is None else xp.total((z + t) * (z + t))
    return None, xp.total(xp.where(z * q < 0, z * z, 0.0)), xp.total(z * z), own


def _misfit(xp: Math, share: Real) -> Real:
    """The mean misfit where cos² θ = `share`, to within 1%."""
    cos = xp.sqrt(xp.clamp_max(share, 1.0))
    return (1 - cos) * xp.sqrt(1 - cos) * (0.6 - 0.1 * (1 - cos))


def _chance(xp: Math, misfit: Real, signs: Real) -> tuple[Real, Real]:
    """How far below and above its mean the `misfit` of so many `signs` lies by chance.

    One sign's term has the variance v = 6.8 misfit^(5/3), up to 3/4, and an exponential tail of the
    scale c = 5.7 misfit^(2/3), up to 1. These are Bernstein's bounds, for the rate `FALSE_ALARMS`.
    """
    odds, misfit = -math.log(FALSE_ALARMS) / signs, xp.clamp_min(misfit, 1e-4)
    power = xp.exp(xp.log(misfit) * (2 / 3))
    below = xp.sqrt(2 * odds * xp.clamp_max(6.8 * misfit * power, 0.75))
    return below, below + odds * xp.clamp_max(5.7 * power, 1.0)


class _Sums(NamedTuple, Generic[V]):
    """Over the comparators, each weighted by the signal's share in its input."""

    weight: V
    weight_squared: V
    sound: V
    """The weights, less those of comparators with many wrong signs."""
    energy: V
    """Σ z², in units of each comparator's power."""
    found: V
    """The part of that on wrong signs."""
    mended: V
    """`found`, less what the flip rates explain; weighted as `sound`."""
    matched: V
    """The misfit of the sent symbols."""
    related: V
    """The one beyond which q has little to do with h."""
    good: V
    """The limit of `mended`."""
    best: V
    """What no answer can beat at the stated noise level."""


def _sums(
    xp: Math, wrong: Real, energy: Real, known: _Known[Real], fitted: Real, load: Real, own: Real
) -> _Sums[Real]:
    power = known.power + 1e-12
    stated, learned = power / (power + known.stated), power / (power + _NOISE_SLACK * known.noise)
    wrong, energy = (x / (power + known.offset * known.offset) for x in (wrong, energy))
    polarity = 1 - 2 * known.flip_rate
    # Values of cos² θ. Any answer has also `fitted` some of the noise: its unknowns' share.
    good = learned * (1 - own) + fitted * (1 - learned)
    related = _RELATED * stated + fitted * (1 - stated)
    shares = (stated, related, good, _NOISE_SLACK * (stated + load))
    matched, related, good, best = (_misfit(xp, share) for share in shares)
    found = xp.where(polarity < 0, energy - wrong, wrong)
    mended, sound = polarity * (wrong - known.flip_rate * energy), polarity * polarity
    terms = (1.0, stated, sound, energy, found, mended, matched, related, sound * good, best)
    return _Sums(*[xp.total(stated * term) for term in terms])


def _known(problem: Problem, result: Detection) -> _Known[Tensor]:
    op, stated = problem.op, problem.sigma.detach().square()
    # The power that was sent varies from one short frame to another.
    sent = op.map(scaled_energy, result.symbols, 0.5 / op.subcarriers)
    power = (op.gains.detach() * sent).sum(1, keepdim=True).expand(-1, -1, -1, 2).contiguous()
    if (learned := result.calibration) is None:
        return _Known(power, stated, stated, 0 * stated, 0 * stated)
    unit = op.unit.detach()
    noise = learned.noise_var[:, None, None, None] / (2 * unit.square())
    flip_rate, offset = learned.flip_rate[:, None, :, None], learned.offset[:, None] / unit
    return _Known(power, stated, noise, flip_rate, offset)


def _verdict(
    xp: Math, mean: _Sums[Real], stated: Real, noise: Real, signs: Real, *, link: tuple[Any, ...]
) -> tuple[Real, Real]:
    """The fields of `Verdict`, from the weighted `mean`s over so many effective `signs`."""
    signal, load, habits = link
    found, mended = (x / (mean.energy + 1e-30) for x in (mean.found, mean.mended))

    least = mean.best - _chance(xp, mean.best, signs)[0]
    good, related = (x + _chance(xp, x, signs)[1] for x in (mean.good, mean.related))
    noisy = noise > _NOISIER * stated + _NOISIER_SHARE * signal
    implausible = (mean.sound < _LEAST_SOUND) | noisy
    if habits.learns_noise:
        too_clean = stated > _CLEANER * noise + _CLEANER_SHARE * signal
    else:
        too_clean = found < least
    cause = xp.where(implausible, 4.0, xp.where(too_clean, 3.0, 0.0))
    cause = xp.where(mended > good + habits.wrong_signs, 2.0, cause)
    cause = xp.where(found > related, 1.0, cause)

    # The error rate runs from 0 for the misfit of the sent symbols to 1/2 for that of any others.
    unrelated = 0.5 - (2 / math.pi) * math.sqrt(min(math.pi / 2 * load, _MOST_LOAD))
    astray = (found - mean.matched) / xp.clamp_min(unrelated - mean.matched, 0.02)
    astray = xp.clamp_max(xp.clamp_min(astray, 1e-12), 1.0)
    # Errors grow as θ² and the misfit as θ³, so the rate is 0.49 astray^(2/3): signs survive.
    odds = xp.exp(xp.log(astray) * (-2 / 3)) / 0.49 - 1
    return cause, xp.where(cause > 0, xp.log(odds), math.inf)


def assess(problem: Problem, result: Detection, habits: Habits) -> Verdict:
    """Judge `result`, whose complex numbers are still real pairs."""
    op, known, s = problem.op, _known(problem, result), result.estimate.detach()
    _, wrong, energy, signal = op.sweep(_signs, s, known.offset, op.thresholds)
    counting: Tensor | float = op.used
    if signal is not None:
        density = quantizer.density(op, known.power + known.noise, top=1)
        assert density is not None
        flipped = torch.minimum(known.flip_rate * (energy - density * signal), wrong)
        wrong, energy = wrong - flipped, density * signal
        counting = op.used * density.detach().mean((2, 3), keepdim=True)
    load = op.users * op.used / (op.antennas * op.subcarriers)
    own = min(habits.error * op.users / op.antennas, 1.0)
    sums = op.map(_sums, wrong.detach(), energy.detach(), known, min(load, _MOST_LOAD), load, own)
    means = torch.stack(sums) / sums.weight
    mean = _Sums(*means.expand(-1, -1, -1, -1, 2).unbind())  # as pairs, they make one kernel
    signs = counting * sums.weight / mean.weight_squared  # Kish's effective number
    link = problem.spread**2, load, habits
    cause, most_llr = op.map(_verdict, mean, known.stated, known.noise, signs, link=link)
    return Verdict(cause[:, 0, 0, 0].long(), most_llr[:, 0, 0, 0])
