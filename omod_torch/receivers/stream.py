"""From a recording to cut slots, and from their answers to its result."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, conv1d

from omod_torch.guards import number
from omod_torch.receivers.layout import Alignment, StreamLayout
from omod_torch.receivers.linearised import DelayProfile, as_samples, noise_level, spectra
from omod_torch.receivers.offsets import OffsetSearch, prefix_offset
from omod_torch.receivers.reception import Answer, StreamReception
from omod_torch.receivers.search import Found, Recording, Search, warn
from omod_torch.runtime.pieces import full_precision
from omod_torch.steps.phases import squares


def turns(
    layout: StreamLayout, carrier: float | None, known: float | None
) -> dict[float, float] | float:
    """The phases between symbols, as `OffsetSearch` takes them.

    Where a slot cannot tell a `carrier` that starts anew from one that runs on, the first is taken,
    and the second is left likely enough for the slot to be marked.
    """
    if known is not None:
        return number("symbol_phase", known) % layout.whole_turn
    if carrier is None:
        return {0.0: 1.0}
    return {-number("carrier", carrier) % layout.whole_turn: 0.9, 0.0: 0.1}


class Cut(NamedTuple):
    start: int
    length: int
    """In samples. It is less than the layout's for a packet that ends early."""
    q: Tensor | None = None
    """`[S, M, W]`; None if the recording does not hold all of it."""
    thresholds: Tensor | None = None
    """Like `q`."""
    alignment: Alignment | None = None
    noise: float = 0.0
    """A first guess of its variance, for a channel of unit gain."""


def cuts(recording: Recording, search: Search, turns: dict[float, float] | float) -> Iterator[Cut]:
    """Those of all whole slots. The first that is found shows which antennas are out of step."""
    layout, shown = search.layout, list[Tensor | None]()
    cutter = Cutter(recording, layout, turns)

    def cut(found: Found) -> Cut:
        shown.extend([] if shown else [skews(search, found)])
        return cutter(found)

    for found in search.slots(cut):
        if recording.skews is None and shown[0] is not None:
            break
        yield from _whole(found, recording, layout)
    else:
        return
    recording.skews = shown[0]
    lags = {m: lag for m, lag in enumerate(shown[0].tolist()) if lag}
    warn(f"Some antennas are out of step, and are aligned. By antenna, they lag by {lags} samples.")
    for found in search.slots(cutter):
        yield from _whole(found, recording, layout)


def _whole(cut: Cut, recording: Recording, layout: StreamLayout) -> Iterator[Cut]:
    start = recording.first_in_file + cut.start
    if cut.q is None:
        warn(f"The recording holds only a part of the slot at sample {start}, which is left out.")
        return
    if cut.length < layout.length:
        warn("Some packets end before the stated length: result.silent marks the rest of them.")
    yield cut


@torch.no_grad()
def one_by_one(
    cuts: Iterator[Cut],
    at_once: int,
    layout: StreamLayout,
    receive: Callable[[list[Cut]], StreamReception],
) -> Iterator[StreamReception]:
    """The slots' results, each with one row. Up to `at_once` of equal length are one batch."""
    while True:
        with full_precision(layout.pilots):  # which must not outlast a yield
            alike = itertools.groupby(itertools.islice(cuts, at_once), lambda x: x.length)
            if not (found := [receive(list(batch)) for _, batch in alike]):
                return
        for result in found:
            yield from (result.map(itemgetter(slice(k, k + 1))) for k in range(len(result.bits)))


