"""A user's file of frames, read in pieces and put in the library's conventions."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.guards.arguments import choice
from omod_torch.io.data import framing, link_values, thresholds
from omod_torch.io.data.array import Array
from omod_torch.io.data.conventions import Q_FORMATS, Conventions
from omod_torch.io.data.layout import AXES
from omod_torch.io.data.roles import assign
from omod_torch.io.data.sent import sent_bits

_PIECE_BYTES = 2**26


class Chunk(NamedTuple):
    first: int
    q: Tensor
    """`[B, T, M, W]`."""
    h: Tensor | None
    """None in a file of slots, which has `pilots`: what was received and sent, `[B, P, ...]`."""
    pilots: tuple[Tensor, Tensor] | None
    noise_var: Tensor | None
    adc_step: Tensor | None
    sent: dict[str, Tensor]
    """Our bits of what was sent, if the file says, by each labelling that the file may follow."""
    thresholds: dict[str, Tensor]
    """Those that the file has, by the name of a detector's or the receiver's argument."""


class FrameFile:
    def __init__(self, arrays: Mapping[str, Array], conventions: Conventions) -> None:
        self.conventions = conventions
        choice("--q-format", conventions.q_format, Q_FORMATS)
        self.arrays, axes = assign(arrays, conventions)
        self.constellation = link_values.constellation(self.arrays, conventions)
        orders = {role: axes.pop(role, None) for role in thresholds.ROLES}
        shaped = {role: array for role, array in self.arrays.items() if role in AXES}
        self.layouts = framing.layouts(shaped, axes, conventions)
        self._thresholds = {
            role: thresholds.layout(self.arrays[role], role, orders[role], self.layouts[codes])
            for role, codes in thresholds.ROLES.items()
            if role in self.arrays
        }
        channel = next(self.layouts[x] for x in ("h", "taps", "pilots") if x in self.layouts)
        sizes = {"N": 1} | channel.sizes | (own := self.layouts["q"].sizes)
        self.slots = (own["B"],) if "B" in own else ()
        """The leading shape of what the symbols on one channel share."""
        self.lead = tuple(own[letter] for letter in "BT" if letter in own)
        """The leading shape of q in the file, and so of the results."""
        self.frames, self.repeats = own.get("B", 1), own.get("T", 1)
        self.antennas, self.users, self.subcarriers = sizes["M"], sizes["N"], sizes["W"]
        self.pilots = self.layouts["pilots"].sizes.get("P", 1) if "pilots" in self.layouts else 0
        rows = self.users + 2 * (self.repeats + self.pilots)
        self.frame_bytes = 16 * self.antennas * rows * self.subcarriers
        framing.check_subcarriers(conventions, self.subcarriers)
        shape = self.frames, self.repeats
        self.noise_var = link_values.noise_var(self.arrays, conventions, shape)
        self.adc_step = link_values.per_frame(self.arrays, "adc_step", shape)
        self.data_tones = link_values.data_tones(self.arrays, conventions, self.subcarriers)
        first = self.layouts["q"].read(slice(max(1, _PIECE_BYTES // self.frame_bytes)))
        self._offsets = 0.0 if self._thresholds else conventions.offsets(first, self.arrays["q"])
        if conventions.cyclic_prefix is None and "taps" in self.layouts:
            framing.refuse_prefix(self._codes(first[:4]))

    def chunks(self) -> Iterator[Chunk]:
        size = max(1, _PIECE_BYTES // self.frame_bytes)
        for first in range(0, self.frames, size):
            rows = slice(first, first + size)
            held = {role: layout.read(rows) for role, layout in self.layouts.items()}
            noise_var, step = (
                x if x is None or len(x) == 1 else x[rows] for x in (self.noise_var, self.adc_step)
            )
            q, h, pilots = self._codes(held["q"]).to(torch.complex64), None, None
            scale = self.conventions.scale
            if self.pilots:
                known = (self.conventions.uncentre(held["pilots"][:, 0]) * scale).to(q)
                pilots = self._codes(held["pilot_q"][:, 0]).to(q), known.expand(len(q), -1, -1, -1)
            elif "h" in held:
                h = (self.conventions.uncentre(held["h"]) / scale).to(q)
            else:
                h = (torch.fft.fft(held["taps"], self.subcarriers) / scale).to(q)
            sent = sent_bits(held, self.conventions, self.data_tones)
            t = {role: x.read(rows).to(q).flatten(1, -3) for role, x in self._thresholds.items()}
            yield Chunk(first, q, h, pilots, noise_var, step, sent, t)

    def _codes(self, q: Tensor) -> Tensor:
        return self.conventions.codes(q, self.arrays["q"], self._offsets)
