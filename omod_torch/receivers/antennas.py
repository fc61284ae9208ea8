"""Each antenna's own noise level and gain, as values `[B, 1, M]`.

Signs show an antenna's gain only through its SNR. So the channel is held at unit gain on every
antenna, and each has its own noise level instead.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from omod_torch.ops import Operator
from omod_torch.steps.faults import Faults, Statistics, screen
from omod_torch.steps.faults import Learner as FaultLearner
from omod_torch.steps.phases import squares

_LEAST_NOISE = 1e-4  # of the signal's power: a guard for the logarithm in which it is learned
# A prior variance of log levels, so that no antenna rules the mean (`test_receiver_constants`).
_USUAL_UNEVENNESS = 0.1
# Scoring is linear, and beyond this factor overshoots past 0 (`test_receiver_constants`).
_NOISE_FALL = 2.0
# It also overshoots upward, where signs show little (`test_receiver_constants`).
_NOISE_RISE = 8.0
# In variances of the cavities, for an antenna that is shrunk by e (`test_receiver_constants`).
_MISFIT = 12.0
# A guard for a step of a gain, whose raw estimate may be negative, or without information huge.
_GAIN_STEP = 4.0


def average(x: Tensor, weights: Tensor) -> Tensor:
    """Over the antennas; above 0 if `x` is not below."""
    mean = (x * weights).sum(2, keepdim=True) / (weights.sum(2, keepdim=True) + 1e-30)
    return mean + torch.finfo(x.dtype).tiny


def pooled(raw: Tensor, variance: Tensor, working: Tensor) -> Tensor:
    """Empirical Bayes: estimates moved toward their mean as far as the antennas are alike."""
    weights = working / (variance + _USUAL_UNEVENNESS)
    centre = average(raw, weights)
    unevenness = average((raw - centre).square() - variance, weights * weights).clamp_min(0)
    return centre + (raw - centre) * unevenness / (unevenness + variance)


class Noise(NamedTuple):
    variance: Tensor
    """Per real dimension."""
    total: Tensor
    """That, plus the variance of the cavities that it was learned from."""
    own: Tensor
    """The `variance` that each antenna shows alone. At a high SNR it may well be negative."""
    error: Tensor
    """The variance of `own`."""


def fading(taps: Tensor) -> Tensor:
    """`[B, 1, 1]` the relative variance of an antenna's power, from the shares of its `taps`.

    Among K Rayleigh taps it is 1 / K, and among plane waves 0. Shares vary less than powers, by the
    factor (K - 1) / (K + 1), and a single tap is taken to fade.
    """
    shares = (powers := squares(taps)) / (powers.sum(1, keepdim=True) + 1e-30)
    inverse = (mean := shares.mean(2, keepdim=True)).square().sum(1, keepdim=True)
    spread = (shares - mean).square().sum(1, keepdim=True).mean(2, keepdim=True)
    return (spread + 1e-3) / ((1 - inverse) / (1 + inverse) + 1e-3)


def gains_by_snr(
    noise: Noise, powers: Tensor, errors: Tensor | float, taps: Tensor, working: Tensor
) -> tuple[Tensor, Tensor]:
    """Each antenna's true power, with a mean of 1; and the relative |error|² that is left with it.

    It is in proportion to the SNR, which is the estimate's `powers` over the noise. The SNRs are
    taken to be log-normal, with at least the variance of `fading`. The likeliest such prior gives
    each its posterior, on a grid. `errors` are what the estimate says it lacks of each power.
    """
    levels = torch.linspace(-8, 4, 128).to(powers)
    unit = powers * average(noise.total / powers, working)
    # A prior over angles shrinks the antennas that it fits badly, as at the ends of a planar
    # array's rows. Their misfit passes for noise.
    shrunk = ((powers + errors).median(2, True).values / (powers + errors)).log().clamp_min(0)
    misfit = _MISFIT * (noise.total - noise.variance) * shrunk.square()
    surplus = (noise.own / unit).mT - levels.exp()
    error = (noise.error / unit.square()).mT + (misfit / unit).mT.square() * (surplus > 0)
    fit = (-surplus.square() / (2 * error + (levels.exp() / 14).square())).softmax(2) + 1e-9
    least, more = fading(taps), levels.new_tensor([0.003, 0.03, 0.1, 0.3, 1, 2, 4])
    widths = (least[..., None] + more[:, None, None]).expand(-1, -1, 64, -1)
    priors = (-(levels - levels[::2, None]).square() / (2 * widths)).softmax(3).flatten(1, 2)
    best = (working @ (fit @ priors.mT).log())[:, 0].argmax(1)
    posterior = normalize(fit * priors[torch.arange(len(best)), best, None], p=1, dim=2, eps=0)
    amplitude, power = ((posterior @ (-k * levels).exp())[:, None] for k in (0.5, 1))
    of_all = least / (4 * working.sum(2, keepdim=True).clamp_min(1))
    unsure = power / amplitude.square() - 1 + of_all
    return working * amplitude.square() / average(power, working), unsure


class Learner:
    """Of the faults and each antenna's noise, with the arguments of `faults.screen`.

    Signs at a fixed threshold t show (t - offset) / gain and no more. So there the gain is learned,
    and the offsets are taken as 0.
    """

    def __init__(
        self, op: Operator, power: Tensor, noise: Tensor, independent: Tensor | float
    ) -> None:
        screening, t = screen(op, power, noise, independent), op.thresholds_in_time
        if fixed := t is not None and op.adc.top == 1 and bool(t.eq(t[:, :, :1]).all()):
            faults = screening.faults._replace(offset=0 * screening.faults.offset)
            screening = screening._replace(faults=faults)
        self.screening, self.working = screening, screening.faults.working.amax(3)
        self.faults = FaultLearner(screening, noise=False, offsets=not fixed)
        self._least = _LEAST_NOISE * screening.power.mean((2, 3))[..., None]
        first = screening.faults.noise[..., 0].maximum(self._least).expand_as(self.working)
        self.first_noise = Noise(first, first, first, 1e4 * first.square())

    def __call__(
        self,
        op: Operator,
        sums: Statistics[Tensor],
        variance: Tensor,
        faults: Faults[Tensor],
        old: Noise,
        powers: Tensor | float = 1.0,
    ) -> tuple[Faults[Tensor], Noise]:
        """After a step on the `sums`, from cavities of this `variance`.

        For the noise it is one of Fisher scoring, on the logarithm of `total`. Where the codes show
        no amplitude, the estimate's `powers` drift, and the antennas have their SNR in common.
        """
        terms = sums.noise_score, sums.noise_information, sums.noise_information * variance
        score, information, spread = (op.grouping.gather(x).sum(3).double() for x in terms)
        error, noise = 1 / (information + 1e-30), old.variance.double()
        total = noise + (spread := spread * error)
        raw = (total + score * error).clamp(total / _NOISE_FALL, _NOISE_RISE * total)
        unit = 1.0 if op.shows_amplitude else powers
        level = pooled((raw / unit).log(), error / raw.maximum(total).square(), self.working)
        total = level.exp() * unit
        own = (total - spread).maximum(self._least)
        found = own, total, raw - spread, error.clamp_max(1e12)
        new = Noise(*[x.to(old.variance) for x in found])
        faults = self.faults(op, sums, variance, faults._replace(noise=old.variance[..., None]))
        return faults._replace(noise=new.variance[..., None]), new


def new_gains(matched: Tensor, information: Tensor, gains: Tensor, working: Tensor) -> Tensor:
    """A step of Fisher scoring for the variance of each antenna's taps, with a mean of 1.

    Along each vector of the basis, `matched` has the variance `information` (1 + gain ·
    `information`).
    """
    weight = 1 / (1 + gains * information).square()
    fisher = (information.square() * weight).sum(1, keepdim=True) + 1e-12
    raw = ((squares(matched) / 2 - information) * weight).sum(1, keepdim=True) / fisher
    raw = raw.minimum(_GAIN_STEP * gains.clamp_min(1)).maximum(gains / _GAIN_STEP + 1e-4)
    gains = pooled(raw.log(), 1 / (fisher * raw.square()), working).exp()
    return working * gains / average(gains, working)
