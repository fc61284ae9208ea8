"""The one pass over the channel: product, IFFT, likelihood, FFT and adjoint, in cache.

Antennas go through in blocks of as many as a vector holds complex numbers. The products read `h`
as the caller holds it, with subcarriers in the lanes. Square tiles are then transposed, so that
the FFT and the likelihood see antennas in the lanes. A last tile that would overhang is moved
back to overlap its neighbour, and a missing antenna repeats the last one with code 0.

Time-domain arrays are `[B, blocks, W (in FFT slots), lanes]`.
"""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from omod_torch.ops import gaussian
from omod_torch.ops.fused import fft
from omod_torch.ops.fused.block import Block, Lookahead, Tiles
from omod_torch.simd.code import BYTE, FLOAT, INT, Code, Pointer, Value, Variable
from omod_torch.simd.jit import Tasks, kernel

ANTENNAS_PER_TASK = 64
"""Fixed, so that sums are taken in the same order on any number of threads."""
_INTERLEAVED = 2  # vectors of samples in the likelihood at a time
SHARE_PADDING = 16
"""Floats after each task's share of the score, for its share of the total."""


class Variant(NamedTuple):
    """What a kernel is specialised for."""

    subcarriers: int
    mode: str
    """`matched`, `score`, `message`, or `backward` (of `message`)."""
    tens_of_users: int
    few_bit: bool = False
    floor: float = 0.0

    @property
    def large(self) -> bool:
        """Whether two blocks of the channel would crowd a typical L2 cache."""
        return self.tens_of_users * self.subcarriers > 400


@contextmanager
def _blocks(code: Code, part: Value, antennas: Value) -> Iterator[Value]:
    first = part * ANTENNAS_PER_TASK
    with code.loop(
        first, code.minimum(first + ANTENNAS_PER_TASK, antennas), code.lanes // 2
    ) as block:
        yield block


def _clear(code: Code, target: Pointer, count: Value | int) -> None:
    with code.loop(0, count, code.lanes) as at:
        target[code.minimum(at, count - code.lanes)] = code.constant(0.0)


class _Optional:
    """An argument that may be None."""

    def __init__(self, code: Code) -> None:
        self.code, self.at = code, code.pointer()
        self.given = code.wrap(code.builder.ptrtoint(self.at.node, INT)) > 0

    def add(self, x: Value, term: Callable[[Pointer], Value]) -> Value:
        """x, plus `term` of this argument if it is given."""
        total = Variable(self.code, x)
        with self.code.when(self.given):
            total.set(x + term(self.at))
        return total.get()


def _gradient(
    noise: gaussian.Truncated, mean_grad: Value, slope_grad: Value
) -> tuple[Value, Value]:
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


class _Likelihood:
    """Writes what happens to one vector of time samples, between the two transforms.

    In `message` mode, `p_in` and `g_in` are the previous samples, `p` and `g` receive the new
    ones, and `total` sums the slopes. In `backward` mode the vector holds the score's gradient,
    `p_in` and `g_in` are the samples' gradients, `g_weight` is each slope's gradient, `p` is
    read, `g` receives the gradient in p, and `total` sums the gradient in σ.
    """

    def __init__(self, code: Code, variant: Variant) -> None:
        self.code, self.variant, self.total = code, variant, code.accumulator()
        self.top, self.steps, self.sigmas = code.number(), code.pointer(), code.pointer()
        if variant.mode in ("message", "backward"):
            self.p_in, self.g_in = _Optional(code), _Optional(code)
            self.p_weight, self.g_weight = _Optional(code), _Optional(code)
            self.p, self.g = _Optional(code), code.pointer()

    def begin(self, frame: Value, gain: Value) -> None:
        self.frame, self.gain, self.inverse_sigma = frame, gain, 1 / self.sigmas.scalar(frame)
        self.half_step = self.steps.scalar(frame) * self.inverse_sigma * 0.5
        self.total.set(self.code.constant(0.0))

    def _noise(self, q: Value, z: Value) -> gaussian.Truncated:
        code = self.code
        tail = functools.partial(gaussian.rational_tail, code, floor=self.variant.floor)
        if not self.variant.few_bit:
            return gaussian.half_line(tail, q, q * z)
        noise = gaussian.adc_interval(code, tail, q, z, self.half_step, self.top)
        return noise._replace(sign=code.where(q.equals(0), 0.0, noise.sign))

    def matched(self, x: Value, q: Value, at: Value) -> Value:
        return q

    def score(self, x: Value, q: Value, at: Value) -> Value:
        noise = self._noise(q, x * (self.gain * self.inverse_sigma))
        return noise.sign * noise.mean

    def message(self, x: Value, q: Value, at: Value) -> Value:
        p = self.p_in.add(x * self.gain, lambda old: old[at] * self.p_weight.at.scalar(self.frame))
        p = self.g_in.add(p, lambda old: old[at] * self.g_weight.at.scalar(self.frame))
        with self.code.when(self.p.given):
            self.p.at[at] = p
        noise = self._noise(q, p * self.inverse_sigma)
        self.g[at] = g = noise.sign * noise.mean
        self.total.set(self.total.get() + noise.slope * abs(noise.sign))
        return g

    def backward(self, x: Value, q: Value, at: Value) -> Value:
        noise = self._noise(q, self.p.at[at] * self.inverse_sigma)
        mean_grad = self.g_in.add(x * self.gain, lambda grad: grad[at]) * noise.sign
        slope_grad = self.g_weight.at.scalar(self.frame) * abs(noise.sign)
        p_grad, sigma_grad = _gradient(noise, mean_grad, slope_grad)
        self.total.set(self.total.get() + sigma_grad * self.inverse_sigma)
        self.g[at] = p_grad = self.p_in.add(p_grad * self.inverse_sigma, lambda grad: grad[at])
        return p_grad


