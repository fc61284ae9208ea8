"""An in-place FFT of one sequence per vector lane, for lengths 2^a 3^b 5^c.

The inverse transform decimates in frequency and leaves time in digit-reversed order; the forward
one decimates in time and starts from that order. So nothing is ever permuted but the signs.
"""

import cmath
import functools
import math

import torch
from torch import Tensor

from omod_torch.ops.fused.simd import Code, Pointer, Value

Complex = tuple[Value, Value]


@functools.cache
def radices(size: int) -> tuple[int, ...] | None:
    """The stages for `size`, or None if it has a prime factor above 5."""
    stages = []
    for radix in (5, 3, 8, 4, 2):
        while size % radix == 0 and (size, radix) != (16, 8):
            stages.append(radix)
            size //= radix
    return tuple(stages) if size == 1 else None


@functools.cache
def tables(size: int) -> tuple[Tensor, Tensor]:
    """Twiddle factors exp(2πi k / size) as `[size, 2]`, and the slot of each time sample."""
    slots = []
    for sample in range(size):
        slot, span = 0, size
        for radix in radices(size) or ():
            span //= radix
            sample, digit = divmod(sample, radix)
            slot += digit * span
        slots.append(slot)
    roots = [cmath.exp(2j * math.pi * k / size) for k in range(size)]
    twiddles = torch.tensor([(r.real, r.imag) for r in roots], dtype=torch.float32, device="cpu")
    return twiddles, torch.tensor(slots, dtype=torch.int64, device="cpu")


def _times(x: Complex, real: Value | float, imag: Value | float) -> Complex:
    return x[0] * real - x[1] * imag, x[0] * imag + x[1] * real


def _rotate(x: Complex, turns: float) -> Complex:
    if turns == 0:
        return x
    if turns == 0.25:
        return -x[1], x[0]
    return _times(x, math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns))


def _butterfly(x: list[Complex]) -> list[Complex]:
    """y[k] = Σ x[j] exp(+2πi jk / n), as straight-line code."""
    n = len(x)
    if n == 1:
        return x
    if n % 2 == 0:
        even = _butterfly(x[::2])
        odd = [_rotate(value, k / n) for k, value in enumerate(_butterfly(x[1::2]))]
        pairs = list(zip(even, odd, strict=True))
        return [(a[0] + b[0], a[1] + b[1]) for a, b in pairs] + [
            (a[0] - b[0], a[1] - b[1]) for a, b in pairs
        ]
    half = range(1, n // 2 + 1)
    sums = {j: [x[j][c] + x[n - j][c] for c in (0, 1)] for j in half}
    differences = {j: [x[j][c] - x[n - j][c] for c in (0, 1)] for j in half}
    y = {0: (sum((sums[j][0] for j in half), x[0][0]), sum((sums[j][1] for j in half), x[0][1]))}
    for k in half:
        angle = {j: 2 * math.pi * j * k / n for j in half}
        cos = [sum((sums[j][c] * math.cos(angle[j]) for j in half), x[0][c]) for c in (0, 1)]
        sin = [sum(differences[j][c] * math.sin(angle[j]) for j in half) for c in (0, 1)]
        y[k], y[n - k] = (cos[0] - sin[1], cos[1] + sin[0]), (cos[0] + sin[1], cos[1] - sin[0])
    return [y[k] for k in range(n)]


def transform(code: Code, data: Pointer, twiddles: Pointer, size: int, inverse: bool) -> None:
    """Write the unnormalised transform of `data [size, 2, lanes]`."""
    plan = radices(size) or ()
    stages = [(radix, math.prod(plan[i + 1 :])) for i, radix in enumerate(plan)]
    # Exchanging real and imaginary parts turns the inverse transform into the forward one.
    parts, slot = (0, code.lanes) if inverse else (code.lanes, 0), 2 * code.lanes
    for radix, span in stages if inverse else reversed(stages):
        with code.loop(0, size, radix * span) as start, code.loop(0, span) as j:
            legs = [data + (start + j) * slot + leg * span * slot for leg in range(radix)]
            x = [(leg[parts[0]], leg[parts[1]]) for leg in legs]
            if inverse:
                x = _butterfly(x)
            for leg in range(1, radix if span > 1 else 0):
                root = twiddles + j * (2 * leg * size // (radix * span))
                x[leg] = _times(x[leg], root.scalar(0), root.scalar(1))
            for target, value in zip(legs, x if inverse else _butterfly(x), strict=True):
                target[parts[0]], target[parts[1]] = value
