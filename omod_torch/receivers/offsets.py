"""Each user's carrier offset and the clock's drift, before any symbol is decided.

The users are taken one at a time, with the others' fitted pilots subtracted (Fessler and Hero,
1994). The ramp of phase within the pilot symbols gives an offset that is coarse but unambiguous,
and so do the prefixes. That is the prior of a periodogram, which weighs the phases from symbol to
symbol.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.receivers.layout import Alignment, SlotLayout
from omod_torch.receivers.linearised import fit_channel, spectra
from omod_torch.receivers.taps import Window
from omod_torch.steps.faults import SIGNIFICANT
from omod_torch.steps.phases import equalise, harmonics, squares, symmetry

# The likelihood of each user's carrier offset and of the drift, from how phases advance in a slot.
#
# Each observation is a term Re Σ_f c[f] exp(-2πj τ (offset - f drift)) with a lag τ. Two pilot
# symbols give one, whose lag is the time between them (Moose, 1994). A data symbol at the time t
# after the pilots gives one with τ = K t, since a constellation looks the same after a K-th of a
# turn (Viterbi and Viterbi, 1983). The pilots are precise but ambiguous; the data tell their peaks
# apart.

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
        waves = (-2j * math.pi * lags[..., None] * tried).exp() * (lags.abs() <= reach)[..., None]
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


# The users' offsets are taken to differ by this many tones, or by more if they show it.
_USUAL_SPREAD = 0.03
# The prior is Student's t with so many degrees of freedom, since its variance is itself a guess.
_DEGREES = 4
# Minus the second derivative of ln sinc²(offset): the information in a ramp, for an energy of 1.
_CURVATURE = 2 * math.pi**2 / 3
# In tones. An offset that is wrong by this much leaks at -35 dB, so no turn is fitted for less.
_RAMP_BIAS = 0.01


def prefix_offset(prefixes: Tensor, ends: Tensor) -> tuple[float, float]:
    """The users' mean offset modulo 1, and its variance, from ADC outputs that lie W samples apart.

    Their correlation is ρ exp(2πj offset) (van de Beek, Sandell and Börjesson, 1997). That of their
    signs is 2 / π times the arcsine of each of its parts (Van Vleck and Middleton, 1966).
    """
    first, second = (torch.complex(x.real.sign(), x.imag.sign()) for x in (prefixes, ends))
    products = (first - first.mean(1, keepdim=True)).conj() * second / 2
    found = complex(products.mean())
    parts = (math.sin(math.pi / 2 * part) for part in (found.imag, found.real))
    variance = 1 / (2 * products.numel() * (2 * math.pi * abs(found)) ** 2 + 1e-9)
    return math.atan2(*parts) / (2 * math.pi), variance


class Ramps(NamedTuple):
    """`[N]` each user's offset, as the ramps within the pilot symbols show it."""

    offsets: Tensor
    variance: Tensor
    by_prefix: tuple[float, float] | None = None
    """The users' mean offset as the prefixes show it, and its variance."""

    def common(self) -> tuple[float, float]:
        """The users' mean, and its variance. A spur can mislead the prefixes, and not the ramps."""
        weights = 1 / (self.variance + _USUAL_SPREAD**2)
        weights = weights / weights.sum()
        mean, error = float(weights @ self.offsets), float(weights.square() @ self.variance)
        if self.by_prefix is not None:
            step, total = (self.by_prefix[0] - mean + 0.5) % 1 - 0.5, self.by_prefix[1] + error
            if step**2 < SIGNIFICANT**2 * (total + _USUAL_SPREAD**2):
                return mean + step * error / total, error * self.by_prefix[1] / total
        return mean, error

    def log_prior(self, tried: Tensor, slack: float) -> Tensor:
        """Of the offsets `tried [N, grid]`, by empirical Bayes (Efron and Morris, 1973)."""
        centre, error = self.common()
        apart = self.offsets - centre
        spread = (apart.square() - self.variance).median().clamp_min(_USUAL_SPREAD**2)
        share = spread / (spread + self.variance)
        mean = centre + share * apart
        variance = share * self.variance + error + (slack * mean).square() + 1e-6
        distance = (tried - mean[:, None]).square() / variance[:, None]
        return -(_DEGREES + 1) / 2 * torch.log1p(distance / _DEGREES)


class Fit(NamedTuple):
    """The channel `h [M, N, W]` of the pilots under an alignment, and what they then show."""

    alignment: Alignment
    h: Tensor
    ramps: Ramps
    terms: Terms


