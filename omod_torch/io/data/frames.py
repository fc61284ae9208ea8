"""A user's file of frames, read in pieces and put in the library's conventions."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from omod_torch.guards.arguments import choice, integer
from omod_torch.io.data import captures, labellings
from omod_torch.io.data.array import Array, find, listing, pick
from omod_torch.io.data.layout import AXES, Layout, NoReading, resolve
from omod_torch.link import adc, centre_tones
from omod_torch.link.constellation import Alphabet, alphabet
from omod_torch.link.tones import tone_mask
from omod_torch.ops.portable import valid_codes

ROLES = (
    "q",
    "h",
    "taps",
    "symbols",
    "bits",
    "noise_var",
    "sigma",
    "data_tones",
    "adc_step",
    "qam",
    "pilot_q",
    "pilots",
)
Q_FORMATS = ("codes", "samples", "one-is-positive", "one-is-negative")

# The names and orders of the paper's MATLAB code.
_AUTHORS = {"q": ("yb_ob", "MW"), "h": ("Hw", "WMN"), "symbols": ("S", "WN")}
_ALTERNATIVES = (("h", "taps"), ("noise_var", "sigma"), ("symbols", "bits"))
_PIECE_BYTES = 2**26


@dataclass(frozen=True)
class Conventions:
    """How a file departs from the library's contract; `omod-detect --help` explains each."""

    qam: int | str
    names: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    noise_var: float | None = None
    q_format: str = "codes"
    centred: bool = False
    unit_energy: bool = False
    data_tones: int | None = None
    adc_bits: int = 1
    cyclic_prefix: int | None = None
    subcarriers: int | None = None
    skip: int = 0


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


