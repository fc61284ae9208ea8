"""A link that moves: Doppler shifts of the paths, and a frequency offset for each user.

Time is counted in useful symbol lengths, 1 / subcarrier spacing, and frequency in tones.
"""

import math

import torch
from torch import Tensor

from omod_torch.guards.arguments import number
from omod_torch.link.ofdm import frequency_response

SYMBOL_PERIOD = 1 + 1 / 14
"""With 5G's normal cyclic prefix."""
CARRIER_FREQUENCY, SUBCARRIER_SPACING = 3.5e9, 30e3
_LIGHT_KM_H = 299_792_458 * 3.6


def doppler_shift(speed: float | None, carrier: float | None, spacing: float | None) -> float:
    """The largest shift in tones, at `speed` in km/h; None stands for the usual value."""
    carrier = number("carrier_frequency", CARRIER_FREQUENCY if carrier is None else carrier, 1e6)
    spacing = number("subcarrier_spacing", SUBCARRIER_SPACING if spacing is None else spacing, 100)
    shift = number("speed", 0 if speed is None else speed, 0) / _LIGHT_KM_H * carrier / spacing
    if shift > 0.1:
        raise ValueError(
            f"At {speed:g} km/h the Doppler shift is {shift:.2g} of a tone, and the simulation "
            "holds up to 0.1: lower the speed, or raise subcarrier_spacing (in Hz)"
        )
    return shift


def symbol_times(count: int, device: torch.device) -> Tensor:
    """The middle of each symbol of a slot."""
    return SYMBOL_PERIOD * torch.arange(count, dtype=torch.float32, device=device)


def turned(shifts: Tensor, times: Tensor) -> Tensor:
    """exp(2πi · shift · time), with the times along a new second axis."""
    phase = 2 * math.pi * shifts[:, None] * times.view(-1, *[1] * (shifts.ndim - 1))
    return torch.complex(phase.cos(), phase.sin())


def propagate_moving(
    taps: Tensor, symbols: Tensor, offsets: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`h [B, T, M, N, W]` in the middle of each symbol, and the noiseless samples `[B, T, M, W]`.

    Within a symbol the taps change along a straight line, and an offset turns each sample. Both
    leak between tones, which `h` does not show.

    Args:
        taps: `[B, T or 1, M, N, L]`.
        offsets: `[B, N]`.
    """
    frames, count, users, size = symbols.shape
    times = symbol_times(count, taps.device)
    within = (torch.arange(size, device=taps.device) - (size - 1) / 2) / size
    slopes = torch.gradient(taps, spacing=SYMBOL_PERIOD, dim=1)[0] if taps.shape[1] > 1 else None
    h = taps.new_empty(frames, count, taps.shape[2], users, size)
    received = taps.new_zeros(frames, count, taps.shape[2], size)
    for n in range(users if frames else 0):
        own, sent = frequency_response(taps[:, :, :, n], size), symbols[:, :, None, n]
        samples = torch.fft.ifft(own * sent, norm="ortho")
        if slopes is not None:
            change = frequency_response(slopes[:, :, :, n], size)
            samples += within * torch.fft.ifft(change * sent, norm="ortho")
        if offsets is not None:
            phase = turned(offsets[:, n], times)[:, :, None, None]
            own = own * phase
            samples = samples * (phase * turned(offsets[:, n], within)[:, None, None])
        h[:, :, :, n] = own
        received += samples
    return h, received
