"""What works with Sionna 2: conversions, 3GPP channels and the 5G LDPC code.

Sionna centres its subcarriers and gives its constellations unit energy. The conversions keep the
time-domain signal, and so `q` and `noise_var`, exactly as they are.
"""

import math

import torch
from torch import Tensor

from omod_torch.guards import tensor
from omod_torch.link import Constellation
from omod_torch.link.ldpc import Ldpc
from omod_torch.link.three_gpp import ThreeGpp

__all__ = ["Ldpc", "ThreeGpp", "bits_from_sionna", "channel_from_sionna", "symbols_from_sionna"]
__all__ += ["bits_to_sionna", "channel_to_sionna", "symbols_to_sionna"]


def symbols_to_sionna(symbols: Tensor, qam: int) -> Tensor:
    """Our complex `symbols [..., W]` as unit-energy symbols on centred subcarriers.

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> sionna.symbols_to_sionna(torch.tensor([1 + 1j, -1 - 1j]), qam=4)
        tensor([-0.7071-0.7071j,  0.7071+0.7071j])
    """
    return torch.fft.fftshift(_on_tones("symbols", symbols), -1) / Constellation(qam).energy ** 0.5


def symbols_from_sionna(symbols: Tensor, qam: int) -> Tensor:
    """Sionna's centred `symbols [..., W]` of unit energy, on the odd-integer grid with DC first.

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> sionna.symbols_from_sionna(torch.tensor([-1 - 1j, 1 + 1j]) / 2**0.5, qam=4)
        tensor([ 1.0000+1.0000j, -1.0000-1.0000j])
    """
    return torch.fft.ifftshift(_on_tones("symbols", symbols), -1) * Constellation(qam).energy ** 0.5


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
        raise ValueError(f"{stream.shape[-1]} bits are no whole number of {qam}-QAM symbols")
    return torch.fft.ifftshift(stream.unflatten(-1, (-1, width)), dim=-2)


def _on_tones(name: str, given: Tensor, axes: int = 1) -> Tensor:
    values = tensor(name, given)
    if values.ndim < axes:
        raise ValueError(f"{name} has no axis of subcarriers: its shape is {list(values.shape)}")
    return values
