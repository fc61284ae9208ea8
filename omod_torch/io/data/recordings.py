"""A user's unbroken recording and its pilots, in the library's conventions."""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from omod_torch.guards import integer
from omod_torch.io.data import frames, link_values
from omod_torch.io.data.array import Array
from omod_torch.io.data.captures import by_antenna
from omod_torch.io.data.conventions import Conventions
from omod_torch.io.data.layout import Layout, resolve
from omod_torch.io.data.link_values import sent_bits
from omod_torch.link import ResourceGrid, alphabet

_JUDGED = 2**21  # values from which the offsets are taken


class Stretch:
    """The ADC outputs `[M, samples]` between two gaps, which are read when they are sliced."""

    def __init__(self, file: "RecordingFile", first: int, stop: int) -> None:
        self.file, self.first_in_file, self.shape = file, first, (file.antennas, stop - first)

    @property
    def carrier(self) -> float | None:
        """In tones, if the metadata states it."""
        carriers = self.file.samples.carriers or {}
        tuned = [x for at, x in carriers.items() if at <= self.first_in_file]
        return tuned[-1] * self.file.subcarriers if tuned else None

    def __getitem__(self, index: tuple[slice, slice]) -> Tensor:
        first, stop = (self.first_in_file + at for at in index[1].indices(self.shape[1])[:2])
        q = torch.from_numpy(self.file.samples.read(0, slice(first, stop)).astype(np.complex128))
        try:
            codes = self.file.conventions.codes(q.T, self.file.samples, self.file.offsets)
            return codes.to(torch.complex64)
        except ValueError as error:
            raise ValueError(f"{error} (among the samples {first} to {stop})") from None


class Thresholds:
    """Those of a stretch. The file's repeat, from its first sample on, if they are shorter."""

    def __init__(self, stretch: Stretch) -> None:
        self.stretch, self.shape = stretch, stretch.shape

    def __getitem__(self, index: tuple[slice, slice]) -> Tensor:
        held = self.stretch.file.thresholds
        assert held is not None
        at = np.arange(*index[1].indices(self.shape[1])) + self.stretch.first_in_file
        at %= held.shape[0]
        return torch.from_numpy(held.read(0, slice(at.min(), at.max() + 1))[at - at.min()]).T


def _thresholds(array: Array, order: str | None, antennas: int) -> Array:
    """As `[samples, antennas]`. A vector has one for each antenna."""
    if order is None and array.shape == (antennas,):
        column = array.read()[None]
        array, order = Array(array.name, column.shape, column.__getitem__), "WM"
    parts = "" if array.is_complex else "C"
    found = _in_time(array, order or ("MW" if array.shape[:1] == (antennas,) else "WM") + parts)
    if found.shape[1] != antennas:
        raise ValueError(f"{array.name} {list(array.shape)} needs a row for {antennas} antennas")
    return found


def _in_time(q: Array, order: str | None) -> Array:
    """An array of a recording as `[samples, antennas]`. By default time is its longest axis."""
    if order is None:
        parts = "" if q.is_complex else "C"
        sizes = q.shape[: len(q.shape) - len(parts)]
        order = ("MW" if len(sizes) == 2 and sizes[0] <= sizes[1] else "WM") + parts
    layout = resolve({"q": q}, {"q": order})["q"]
    if set("BT") & set(layout.letters):
        raise ValueError("A recording has the axes M and W; with more, the file needs pilot_q too")
    # Time takes the place of the batch, which is what a layout reads in pieces.
    rows = Layout(layout.array, "q", layout.letters.replace("W", "B"))
    shape = layout.sizes["W"], layout.sizes["M"]
    return Array(q.name, shape, lambda index: rows.read(index[0])[:, 0, index[1], 0].numpy())


