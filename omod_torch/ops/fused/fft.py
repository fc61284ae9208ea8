"""Complex arithmetic on a vector of real parts and one of imaginary parts, and the DFT in it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omod_torch.simd.code import Code, Pointer, Value
from omod_torch.simd.jit import kernel

Index = Any  # an int in straight code, and otherwise a `Value`


class Number(NamedTuple):
    real: Value
    imag: Value

    def scaled(self, factor: Value) -> "Number":
        return Number(self.real * factor, self.imag * factor)

    def conjugate(self) -> "Number":
        return Number(self.real, -self.imag)

    def less(self, a: "Number", b: "Number") -> "Number":
        """This, less a · b."""
        real = self.real - a.real * b.real + a.imag * b.imag
        return Number(real, self.imag - a.real * b.imag - a.imag * b.real)


def splat(table: Pointer, index: Index) -> Number:
    """One complex number of a `table` of pairs, in every lane."""
    return Number(*(table.code.splat(table.scalar(2 * index + part)) for part in (0, 1)))


class Numbers:
    """Complex numbers in memory, as planes. A pair of indices addresses a lower triangle."""

    def __init__(self, start: Pointer) -> None:
        self.start, self.lanes = start, start.code.lanes

    def place(self, index: Index) -> Pointer:
        flat = index[0] * (index[0] + 1) // 2 + index[1] if isinstance(index, tuple) else index
        return self.start + flat * (2 * self.lanes)

    def __getitem__(self, index: Index) -> Number:
        return Number(self.place(index)[0], self.place(index)[self.lanes])

    def __setitem__(self, index: Index, value: Number) -> None:
        self.place(index)[0], self.place(index)[self.lanes] = value


class Sum:
    def __init__(self, code: Code, first: Number | None = None) -> None:
        self.real, self.imag = (code.variable(x) for x in first or (0.0, 0.0))

    def add(self, a: Number, b: Number) -> None:
        self.real.set(self.real.get() + a.real * b.real - a.imag * b.imag)
        self.imag.set(self.imag.get() + a.real * b.imag + a.imag * b.real)

    def get(self) -> Number:
        return Number(self.real.get(), self.imag.get())


# A butterfly of p points costs about p multiply-adds a point; beyond 43 Bluestein costs less.
_RADICES = (43, 41, 37, 31, 29, 23, 19, 17, 13, 11, 7, 4, 5, 3, 2)
_FIRST_CACHE = 2**13  # floats of it that a transform may fill


@functools.cache
def radices(size: int) -> tuple[int, ...] | None:
    """The stages for `size`, or None if it has too large a prime factor."""
    stages = []
    for radix in _RADICES:
        while size % radix == 0:
            stages.append(radix)
            size //= radix
    return tuple(stages) if size == 1 else None


@functools.cache
def padded(size: int) -> int:
    """Half the length of Bluestein's convolution, or 0 for a `size` that needs none."""
    if radices(size) is not None:
        return 0
    smooth = [n for n in range(size, 2 * size) if max(radices(n) or (7,)) <= 5]
    return min(smooth, key=lambda n: n * len(radices(n) or ()))


def _slots(size: int) -> np.ndarray:
    samples, slots, span = np.arange(size), np.zeros(size, np.int64), size
    for radix in radices(size) or ():
        span //= radix
        samples, digits = np.divmod(samples, radix)
        slots += digits * span
    return slots


@functools.cache
def tables(size: int) -> tuple[Tensor, Tensor]:
    """The transform's constants as rows (real, imaginary), and each sample's slot.

    They are the roots exp(2πi k / size). Bluestein has those of its own length; and then for each
    of its halves the factors on the input, the filter's spectrum by slot, and those on the output.
    """
    length = padded(size) or size
    constants, slots = np.exp(2j * np.pi * np.arange(length) / length), _slots(length)
    if padded(size):
        k, taps = np.arange(length), np.zeros(2 * length, complex)
        chirp = np.exp(1j * np.pi * (k**2 % (2 * size)) / size) * (k < size)
        taps[k] = taps[-k] = chirp.conj()
        for odd in (0, 1):
            shift = np.exp(1j * np.pi * odd * k / length)
            spectrum = np.fft.ifft(taps)[odd::2][slots.argsort()]
            constants = np.concatenate((constants, chirp * shift, spectrum, chirp / shift))
        slots = np.arange(size)
    with torch.inference_mode(False):
        pairs = np.stack((constants.real, constants.imag), 1).astype(np.float32)
        return torch.from_numpy(pairs), torch.from_numpy(slots.astype(np.int64))


def _plus(a: Number, b: Number, factor: float = 1.0) -> Number:
    if factor == -1:
        return Number(a.real - b.real, a.imag - b.imag)
    return Number(a.real + b.real * factor, a.imag + b.imag * factor)


def _plus_i(a: Number, b: Number, sign: int) -> Number:
    if sign > 0:
        return Number(a.real - b.imag, a.imag + b.real)
    return Number(a.real + b.imag, a.imag - b.real)