def result_of(answer: Answer, starts: Sequence[int], layout: StreamLayout) -> StreamReception:
    """With all data symbols of the `layout`, of which the slots may have had only the first."""
    result = StreamReception(*answer.result)
    assert result.h_by_symbol is not None and result.calibration is not None
    h = result.h = result.h_by_symbol[:, result.h_by_symbol.shape[1] // 2].clone()
    blank = h.real.new_zeros(len(h), layout.users + 1)
    offsets = blank if answer.offsets is None else answer.offsets
    result.start, result.carrier_offset = torch.tensor(starts, device=h.device), offsets[:, :-1]
    result.clock_error_ppm = 0 - offsets[:, -1] * 1e6 / layout.size
    power = layout.power * squares(h[..., layout.tones]).mean((1, 2, 3))
    result.snr_db = 10 * (power / result.calibration.noise_var[:, 0]).log10()
    if not (missing := len(layout.carrying) - result.bits.shape[1]):
        return result

    def whole(name: str) -> Any:
        x = getattr(result, name)
        return torch.cat((x, x.new_full((len(x), missing, *x.shape[2:]), name == "silent")), 1)

    names = "estimate", "symbols", "bits", "iterations", "llr", "suspect", "h_by_symbol", "silent"
    return replace(result, **{name: whole(name) for name in names})


def skews(search: Search, found: Found) -> Tensor | None:
    """`[M]` by how many samples each antenna lags those that showed the slot, up to 2 W either way.

    An antenna is out of step if its correlation with the pilots has more than twice the energy in
    another window of delays, and it alone confirms a slot there. The others' profile places it.
    """
    layout = search.layout
    size, window, pilots = layout.size, layout.window, layout.pilots
    reach = min(2 * size, layout.length // 2)
    time, lags = torch.arange(size, device=pilots.device), 2 * reach + window
    waves = torch.fft.ifft(pilots) * torch.exp(2j * math.pi * found.offset / size * time)
    energy = pilots.real.new_zeros(())
    for at, own in zip(layout.pilot_bodies, waves, strict=True):
        q = search.read(first := found.start + at - reach, first + lags + size)
        spectrum = torch.fft.fft(q - q.mean(1, keepdim=True))
        for response in torch.fft.fft(own, q.shape[1]):
            energy = energy + squares(torch.fft.ifft(spectrum * response.conj()))[:, :lags]
    surplus = energy / (energy.mean(1, keepdim=True) + 1e-20) - 1
    held = avg_pool1d(surplus[None], window, 1)[0]
    apart = held.amax(1) > 2 * held[:, reach].clamp_min(0)
    for m in apart.nonzero()[:, 0].tolist():
        there = found._replace(start=found.start + int(held[m].argmax()) - reach)
        apart[m] = search.confirmed(there, slice(m, m + 1)) is not None
    if not apart.any():
        return None
    profile = surplus[~apart, reach : reach + window].sum(0).clamp_min(0) + 1e-20
    return (conv1d(surplus[:, None], profile[None, None])[:, 0].argmax(1) - reach) * apart


class Cutter:
    """Cuts a slot so that all paths lie within the prefix. `turns` are `OffsetSearch`'s."""

    def __init__(
        self, recording: Recording, layout: StreamLayout, turns: dict[float, float] | float
    ) -> None:
        self.recording, self.layout, self.turns = recording, layout, turns
        self.one_bit = recording.adc_bits == 1

    def _symbols(self, bodies: list[int], read: Callable[[int, int], Tensor | None]) -> Any:
        first, size = bodies[0], self.layout.size
        if (x := read(first, bodies[-1] + size)) is None:
            return None
        return torch.stack([x[:, at - first : at - first + size] for at in bodies])

    def _samples(self, start: int) -> Tensor:
        q = self._symbols([start + at for at in self.layout.bodies], self.recording.centred)
        return as_samples(q, self.layout.grid.known, self.layout, self.one_bit)

    def _by_prefix(self, start: int) -> tuple[float, float] | None:
        layout = self.layout
        if not layout.prefix:
            return None
        q = self.recording.centred(start, start + layout.length)
        bodies = [layout.bodies[k] for k in layout.carrying]
        at = torch.tensor([body - i for body in bodies for i in range(1, layout.prefix + 1)])
        return prefix_offset(q[:, at], q[:, at + layout.size])

    def __call__(self, found: Found) -> Cut:
        layout, pilots, size = self.layout, self.layout.pilots, self.layout.size
        count = min(3 * layout.spread, layout.period)
        y = spectra(self._samples(found.start)[layout.sounding], found.offset)
        profile = DelayProfile(y, pilots, (layout.window - count) // 2, count)
        start = found.start + profile.first_path(layout.spread)
        cut = found.start + profile.cut(layout.prefix)

        # At the recording's ends the cut gives way, as far as a prefix is long.
        before, beyond = -cut - layout.bodies[0], cut + layout.length - self.recording.samples
        if before > (slack := max(layout.prefix, 1)):
            return Cut(start, layout.length)
        cut += max(before, 0) - (beyond if 0 < beyond <= slack else 0)

        windows = profile.windows(layout.reach)
        delays = (windows + found.start - cut).to(layout.times)
        first = Alignment.at_rest(layout.times, delays, size, found.offset)
        taps = profile.within(windows, layout.reach)
        by_prefix = self._by_prefix(start)
        search = OffsetSearch(self._samples(cut), pilots, layout, taps, 0.0, by_prefix, self.turns)
        symbols = search.symbols_sent(fit := search.by_pilots(first))
        length = layout.bodies[symbols - 1] + size
        # A packet has ended only if the recording holds the silent symbol after it.
        after = layout.bodies[min(symbols, layout.symbols - 1)] + size
        if cut + after > self.recording.samples + slack:
            return Cut(start, layout.length)
        alignment, times = search.by_data(fit, symbols), layout.times[:symbols]

        slips = (alignment.drift * (times - times[layout.sounding].mean())).round()
        bodies = [cut + layout.bodies[k] + int(slip) for k, slip in enumerate(slips.tolist())]
        q, t = (self._symbols(bodies, x) for x in (self.recording, self.recording.thresholds))
        noise = noise_level(search.y[layout.sounding], pilots, search.noise, self.one_bit)
        delays = alignment.delays + alignment.drift * times.mean()
        alignment = alignment._replace(times=times - times.mean(), slips=slips, delays=delays)
        return Cut(start + int(slips[0]), length, q, t, alignment, noise)
