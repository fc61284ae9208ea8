"""The frequency response of a channel, and the signal that it delivers."""

import torch
from torch import Tensor

# Up to this many taps, a product with the DFT's first rows beats a zero-padded FFT.
_SHORT_RESPONSE = 32


def frequency_response(taps: Tensor, subcarriers: int) -> Tensor:
    """`torch.fft.fft(taps, subcarriers)`. Taps past the last sample wrap around, as in OFDM."""
    length = taps.shape[-1]
    if _SHORT_RESPONSE < length <= subcarriers and taps.numel():
        return torch.fft.fft(taps, subcarriers)
    impulses = torch.eye(min(length, subcarriers), subcarriers, dtype=taps.dtype, device=taps.device)
    rows = torch.fft.fft(impulses)[torch.arange(length, device=taps.device) % subcarriers]
    return taps @ rows


def propagate(h: Tensor, symbols: Tensor) -> Tensor:
    """Noiseless samples `[B, T, M, W]` for `symbols [B, T, N, W]` through `h [B, M, N, W]`."""
    h, symbols = h[:, None], symbols[:, :, None]
    tones = h[..., 0, :] * symbols[..., 0, :]
    for user in range(1, h.shape[-2]):
        tones.addcmul_(h[..., user, :], symbols[..., user, :])
    return torch.fft.ifft(tones, norm="ortho") if tones.numel() else tones
