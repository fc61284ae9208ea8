"""The signal that a channel delivers, also with Doppler shifts and frequency offsets."""

import functools
import math

import torch
from torch import Tensor

from omod_torch.guards import number
from omod_torch.simd.code import Code, ComplexSum
from omod_torch.simd.jit import LANES, can_run, empty, kernel

_SHORT_RESPONSE = 48  # taps; beyond this an FFT beats the kernel's direct sums


def frequency_response(taps: Tensor, subcarriers: int) -> Tensor:
    """`torch.fft.fft(taps, subcarriers)`. Taps past the last sample wrap around, as in OFDM."""
    if not taps.numel():
        return taps.new_zeros(*taps.shape[:-1], subcarriers)
    if taps.shape[-1] > subcarriers:
        taps = torch.nn.functional.pad(taps, (0, -taps.shape[-1] % subcarriers))
        taps = taps.unflatten(-1, (-1, subcarriers)).sum(-2)
    return torch.fft.fft(taps, subcarriers)


def propagate(taps: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor]:
    """`h [B, M, N, W]` for `taps [B, M, N, L]`, and the noiseless samples `[B, T, M, W]`."""
    frames, antennas, users, length = taps.shape
    repeats, size = symbols.shape[1], symbols.shape[-1]
    if symbols.shape != (frames, repeats, users, size):
        raise ValueError(f"The channel gave taps {list(taps.shape)} for {list(symbols.shape)}")
    given = taps, symbols
    plain = all(x.is_cpu and x.dtype == torch.complex64 and not x.requires_grad for x in given)
    if plain and length <= _SHORT_RESPONSE and size % 4 == 0 and size >= 2 * LANES and can_run():
        taps = torch.nn.functional.pad(taps, (0, -length % 4)) if length % 4 else taps
        h = empty(frames, antennas, users, size, dtype=taps.dtype)
        tones = empty(frames, repeats, antennas, size, dtype=taps.dtype)
        taps, symbols = (x.resolve_conj().contiguous() for x in (taps, symbols))
        sizes = antennas, users, taps.shape[-1], size, repeats
        _synthesise()(frames * antennas, *sizes, taps, _dft_rows(size), symbols, h, tones)
    else:
        h = frequency_response(taps, size)
        tones = h[:, None, :, 0] * symbols[:, :, None, 0]
        for user in range(1, users):
            tones.addcmul_(h[:, None, :, user], symbols[:, :, None, user])
    return h, torch.fft.ifft(tones, norm="ortho") if frames else tones


@functools.cache
def _dft_rows(size: int) -> Tensor:
    """The first quarter of the DFT's first rows."""
    impulses = torch.eye(_SHORT_RESPONSE, dtype=torch.complex128, device="cpu")
    return frequency_response(impulses, size)[:, : size // 4].to(torch.complex64).contiguous()


@kernel
def _synthesise(code: Code) -> None:
    """One antenna's h, by a radix-4 step over direct sums; then its tones, from cache."""
    lanes = code.lanes
    antennas, users, length, size, repeats = code.integers(5)
    taps, dft, symbols, channels, tones = code.pointers(5)
    row, quarter, times_i = 2 * size, size // 2, code.constant((-1, 1))
    with code.loop(code.begin, code.end) as line:
        frame, h = line // antennas, channels + line * users * row
        with code.loop(0, users) as n, code.loop(0, quarter, lanes) as tile:
            at, own = code.minimum(tile, quarter - lanes), taps + (line * users + n) * length * 2
            sums = [ComplexSum(code) for _ in range(4)]
            with code.loop(0, length, 4) as first:
                for r, total in enumerate(sums):
                    wave, tap = dft[(first + r) * quarter + at], own + 2 * (first + r)
                    total.add_parts(wave, tap.scalar(0), tap.scalar(1))
            a, b, c, d = (total.get() for total in sums)
            turned = code.swap(b - d) * times_i
            quarters = (a + c) + (b + d), a - c - turned, (a + c) - (b + d), a - c + turned
            for j, value in enumerate(quarters):
                h[n * row + j * quarter + at] = value
        start = frame * repeats
        with code.loop(start, start + repeats) as t, code.loop(0, row, lanes) as tile:
            total, at = ComplexSum(code), code.minimum(tile, row - lanes)
            with code.loop(at, users * row, row) as place:
                total.add(h[place], symbols[t * users * row + place])
            tones[(t * antennas + line % antennas) * row + at] = total.get()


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
