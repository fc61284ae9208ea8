"""An in-place FFT of one sequence per pair of vector lanes, for lengths 2^a 3^b 5^c.

The inverse transform decimates in frequency and leaves time in digit-reversed order; the forward
one decimates in time and starts from that order. So nothing is ever permuted but the signs.
"""

import cmath
import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from omod_torch.simd.code import Code, Pointer, Value


@functools.cache
def radices(size: int) -> tuple[int, ...] | None:
    """The stages for `size`, or None if it has a prime factor above 5."""
    stages = []
    for radix in (16, 10, 6, 8, 5, 4, 3, 2):
        while size % radix == 0:
            stages.append(radix)
            size //= radix
    return tuple(stages) if size == 1 else None


@functools.cache
def tables(size: int) -> tuple[Tensor, Tensor]:
    """The roots exp(2πi k / size) as rows (cos, cos, -sin, sin), and each sample's slot."""
    slots = []
    for sample in range(size):
        slot, span = 0, size
        for radix in radices(size) or ():
            span //= radix
            sample, digit = divmod(sample, radix)
            slot += digit * span
        slots.append(slot)
    roots = [cmath.exp(2j * math.pi * k / size) for k in range(size)]
    rows = [(r.real, r.real, -r.imag, r.imag) for r in roots]
    twiddles = torch.tensor(rows, dtype=torch.float32, device="cpu")
    return twiddles, torch.tensor(slots, dtype=torch.int64, device="cpu")


def _butterfly(code: Code, x: list[Value], sign: int) -> list[Value]:
    """y[k] = Σ x[j] exp(sign · 2πi jk / n), as straight-line code."""
    n, y = len(x), list(x)

    def plus_i(base: Value, value: Value, factor: float) -> Value:
        return code.multiply_add(code.swap(value), code.constant((-factor, factor)), base)

    if n % 2 == 0:
        halves = _butterfly(code, x[::2], sign), _butterfly(code, x[1::2], sign)
        for k, (even, odd) in enumerate(zip(*halves, strict=True)):
            if 4 * k == n:
                y[k], y[k + n // 2] = plus_i(even, odd, sign), plus_i(even, odd, -sign)
                continue
            angle = sign * 2 * math.pi * k / n
            turned = plus_i(odd * math.cos(angle), odd, math.sin(angle)) if k else odd
            y[k], y[k + n // 2] = even + turned, even - turned
        return y
    half = range(1, n // 2 + 1)
    sums, differences = {j: x[j] + x[n - j] for j in half}, {j: x[j] - x[n - j] for j in half}
    y[0] = sum(sums.values(), x[0])
    for k in half:
        cos = sum((sums[j] * math.cos(2 * math.pi * j * k / n) for j in half), x[0])
        first, *rest = (differences[j] * math.sin(2 * math.pi * j * k / n) for j in half)
        sin = sum(rest, first)
        y[k], y[n - k] = plus_i(cos, sin, sign), plus_i(cos, sin, -sign)
    return y


def transform(
    code: Code, data: Pointer, twiddles: Pointer, size: int, inverse: bool, each: Callable[[], None]
) -> None:
    """Write the unnormalised transform of `data [size, lanes]`, calling `each` at every store."""
    plan = radices(size) or ()
    stages = [(radix, math.prod(plan[i + 1 :])) for i, radix in enumerate(plan)]
    for radix, span in stages if inverse else reversed(stages):
        with code.loop(0, size, radix * span) as start, code.loop(0, span) as j:
            legs, stride = data + (start + j) * code.lanes, span * code.lanes
            x = [legs[leg * stride] for leg in range(radix)]
            if inverse:
                x = _butterfly(code, x, 1)
            for leg in range(1, radix if span > 1 else 0):
                root = twiddles + j * (4 * leg * size // (radix * span))
                cos, sin = x[leg] * root.scalar(0), code.swap(x[leg]) * root.pair(2)
                x[leg] = cos + sin if inverse else cos - sin
            for leg, value in enumerate(x if inverse else _butterfly(code, x, -1)):
                legs[leg * stride] = value
                each()
