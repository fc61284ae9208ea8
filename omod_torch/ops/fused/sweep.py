"""The one pass over the channel: product, IFFT, likelihood, FFT and adjoint, in cache.

Antennas go through in blocks of one vector's width. The products read `h` as the caller holds
it, with subcarriers in the lanes. Square tiles are then transposed, so that the FFT and the
likelihood see antennas in the lanes and need no shuffles. A last tile that would overhang is
moved back to overlap its neighbour, and a missing antenna repeats the last one with code 0.

Time-domain arrays are `[B, blocks, W (in FFT slots), 2, lanes]`.
"""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from omod_torch.ops import gaussian
from omod_torch.ops.fused import fft
from omod_torch.ops.fused.jit import kernel, tasks_with_scratch
from omod_torch.ops.fused.simd import BYTE, FLOAT, INT, Code, Pointer, Value

ANTENNAS_PER_TASK = 64
"""Fixed, so that sums are taken in the same order on any number of threads."""

_GROUP = 8  # antennas whose sums stay in registers


class Variant(NamedTuple):
    """What a kernel is specialised for."""

    subcarriers: int
    mode: str
    """`matched`, `score`, `message`, or `backward` (of `message`)."""
    few_bit: bool = False
    floor: float = 0.0


class _Block:
    """Writes the linear parts for the antennas from `first` on."""

    def __init__(self, code: Code, size: int, h: Pointer, first: Value, antennas: Value, users: Value):
        self.code, self.h, self.users = code, h, users
        self.first, self.antennas = first, antennas
        self.row, self.tiles = 2 * size, -(-2 * size // code.lanes)

    def _groups(self) -> Iterator[tuple[Value, list[Pointer]]]:
        with self.code.loop(0, self.code.lanes, _GROUP) as group:
            rows = [self.code.minimum(self.first + group + a, self.antennas - 1) for a in range(_GROUP)]
            yield group, [self.h + row * self.users * self.row for row in rows]

    def _offset(self, tile: Value) -> Value:
        return self.code.minimum(tile * self.code.lanes, self.row - self.code.lanes)

    def product(self, s: Pointer, buffer: Pointer) -> None:
        """buffer[w, part, antenna] = Σ_n h[antenna, n, w] s[n, w]."""
        code, lanes = self.code, self.code.lanes
        for group, rows in self._groups():
            with code.loop(0, self.tiles) as tile:
                sums = [(code.accumulator(), code.accumulator()) for _ in rows]
                with code.loop(self._offset(tile), self.users * self.row, self.row) as at:
                    real, imag = code.duplicate(s[at], 0), code.duplicate(s[at], 1)
                    for row, (a, b) in zip(rows, sums, strict=True):
                        entry = row[at]
                        a.set(a.get() + entry * real)
                        b.set(b.get() + entry * imag)
                target = buffer + (tile * lanes + group) * lanes
                for i, (a, b) in enumerate(sums):
                    target[i * lanes] = a.get() + code.swap(b.get()) * code.constant((-1, 1))
        with code.loop(0, self.tiles) as tile:
            self._transpose(buffer + tile * lanes * lanes, buffer + self._offset(tile) * lanes)

    def adjoint(self, buffer: Pointer, out: Pointer) -> None:
        """out[n, w] += Σ_antenna conj(h[antenna, n, w]) buffer[w, part, antenna]."""
        code, lanes = self.code, self.code.lanes
        with code.loop(0, self.tiles) as count:
            tile = self.tiles - 1 - count
            self._transpose(buffer + self._offset(tile) * lanes, buffer + tile * lanes * lanes)
        for group, rows in self._groups():
            with code.loop(0, self.tiles) as tile:
                source, offset = buffer + (tile * lanes + group) * lanes, self._offset(tile)
                g = [source[i * lanes] for i in range(_GROUP)]
                if self.row % lanes:
                    fresh = code.lane_index() >= (tile * lanes - offset).cast("sitofp", FLOAT)
                    g = [code.where(fresh, value, 0.0) for value in g]
                real = [code.duplicate(value, 0) for value in g]
                imag = [code.duplicate(value, 1) for value in g]
                with code.loop(offset, self.users * self.row, self.row) as at:
                    entries = [row[at] for row in rows]
                    a = sum(e * x for e, x in zip(entries, real, strict=True))
                    b = sum(e * x for e, x in zip(entries, imag, strict=True))
                    out[at] = out[at] + a * code.constant((1, -1)) + code.swap(b)

    def _transpose(self, source: Pointer, target: Pointer) -> None:
        lanes = self.code.lanes
        for i, row in enumerate(self.code.transpose([source[i * lanes] for i in range(lanes)])):
            target[i * lanes] = row


@contextmanager
def _blocks(code: Code, part: Value, antennas: Value) -> Iterator[Value]:
    first = part * ANTENNAS_PER_TASK
    with code.loop(first, code.minimum(first + ANTENNAS_PER_TASK, antennas), code.lanes) as block:
        yield block


def _clear(code: Code, target: Pointer, count: Value | int) -> None:
    with code.loop(0, count, code.lanes) as at:
        target[code.minimum(at, count - code.lanes)] = code.constant(0.0)


def _optional(code: Code, element: Any = FLOAT) -> tuple[Value, Pointer]:
    """An argument that may be None: whether it is given, and its address."""
    pointer = code.pointer(element)
    return code.wrap(code.builder.ptrtoint(pointer.node, INT)) > 0, pointer


def _plus(code: Code, x: Value, given: Value, term: Callable[[], Value]) -> Value:
    total = code.accumulator()
    total.set(x)
    with code.when(given):
        total.set(x + term())
    return total.get()


def _gradient(noise: gaussian.Truncated, mean_grad: Value, slope_grad: Value) -> tuple[Value, Value]:
    """The gradients in p and in σ, both times σ, from those in the mean and the slope.

    Moving an end of the interval moves each moment by the density there, times how far the
    end's own value is from that moment.
    """
    variance = 1 - noise.slope
    # Deep in the tail the slope is constant, and the difference below is only rounding.
    bend = mean_grad.code.where(noise.near < 16.0, noise.gap * noise.gap - variance, 0.0)
    shift = noise.near_density * (mean_grad * noise.gap + slope_grad * bend)
    stretch = shift * noise.near
    if noise.far is not None:
        gap = noise.far - noise.mean
        far = noise.far_density * (mean_grad * gap + slope_grad * (variance - gap * gap))
        shift, stretch = shift + far, stretch + far * noise.far
    return -shift * noise.sign, -stretch


@kernel
def sweep(code: Code, variant: Variant) -> None:
    """One task is one frame's share of antennas; the caller adds up the shares.

    In `message` mode, `p_in` and `g_in` are the previous samples, `p` and `g` receive the new
    ones, and `totals` the sum of slopes. In `backward` mode, `s` is the score's gradient, `p_in`
    and `g_in` are the samples' gradients, `g_weight` is each slope's gradient, `p` is read, `g`
    receives the gradient in p, and `totals` the gradient in σ.
    """
    size, mode, few_bit, floor = variant
    lanes, row = code.lanes, 2 * size
    tasks, buffer = tasks_with_scratch(code)
    antennas, users, top = code.integer(), code.integer(), code.number()
    twiddles, channels, index, codes = code.pointer(), code.pointer(), code.pointer(INT), code.pointer(BYTE)
    units, steps, sigmas, out = (code.pointer() for _ in range(4))
    has_s, s = _optional(code)
    if mode in ("message", "backward"):
        (has_p, p_in), (has_g, g_in) = _optional(code), _optional(code)
        p_weight, g_weight, p_out, g_out, totals = (code.pointer() for _ in range(5))
    parts = (antennas + (ANTENNAS_PER_TASK - 1)) // ANTENNAS_PER_TASK
    padded = (antennas + (lanes - 1)) // lanes * lanes
    tail = functools.partial(gaussian.rational_tail, code, floor=floor)

    with tasks as task:
        frame, result = task // parts, out + task * users * row
        h = channels + index.scalar(frame) * antennas * users * row
        gain, inverse_sigma = (1 / math.sqrt(size)) / units.scalar(frame), 1 / sigmas.scalar(frame)
        half_step, total = steps.scalar(frame) * inverse_sigma * 0.5, code.accumulator()

        def noise_at(q: Value, p: Value) -> gaussian.Truncated:
            if few_bit:
                noise = gaussian.adc_interval(code, tail, q, p * inverse_sigma, half_step, top)
                return noise._replace(sign=code.where(q.equals(0), 0.0, noise.sign))
            return gaussian.half_line(tail, q, q * p * inverse_sigma)

        def likelihood(x: Value, q: Value, at: Value) -> Value:
            if mode == "matched":
                return q
            if mode == "backward":
                noise = noise_at(q, p_out[at])
                mean_grad = _plus(code, x, has_g, lambda: g_in[at]) * noise.sign
                p_grad, sigma_grad = _gradient(noise, mean_grad, g_weight.scalar(frame) * abs(noise.sign))
                total.set(total.get() + sigma_grad * inverse_sigma)
                g_out[at] = p_grad = _plus(code, p_grad * inverse_sigma, has_p, lambda: p_in[at])
                return p_grad
            if mode == "message":
                x = _plus(code, x, has_p, lambda: p_weight.scalar(frame) * p_in[at])
                p_out[at] = x = _plus(code, x, has_g, lambda: g_weight.scalar(frame) * g_in[at])
            noise = noise_at(q, x)
            g = noise.sign * noise.mean
            if mode == "message":
                g_out[at] = g
                total.set(total.get() + noise.slope * abs(noise.sign))
            return g

        _clear(code, result, users * row)
        with _blocks(code, task % parts, antennas) as first:
            block = _Block(code, size, h, first, antennas, users)
            with code.builder.if_else(has_s.node) as (given, absent):
                with given:
                    block.product(s + frame * users * row, buffer)
                    fft.transform(code, buffer, twiddles, size, inverse=True)
                with absent:
                    _clear(code, buffer, row * lanes)
            start, ahead = (frame * padded + first) * row, h + (first + lanes) * users * row
            with code.loop(0, row * lanes, 2 * lanes) as pair:
                # The arithmetic here hides the wait for the next block of the channel.
                with code.loop(pair * users, (pair + 2 * lanes) * users, 2 * lanes) as line:
                    for extra in range(0, 2 * lanes, 16):
                        (ahead + line + extra).prefetch()
                for at in (pair, pair + lanes):
                    q = codes[start + at].cast("sitofp", FLOAT)
                    buffer[at] = likelihood(buffer[at] * gain, q, start + at) * gain
            fft.transform(code, buffer, twiddles, size, inverse=False)
            block.adjoint(buffer, result)
        if mode in ("message", "backward"):
            totals[task] = code.reduce(total.get())


@kernel
def pack(code: Code) -> None:
    """Put `q [B, M, W, 2]` in the time-domain layout as bytes, and count what is no ADC code."""
    lanes = code.lanes
    antennas, size, top = code.integer(), code.integer(), code.number()
    q, slots, codes, invalid = code.pointer(), code.pointer(INT), code.pointer(BYTE), code.pointer()
    row, blocks = 2 * size, (antennas + (lanes - 1)) // lanes
    with code.loop(code.begin, code.end) as task:
        frame, first, wrong = task // blocks, task % blocks * lanes, code.accumulator()
        present = code.lane_index() < (antennas - first).cast("sitofp", FLOAT)
        rows = [q + (frame * antennas + code.minimum(first + a, antennas - 1)) * row for a in range(lanes)]
        with code.loop(0, row, lanes) as tile:
            at = code.minimum(tile, row - lanes)
            for i, value in enumerate(code.transpose([source[at] for source in rows])):
                half = value * 0.5
                valid = (half - code.intrinsic("floor", half)).equals(0.5) & (abs(value) <= top)
                wrong.set(wrong.get() + code.where(valid, 0.0, 1.0))
                place = task * row + slots.scalar(at // 2 + i // 2) * 2 + i % 2
                codes[place * lanes] = code.where(valid & present, value, 0.0).cast("fptosi", BYTE)
        invalid[task] = code.reduce(wrong.get())
