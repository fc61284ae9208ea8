"""The DFT inside a kernel, for a W that is a power of two: Stockham's, in steps of four points.

Each step brings its points into one thread's registers, and the last leaves the natural order.
"""

import functools
import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from omod_torch.ops.gpu.channel import parts


@functools.cache
def twiddles(size: int, device: torch.device) -> Tensor:
    """exp(2πj k / W), as words. It outlives the call, and any tape that is being written."""
    with _disable_current_modes(), torch.inference_mode(False):
        angle = torch.arange(size, dtype=torch.float64, device="cpu") * (2 * math.pi / size)
        return (
            torch.stack((angle.cos(), angle.sin()), 1).to(device, torch.float32).view(torch.int64)
        )


@triton.jit
def turned(real: tl.tensor, imag: tl.tensor, phases: tl.tensor, SIGN: tl.constexpr) -> tl.tensor:
    """A number times the one at `phases`, or with `SIGN` -1 its conjugate."""
    c, d = parts(tl.load(phases))
    if SIGN < 0:
        return real * c + imag * d, imag * c - real * d
    else:
        return real * c - imag * d, imag * c + real * d


@triton.jit
def _quarters(x: tl.tensor) -> tl.tensor:
    """Of each row of `x [A, W]`, flat."""
    x = tl.permute(tl.reshape(x, (x.shape[0], 4, x.shape[1] // 4)), (0, 2, 1))
    even, odd = tl.split(tl.reshape(x, (x.numel // 4, 2, 2)))
    a, c = tl.split(even)
    b, d = tl.split(odd)
    return a, b, c, d


@triton.jit
def _interleaved(
    a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor, A: tl.constexpr, DONE: tl.constexpr
) -> tl.tensor:
    P: tl.constexpr = a.numel
    y = tl.reshape(tl.join(tl.join(a, c), tl.join(b, d)), (P // DONE, DONE, 4))
    return tl.reshape(tl.permute(y, (0, 2, 1)), (A, 4 * P // A))


@triton.jit
def _four_points(
    real: tl.tensor, imag: tl.tensor, table: tl.tensor, SIGN: tl.constexpr, DONE: tl.constexpr
) -> tl.tensor:
    A: tl.constexpr = real.shape[0]
    P: tl.constexpr = real.shape[1] // 4
    a, b, c, d = _quarters(real)
    e, f, g, h = _quarters(imag)
    r0, i0, r2, i2 = (a + c) + (b + d), (e + g) + (f + h), (a + c) - (b + d), (e + g) - (f + h)
    r1, i1 = (a - c) - SIGN * (f - h), (e - g) + SIGN * (b - d)
    r3, i3 = (a - c) + SIGN * (f - h), (e - g) - SIGN * (b - d)
    if P > DONE:
        k = tl.arange(0, A * P) % P // DONE * DONE
        r1, i1 = turned(r1, i1, table + k, SIGN)
        r2, i2 = turned(r2, i2, table + 2 * k, SIGN)
        r3, i3 = turned(r3, i3, table + 3 * k, SIGN)
    return _interleaved(r0, r1, r2, r3, A, DONE), _interleaved(i0, i1, i2, i3, A, DONE)


@triton.jit
def _two_points(x: tl.tensor) -> tl.tensor:
    a, b = tl.split(tl.permute(tl.reshape(x, (x.shape[0], 2, x.shape[1] // 2)), (0, 2, 1)))
    return tl.reshape(tl.permute(tl.join(a + b, a - b), (0, 2, 1)), x.shape)


@triton.jit
def transform(real: tl.tensor, imag: tl.tensor, table: tl.tensor, SIGN: tl.constexpr) -> tl.tensor:
    """Σ_w x[w] exp(`SIGN` 2πj w t / W) of each row `[A, W]`, with the `twiddles` in `table`."""
    for k in tl.static_range(6):
        if 4 << 2 * k <= real.shape[1]:
            real, imag = _four_points(real, imag, table, SIGN, 1 << 2 * k)
        elif 2 << 2 * k == real.shape[1]:
            real, imag = _two_points(real), _two_points(imag)
    return real, imag
