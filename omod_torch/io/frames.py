"""A user's file of frames, read in pieces and put in the library's conventions."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.guards.arguments import choice
from omod_torch.io.arrays import Array
from omod_torch.io.layout import AXES, resolve
from omod_torch.link import Constellation, adc, centre_tones
from omod_torch.link.tones import tone_mask
from omod_torch.ops.portable import valid_codes

ROLES = (*AXES, "noise_var", "sigma", "data_tones", "adc_step", "qam")
Q_FORMATS = ("codes", "samples", "one-is-positive", "one-is-negative")

# The names and orders of the paper's MATLAB code.
_AUTHORS = {"q": ("yb_ob", "MW"), "h": ("Hw", "WMN"), "symbols": ("S", "WN")}
_ALTERNATIVES = (("h", "taps"), ("noise_var", "sigma"), ("symbols", "bits"))
_PIECE_BYTES = 2**26


@dataclass(frozen=True)
class Conventions:
    """How a file departs from the library's contract; `omod-detect --help` explains each."""

    qam: int
    names: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    noise_var: float | None = None
    q_format: str = "codes"
    centred: bool = False
    unit_energy: bool = False
    data_tones: int | None = None
    adc_bits: int = 1


class Chunk(NamedTuple):
    first: int
    q: Tensor
    """`[B, T, M, W]`."""
    h: Tensor
    noise_var: Tensor
    adc_step: Tensor | None
    bits: Tensor | None
    """What was sent, if the file says."""