class OffsetSearch:
    """Estimates the offsets, the phase between symbols and the drift of one slot.

    Args:
        y: `[S, M, W]` the slot's linearised samples.
        pilots: `[P, N, W]` the known values in the layout's `sounding` symbols.
        profile: `[N, L]` the taps' prior variances, from each user's own delay on.
        slack: the relative error of the symbols' times, if the prefix's length is not known.
        by_prefix: what `prefix_offset` found, if the prefixes were recorded.
        turns: phases between symbols with their probabilities, or the one that is known.
    """

    def __init__(
        self,
        y: Tensor,
        pilots: Tensor,
        layout: SlotLayout,
        profile: Tensor,
        slack: float = 0.0,
        by_prefix: tuple[float, float] | None = None,
        turns: dict[float, float] | float | None = None,
    ) -> None:
        self.y, self.pilots, self.layout, self.profile = y, pilots, layout, profile
        self.slack, self.by_prefix = slack, by_prefix
        self.turns = {0.0: 1.0} if turns is None else turns
        self.sounding, self.energy = layout.sounding, squares(pilots).sum(2)
        delays = torch.arange(profile.shape[1], device=y.device)
        self.window = Window(delays, y.shape[2], y.dtype)
        self.noise = float(squares(y[self.sounding]).mean()) + 1e-20
        self._own_gram = self.window.gram(squares(pilots).sum(0)[:, None, None].to(y.dtype))

    def by_pilots(self, first: Alignment) -> Fit:
        """From the common offset of `first`: by the ramps, and then by the pilots' phases."""
        ramps, _ = self._observe(first, spectra(self.y[self.sounding], first.common), None)
        common = first.common.new_tensor(ramps.common()[0])
        fit = self._fit(first._replace(common=common, offsets=first.offsets * 0 + common))
        return self._fit(self._likeliest(fit, fit.terms))

    def by_data(self, fit: Fit, symbols: int) -> Alignment:
        """By the pilots and the data, in the slot's first `symbols`."""
        more = self._from_data(fit, [k for k in self.layout.carrying if k < symbols])
        return self._likeliest(fit, Terms(*map(torch.cat, zip(fit.terms, more, strict=True))))

    def symbols_sent(self, fit: Fit) -> int:
        """The symbols before the signal stops, which it may after the last pilots and some data.

        Noise has the share N / M of its power in the span of the channel. The signal has stopped
        where the surplus over that falls at once to a quarter, and by more than chance allows.
        """
        layout = self.layout
        y, h = spectra(self.y, fit.alignment.common)[..., layout.tones], fit.h[..., layout.tones]
        span = torch.linalg.qr(h.permute(2, 0, 1)).Q
        inside = squares(span.mH @ y.permute(2, 1, 0)).sum((0, 1))
        inside = inside / (squares(y).sum((1, 2)) + 1e-20)
        usual = span.shape[2] / span.shape[1]
        surplus, chance = (inside - usual).tolist(), usual / math.sqrt(span.shape[2] * layout.used)
        full = (layout.data.any(1).sum(1) >= layout.used / 2).tolist()
        start = max(self.sounding[-1], int(layout.cells[0].mask.flatten(1).any(1).int().argmax()))
        for k in range(start + 1, layout.symbols):
            if full[k] and surplus[k - 1] > max(4 * surplus[k], 2 * SIGNIFICANT * chance):
                return k
        return layout.symbols

    def _fit(self, now: Alignment) -> Fit:
        x, y = self.pilots * now.phases()[self.sounding], spectra(self.y[self.sounding], now.common)
        h, left, noise = fit_channel(y, x, self.window, self.profile, self.noise)
        self.noise = min(max(noise, 1e-3 * self.noise), 2 * self.noise)
        return Fit(now, h, *self._observe(now, left, h))

    def _likeliest(self, fit: Fit, terms: Terms) -> Alignment:
        centre, error = fit.ramps.common()
        prior, unsure = partial(fit.ramps.log_prior, slack=self.slack), (self.slack * centre) ** 2
        turn, wrong = next(iter(self.turns)) if isinstance(self.turns, dict) else self.turns, 0.0
        peak = likeliest(terms.less(turn), centre, prior)
        variance = error + unsure + _RAMP_BIAS**2
        for named in (self.turns, {}) if isinstance(self.turns, dict) else ():
            given = (prior, named, variance, self.layout.whole_turn, fit.alignment.times)
            tried = turn
            turn, wrong = likeliest_turn(terms, peak.drift, centre, *given)
            peak = peak if turn == tried else likeliest(terms.less(turn), centre, prior)
            # The users' priors are independent, but their mean must lie among their offsets.
            outside = max(peak.offsets.min() - centre, centre - peak.offsets.max())
            if outside < SIGNIFICANT * variance**0.5:
                break
        mean = peak.offsets.mean()
        unsure = (self.slack * float(mean)) ** 2
        common = mean + (centre - mean) * unsure / (unsure + error)
        found = fit.alignment._replace(offsets=peak.offsets, doubt=peak.doubt.clamp_min(wrong))
        return found._replace(common=common, turn=0 * mean + turn, drift=0 * mean + peak.drift)

    def _observe(self, now: Alignment, left: Tensor, h: Tensor | None) -> tuple[Ramps, Terms]:
        """What each user's pilots show, from the tones `left [P, M, W]` by a fit `h`."""
        rows, size, times = self.window.rows, left.shape[2], now.times[self.sounding]
        phases, still = (x.phases()[self.sounding] for x in (now, _still(now)))
        filters = torch.linalg.inv(self._own_gram + torch.diag_embed(self.noise / self.profile))
        by_chance = left.shape[1] * (filters * self._own_gram.mT).sum((1, 2)).real
        time = (torch.arange(size).to(times) - (size - 1) / 2) / size
        sums, values, lags = [], [], []
        for n, sounds in enumerate((self.energy > 0).T):
            x = self.pilots[sounds, n, None]
            y = left[sounds] + (0 if h is None else h[:, n] * (x * phases[sounds, n, None]))
            x = x * still[sounds, n, None]
            matched = y * x.conj()
            fitted = matched @ rows.mH @ filters[n].mT @ rows
            products = (torch.fft.ifft(fitted * x).conj() * torch.fft.ifft(y)).sum((0, 1)) * size
            sums.append(torch.stack((products.real.sum(), 4 * math.pi * products.imag @ time)))
            pairs = torch.triu_indices(len(x), len(x), 1, device=x.device)
            cross = fitted.permute(2, 0, 1).conj() @ matched.permute(2, 1, 0)
            values.append(2 * cross[:, pairs[0], pairs[1]].T / self.noise)
            lags.append(times[sounds][pairs[1]] - times[sounds][pairs[0]])
        energy, slope = (torch.stack(sums) / self.noise).unbind(1)
        signal = (energy - by_chance).maximum(by_chance.sqrt()) + 1e-6
        variance = (signal + by_chance) / ((self.energy > 0).sum(0) * _CURVATURE * signal.square())
        # Data between the pilots look like a ramp too, and alike on every antenna.
        data, known = self.layout.data[self.sounding].sum((0, 2)), (self.pilots != 0).sum((0, 2))
        variance = variance + (data / known).clamp_max(1) / (known * _CURVATURE)
        offsets = now.common + (slope / (_CURVATURE * signal)).clamp(-0.5, 0.5)
        return Ramps(offsets, variance, self.by_prefix), Terms(_padded(values), _padded(lags))

    def _from_data(self, fit: Fit, rows: list[int]) -> Terms:
        """The equalised symbols' harmonics, against each user's pilot nearest the middle."""
        now, layout, tones = fit.alignment, self.layout, self.layout.tones
        y, times = spectra(self.y[rows], now.common)[..., tones], now.times[self.sounding]
        symbols, variance = equalise(y, fit.h[..., tones], self.noise, layout.alphabet.energy)
        nearest = (times.abs()[:, None] + 1 / (self.energy > 0)).argmin(0)
        # Take out what `now` says of the time up to that pilot, and of the cuts.
        there = now._replace(times=times[nearest], slips=0 * now.offsets).phases().diagonal().T
        cuts = _still(now)._replace(delays=0 * now.delays).phases()[rows]
        symbols, values = symbols * (there * cuts).conj()[..., tones], y.new_zeros(cuts.shape)
        cells = layout.cells[0].mask[rows][..., tones]
        values[..., tones] = harmonics(symbols, variance, layout.alphabet, cells)
        return Terms(values, symmetry(layout.alphabet) * (now.times[rows, None] - times[nearest]))


def _still(now: Alignment) -> Alignment:
    return now._replace(offsets=0 * now.offsets, turn=0 * now.turn, drift=0 * now.drift)


def _padded(by_user: list[Tensor]) -> Tensor:
    """`[terms, N, ...]`, with zeros for the users that have fewer terms, and at least one."""
    empty = by_user[0].new_zeros(1, *by_user[0].shape[1:])
    return torch.nn.utils.rnn.pad_sequence([torch.cat((x, empty)) for x in by_user])
