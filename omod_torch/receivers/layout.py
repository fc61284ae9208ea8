"""A batch of slots: what follows from their resource grid, and how their users are out of step."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.link import Alphabet, alphabet
from omod_torch.link.grid import MODULATIONS, ResourceGrid
from omod_torch.link.ofdm import SYMBOL_PERIOD
from omod_torch.ops import Grouping
from omod_torch.ops.ofdm import OfdmOperator, for_frames
from omod_torch.runtime import take
from omod_torch.runtime.problem import NO_PRIORS, BitPriors, bit_priors
from omod_torch.steps.phases import squares

# Of the correlation's peak: a second one with half of its power is a copy, and no sidelobe.
_COPY = 0.5
# Taps on each side of a path between samples, beyond which its sidelobes are under -20 dB.
_SIDELOBES = 3


def unambiguous_delays(pilots: Tensor) -> int:
    """The least delay at which one of the `pilots [P, N, W]` looks like itself or another user's.

    That is W / c for a comb of c, the spacing of cyclic shifts, and W for random pilots.
    """
    unit = pilots / pilots.norm(dim=2, keepdim=True).clamp_min(1e-20)
    cross = torch.fft.ifft(unit[:, :, None] * unit[:, None].conj(), norm="forward")
    power = squares(cross).flatten(0, 2).amax(0)
    copies = (power > _COPY) & (power >= power.roll(1)) & (power >= power.roll(-1))
    return next((delay for delay in copies.nonzero()[:, 0].tolist() if delay > 1), len(power))


def has_guard_band(pilots: Tensor, taps: int) -> bool:
    """Whether more than W / `taps` neighbouring tones lack a pilot, so that no channel is known."""
    size, sounded = pilots.shape[2], (pilots != 0).flatten(0, 1).any(0).nonzero()[:, 0]
    return bool(sounded.diff(append=sounded[:1] + size).max() > size / taps + 1)


class Cells(NamedTuple):
    """The data of one constellation, which is sent times `scale`."""

    alphabet: Alphabet
    scale: float
    mask: Tensor
    """`[S, N, W]` bool."""


class SlotLayout:
    """For a receiver with this largest `alphabet`, and a channel of so many `taps`.

    Attributes:
        cells: for each constellation, the largest first.
        carrying: the symbols with data, which the result lists.
        sounding: those that show the channel. Tracking tones alone do not make one.
        room: the taps that the pilots can determine for each user.
        plain: whether pilots fill whole symbols, and all others hold the same data.
    """

    def __init__(self, grid: ResourceGrid, largest: Alphabet, taps: int) -> None:
        self.grid, self.alphabet, self.taps = grid, largest, taps
        order, most = grid.modulation_order, largest.bits_per_symbol
        self.symbols, self.users, self.size = order.shape
        known = (grid.known != 0).view(-1, *order.shape)
        if (orders := (order.flatten().bincount()[1:].nonzero()[:, 0] + 1).tolist())[-1] != most:
            cause = f"The grid's largest modulation_order is {orders[-1]}, and the receiver's"
            raise ValueError(f"{cause} {largest} has {most}: give the receiver the largest")
        kinds = {most: largest} | {k: alphabet(MODULATIONS[k]) for k in orders[:-1]}
        scales = {k: math.sqrt(largest.energy / kind.energy) for k, kind in kinds.items()}
        self.cells = [Cells(kind, scales[k], order == k) for k, kind in kinds.items()]
        self.data, self.tones = order > 0, (known.any(0) | (order > 0)).flatten(0, 1).any(0)
        counts, carries = known.any(2).sum(2).cpu(), self.data.flatten(1).any(1).cpu()
        sounds = (counts.amax(0) > 0) & (~carries | (4 * counts.amax(0) >= counts.max()))
        self.carrying, self.sounding = (x.nonzero()[:, 0].tolist() for x in (carries, sounds))
        self.used, samples = int(self.tones.sum()), int(counts[:, sounds].sum(1).min())
        self.room = samples // self.users
        self.plain = len(kinds) == 1 and bool((self.data[self.carrying] == self.tones).all())
        if not known[:, self.sounding].any(3).any(1).all():
            raise ValueError("Every user must send a pilot in every slot")
        if self.room < taps:
            cause = f"{samples} pilot samples are fewer than {self.users} users × {taps} taps"
            raise ValueError(f"{cause}: send more pilot symbols, or lower taps")

    @property
    def power(self) -> float:
        """The signal's in a symbol that is full of data, at an antenna of unit gain."""
        return self.users * self.alphabet.energy * self.used / self.size

    @cached_property
    def prefixes(self) -> list[int]:
        return list(self.grid.cyclic_prefix)  # type: ignore[arg-type]

    @cached_property
    def bodies(self) -> list[int]:
        """The samples from the slot's start to each symbol's body."""
        ends = itertools.accumulate(prefix + self.size for prefix in self.prefixes)
        return [end - self.size for end in ends]

    @cached_property
    def times(self) -> Tensor:
        """`[S]` in units of W samples, from the middle. An unknown prefix is taken to be 5G's."""
        starts = [SYMBOL_PERIOD * k for k in range(self.symbols)]
        if self.grid.cyclic_prefix is not None:
            starts = [at / self.size for at in self.bodies]
        times = torch.tensor(starts, dtype=torch.float64, device="cpu")
        return (times - times.mean()).to(self.grid.known.real)

    @property
    def whole_turn(self) -> float:
        """The least frequency, in tones, that turns each symbol by whole turns from the first."""
        if self.grid.cyclic_prefix is None or self.symbols == 1:
            return 1 / SYMBOL_PERIOD
        return self.size / math.gcd(*[at - self.bodies[0] for at in self.bodies])