def _butterfly(x: list[Number], sign: int) -> list[Number]:
    """y[k] = Σ x[j] exp(sign · 2πi jk / n), as straight-line code."""
    n, y = len(x), list(x)
    if n == 2:
        return [_plus(x[0], x[1]), _plus(x[0], x[1], -1)]
    if n == 4:
        (a, b), (c, d) = _butterfly(x[::2], sign), _butterfly(x[1::2], sign)
        return [_plus(a, c), _plus_i(b, d, sign), _plus(a, c, -1), _plus_i(b, d, -sign)]
    half = range(1, n // 2 + 1)
    sums = {j: _plus(x[j], x[n - j]) for j in half}
    differences = {j: _plus(x[j], x[n - j], -1) for j in half}
    y[0] = functools.reduce(_plus, sums.values(), x[0])
    for k in half:
        angles = {j: 2 * math.pi * (j * k % n) / n for j in half}
        cos, sin = x[0], Number(*(part * math.sin(angles[1]) for part in differences[1]))
        for j in half:
            cos = _plus(cos, sums[j], math.cos(angles[j]))
            sin = _plus(sin, differences[j], math.sin(angles[j])) if j > 1 else sin
        y[k], y[n - k] = _plus_i(cos, sin, sign), _plus_i(cos, sin, -sign)
    return y


def _times(x: Number, constant: Pointer, conjugate: bool) -> Number:
    cos, sin = constant.scalar(0), constant.scalar(1)
    sin = -sin if conjugate else sin
    return Number(x.real * cos - x.imag * sin, x.imag * cos + x.real * sin)


class _Stages:
    """Writes the stages of the transforms of `size` points in `data`.

    If they are set, `read` gives the inverse transform its input, `between` changes each entry
    between the two transforms, and `write` takes the forward one's result.
    """

    read: Callable[[Value], Number] | None = None
    between: Callable[[Value, Number], Number] | None = None
    write: Callable[[Value, Number], None] | None = None

    def __init__(self, code: Code, data: Numbers, roots: Pointer, size: int) -> None:
        self.code, self.data, self.roots, self.size = code, data, roots, size
        plan = radices(size) or ()
        self.stages = [(radix, math.prod(plan[i + 1 :])) for i, radix in enumerate(plan)]

    def _stage(self, first: Value | int, length: int, radix: int, span: int, inverse: bool) -> None:
        code, outermost = self.code, radix * span == self.size
        read = self.read if self.read and outermost and inverse else self.data.__getitem__
        write = self.write if self.write and outermost and not inverse else self.data.__setitem__
        with code.loop(first, first + length, radix * span) as start, code.loop(0, span) as j:
            legs = [start + j + leg * span for leg in range(radix)]
            x = [read(leg) for leg in legs]
            if inverse:
                x = _butterfly(x, 1)
            elif self.between and span == 1:
                x = [self.between(*pair) for pair in zip(legs, _butterfly(x, 1), strict=True)]
            for k in range(1, radix if span > 1 else 0):
                root = self.roots + j * (2 * k * self.size // (radix * span))
                x[k] = _times(x[k], root, not inverse)
            for leg, value in zip(legs, x if inverse else _butterfly(x, -1), strict=True):
                write(leg, value)

    def run(self, inverse: bool, forward: bool, first: Value | int = 0, depth: int = 0) -> None:
        """Either transform, or both. It goes depth first, down to what the first cache holds."""
        stages = self.stages[depth:]
        length = math.prod(radix for radix, _ in stages)
        whole = 2 * self.code.lanes * length <= _FIRST_CACHE
        stages = stages if whole else stages[:1]
        for radix, span in stages if inverse else ():
            if span > 1 or not self.between:  # else the forward transform's first stage does it
                self._stage(first, length, radix, span, True)
        if not whole:
            with self.code.loop(first, first + length, stages[0][1]) as part:
                self.run(inverse, forward, part, depth + 1)
        for radix, span in reversed(stages) if forward else ():
            self._stage(first, length, radix, span, False)


@kernel
def transform(code: Code, size: int, inverse: bool) -> None:
    """The unnormalised transform of `data [size + 1, 2, lanes]`, whose last row is spare.

    `spare` has twice `padded(size)` rows.
    """
    data, constants, spare = Numbers(code.pointer()), code.pointer(), code.pointer()
    if not (length := padded(size)):
        return _Stages(code, data, constants, size).run(inverse, not inverse)
    even, odd = (Numbers(spare + half * length * 2 * code.lanes) for half in (0, 1))

    _, chirp, even_filter, _, shifted_in, odd_filter, shifted_out = (
        constants + 2 * length * table for table in range(7)
    )
    if not inverse:  # it has the conjugate chirp, and the same shift
        shifted_in, shifted_out = shifted_out, shifted_in

    def scaled(table: Pointer, k: Value, x: Number) -> Number:
        return _times(x, table + 2 * k, not inverse)

    def read(table: Pointer, k: Value) -> Number:
        return scaled(table, k, data[code.minimum(k, size - 1)])

    def write(k: Value, x: Number) -> None:
        data[code.minimum(k, size)] = _plus(scaled(chirp, k, even[k]), scaled(shifted_out, k, x))

    for half, factors, spectrum in ((even, chirp, even_filter), (odd, shifted_in, odd_filter)):
        stages = _Stages(code, half, constants, length)
        stages.read = functools.partial(read, factors)
        stages.between = functools.partial(scaled, spectrum)
        stages.write = write if half is odd else None
        stages.run(True, True)


@kernel
def turn(code: Code, back: bool) -> None:
    """Multiplies each of `size` rows of `data` by its own number, or `back` by the conjugate."""
    data, size, numbers = Numbers(code.pointer()), code.integer(), code.pointer()
    with code.loop(0, size) as k:
        data[k] = _times(data[k], numbers + 2 * k, back)
