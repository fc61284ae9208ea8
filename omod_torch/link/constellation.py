"""Square QAM on the odd-integer grid, with the Gray labels of 3GPP TS 38.211."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

ORDERS = (4, 16, 64, 256)


def amplitude(signs: Sequence[Any]) -> Any:
    """The level of one real dimension, from `1 - 2 b` of its bits, most significant first."""
    level = signs[-1]
    for depth, sign in enumerate(reversed(signs[:-1]), start=1):
        level = sign * (2**depth - level)
    return level


def label(level: Any, width: int) -> list[Any]:
    """The `width` bits of the level nearest to `level`, as truth values. Inverts `amplitude`."""
    bits = []
    for depth in reversed(range(width)):
        bits.append(level < 0)
        level = 2**depth - abs(level)
    return bits


@dataclass(frozen=True)
class Constellation:
    """`qam`-point QAM whose real and imaginary parts are ±1, ±3, ...

    >>> Constellation(16).to_bits(torch.tensor([3 - 1j])).tolist()
    [[0, 1, 1, 0]]
    """

    qam: int

    def __post_init__(self) -> None:
        if self.qam not in ORDERS or isinstance(self.qam, float):
            raise ValueError(f"qam must be one of {ORDERS}, got {self.qam!r}")

    @property
    def width(self) -> int:
        """Bits per real dimension."""
        return ORDERS.index(self.qam) + 1

    @property
    def bits_per_symbol(self) -> int:
        return 2 * self.width

    @property
    def bound(self) -> int:
        """The largest level."""
        return (1 << self.width) - 1

    @property
    def energy(self) -> float:
        """Es, the mean of |s|²."""
        return 2 * (self.qam - 1) / 3

    def to_bits(self, symbols: Tensor) -> Tensor:
        """Labels `[..., log2(qam)]`, int8, of the points nearest to complex `symbols [...]`."""
        bits = label(torch.view_as_real(symbols.resolve_conj()), self.width)
        return torch.cat(bits, dim=-1).to(torch.int8)

    def from_bits(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Complex points `[...]` for 0/1 labels `[..., log2(qam)]`."""
        signs = (1 - 2 * bits.to(dtype.to_real())).unflatten(-1, (self.width, 2))
        return torch.view_as_complex(amplitude(signs.unbind(-2)).contiguous())
