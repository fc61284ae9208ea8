"""How a file's values depart from the library's conventions, and the way back."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from omod_torch.io.data.array import Array
from omod_torch.link import adc
from omod_torch.link.constellation import alphabet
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
        return (
            values * self.scale ** {"h": 1, "symbols": -1}[name] if values.is_complex() else values
        )

    def offsets(self, q: Tensor, stored: Array) -> Tensor | float:
        """`[M, 1]` what each antenna adds to samples `[..., M, W]` of the array `stored`.

        Unsigned samples lie around the middle of their range. A mixer adds an offset of its own,
        which counts where the mean is too large for chance. Signs and codes have none.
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
        """The ADC's codes for `q`, a piece of the array `stored`."""
        form, parts, name = self.q_format, torch.view_as_real(q), stored.name
        if not parts.isfinite().all():
            raise ValueError(f"{name} holds NaN or Inf")
        binary = bool(((parts == 0) | (parts == 1)).all())
        if form != "codes" and self.adc_bits > 1:
            raise ValueError(
                "With --adc-bits above 1, q must hold the odd integers: drop --q-format"
            )
        if form.startswith("one-is"):
            if not binary:
                raise ValueError(f"--q-format {form} needs {name} to hold only 0 and 1")
            return (2 * q - (1 + 1j)) * (1 if form == "one-is-positive" else -1)
        silent = (stored.stream or form == "samples") and not parts.any()
        if binary and (parts == 0).any() and not silent:
            raise ValueError(
                f"{name} holds 0/1 bits: pass --q-format one-is-positive or one-is-negative"
            )
        if form == "samples" or (stored.stream and self.adc_bits == 1):
            return adc.signs(q - offsets)
        if not (valid := valid_codes(parts, 2**self.adc_bits - 1)).all():
            raise ValueError(
                f"{name} holds {parts[~valid][0]:g}, which a {self.adc_bits}-bit ADC does not "
                "give. Pass --q-format samples to take signs, with 0 as positive; or --adc-bits."
            )
        return q
