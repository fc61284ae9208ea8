"""Sionna 2: its conventions, and its import on first use.

Sionna centres its subcarriers and gives its constellations unit energy. The conversions below
keep the time-domain signal, and so `q` and `noise_var`, exactly as they are.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import tensor
from omod_torch.link.constellation import Constellation


def symbols_to_sionna(symbols: Tensor, qam: int) -> Tensor:
    """Our complex `symbols [..., W]` as unit-energy symbols on centred subcarriers.

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> sionna.symbols_to_sionna(torch.tensor([1 + 1j, -1 - 1j]), qam=4)
        tensor([-0.7071-0.7071j,  0.7071+0.7071j])
    """
    return torch.fft.fftshift(_on_tones("symbols", symbols), dim=-1) / math.sqrt(
        Constellation(qam).energy
    )


def symbols_from_sionna(symbols: Tensor, qam: int) -> Tensor:
    """Sionna's centred `symbols [..., W]` of unit energy, on the odd-integer grid with DC first.

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> sionna.symbols_from_sionna(torch.tensor([-1 - 1j, 1 + 1j]) / 2**0.5, qam=4)
        tensor([ 1.0000+1.0000j, -1.0000-1.0000j])
    """
    return torch.fft.ifftshift(_on_tones("symbols", symbols), dim=-1) * math.sqrt(
        Constellation(qam).energy
    )


def channel_to_sionna(h: Tensor, qam: int) -> Tensor:
    """Our `h [..., W]` as the channel that unit-energy symbols see, on centred subcarriers.

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> sionna.channel_to_sionna(torch.tensor([1 + 0j, 0j]), qam=16)  # times √Es
        tensor([0.0000+0.j, 3.1623+0.j])
    """
    return torch.fft.fftshift(_on_tones("h", h), dim=-1) * math.sqrt(Constellation(qam).energy)


def channel_from_sionna(h: Tensor, qam: int) -> Tensor:
    """Undo `channel_to_sionna`. Index away Sionna's other axes to leave `h [..., M, N, W]`.

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> sionna.channel_from_sionna(torch.tensor([0j, 1 + 0j]), qam=16)  # over √Es
        tensor([0.3162+0.j, 0.0000+0.j])
    """
    return torch.fft.ifftshift(_on_tones("h", h), dim=-1) / math.sqrt(Constellation(qam).energy)


def bits_to_sionna(bits: Tensor) -> Tensor:
    """LLRs or `bits [..., W, k]` as the float stream `[..., W · k]` of Sionna's mapper.

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> sionna.bits_to_sionna(torch.tensor([[0, 0], [1, 1]]))
        tensor([1., 1., 0., 0.])
    """
    stream = torch.fft.fftshift(_on_tones("bits", bits, 2), dim=-2).flatten(-2)
    return stream if stream.is_floating_point() else stream.float()


def bits_from_sionna(bits: Tensor, qam: int) -> Tensor:
    """Sionna's stream of LLRs or `bits [..., W · k]` as our `[..., W, k]`, with k = log2(qam).

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> sionna.bits_from_sionna(torch.tensor([1, 1, 0, 0]), qam=4).tolist()
        [[0, 0], [1, 1]]
    """
    stream, width = _on_tones("bits", bits), Constellation(qam).bits_per_symbol
    if stream.shape[-1] % width:
        raise ValueError(
            f"A stream of {stream.shape[-1]} bits is no whole number of {qam}-QAM symbols"
        )
    return torch.fft.ifftshift(stream.unflatten(-1, (-1, width)), dim=-2)


def _on_tones(name: str, given: Tensor, axes: int = 1) -> Tensor:
    values = tensor(name, given)
    if values.ndim < axes:
        raise ValueError(f"{name} has no axis of subcarriers: its shape is {list(values.shape)}")
    return values


@contextmanager
def usual_settings(device: str = "cpu") -> Iterator[None]:
    """Sionna, and what works on its results, expects no autocast and the CPU as default device."""
    moved = torch.get_default_device().type != "cpu"
    with (
        torch.autocast(device, enabled=False) if device in ("cpu", "cuda") else nullcontext(),
        torch.device("cpu") if moved else nullcontext(),
    ):
        yield


@cache
def load_phy() -> Any:
    # With a driver that is too old, torch counts a GPU that it cannot use.
    gpus = range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    try:
        # Importing Sionna reseeds torch's generators, those of the GPUs too.
        with torch.random.fork_rng(devices=gpus), usual_settings():
            import sionna.phy
    except ImportError as error:
        raise ImportError(
            "3GPP channels and LDPC codes need Sionna 2: pip install sionna-no-rt"
        ) from error
    return sionna.phy


@contextmanager
def seeded(generator: torch.Generator) -> Iterator[Any]:
    """Run Sionna on randomness from `generator`, and leave its global generator as it was."""
    phy = load_phy()
    seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
    shared = phy.config.torch_rng("cpu")
    state = shared.get_state()
    with torch.random.fork_rng(devices=[]), usual_settings():
        torch.default_generator.manual_seed(seed + 2**31)
        shared.manual_seed(seed)
        try:
            yield phy
        finally:
            shared.set_state(state)
