"""An in-place FFT of one sequence per vector lane, for lengths 2^a 3^b 5^c.

The inverse transform decimates in frequency and leaves time in digit-reversed order; the forward
one decimates in time and starts from that order. So nothing is ever permuted but the signs.
"""

import cmath
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.simd.code import Code, Value
from omod_torch.simd.jit import kernel


@functools.cache
def radices(size: int) -> tuple[int, ...] | None:
    """The stages for `size`, or None if it has a prime factor above 5."""
    stages = []
    for radix in (4, 5, 3, 2):
        while size % radix == 0:
            stages.append(radix)
            size //= radix
    return tuple(stages) if size == 1 else None


@functools.cache
def tables(size: int) -> tuple[Tensor, Tensor]:
    """The roots exp(2πi k / size) as rows (cos, sin), and each sample's slot."""
    slots = []
    for sample in range(size):
        slot, span = 0, size
        for radix in radices(size) or ():
            span //= radix
            sample, digit = divmod(sample, radix)
            slot += digit * span
        slots.append(slot)
    roots = [cmath.exp(2j * math.pi * k / size) for k in range(size)]
    with torch.inference_mode(False):
        twiddles = torch.tensor(
            [(r.real, r.imag) for r in roots], dtype=torch.float32, device="cpu"
        )
        return twiddles, torch.tensor(slots, dtype=torch.int64, device="cpu")


class _Planes(NamedTuple):
    real: Value
    imag: Value

    def plus(self, other: "_Planes", factor: float = 1.0) -> "_Planes":
        if factor == -1:
            return _Planes(self.real - other.real, self.imag - other.imag)
        return _Planes(self.real + other.real * factor, self.imag + other.imag * factor)

    def plus_i(self, other: "_Planes", sign: int) -> "_Planes":
        if sign > 0:
            return _Planes(self.real - other.imag, self.imag + other.real)
        return _Planes(self.real + other.imag, self.imag - other.real)


def _butterfly(x: list[_Planes], sign: int) -> list[_Planes]:
    """y[k] = Σ x[j] exp(sign · 2πi jk / n), as straight-line code."""
    n, y = len(x), list(x)
    if n == 2:
        return [x[0].plus(x[1]), x[0].plus(x[1], -1)]
    if n == 4:
        (a, b), (c, d) = _butterfly(x[::2], sign), _butterfly(x[1::2], sign)
        return [a.plus(c), b.plus_i(d, sign), a.plus(c, -1), b.plus_i(d, -sign)]
    half = range(1, n // 2 + 1)
    sums = {j: x[j].plus(x[n - j]) for j in half}
    differences = {j: x[j].plus(x[n - j], -1) for j in half}
    y[0] = functools.reduce(_Planes.plus, sums.values(), x[0])
    for k in half:
        angles = {j: 2 * math.pi * j * k / n for j in half}
        cos, sin = x[0], _Planes(*(part * math.sin(angles[1]) for part in differences[1]))
        for j in half:
            cos = cos.plus(sums[j], math.cos(angles[j]))
            sin = sin.plus(differences[j], math.sin(angles[j])) if j > 1 else sin
        y[k], y[n - k] = cos.plus_i(sin, sign), cos.plus_i(sin, -sign)
    return y


@kernel
def transform(code: Code, size: int, inverse: bool) -> None:
    """The unnormalised transform of `data [size, 2, lanes]`."""
    data, twiddles, lanes = code.pointer(), code.pointer(), code.lanes
    plan = radices(size) or ()
    stages = [(radix, math.prod(plan[i + 1 :])) for i, radix in enumerate(plan)]
    for radix, span in stages if inverse else reversed(stages):
        with code.loop(0, size, radix * span) as start, code.loop(0, span) as j:
            legs = [
                data + (start + j) * (2 * lanes) + leg * span * 2 * lanes for leg in range(radix)
            ]
            x = [_Planes(leg[0], leg[lanes]) for leg in legs]
            if inverse:
                x = _butterfly(x, 1)
            for k in range(1, radix if span > 1 else 0):
                root = twiddles + j * (2 * k * size // (radix * span))
                cos, sin, (real, imag) = root.scalar(0), root.scalar(1), x[k]
                sin = sin if inverse else -sin
                x[k] = _Planes(real * cos - imag * sin, imag * cos + real * sin)
            for leg, value in zip(legs, x if inverse else _butterfly(x, -1), strict=True):
                leg[0], leg[lanes] = value
