"""Square QAM on the odd-integer grid with the Gray labels of 3GPP TS 38.211, and PSK."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import among, choice, set_fields, tensor

ORDERS = (4, 16, 64, 256, 1024)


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

    Examples:
        >>> Constellation(16).to_bits(torch.tensor([3 - 1j])).tolist()
        [[0, 1, 1, 0]]
    """

    qam: int

    def __post_init__(self) -> None:
        if not among(self.qam, ORDERS):
            raise ValueError(f"qam must be one of {ORDERS}, got {self.qam!r}")
        set_fields(self, qam=int(self.qam))

    @property
    def name(self) -> str:
        return f"{self.qam}qam"

    def __str__(self) -> str:
        return f"{self.qam}-QAM"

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
        bits = label(torch.view_as_real(_complex(symbols).resolve_conj()), self.width)
        return torch.cat(bits, dim=-1).to(torch.int8)

    def from_bits(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Complex points `[...]` for 0/1 labels `[..., log2(qam)]`."""
        signs = 1 - 2 * _labels(bits, self.bits_per_symbol, dtype).to(dtype.to_real())
        levels = amplitude(signs.unflatten(-1, (self.width, 2)).unbind(-2))
        return torch.view_as_complex(levels.contiguous())


@dataclass(frozen=True)
class Psk:
    """`order` points exp(2πi k / order) on the unit circle. Point k has the Gray code of k.

    Examples:
        >>> Psk(8).to_bits(torch.tensor([1j])).tolist()
        [[0, 1, 1]]
    """

    order: int
    qam = None
    energy = bound = 1.0

    def __post_init__(self) -> None:
        if not among(self.order, (2, 8, 16)):
            raise ValueError(f"A PSK has 2, 8 or 16 points, not {self.order!r}. QPSK is qam=4.")
        set_fields(self, order=int(self.order))

    @property
    def name(self) -> str:
        return "bpsk" if self.order == 2 else f"{self.order}psk"

    def __str__(self) -> str:
        return "BPSK" if self.order == 2 else f"{self.order}-PSK"

    @property
    def bits_per_symbol(self) -> int:
        return self.order.bit_length() - 1

    def point(self, k: int) -> tuple[float, float]:
        angle = 2 * math.pi * k / self.order
        return round(math.cos(angle), 15), round(math.sin(angle), 15)

    def label(self, k: int) -> list[int]:
        return [(k ^ k >> 1) >> shift & 1 for shift in reversed(range(self.bits_per_symbol))]

    def to_bits(self, symbols: Tensor) -> Tensor:
        """Labels `[..., log2(order)]`, int8, of the points nearest to complex `symbols [...]`."""
        turns = _complex(symbols).angle().nan_to_num() * (self.order / (2 * math.pi))
        labels = torch.tensor([self.label(k) for k in range(self.order)], device=turns.device)
        return labels.to(torch.int8)[turns.round().long() % self.order]

    def from_bits(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Complex points `[...]` for 0/1 labels `[..., log2(order)]`."""
        binary = _labels(bits, self.bits_per_symbol, dtype).long().cumsum(-1) % 2
        k = (binary * 2 ** torch.arange(self.bits_per_symbol, device=binary.device).flip(0)).sum(-1)
        points = [complex(*self.point(k)) for k in range(self.order)]
        return torch.tensor(points, dtype=dtype, device=k.device)[k]


Alphabet = Constellation | Psk
_ALPHABETS: list[Alphabet] = [Psk(2), Psk(8), Psk(16), *map(Constellation, ORDERS)]
MODULATIONS = {each.name: each for each in _ALPHABETS} | {"qpsk": Constellation(4)}


def alphabet(qam: int | str | None, modulation: str | None = None) -> Alphabet:
    """The constellation for a QAM order, or for a name such as `8psk` in either argument."""
    if qam is None and modulation is None:
        raise ValueError("Name the constellation, as in qam=16 or modulation='8psk'")

    def named(key: str, value: Any) -> Alphabet:
        if not isinstance(value, str):
            return Constellation(value)
        return MODULATIONS[choice(key, value.lower().replace("-", ""), MODULATIONS)]

    given = {"modulation or qam": qam, "modulation": modulation}
    first, *other = (named(key, value) for key, value in given.items() if value is not None)
    if other and other[0] != first:
        raise ValueError(f"qam={qam} and modulation={modulation!r} disagree: set one to None")
    return first


def all_labels(bits: int, device: torch.device) -> Tensor:
    """`[2^bits, bits]`, counting up."""
    places = torch.arange(bits - 1, -1, -1, device=device)
    return torch.arange(2**bits, device=device)[:, None] >> places & 1


def _complex(symbols: object) -> Tensor:
    values = tensor("symbols", symbols)
    return values if values.is_complex() else values.to(torch.complex64)


def _labels(bits: object, count: int, dtype: object) -> Tensor:
    if not isinstance(dtype, torch.dtype):
        raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")
    values = tensor("bits", bits)
    if values.shape[-1:] != (count,):
        raise ValueError(f"bits must be a tensor [..., {count}], got {list(values.shape)}")
    return values
