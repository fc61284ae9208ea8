"""A user's file of frames: cut into symbols, read in pieces, and put in our conventions."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from omod_torch.guards import choice, integer
from omod_torch.io.data import captures, link_values
from omod_torch.io.data.array import Array
from omod_torch.io.data.conventions import Q_FORMATS, THRESHOLDS, Conventions, assign
from omod_torch.io.data.layout import AXES, Layout, NoReading, resolve
from omod_torch.io.data.link_values import sent_bits
from omod_torch.link import Alphabet, alphabet


def layouts(
    arrays: dict[str, Array], axes: dict[str, str], conventions: Conventions
) -> dict[str, Layout]:
    """How to read each role's array."""
    if isinstance(conventions.cyclic_prefix, list):
        raise ValueError("Only a recording with pilots takes several values in --cyclic-prefix")
    prefix = integer("--cyclic-prefix", conventions.cyclic_prefix or 0, 0)
    name_indices(arrays, axes, alphabet(conventions.qam))
    if conventions.skip and not arrays["q"].stream:
        raise ValueError("--skip is for a capture, and q is already cut into symbols")
    if arrays["q"].stream:
        arrays["q"], axes["q"] = _cut_capture(arrays, axes, prefix, conventions)
    try:
        return resolve(arrays, axes, prefix=prefix)
    except NoReading:
        for length in range(1, max(arrays["q"].shape, default=0) // 2 + 1) if not prefix else ():
            sizes = {size + length for role, a in arrays.items() if role != "q" for size in a.shape}
            if sizes & set(arrays["q"].shape) and _fits(arrays, axes, length):
                raise ValueError(
                    f"q has {length} samples more than there are subcarriers. If these are a "
                    f"cyclic prefix, remove them with --cyclic-prefix {length}."
                ) from None
        raise


def name_indices(arrays: dict[str, Array], axes: dict[str, str], constellation: Alphabet) -> None:
    """Give symbols that number their points the role `indices`. Parts of points would have
    signs."""
    symbols = arrays.get("symbols")
    if symbols is None or "C" in axes.get("symbols", "").upper() or symbols.is_complex:
        return
    some = slice(max(1, 2**16 * max(symbols.shape, default=1) // math.prod(symbols.shape)))
    values = symbols.read(int(np.argmax(symbols.shape or (1,))), some)
    if ((values >= 0) & (values <= 2**constellation.bits_per_symbol) & (values % 1 == 0)).all():
        arrays["indices"] = arrays.pop("symbols")
        axes |= {"indices": axes.pop("symbols")} if "symbols" in axes else {}


def check_subcarriers(conventions: Conventions, found: int) -> None:
    if conventions.subcarriers not in (None, found):
        raise ValueError(f"--subcarriers is {conventions.subcarriers}, and the file has {found}")


def _cut_capture(
    arrays: dict[str, Array], axes: dict[str, str], prefix: int, conventions: Conventions
) -> tuple[Array, str]:
    if "pilots" in arrays:
        raise ValueError("A capture holds its own pilot symbols: leave pilot_q out")
    if "q" in axes:
        raise ValueError("A capture holds each sample's antennas in turn: drop --axes q=...")
    role = "h" if "h" in arrays else "taps"
    sizes = resolve({role: arrays[role]}, {k: v for k, v in axes.items() if k == role})[role].sizes
    if (size := sizes.get("W", conventions.subcarriers)) is None:
        raise ValueError("Neither a capture nor taps show a symbol's length: pass --subcarriers")
    length, skip = integer("--subcarriers", size) + prefix, integer("--skip", conventions.skip, 0)
    symbols = captures.in_symbols(arrays["q"], sizes["M"], length, skip)
    count, channels = symbols.shape[0], sizes.get("B", 1)
    if channels in (1, count) or count % channels:
        return symbols, "BWM"
    repeats = count // channels

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[0].indices(channels)
        part = symbols.read(0, slice(first * repeats, stop * repeats))
        return part.reshape(-1, repeats, *part.shape[1:])[(slice(None), *index[1:])]

    return Array(symbols.name, (channels, repeats, *symbols.shape[1:]), fetch), "BTWM"


def _fits(arrays: dict[str, Array], axes: dict[str, str], prefix: int) -> bool:
    try:
        return bool(resolve(arrays, axes, prefix=prefix))
    except ValueError:
        return False


def refuse_prefix(q: Tensor) -> None:
    """Taps do not say how long a symbol is, so look for a start of `q` that repeats its end."""
    q, length = q.flatten(0, -2)[:512], q.shape[-1]
    power = q.abs().square().mean()
    lags = torch.fft.ifft(torch.fft.fft(q, 2 * length).abs().square().mean(0)) / power
    prefix = torch.arange(1, length // 2 + 1)
    # Without a prefix a symbol is cyclic: its end and start are as alike as any samples that close.
    excess = (lags[length - prefix].conj() / prefix - lags[prefix] / (length - prefix)).real
    evidence = torch.where(excess > 0.25, excess * (len(q) * prefix).sqrt(), 0)
    if len(prefix) and evidence.max() > 8:
        found = int(prefix[evidence.argmax()])
        raise ValueError(
            f"The first {found} samples of q repeat its last ones, as a cyclic prefix does. Remove "
            f"it with --cyclic-prefix {found}, or pass --cyclic-prefix 0 if there is none."
        )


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
        orders = {role: axes.pop(role, None) for role in THRESHOLDS}
        shaped = {role: array for role, array in self.arrays.items() if role in AXES}
        self.layouts = layouts(shaped, axes, conventions)
        self._thresholds = {
            role: link_values.layout(self.arrays[role], role, orders[role], self.layouts[codes])
            for role, codes in THRESHOLDS.items()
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
        check_subcarriers(conventions, self.subcarriers)
        shape = self.frames, self.repeats
        self.noise_var = link_values.noise_var(self.arrays, conventions, shape)
        self.adc_step = link_values.per_frame(self.arrays, "adc_step", shape)
        self.data_tones = link_values.data_tones(self.arrays, conventions, self.subcarriers)
        first = self.layouts["q"].read(slice(max(1, _PIECE_BYTES // self.frame_bytes)))
        self._offsets = 0.0 if self._thresholds else conventions.offsets(first, self.arrays["q"])
        if conventions.cyclic_prefix is None and "taps" in self.layouts:
            refuse_prefix(self._codes(first[:4]))

    def chunks(self) -> Iterator[Chunk]:
        size = max(1, _PIECE_BYTES // self.frame_bytes)
        for first in range(0, self.frames, size):
            rows = slice(first, first + size)
            held = {role: layout.read(rows) for role, layout in self.layouts.items()}
            levels = self.noise_var, self.adc_step
            noise_var, step = (x if x is None or len(x) == 1 else x[rows] for x in levels)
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
