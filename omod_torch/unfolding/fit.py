"""The test of whether an answer fits the signs. It needs no sent symbols, and half a pass.

With z the samples that the answer implies, the misfit of a comparator is the share of Σ z² that
lies on wrong signs. That does not depend on the answer's scale. If z and the ADC's input are
Gaussian with the correlation cos θ, its mean is (θ - sin θ cos θ) / π: 0 for a perfect answer
without noise, and 1/2 for an unrelated one. The limits below are values of cos² θ.
"""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection


class MismatchWarning(UserWarning):
    """A detector's answer does not fit the signs, so its inputs or its assumptions are wrong."""


CAUSES = {
    1: "q does not fit the channel: the answer explains far fewer signs than h and noise_var "
    "imply. Check whether h is conjugated, has its tones centred or reversed, lacks its imaginary "
    "part or belongs to other frames; whether q still has a cyclic prefix; and the noise level",
    2: "the answer fits the signs far worse than this detector's do on a sound link. An antenna "
    "may be stuck, inverted or offset, the noise may be stronger than stated, or the detector may "
    "have gone astray on this channel. 'ep' mends such faults, and its result.calibration shows "
    "them; if 'ep' is the one that says this, check h and noise_var",
    3: "q does not fit the noise level: it shows far more signal than that allows. h must be the "
    "unnormalised DFT of the taps, and noise_var the variance of the complex noise",
    4: "what the detector learned of the hardware is implausible: a third of the antennas broken, "
    "or far more noise than was stated. Check h, the order of the antennas and noise_var; "
    "result.calibration has the figures",
}
_NOISE_SLACK = 2.5  # the noise may be this much stronger than it is thought to be
_DEVIATIONS = 4.5  # of sampling noise


class Habits(NamedTuple):
    """How well a detector's answers fit when all is well."""

    error: float = 1.5
    """The share of the signal's power that they may miss, per user per antenna."""
    wrong_signs: float = 0.0
    """The share of faulty signs that it shrugs off without finding them."""
    learns_noise: bool = False
    """Whether it learns the noise level and the flip rates, and so reports a calibration."""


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


def _signs(xp: Math, z: Real, q: Real, offset: Real) -> tuple[None, Real, Real]:
    z = z + offset
    return None, xp.total(xp.where(z * q < 0, z * z, 0.0)), xp.total(z * z)


def _misfit(xp: Math, share: Real) -> Real:
    """The mean misfit where cos² θ = `share`, to within 1%."""
    cos = xp.sqrt(xp.clamp_max(share, 1.0))
    return (1 - cos) * xp.sqrt(1 - cos) * (0.6 - 0.1 * (1 - cos))


class _Sums(NamedTuple, Generic[V]):
    """Sums of misfits over the comparators, each weighted by how much signal it should show."""

    weight: V
    sound: V
    """The weights, less those of comparators with many wrong signs."""
    found: V
    matched: V
    """What the sent symbols would give."""
    related: V
    """The limit beyond which q has little to do with h."""
    mended: V
    """`found`, less the share that wrong signs explain; weighted as `sound`."""
    good: V
    """Its limit."""
    best: V
    """What no answer can beat at the stated noise level."""


def _sums(
    xp: Math, wrong: Real, energy: Real, known: _Known[Real], load: Real, own: Real
) -> _Sums[Real]:
    power = known.power + 1e-12
    stated, found = power / (power + known.stated), wrong / (energy + 1e-20)
    polarity = 1 - 2 * known.flip_rate
    upright = xp.where(polarity < 0, 1 - found, found)
    learned = power / (power + _NOISE_SLACK * known.noise)
    # Any answer also fits some of the noise: about the share that its unknowns have in the samples.
    good = learned * (1 - own) + xp.clamp_max(load, 0.25) * (1 - learned)
    related = 0.35 * stated + xp.clamp_max(load, 0.25) * (1 - stated)
    terms = (
        1.0,
        polarity * polarity,
        upright,
        _misfit(xp, stated),
        _misfit(xp, related),
        polarity * (found - known.flip_rate),
        polarity * polarity * _misfit(xp, good),
        _misfit(xp, 2.5 * stated + 2.5 * load),
    )
    return _Sums(*[xp.total(stated * term) for term in terms])


def assess(problem: Problem, result: Detection, habits: Habits) -> Verdict:
    """Judge `result`, whose complex numbers are still real pairs."""
    op, stated, power = problem.op, problem.sigma.detach().square(), problem.power().detach()
    offset, noise, flip_rate = torch.zeros_like(stated), stated, torch.zeros_like(stated)
    if (learned := result.calibration) is not None:
        unit = op.unit.detach()
        offset, flip_rate = learned.offset[:, None] / unit, learned.flip_rate[:, None, :, None]
        noise = learned.noise_var[:, None, None, None] / (2 * unit.square())
    _, wrong, energy = op.sweep(_signs, result.estimate.detach(), offset)
    load = op.users * op.used / (op.antennas * op.subcarriers)
    own = min(0.02 + habits.error * op.users / op.antennas, 0.9)
    known = _Known(power, stated, noise, flip_rate)
    sums = op.map(_sums, wrong.detach(), energy.detach(), known, stated * 0 + load, own)
    weight, sound, found, matched, related, mended, good, best = (
        torch.cat(sums, 1)[:, :, 0, 0] / sums.weight[:, 0, 0]
    ).unbind(1)

    def chance(misfit: Tensor) -> Tensor:
        return (
            _DEVIATIONS
            * (4 * misfit.clamp_min(1e-4) ** (5 / 3) / (2 * op.antennas * op.used)).sqrt()
        )

    signal, stated, noise = problem.spread**2, stated[:, 0, 0, 0], noise[:, 0, 0, 0]
    implausible = (sound < 0.67) | (noise > 20 * stated + 0.15 * signal)
    too_clean = (
        (found < best - chance(best))
        if not habits.learns_noise
        else stated > 40 * noise + 0.5 * signal
    )
    cause = torch.where(implausible, 4, torch.where(too_clean, 3, 0))
    cause = torch.where(mended > good + chance(good) + habits.wrong_signs, 2, cause)
    cause = torch.where(found > related + chance(related), 1, cause)
    unrelated = 0.5 - (2 / math.pi) * math.sqrt(min(math.pi / 2 * load, 0.25))
    astray = ((found - matched) / (unrelated - matched).clamp_min(0.02)).clamp(1e-12, 1.0)
    error_rate = torch.where(cause == 1, 0.3, 0.0).maximum(0.49 * astray ** (2 / 3))
    return Verdict(cause, torch.where(cause > 0, -error_rate.logit(), math.inf))


_collector: ContextVar[Counter[int] | None] = ContextVar("collector", default=None)


@contextmanager
def collected() -> Iterator[Counter[int]]:
    """Count the suspect frames by their cause, in place of a warning for each call."""
    causes: Counter[int] = Counter()
    token = _collector.set(causes)
    try:
        yield causes
    finally:
        _collector.reset(token)


def warn(name: str, causes: Sequence[Tensor]) -> None:
    """One warning, for the most common of `causes`."""
    if not (found := Counter([cause for part in causes for cause in part.tolist() if cause])):
        return
    if (collector := _collector.get()) is not None:
        collector.update(found)
    else:
        cause = CAUSES[found.most_common(1)[0][0]]
        message = f"{name} doubts the frames marked in result.suspect: {cause}."
        warnings.warn(message, MismatchWarning, stacklevel=6)