class StreamLayout(SlotLayout):
    """Of the slots in a recording, which all have the same pilots.

    Attributes:
        pilots: `[P, N, W]` the known values in the `sounding` symbols.
        prefix: the data symbols' shortest.
        period: the least delay at which the pilots repeat.
        spread: the delays over which the channel may lie.
        window: those that the search sums: fewer if they would reach a copy of the pilots.
        reach: `taps`, with room for the sidelobes of paths between samples.
    """

    def __init__(self, grid: ResourceGrid, largest: Alphabet, taps: int) -> None:
        super().__init__(grid, largest, taps)
        self.pilots, self.length = grid.known[self.sounding], self.bodies[-1] + self.size
        self.pilot_bodies = [self.bodies[k] for k in self.sounding]
        self.prefix = min(self.prefixes[k] for k in self.carrying)
        self.period, self.spread = unambiguous_delays(self.pilots), max(taps, self.prefix)
        self.reach = max(taps, min(taps + 2 * _SIDELOBES, self.prefix, self.room, self.period))
        self.window = max(1, min(self.spread, self.period // 2))

    def first(self, symbols: int) -> "StreamLayout":
        """Of a packet that ends after so many."""
        if symbols == self.symbols:
            return self
        known, order = self.grid.known[:symbols], self.grid.modulation_order[:symbols]
        grid = ResourceGrid(known, order, self.prefixes[:symbols])
        return StreamLayout(grid, self.alphabet, self.taps)


class Alignment(NamedTuple):
    """Of one slot; or of several, with a leading axis on every tensor."""

    size: int
    times: Tensor
    """`[S]` of each symbol."""
    slips: Tensor
    """`[S]` by how many samples each symbol was cut late."""
    delays: Tensor
    """`[N]` in samples."""
    offsets: Tensor
    """`[N]` in tones."""
    common: Tensor
    """The offset within each symbol."""
    turn: Tensor
    """The phase from symbol to symbol that all users share, as a frequency in tones."""
    drift: Tensor
    """By how many samples the delays grow in W samples."""
    doubt: Tensor | None = None
    """`[N]` the probability that an offset is so wrong that it turns symbols into others."""

    @property
    def rotates(self) -> bool:
        """Whether the offsets were estimated, so that the phases change from symbol to symbol."""
        return self.doubt is not None

    @staticmethod
    def at_rest(times: Tensor, delays: Tensor, size: int, common: float = 0.0) -> "Alignment":
        zero = times.new_zeros(())
        return Alignment(size, times, 0 * times, delays, 0 * delays, zero + common, zero, zero)

    @staticmethod
    def stack(each: Sequence["Alignment"]) -> "Alignment":
        fields = zip(*each, strict=True)
        return Alignment._make(torch.stack(x) if isinstance(x[0], Tensor) else x[0] for x in fields)

    def _frequencies(self) -> Tensor:
        return torch.fft.fftfreq(self.size, dtype=self.times.dtype, device=self.times.device)

    def phases(self) -> Tensor:
        """`[S, N, W]`."""
        lags = self.drift[..., None] * self.times - self.slips
        delays = lags[..., None] + self.delays[..., None, :]
        turns = self.times[..., None] * (self.offsets + self.turn[..., None])[..., None, :]
        angle = 2 * math.pi * (turns.frac()[..., None] - delays[..., None] * self._frequencies())
        return torch.complex(angle.cos(), angle.sin())

    def leak(self, symbols: Tensor, phases: Tensor) -> Tensor:
        """What `symbols [S, N, W]` gain from a ramp of each user's own offset: F D Fᴴ s - s."""
        time = (torch.arange(self.size, device=symbols.device) - (self.size - 1) / 2) / self.size
        own = self.offsets - self.offsets.mean(-1, keepdim=True)
        ramps = torch.exp(2j * math.pi * own[..., None, :, None] * time)
        return torch.fft.fft(torch.fft.ifft(symbols * phases) * (ramps - 1)) * phases.conj()

    def refined(self, cavity: Tensor, variance: Tensor, mean: Tensor) -> "Alignment":
        """After a step of EM for the offsets and the drift, from values `[S, N, W]`.

        A symbol whose cavity is r, of that `variance`, and whose posterior has the `mean` μ, shows
        the phase error Im(conj(μ) r) / |μ|² with the precision |μ|² / variance. Straight lines in t
        and in t f are fitted to these errors.
        """
        errors, weights = (mean.conj() * cavity).imag / variance, squares(mean) / variance

        def slope(along: Tensor, axes: tuple[int, ...]) -> Tensor:
            return (errors * along).sum(axes) / ((weights * along.square()).sum(axes) + 1e-20)

        by_offset = 2 * math.pi * self.times[..., None, None]
        drift = self.drift - slope(by_offset * self._frequencies(), (-3, -2, -1))
        return self._replace(offsets=self.offsets + slope(by_offset, (-3, -1)), drift=drift)


class Slots(NamedTuple):
    """B slots of S symbols, in units in which the channel's gain is 1.

    The operator's frames are their B · S symbols, in the order of time.
    """

    layout: SlotLayout
    adc_bits: int
    q: Tensor
    """`[B, S, M, W, 2]`."""
    known: Tensor
    """`[B, S, N, W]` complex."""
    noise: Tensor
    """`[B]` a first guess of its variance per real dimension."""
    step: Tensor
    """`[B]` the ADC's."""
    thresholds: Tensor | None = None
    """`[B, S, M, W or 1, 2]`."""
    prior_llr: Tensor | None = None
    """`[B, S, N, W, bits]`."""
    alignment: Alignment | None = None

    def rows(self, chosen: Sequence[int]) -> "Slots":
        return self if len(chosen) == len(self.q) else take(self, self.q.new_tensor(chosen).long())

    def by_slot(self, x: Tensor) -> Tensor:
        """`[B · S, ...]` as `[B, S, ...]`."""
        return x.view(self.q.shape[0], -1, *x.shape[1:])

    def by_frame(self, x: Tensor) -> Tensor:
        """`[B, ...]` as `[B · S, ...]`. What already has that shape stays."""
        return for_frames(x, self.q.shape[:2].numel() // len(x))

    def priors(self, bits: int) -> BitPriors[Tensor]:
        given = self.prior_llr
        return NO_PRIORS if given is None else bit_priors(given.flatten(0, 1)[..., :bits])

    def operator(self, kind: type[OfdmOperator], channels: int, tones: Tensor) -> OfdmOperator:
        """For S `channels` a slot or one, which are yet unknown. A slot has one set of faults."""
        count, symbols, antennas, size, _ = self.q.shape
        q = self.q.reshape(count * channels, symbols // channels, antennas, size, 2)
        unknown = q.new_zeros(()).expand(len(q), antennas, 1, size, 2)
        op = kind(q, unknown, int(tones.sum()), self.adc_bits, 0.0, tones, True)
        if self.alignment is not None and self.alignment.rotates:
            op.turn(for_frames(self.alignment.common, channels))
        op.step = self.by_frame(self.step.view(-1, 1, 1, 1))
        op.set_thresholds(None if self.thresholds is None else self.thresholds.flatten(0, 1))
        op.wiring = Grouping(lambda x: self.by_slot(x).sum(1), self.by_frame)
        return op
