"""From a slot that the search has found to its symbols, cut and aligned."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, conv1d

from omod_torch.receivers.alignment import Alignment
from omod_torch.receivers.delays import DelayProfile
from omod_torch.receivers.layout import StreamLayout
from omod_torch.receivers.linearised import as_samples, noise_level, spectra
from omod_torch.receivers.offsets import OffsetSearch, prefix_offset
from omod_torch.receivers.recording import Recording
from omod_torch.receivers.search import Found, Search
from omod_torch.steps.phases import squares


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

    def _by_prefix(self, start: int, symbols: int) -> tuple[float, float] | None:
        layout = self.layout
        if not layout.prefix:
            return None
        q = self.recording.centred(start, start + layout.length)
        before = range(1, layout.prefix + 1)
        at = torch.tensor(
            [layout.bodies[k] - i for k in layout.carrying if k < symbols for i in before]
        )
        return prefix_offset(q[:, at], q[:, at + layout.size])

    def __call__(self, found: Found) -> Cut:
        layout, pilots, size = self.layout, self.layout.pilots, self.layout.size
        count = min(3 * layout.spread, layout.period)
        y = self._samples(found.start)[layout.sounding]
        profile = DelayProfile(
            spectra(y, found.offset), pilots, (layout.window - count) // 2, count
        )
        start = found.start + profile.first_path(layout.spread)
        cut = found.start + profile.cut(layout.prefix)

        # At the recording's ends the cut gives way, as far as a prefix is long.
        before, beyond = -cut - layout.bodies[0], cut + layout.length - self.recording.samples
        if before > (slack := max(layout.prefix, 1)):
            return Cut(start, layout.length)
        cut += max(before, 0) - (beyond if 0 < beyond <= slack else 0)

        windows = profile.windows(layout.reach)
        first = Alignment.at_rest(
            layout.times, (windows + found.start - cut).to(layout.times), size, found.offset
        )
        taps = profile.within(windows, layout.reach)
        by_prefix = self._by_prefix(start, layout.symbols)
        search = OffsetSearch(self._samples(cut), pilots, layout, taps, 0.0, by_prefix, self.turns)
        symbols = search.symbols_sent(fit := search.by_pilots(first))
        length = layout.bodies[symbols - 1] + size
        # A packet has ended only if the recording holds the silent symbol after it.
        if (
            cut + layout.bodies[min(symbols, layout.symbols - 1)] + size
            > self.recording.samples + slack
        ):
            return Cut(start, layout.length)
        alignment, times = search.by_data(fit, symbols), layout.times[:symbols]

        slips = (alignment.drift * (times - times[layout.sounding].mean())).round()
        bodies = [
            cut + at + int(slip) for at, slip in zip(layout.bodies, slips.tolist(), strict=False)
        ]
        q, t = (self._symbols(bodies, x) for x in (self.recording, self.recording.thresholds))
        noise = noise_level(search.y[layout.sounding], pilots, search.noise, self.one_bit)
        alignment = alignment._replace(
            times=times - times.mean(),
            slips=slips,
            delays=alignment.delays + alignment.drift * times.mean(),
        )
        return Cut(start + int(slips[0]), length, q, t, alignment, noise)
