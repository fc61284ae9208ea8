"""Random draws from explicit generators, and the seeds that keep their uses apart."""

import zlib
from typing import Any

import torch
from torch import Generator, Tensor

from omod_torch.guards import integer

_STREAMS = ("training", "validation", "evaluation", "other")
_SPAN = 2**30

Device = torch.device | None
"""Where a draw is sent. None leaves it on the generator's device."""


def stream(name: str, seed: int, index: int, key: object = "") -> Generator:
    """The CPU generator for draw number `index` of a named stream.

    The CPU generator reads 32 bits of its seed. Each stream owns a quarter of them, so no
    choice of `seed` makes evaluation meet a frame that training or validation has seen.
    """
    start = zlib.crc32(f"{integer('seed', seed, 0)}/{key}".encode())
    return torch.Generator().manual_seed(_STREAMS.index(name) * _SPAN + (start + index) % _SPAN)


class Seeding(Generator):
    """For a draw that is sent to a device, it gives only a seed, and the device draws."""


def upload(x: Tensor, device: Device | str) -> Tensor:
    """`x` on `device`. The host does not wait for a copy that leaves it."""
    return x.to(device, non_blocking=x.is_cpu)


def _drawn(
    kind: Any, dtype: torch.dtype, shape: tuple[int, ...], generator: Generator, to: Device
) -> Tensor:
    if to is not None and isinstance(generator, Seeding):
        seed = torch.randint(2**62, (), generator=generator, device="cpu")
        generator = torch.Generator(to).manual_seed(int(seed))
    return upload(kind(shape, generator=generator, device=generator.device, dtype=dtype), to)


def uniform(shape: tuple[int, ...], generator: Generator, device: Device = None) -> Tensor:
    """Uniform on [0, 1)."""
    return _drawn(torch.rand, torch.float32, shape, generator, device)


def normal(shape: tuple[int, ...], generator: Generator, device: Device = None) -> Tensor:
    """Real Gaussian of unit variance."""
    return _drawn(torch.randn, torch.float32, shape, generator, device)


def complex_normal(shape: tuple[int, ...], generator: Generator, device: Device = None) -> Tensor:
    """Circular Gaussian of unit variance."""
    return _drawn(torch.randn, torch.complex64, shape, generator, device)


def random_bits(shape: tuple[int, ...], generator: Generator, device: Device = None) -> Tensor:
    """Fair int8 bits."""
    there = device if isinstance(generator, Seeding) else None
    return upload((uniform(shape, generator, there) < 0.5).to(torch.int8), device)


def spread_gains(spread_db: Tensor, count: int, generator: Generator) -> Tensor:
    """Amplitudes `[B, count]` that lie evenly over `spread_db [B, 1]`, in a random order.

    Their mean power is 1.
    """
    place = uniform((len(spread_db), count), generator).argsort(1).float() / max(count - 1, 1)
    power = 10 ** (-spread_db * place / 10)
    return (power / power.mean(1, keepdim=True)).sqrt()
