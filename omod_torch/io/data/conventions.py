"""How a file departs from the library's conventions, in its names and values, and the way back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from omod_torch.guards import choice
from omod_torch.io.data.array import Array, find, listing, pick
from omod_torch.io.data.layout import AXES
from omod_torch.link import adc, alphabet
from omod_torch.ops.portable import valid_codes

_STANDS_OUT = 25.0  # five standard deviations
Q_FORMATS = ("codes", "samples", "one-is-positive", "one-is-negative")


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
    cyclic_prefix: int | list[int] | None = None
    subcarriers: int | None = None
    skip: int = 0

    def uncentre(self, values: Tensor, axis: int = -1) -> Tensor:
        return torch.fft.ifftshift(values, dim=axis) if self.centred else values

    @property
    def scale(self) -> float:
        """What turns the file's symbols into the library's."""
        return alphabet(self.qam).energy ** 0.5 if self.unit_energy else 1.0

    def to_file(self, name: str, values: Tensor) -> Tensor:
        """A result `[B, T, N, W, ...]`, or `h [B, M, N, W]`, in the file's own conventions."""
        values = torch.fft.fftshift(values, dim=3) if self.centred else values
        scale = self.scale ** (1 if name == "h" else -1)
        return values * scale if values.is_complex() else values

    def offsets(self, q: Tensor, stored: Array) -> Tensor | float:
        """`[M, 1]` what each antenna adds to samples `[..., M, W]` of the array `stored`.

        Unsigned samples lie around the middle of their range. A mixer adds an offset of its own,
        which counts where the mean is too large for chance. Quantized samples have none.
        """
        if self.adc_bits > 1 or not (stored.stream or self.q_format == "samples"):
            return 0.0
        q, kind = q.movedim(-2, 0).flatten(1), stored.peek().dtype
        if len(torch.view_as_real(q[:, :4096]).unique()) <= 3:
            return 0.0
        middle = np.iinfo(kind).max / 2 * (1 + 1j) if kind.kind == "u" else 0.0
        mean, chance = q.mean(1, keepdim=True), q.var(1, keepdim=True) / q.shape[1]
        return mean.where((mean - middle).abs().square() > _STANDS_OUT * chance, middle)

    def codes(self, q: Tensor, stored: Array, offsets: Tensor | float) -> Tensor:
        """The ADC's outputs for `q`, a piece of the array `stored`."""
        form, parts, name = self.q_format, torch.view_as_real(q), stored.name
        if not parts.isfinite().all():
            raise ValueError(f"{name} holds NaN or Inf")
        binary = bool(((parts == 0) | (parts == 1)).all())
        if form != "codes" and self.adc_bits > 1:
            raise ValueError("With --adc-bits above 1, q holds the odd integers: drop --q-format")
        if form.startswith("one-is"):
            if not binary:
                raise ValueError(f"--q-format {form} needs {name} to hold only 0 and 1")
            return (2 * q - (1 + 1j)) * (1 if form == "one-is-positive" else -1)
        silent = (stored.stream or form == "samples") and not parts.any()
        if binary and (parts == 0).any() and not silent:
            raise ValueError(f"{name} holds 0/1 bits: pass --q-format {' or '.join(Q_FORMATS[2:])}")
        if form == "samples" or (stored.stream and self.adc_bits == 1):
            return adc.signs(q - offsets)
        if not (valid := valid_codes(parts, 2**self.adc_bits - 1)).all():
            raise ValueError(
                f"{name} holds {parts[~valid][0]:g}, which a {self.adc_bits}-bit ADC does not "
                "give. Pass --q-format samples to take signs, with 0 as positive; or --adc-bits."
            )
        return q


THRESHOLDS = {"thresholds": "q", "pilot_thresholds": "pilot_q"}
"""The ADC outputs that each array of thresholds belongs to."""
ROLES = ["q", "h", "taps", "symbols", "bits", "noise_var", "sigma", "data_tones", "adc_step", "qam"]
ROLES += ["pilot_q", "pilots", "modulation_order", *THRESHOLDS]
# The names and orders of the paper's MATLAB code.
_AUTHORS = {"q": ("yb_ob", "MW"), "h": ("Hw", "WMN"), "symbols": ("S", "WN")}
_ALTERNATIVES = (("h", "taps"), ("noise_var", "sigma"), ("symbols", "bits"))


def assign(
    arrays: Mapping[str, Array], conventions: Conventions
) -> tuple[dict[str, Array], dict[str, str]]:
    """Each role's array, and the axis orders that are known."""
    found = {role: array for role in ROLES if (array := find(arrays, role))}
    axes, named = {}, set(conventions.names)
    for role, (name, order) in _AUTHORS.items() if find(arrays, "yb_ob") else ():
        if role not in (*found, *named) and (array := find(arrays, name)):
            found[role], axes[role] = array, order
    for role, name in conventions.names.items():
        if (array := pick(arrays, name)) is None:
            held = f"It holds {listing(arrays)}."
            raise ValueError(f"--names {role}={name}: the file has no such array. {held}")
        found = {r: a for r, a in found.items() if a is not array or r in conventions.names}
        found[choice("role in --names", role, ROLES)] = array
    if {"pilots", "pilot_q"} & named and not {"h", "taps"} & named:
        found = {role: array for role, array in found.items() if role not in ("h", "taps")}
    names = _channel_or_pilots(found)
    for pair in _ALTERNATIVES:
        chosen = [role for role in pair if role in conventions.names]
        kept = chosen or (pair if "sigma" in pair else [role for role in pair if role in names][:1])
        names = {role: name for role, name in names.items() if role not in pair or role in kept}
    if idle := sorted(named - set(names)):
        raise ValueError(f"--names {idle[0]}=... has no effect: a named channel goes first")
    for needed in (("q",), ("h", "taps", "pilots")):
        if not any(role in names for role in needed):
            advice = f"name it with --names {needed[0]}=NAME. It holds {listing(arrays)}."
            raise ValueError(f"The file has no {' or '.join(needed)}: {advice}")
    if "pilot_thresholds" in names and "pilot_q" not in names:
        raise ValueError("A recording has one array of thresholds: leave pilot_thresholds out")
    for role, order in conventions.axes.items():
        known = [role for role in (*AXES, *THRESHOLDS) if role in names]
        axes[choice("role in --axes", role, known)] = order
    return names, axes


def is_recording(roles: Mapping[str, Array]) -> bool:
    """Whether q is an unbroken stream in which the pilots are to be found: it is a capture, or it
    has no axis but antennas, parts and a time that is longer than any of the pilots'."""
    if "q" not in roles or "pilots" not in roles or "pilot_q" in roles:
        return False
    q, longest = roles["q"], max(roles["pilots"].shape, default=0)
    return q.stream or (sum(size > 2 for size in q.shape) <= 2 and max((0, *q.shape)) > 2 * longest)


def _channel_or_pilots(found: dict[str, Array]) -> dict[str, Array]:
    """Pilots serve only where there is no channel. Beside them, one number `taps` is a count."""
    pilots = {"pilot_q", "pilots"} & found.keys()
    if "h" in found or ("taps" in found and (not pilots or math.prod(found["taps"].shape) > 1)):
        return {role: array for role, array in found.items() if not role.startswith("pilot")}
    if len(pilots) == 1 and not is_recording(found):
        (absent,) = {"pilot_q", "pilots"} - pilots
        raise ValueError(f"Without h the file needs {absent} too: pass --names {absent}=NAME")
    return {role: array for role, array in found.items() if role != "taps"}