@kernel
def sweep(code: Code, variant: Variant) -> None:
    """One task is one frame's share of antennas. Whichever ends last adds up the shares."""
    size, lanes, tasks = variant.subcarriers, code.lanes, Tasks(code)
    antennas, users, twiddles = code.integer(), code.integer(), code.pointer()
    channels, index, codes = code.pointer(), code.pointer(INT), code.pointer(BYTE)
    units, s, out, totals = code.pointer(), _Optional(code), code.pointer(), _Optional(code)
    wide = math.gcd(size, _INTERLEAVED)
    with code.widened(wide):
        likelihood = _Likelihood(code, variant)
    buffer, row = tasks.own, 2 * size
    parts = (antennas + (ANTENNAS_PER_TASK - 1)) // ANTENNAS_PER_TASK
    padded = (antennas + (lanes // 2 - 1)) // (lanes // 2) * (lanes // 2)
    unknown = users * row
    tiles = Tiles(code, size, users)
    tiled, own_s = tiles.floats, buffer + (size + lanes) * lanes
    share_floats = tiled + SHARE_PADDING

    with tasks.loop() as task:
        frame, share = task // parts, tasks.shared + task * share_floats
        h = channels + index.scalar(frame) * antennas * unknown
        gain = (1 / math.sqrt(size)) / units.scalar(frame)
        with code.widened(wide):
            likelihood.begin(frame, gain)
        _clear(code, share, tiled)
        with code.when(s.given):
            for plain, packed in tiles.each():
                own_s[packed] = s.at[frame * unknown + plain]
        with _blocks(code, task % parts, antennas) as first:
            block = Block(code, size, h, first, antennas, users, variant.large)
            ahead = Lookahead(block, variant.tens_of_users, 2 * len(fft.radices(size) or ()))
            with code.builder.if_else(s.given.node) as (given, absent):
                with given:
                    block.product(own_s, buffer)
                    fft.transform(code, buffer, twiddles, size, True, ahead.in_transform)
                with absent:
                    _clear(code, buffer, size * lanes)
            start = (frame * padded + first) * row
            with code.widened(wide), code.loop(0, size * lanes, wide * lanes) as at:
                for _ in range(wide):
                    ahead.in_likelihood()
                q = codes[start + at].cast("sitofp", FLOAT)
                buffer[at] = getattr(likelihood, variant.mode)(buffer[at], q, start + at)
            fft.transform(code, buffer, twiddles, size, False, ahead.in_transform)
            block.adjoint(buffer, share)
        with code.widened(wide):
            share[tiled] = code.reduce(likelihood.total.get())

        def added(at: Value) -> Value:
            total = code.accumulator()
            with code.loop(frame * parts, (frame + 1) * parts) as part:
                total.set(total.get() + tasks.shared[part * share_floats + at])
            return total.get()

        with code.when((tasks.counters + frame).increment().equals(parts - 1)):
            for plain, packed in tiles.each():
                out[frame * unknown + plain] = added(packed) * gain
            with code.when(totals.given):
                totals.at[frame] = code.first(added(tiled))


@kernel
def pack(code: Code) -> None:
    """Put `q [B, M, W, 2]` in the time-domain layout as bytes, and count what is no ADC code."""
    lanes = code.lanes
    antennas, size, top = code.integer(), code.integer(), code.number()
    q, slots, codes, invalid = code.pointer(), code.pointer(INT), code.pointer(BYTE), code.pointer()
    row, width = 2 * size, lanes // 2
    blocks = (antennas + (width - 1)) // width
    with code.loop(code.begin, code.end) as task:
        frame, first, wrong = task // blocks, task % blocks * width, code.accumulator()
        present = code.lane_index() < (2 * (antennas - first)).cast("sitofp", FLOAT)
        rows = [
            q + (frame * antennas + code.minimum(first + a, antennas - 1)) * row
            for a in range(width)
        ]
        with code.loop(0, row, lanes) as tile:
            at = code.minimum(tile, row - lanes)
            for i, value in enumerate(code.transpose([source[at] for source in rows])):
                half = value * 0.5
                valid = (half - code.intrinsic("floor", half)).equals(0.5) & (abs(value) <= top)
                wrong.set(wrong.get() + code.where(valid, 0.0, 1.0))
                place = task * size + slots.scalar(at // 2 + i)
                codes[place * lanes] = code.where(valid & present, value, 0.0).cast("fptosi", BYTE)
        invalid[task] = code.reduce(wrong.get())
