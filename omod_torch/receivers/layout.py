"""What follows from a slot's resource grid: where its symbols lie, and what its pilots can show."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.link.constellation import Alphabet, alphabet
from omod_torch.link.grid import MODULATIONS, ResourceGrid
from omod_torch.link.motion import SYMBOL_PERIOD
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
            raise ValueError(
                f"The grid's largest modulation_order is {orders[-1]}, and the receiver's "
                f"{largest} has {most}: give the receiver the largest"
            )
        kinds = {most: largest} | {k: alphabet(MODULATIONS[k]) for k in orders[:-1]}
        self.cells = [
            Cells(kind, math.sqrt(largest.energy / kind.energy), order == k)
            for k, kind in kinds.items()
        ]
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
            raise ValueError(
                f"{samples} pilot samples are fewer than {self.users} users × {taps} taps: send "
                "more pilot symbols, or lower taps"
            )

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