class FrameFile:
    def __init__(self, arrays: Mapping[str, Array], conventions: Conventions) -> None:
        self.conventions, self.constellation = conventions, alphabet(conventions.qam)
        choice("--q-format", conventions.q_format, Q_FORMATS)
        self.arrays, axes = _assign(arrays, conventions)
        if (
            "qam" in self.arrays
            and (stated := self.arrays["qam"].peek().item()) != self.constellation.qam
        ):
            raise ValueError(f"The file says qam = {stated:g}, and you say {self.constellation}")
        self.is_capture = self.arrays["q"].stream
        self.layouts = self._layouts(
            {role: a for role, a in self.arrays.items() if role in AXES}, axes
        )
        sizes = (
            {"N": 1}
            | next(
                self.layouts[role] for role in ("h", "taps", "pilots") if role in self.layouts
            ).sizes
            | self.layouts["q"].sizes
        )
        own = self.layouts["q"].sizes
        self.slots = (own["B"],) if "B" in own else ()
        """The leading shape of what the symbols on one channel share."""
        self.lead = tuple(own[letter] for letter in "BT" if letter in own)
        """The leading shape of q in the file, and so of the results."""
        self.frames, self.repeats = own.get("B", 1), own.get("T", 1)
        self.antennas, self.users, self.subcarriers = sizes["M"], sizes["N"], sizes["W"]
        self.pilots = self.layouts["pilots"].sizes.get("P", 1) if "pilots" in self.layouts else 0
        self.noise_var, self.adc_step = self._noise_var(), self._per_frame("adc_step")
        self.data_tones = self._data_tones()
        if conventions.cyclic_prefix is None and "taps" in self.layouts:
            _refuse_prefix(self._codes(self.layouts["q"].read(slice(4))))

    def _layouts(self, arrays: dict[str, Array], axes: dict[str, str]) -> dict[str, Layout]:
        prefix = integer("--cyclic-prefix", self.conventions.cyclic_prefix or 0, 0)
        if "symbols" in arrays and _holds_indices(
            arrays["symbols"], axes.get("symbols"), self.constellation
        ):
            arrays["indices"] = arrays.pop("symbols")
            axes |= {"indices": axes.pop("symbols")} if "symbols" in axes else {}
        if self.is_capture:
            arrays["q"], axes["q"] = self._cut_capture(arrays, axes, prefix)
        try:
            return resolve(arrays, axes, prefix=prefix)
        except NoReading:
            for length in (
                range(1, max(arrays["q"].shape, default=0) // 2 + 1) if not prefix else ()
            ):
                sizes = {
                    size + length for role, a in arrays.items() if role != "q" for size in a.shape
                }
                if sizes & set(arrays["q"].shape) and _fits(arrays, axes, length):
                    raise ValueError(
                        f"q has {length} samples more than there are subcarriers. If these are a "
                        f"cyclic prefix, remove them with --cyclic-prefix {length}."
                    ) from None
            raise

    def _cut_capture(
        self, arrays: dict[str, Array], axes: dict[str, str], prefix: int
    ) -> tuple[Array, str]:
        if "pilots" in arrays:
            raise ValueError(
                "A stream does not say which symbols are pilots: save its slots as q and pilot_q"
            )
        role = "h" if "h" in arrays else "taps"
        sizes = resolve({role: arrays[role]}, {k: v for k, v in axes.items() if k == role})[
            role
        ].sizes
        if (size := sizes.get("W", self.conventions.subcarriers)) is None:
            raise ValueError(
                "Neither a capture nor taps show the length of an OFDM symbol: pass --subcarriers"
            )
        symbols = captures.in_symbols(
            arrays["q"], sizes["M"], size + prefix, integer("--skip", self.conventions.skip, 0)
        )
        count, channels = symbols.shape[0], sizes.get("B", 1)
        if channels in (1, count) or count % channels:
            return symbols, "BWM"
        repeats = count // channels

        def fetch(index: tuple[slice, ...]) -> np.ndarray:
            first, stop, _ = index[0].indices(channels)
            part = symbols.read(0, slice(first * repeats, stop * repeats))
            return part.reshape(-1, repeats, *part.shape[1:])[(slice(None), *index[1:])]

        return Array(symbols.name, (channels, repeats, *symbols.shape[1:]), fetch), "BTWM"

    @property
    def frame_bytes(self) -> int:
        return (
            16 * self.antennas * self.subcarriers * (self.users + 2 * (self.repeats + self.pilots))
        )

    def chunks(self) -> Iterator[Chunk]:
        size = max(1, _PIECE_BYTES // self.frame_bytes)
        for first in range(0, self.frames, size):
            rows = slice(first, first + size)
            held = {role: layout.read(rows) for role, layout in self.layouts.items()}
            noise_var, step = (
                x if x is None or len(x) == 1 else x[rows] for x in (self.noise_var, self.adc_step)
            )
            q, h, pilots = self._codes(held["q"]).to(torch.complex64), None, None
            scale = math.sqrt(self.constellation.energy) if self.conventions.unit_energy else 1.0
            if self.pilots:
                sent = (
                    (self._uncentre(held["pilots"][:, 0]) * scale).to(q).expand(len(q), -1, -1, -1)
                )
                pilots = self._codes(held["pilot_q"][:, 0]).to(q), sent
            elif "h" in held:
                h = (self._uncentre(held["h"]) / scale).to(q)
            else:
                h = (torch.fft.fft(held["taps"], self.subcarriers) / scale).to(q)
            yield Chunk(first, q, h, pilots, noise_var, step, self._sent(held))

    def to_file(self, name: str, values: Tensor) -> Tensor:
        """A result `[B, T, N, W, ...]`, or `h [B, M, N, W]`, in the file's own conventions."""
        if self.conventions.centred:
            values = torch.fft.fftshift(values, dim=3)
        if name in ("symbols", "h") and self.conventions.unit_energy:
            values = values * self.constellation.energy ** (0.5 if name == "h" else -0.5)
        return values

    def _uncentre(self, values: Tensor, axis: int = -1) -> Tensor:
        return torch.fft.ifftshift(values, dim=axis) if self.conventions.centred else values

    def _codes(self, q: Tensor) -> Tensor:
        form, parts, name = self.conventions.q_format, torch.view_as_real(q), self.arrays["q"].name
        if not parts.isfinite().all():
            raise ValueError(f"{name} holds NaN or Inf")
        binary = bool(((parts == 0) | (parts == 1)).all())
        if form != "codes" and self.conventions.adc_bits > 1:
            raise ValueError("With --adc-bits above 1, q must hold the odd codes: drop --q-format")
        if form.startswith("one-is"):
            if not binary:
                raise ValueError(f"--q-format {form} needs {name} to hold only 0 and 1")
            return (2 * q - (1 + 1j)) * (1 if form == "one-is-positive" else -1)
        if binary and (parts == 0).any():
            raise ValueError(
                f"{name} holds 0/1 bits: pass --q-format one-is-positive or one-is-negative"
            )
        if form == "samples" or (self.is_capture and self.conventions.adc_bits == 1):
            return adc.signs(q)
        if not (valid := valid_codes(parts, 2**self.conventions.adc_bits - 1)).all():
            raise ValueError(
                f"{name} holds {parts[~valid][0]:g}, which a {self.conventions.adc_bits}-bit "
                "ADC does not "
                "give. Pass --q-format samples to take signs, with 0 as positive; or --adc-bits."
            )
        return q

    def _sent(self, held: Mapping[str, Tensor]) -> dict[str, Tensor]:
        tables = labellings.labellings(self.constellation)
        if "indices" in held:
            index, count = self._uncentre(held["indices"].real).long(), len(tables[labellings.OURS])
            found = {name: table[index] for name, table in tables.items() if index.max() < count}
            for name, table in tables.items() if (index[..., self._tones] > 0).all() else ():
                found[f"{name}, counted from 1"] = table[index - 1]
            return found
        if "bits" in held:
            bits, width = self._uncentre(held["bits"].real, -2), self.constellation.bits_per_symbol
            if bits.shape[-1] != width or not ((bits == 0) | (bits == 1)).all():
                raise ValueError(f"The sent bits must be 0 or 1, {width} to a symbol: check --qam")
            index = (bits.long() << torch.arange(width).flip(0)).sum(-1)
            return {name: table[index] for name, table in tables.items()}
        if "symbols" not in held:
            return {}
        symbols = self._uncentre(held["symbols"])
        if self.conventions.unit_energy:
            symbols = symbols * math.sqrt(self.constellation.energy)
        bits = self.constellation.to_bits(symbols)
        on_grid = (symbols - self.constellation.from_bits(bits)).abs() < 1e-2
        if not on_grid[..., self._tones].all():
            raise ValueError(
                f"The sent symbols are not {self.constellation} points: QAM lies on the "
                "odd-integer grid, and PSK on the unit circle. "
                "Check --qam; pass --unit-energy if they have unit energy, and --data-tones "
                "if some tones are unused."
            )
        count, top = on_grid.numel(), torch.view_as_real(symbols).abs().max()
        if count >= 200 and top < self.constellation.bound / 2:
            raise ValueError(
                f"No sent symbol has a part above {top:g}: they are not "
                f"{self.constellation}. Check --qam."
            )
        return {labellings.OURS: bits}

    @property
    def _tones(self) -> Tensor | slice:
        return slice(None) if self.data_tones is None else self.data_tones

    def _per_frame(self, role: str) -> Tensor | None:
        """One value, or one per frame, as `[B or 1, T or 1]`."""
        if role not in self.arrays:
            return None
        name, values = self.arrays[role].name, torch.from_numpy(self.arrays[role].read())
        if (
            values.dtype == torch.bool
            or values.is_complex()
            or not (values.double().isfinite() & (values.double() >= 0)).all()
        ):
            raise ValueError(f"{name} must be a real number, finite and not below zero")
        if values.numel() in (1, self.frames) and values.squeeze().ndim <= 1:
            return values.double().reshape(-1, 1)
        if values.shape != (self.frames, self.repeats):
            raise ValueError(
                f"{name} has shape {list(values.shape)}: give one value, or one for each of "
                f"{self.frames} frames, or check --axes"
            )
        return values.double()

    def _noise_var(self) -> Tensor | None:
        if self.conventions.noise_var is not None:
            return torch.tensor([[self.conventions.noise_var]], dtype=torch.float64)
        stated, sigma = self._per_frame("noise_var"), self._per_frame("sigma")
        implied = None if sigma is None else 2 * sigma.square()
        if (
            stated is not None
            and implied is not None
            and not torch.allclose(stated, implied, rtol=1e-3, atol=0)
        ):
            raise ValueError(
                "noise_var is not 2 sigma²: choose one with --names noise_var=... or --names "
                "sigma=..."
            )
        if (found := implied if stated is None else stated) is None and not self.pilots:
            raise ValueError(
                "The file has no number called noise_var or sigma: pass --noise-var, or --names "
                "noise_var=NAME"
            )
        return found

    def _data_tones(self) -> Tensor | None:
        if self.conventions.data_tones is not None:
            return centre_tones(self.conventions.data_tones, self.subcarriers)
        if "data_tones" not in self.arrays:
            return None
        values = torch.from_numpy(self.arrays["data_tones"].read()).flatten()
        if not ((values == 0) | (values == 1)).all():
            raise ValueError(
                "data_tones must be a mask with one 0 or 1 per tone, not a list of indices"
            )
        return self._uncentre(tone_mask(values.bool(), self.subcarriers))


def _assign(
    arrays: Mapping[str, Array], conventions: Conventions
) -> tuple[dict[str, Array], dict[str, str]]:
    """Each role's array, and the axis orders that are known."""
    found = {role: array for role in ROLES if (array := find(arrays, role))}
    axes = {}
    for role, (name, order) in _AUTHORS.items():
        if (
            role not in found
            and role not in conventions.names
            and find(arrays, "yb_ob")
            and (array := find(arrays, name))
        ):
            found[role], axes[role] = array, order
    for role, name in conventions.names.items():
        if (array := pick(arrays, name)) is None:
            raise ValueError(
                f"--names {role}={name}: the file has no such array. It holds {listing(arrays)}."
            )
        found = {r: a for r, a in found.items() if a is not array or r in conventions.names}
        found[choice("role in --names", role, ROLES)] = array
    names = _channel_or_pilots(found)
    for pair in _ALTERNATIVES:
        chosen = [role for role in pair if role in conventions.names]
        kept = chosen or (pair if "sigma" in pair else [role for role in pair if role in names][:1])
        names = {role: name for role, name in names.items() if role not in pair or role in kept}
    for needed in (("q",), ("h", "taps", "pilots")):
        if not any(role in names for role in needed):
            raise ValueError(
                f"The file has no {' or '.join(needed)}: name it with --names "
                f"{needed[0]}=NAME. It holds {listing(arrays)}."
            )
    for role, order in conventions.axes.items():
        axes[choice("role in --axes", role, [role for role in AXES if role in names])] = order
    return names, axes


def _channel_or_pilots(found: dict[str, Array]) -> dict[str, Array]:
    """Pilots serve only where there is no channel. Beside them, one number `taps` is a count."""
    pilots = {"pilot_q", "pilots"} & found.keys()
    if "h" in found or ("taps" in found and (not pilots or math.prod(found["taps"].shape) > 1)):
        return {role: array for role, array in found.items() if role not in pilots}
    if len(pilots) == 1:
        (absent,) = {"pilot_q", "pilots"} - pilots
        raise ValueError(
            f"Without h the file needs {absent} too: name it with --names {absent}=NAME"
        )
    return {role: array for role, array in found.items() if role != "taps"}


def _fits(arrays: dict[str, Array], axes: dict[str, str], prefix: int) -> bool:
    try:
        return bool(resolve(arrays, axes, prefix=prefix))
    except ValueError:
        return False


def _holds_indices(symbols: Array, order: str | None, constellation: Alphabet) -> bool:
    """Whether real `symbols` number their points: real and imaginary parts would have signs."""
    if "C" in (order or "").upper() or np.iscomplexobj(symbols.peek()):
        return False
    longest = int(np.argmax(symbols.shape or (1,)))
    values = symbols.read(
        longest, slice(max(1, 2**16 * max(symbols.shape, default=1) // math.prod(symbols.shape)))
    )
    return bool(
        ((values >= 0) & (values <= 2**constellation.bits_per_symbol) & (values % 1 == 0)).all()
    )


def _refuse_prefix(q: Tensor) -> None:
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
