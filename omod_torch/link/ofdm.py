"""The frequency response of a channel, and the signal that it delivers."""

import functools

import torch
from torch import Tensor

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
        raise ValueError(
            f"The channel model gave taps {list(taps.shape)} for symbols {list(symbols.shape)}"
        )
    plain = all(
        x.is_cpu and x.dtype == torch.complex64 and not x.requires_grad for x in (taps, symbols)
    )
    if plain and length <= _SHORT_RESPONSE and size % 4 == 0 and size >= 2 * LANES and can_run():
        if length % 4:
            taps = torch.nn.functional.pad(taps, (0, -length % 4))
        h = empty(frames, antennas, users, size, dtype=taps.dtype)
        tones = empty(frames, repeats, antennas, size, dtype=taps.dtype)
        inputs = (
            taps.resolve_conj().contiguous(),
            _dft_rows(size),
            symbols.resolve_conj().contiguous(),
        )
        _synthesise()(
            frames * antennas, antennas, users, taps.shape[-1], size, repeats, *inputs, h, tones
        )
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
    antennas, users, length, size, repeats = (code.integer() for _ in range(5))
    taps, dft, symbols, channels, tones = (code.pointer() for _ in range(5))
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
            for j, value in enumerate(
                ((a + c) + (b + d), a - c - turned, (a + c) - (b + d), a - c + turned)
            ):
                h[n * row + j * quarter + at] = value
        with (
            code.loop(frame * repeats, (frame + 1) * repeats) as t,
            code.loop(0, row, lanes) as tile,
        ):
            total, at = ComplexSum(code), code.minimum(tile, row - lanes)
            with code.loop(at, users * row, row) as place:
                total.add(h[place], symbols[t * users * row + place])
            tones[(t * antennas + line % antennas) * row + at] = total.get()
