"""The likelihood of each user's carrier offset and of the drift, from how phases advance in a slot.

Each observation is a term Re Σ_f c[f] exp(-2πj τ (offset - f drift)) with a lag τ. Two pilot
symbols give one, whose lag is the time between them (Moose, 1994). A data symbol at the time t
after the pilots gives one with τ = K t, since a constellation looks the same after a K-th of a turn
(Viterbi and Viterbi, 1983). The pilots are precise but ambiguous; the data tell their peaks apart.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The standard deviation of a clock error, before the slot is seen: twice what Wi-Fi allows a link.
CLOCK_ERROR = 100e-6
# In tones around the common offset. Half a turn a symbol, the limit, is 0.4 with a prefix of 1/4.
_WIDEST = 0.4
# Grid points to a turn of the longest lag, which leave at most 1/32 of a turn.
_POINTS = 16
# The first search takes lags up to this, and each later one four times as many, near its result.
_FIRST_REACH = 72.0
# The probability, before the slot is seen, that the phase between symbols is none that was named.
_ANY_TURN = 0.01


class Terms(NamedTuple):
    values: Tensor
    """`[terms, N, W]` complex: c."""
    lags: Tensor
    """`[terms, N]` τ, in units of W samples."""

    def less(self, turn: float) -> "Terms":
        """With a phase of `turn` tones between the symbols taken out."""
        phases = torch.exp(-2j * math.pi * (self.lags * turn).frac())
        return self._replace(values=self.values * phases[..., None])


def _grid(width: float, step: float, like: Tensor) -> Tensor:
    count = math.floor(width / step)
    return step * torch.arange(-count, count + 1).to(like)


class Peak(NamedTuple):
    offsets: Tensor
    """`[N]`."""
    drift: float
    doubt: Tensor
    """`[N]` the probability that an offset is so far off that the longest lag turns by over π."""


def likeliest(terms: Terms, centre: float, prior: Callable[[Tensor], Tensor]) -> Peak:
    """The posterior's peak, for offsets near `centre`.

    `prior` gives the log-probability of offsets `[N, grid]`.
    """
    lags, size = terms.lags, terms.values.shape[2]
    centred = torch.fft.fftshift(terms.values, 2)
    by_delay = torch.fft.ifft(centred, _POINTS // 2 * size, norm="forward")
    spread = CLOCK_ERROR * size
    offsets, drift, doubt = torch.full_like(lags[0], centre), 0.0, 0 * lags[0]
    widths, reach, longest = (_WIDEST, 4 * spread), _FIRST_REACH, max(float(lags.abs().max()), 4.0)
    while True:
        step = 1 / (_POINTS * min(reach, longest))
        tried = offsets[:, None] + _grid(widths[0], step, lags)
        drifts = drift + _grid(widths[1], 2 * step, lags)
        cells = (lags[..., None] * drifts * (_POINTS // 2)).round()
        values = by_delay.gather(2, cells.long() % by_delay.shape[2])
        values = values * torch.exp(cells * (-2j * math.pi * (size // 2) / by_delay.shape[2]))
        waves = (
            torch.exp(-2j * math.pi * lags[..., None] * tried) * (lags.abs() <= reach)[..., None]
        )
        logs = (values.permute(1, 2, 0) @ waves.transpose(0, 1)).real + prior(tried)[:, None]
        best, where = logs.max(2)
        chosen = (best.sum(0) - (drifts / spread).square() / 2).argmax()
        offsets, drift = tried.gather(1, where[:, chosen, None])[:, 0], float(drifts[chosen])
        far = (tried - offsets[:, None]).abs() * min(reach, longest) > 0.5
        doubt = doubt.maximum((logs[:, chosen].softmax(1) * far).sum(1))
        if reach >= longest:
            return Peak(offsets, drift, doubt)
        widths, reach = (_POINTS * step, min(4 * _POINTS * step, widths[1])), 4 * reach


def likeliest_turn(
    terms: Terms,
    drift: float,
    centre: float,
    prior: Callable[[Tensor], Tensor],
    named: dict[float, float],
    variance: float,
    period: float,
    times: Tensor,
) -> tuple[float, float]:
    """The phase between symbols, in tones below `period`; and the probability that it is wrong.

    Each user's likelihood is averaged over the `prior` of its offset, and the users' are then
    multiplied. `named` gives some turns their probabilities. Each looks like those around it, since
    the common offset is known only to within a `variance`.
    """
    near = terms.lags.abs() <= _FIRST_REACH
    longest = max(float((terms.lags.abs() * near).max()), 4.0)
    lags, count = terms.lags.double(), math.ceil(period * _POINTS * longest)
    grid = torch.arange(count).to(lags) * (period / count)
    frequencies = torch.fft.fftfreq(terms.values.shape[2]).to(lags)
    sums = (terms.values * torch.exp(2j * math.pi * drift * lags[..., None] * frequencies)).sum(2)

    def distance(turn: Tensor | float) -> Tensor:
        return (grid - turn + period / 2) % period - period / 2

    total = torch.zeros_like(grid)
    tried = (centre + distance(centre)).to(terms.lags).expand(lags.shape[1], -1)
    priors = prior(tried).double().softmax(1)
    for c, lag, offsets in zip((sums * near).T, lags.T, priors, strict=True):
        logs = c.abs() @ (c.angle()[:, None] - 2 * math.pi * lag[:, None] * grid).cos()
        spectrum = torch.fft.rfft(logs.softmax(0)) * torch.fft.rfft(offsets).conj()
        total += torch.fft.irfft(spectrum, count).clamp_min(1e-12).log()
    cores = [p * (-distance(x).square() / (2 * variance)).softmax(0) for x, p in named.items()]
    posterior = torch.stack([*cores, 0 * grid + _ANY_TURN / count]) * total.softmax(0)
    kind = int(posterior.sum(1).argmax())
    peak = float(grid[posterior[kind].argmax()])
    # Another turn does harm if, at the symbols' `times`, it is no small offset from the peak.
    times = (times - times[0]).to(grid)
    offset = _wrapped(distance(peak) * (step := times.diff().median())) / step
    jump = _wrapped((distance(peak) - offset)[:, None] * times).abs().amax(1)
    wrong = (offset.abs() > 0.5 / longest + 4 * variance**0.5) | (jump > 1 / 8)
    return [*named, peak][kind] % period, float(posterior[:, wrong].sum() / posterior.sum())


def _wrapped(turns: Tensor) -> Tensor:
    return turns - turns.round()