class RecordingFile:
    """For the `arrays` of each role, and the `axes` that are known of them."""

    def __init__(
        self,
        arrays: Mapping[str, Array],
        axes: Mapping[str, str],
        conventions: Conventions,
        antennas: int | None,
    ) -> None:
        self.arrays, self.conventions, q = arrays, conventions, arrays["q"]
        self.constellation = link_values.constellation(arrays, conventions)
        if q.stream and "q" in axes:
            raise ValueError("A capture holds each sample's antennas in turn: drop --axes q=...")
        if antennas is None and q.stream and q.shape[1] == 1 and q.carriers is None:
            raise ValueError("The capture does not say how many antennas it has: pass --antennas")
        stored, q = q, q if q.stream else _in_time(q, axes.get("q"))
        self.antennas = integer("--antennas", q.shape[1] if antennas is None else antennas)
        self.samples = by_antenna(q, self.antennas)
        t = arrays.get("thresholds")
        self.thresholds = t and _thresholds(t, axes.get("thresholds"), self.antennas)
        self.skip = integer("--skip", conventions.skip, 0)
        if self.skip >= (count := self.samples.shape[0]):
            raise ValueError(f"--skip {self.skip} leaves none of the {count} samples")

        first = self.samples.read(0, slice(self.skip, self.skip + _JUDGED // self.antennas))
        self.offsets = 0.0 if t else conventions.offsets(torch.from_numpy(first + 0j).T, stored)
        given = arrays["pilots"]
        usual = {1: "W", 2: "NW", 3: "PNW", 4: "PNWC"}.get(len(given.shape), "PNW")
        if len(given.shape) == 4 and given.shape[0] == 1 and given.is_complex:
            usual = "1PNW"
        layout = resolve({"pilots": given}, {"pilots": axes.get("pilots", usual)})["pilots"]
        if layout.sizes.get("B", 1) > 1:
            raise ValueError("All slots of a recording have the same pilots [P, N, W]: drop axis B")
        pilots = conventions.uncentre(layout.read()[0, 0]) * conventions.scale
        self.pilots = pilots.to(torch.complex64)
        _, self.users, self.subcarriers = self.pilots.shape
        frames.check_subcarriers(conventions, self.subcarriers)
        self.data_tones = link_values.data_tones(arrays, conventions, self.subcarriers)
        self.grid, self.counted = None, self.data_tones
        """A resource grid, if the file has one; and the cells in which errors are counted."""
        if "modulation_order" in arrays:
            order = torch.from_numpy(arrays["modulation_order"].read().astype(np.int64))
            self.grid = ResourceGrid(self.pilots, conventions.uncentre(order))
            order = self.grid.modulation_order
            self.counted = order[order.flatten(1).any(1)] == self.constellation.bits_per_symbol
        self.noise_var = link_values.noise_var(arrays, conventions, (1, 1))
        self.adc_step = link_values.per_frame(arrays, "adc_step", (1, 1))
        sent = {role: arrays[role] for role in ("symbols", "bits") if role in arrays}
        orders = {role: order for role, order in axes.items() if role in sent}
        frames.name_indices(sent, orders, alphabet(conventions.qam))
        self._sent = resolve(sent, orders) if sent else {}

    def stretches(self) -> Iterator[Stretch]:
        ends = [self.skip, *(at for at, _ in self.samples.gaps if at > self.skip)]
        for first, stop in itertools.pairwise([*ends, self.samples.shape[0]]):
            yield Stretch(self, first, stop)

    @property
    def sent_shape(self) -> tuple[int, ...]:
        """The slots and their data symbols, or just the symbols, of what the file says was sent."""
        if not (sizes := next((layout.sizes for layout in self._sent.values()), None)):
            return ()
        if (sizes.get("N", 1), sizes["W"]) != (self.users, self.subcarriers):
            own = f"the pilots' {self.users} users and {self.subcarriers} tones"
            raise ValueError(f"What was sent must have {own} on its last axes: check --axes")
        return tuple(sizes[letter] for letter in "BT" if letter in sizes) or (1,)

    def sent(self, slot: int, symbols: int) -> dict[str, Tensor]:
        """As `Chunk.sent`, for a slot of so many data `symbols`. One slot's may stand for all."""
        shape, total = self.sent_shape, math.prod(self.sent_shape)
        slot = 0 if total == symbols else slot
        if not shape or (slot + 1) * symbols > total or shape[1:] not in ((), (symbols,)):
            return {}
        rows = slice(slot, slot + 1) if shape[1:] else slice(slot * symbols, (slot + 1) * symbols)
        held = {role: x.read(rows).flatten(0, 1)[None] for role, x in self._sent.items()}
        return sent_bits(held, self.conventions, self.counted)