class FrameFile:
    def __init__(self, arrays: Mapping[str, Array], conventions: Conventions) -> None:
        self.conventions, self.constellation = conventions, Constellation(conventions.qam)
        choice("--q-format", conventions.q_format, Q_FORMATS)
        self.arrays, axes = _assign(arrays, conventions)
        if "qam" in self.arrays and (stated := self.arrays["qam"].peek().item()) != conventions.qam:
            raise ValueError(f"The file says qam = {stated:g}, and --qam is {conventions.qam}")
        self.layouts = resolve({role: a for role, a in self.arrays.items() if role in AXES}, axes)
        sizes = (
            {"N": 1}
            | self.layouts["h" if "h" in self.layouts else "taps"].sizes
            | self.layouts["q"].sizes
        )
        own = self.layouts["q"].sizes
        self.lead = tuple(own[letter] for letter in "BT" if letter in own)
        """The leading shape of q in the file, and so of the results."""
        self.frames, self.repeats = own.get("B", 1), own.get("T", 1)
        self.antennas, self.users, self.subcarriers = sizes["M"], sizes["N"], sizes["W"]
        self.noise_var, self.adc_step = self._noise_var(), self._per_frame("adc_step")
        self.data_tones = self._data_tones()

    @property
    def frame_bytes(self) -> int:
        return 16 * self.antennas * self.subcarriers * (self.users + 2 * self.repeats)

    def chunks(self) -> Iterator[Chunk]:
        size = max(1, _PIECE_BYTES // self.frame_bytes)
        for first in range(0, self.frames, size):
            rows = slice(first, first + size)
            held = {role: layout.read(rows) for role, layout in self.layouts.items()}
            h = (
                self._uncentre(held["h"])
                if "h" in held
                else torch.fft.fft(held["taps"], self.subcarriers)
            )
            if self.conventions.unit_energy:
                h = h / math.sqrt(self.constellation.energy)
            noise_var, step = (
                x if x is None or len(x) == 1 else x[rows] for x in (self.noise_var, self.adc_step)
            )
            assert noise_var is not None
            q, h = self._codes(held["q"]).to(torch.complex64), h.to(torch.complex64)
            yield Chunk(first, q, h, noise_var, step, self._sent(held))

    def to_file(self, name: str, values: Tensor) -> Tensor:
        """A result `[B, T, N, W, ...]` in the file's own conventions."""
        if self.conventions.centred:
            values = torch.fft.fftshift(values, dim=3)
        if name == "symbols" and self.conventions.unit_energy:
            values = values / math.sqrt(self.constellation.energy)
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
        if form == "samples":
            return adc.signs(q)
        if not (valid := valid_codes(parts, 2**self.conventions.adc_bits - 1)).all():
            raise ValueError(
                f"{name} holds {parts[~valid][0]:g}, which a {self.conventions.adc_bits}-bit "
                "ADC does not "
                "give. Pass --q-format samples to take signs, with 0 as positive; or --adc-bits."
            )
        return q

    def _sent(self, held: Mapping[str, Tensor]) -> Tensor | None:
        if "bits" in held:
            bits, width = self._uncentre(held["bits"].real, -2), self.constellation.bits_per_symbol
            if bits.shape[-1] != width or not ((bits == 0) | (bits == 1)).all():
                raise ValueError(f"The sent bits must be 0 or 1, {width} to a symbol: check --qam")
            return bits.to(torch.int8)
        if "symbols" not in held:
            return None
        symbols = self._uncentre(held["symbols"])
        if self.conventions.unit_energy:
            symbols = symbols * math.sqrt(self.constellation.energy)
        bits = self.constellation.to_bits(symbols)
        on_grid = (symbols - self.constellation.from_bits(bits)).abs() < 1e-2
        if not (on_grid if self.data_tones is None else on_grid[..., self.data_tones]).all():
            raise ValueError(
                f"The sent symbols are not {self.conventions.qam}-QAM points on the "
                "odd-integer grid. "
                "Check --qam; pass --unit-energy if they have unit energy, and --data-tones "
                "if some tones are unused."
            )
        count, top = on_grid.numel(), torch.view_as_real(symbols).abs().max()
        if count >= 200 and top < self.constellation.bound / 2:
            raise ValueError(
                f"No sent symbol has a part above {top:g}: they are not "
                f"{self.conventions.qam}-QAM. Check --qam."
            )
        return bits

    def _per_frame(self, role: str) -> Tensor | None:
        """One value, or one per frame, as `[B or 1, T or 1]`."""
        if role not in self.arrays:
            return None
        name, values = self.arrays[role].name, torch.from_numpy(self.arrays[role].read())
        if values.is_complex() or not (values.double().isfinite() & (values.double() >= 0)).all():
            raise ValueError(f"{name} must be real, finite and not below zero")
        if values.numel() in (1, self.frames) and values.squeeze().ndim <= 1:
            return values.double().reshape(-1, 1)
        if values.shape != (self.frames, self.repeats):
            raise ValueError(
                f"{name} has shape {list(values.shape)}: give one value, or one for each of "
                f"{self.frames} frames, or check --axes"
            )
        return values.double()

    def _noise_var(self) -> Tensor:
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
        if (found := implied if stated is None else stated) is None:
            raise ValueError(
                "The file has neither noise_var nor sigma: pass --noise-var, or --names "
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
    listing = (
        ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items()) or "no arrays"
    )
    names, axes = {role: role for role in ROLES if role in arrays}, {}
    for role, (name, order) in _AUTHORS.items():
        if role not in names | dict(conventions.names) and name in arrays and "yb_ob" in arrays:
            names[role], axes[role] = name, order
    for role, name in conventions.names.items():
        if name not in arrays:
            raise ValueError(
                f"--names {role}={name}: the file has no such array. It holds {listing}."
            )
        names = {r: n for r, n in names.items() if n != name or r in conventions.names}
        names[choice("role in --names", role, ROLES)] = name
    for pair in _ALTERNATIVES:
        chosen = [role for role in pair if role in conventions.names]
        kept = chosen or (pair if "sigma" in pair else [role for role in pair if role in names][:1])
        names = {role: name for role, name in names.items() if role not in pair or role in kept}
    for needed in (("q",), ("h", "taps")):
        if not any(role in names for role in needed):
            raise ValueError(
                f"The file has no {' or '.join(needed)}: name it with --names "
                f"{needed[0]}=NAME. It holds {listing}."
            )
    for role, order in conventions.axes.items():
        axes[choice("role in --axes", role, [role for role in AXES if role in names])] = order
    return {role: arrays[name] for role, name in names.items()}, axes
