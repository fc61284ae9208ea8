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
from typing import Any, NamedTuple

from omod_torch.ops import gaussian
from omod_torch.ops.fused import fft
from omod_torch.ops.fused.block import Block, Lookahead
from omod_torch.simd.code import BYTE, FLOAT, INT, Code, Pointer, Value
from omod_torch.simd.jit import kernel, tasks_with_scratch

ANTENNAS_PER_TASK = 64
"""Fixed, so that sums are taken in the same order on any number of threads."""


class Variant(NamedTuple):
    """What a kernel is specialised for."""

    subcarriers: int
    mode: str
    """`matched`, `score`, `message`, or `backward` (of `message`)."""
    tens_of_users: int
    few_bit: bool = False
    floor: float = 0.0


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


@kernel
def sweep(code: Code, variant: Variant) -> None:
    """One task is one frame's share of antennas; the caller adds up the shares.

    In `message` mode, `p_in` and `g_in` are the previous samples, `p` and `g` receive the new
    ones, and `totals` the sum of slopes. In `backward` mode, `s` is the score's gradient, `p_in`
    and `g_in` are the samples' gradients, `g_weight` is each slope's gradient, `p` is read, `g`
    receives the gradient in p, and `totals` the gradient in σ.
    """
    size, mode, tens_of_users, few_bit, floor = variant
    lanes, row = code.lanes, 2 * size
    tasks, buffer = tasks_with_scratch(code)
    antennas, users, top = code.integer(), code.integer(), code.number()
    twiddles, channels, index, codes = (
        code.pointer(),
        code.pointer(),
        code.pointer(INT),
        code.pointer(BYTE),
    )
    units, steps, sigmas, out = (code.pointer() for _ in range(4))
    has_s, s = _optional(code)
    if mode in ("message", "backward"):
        (has_p, p_in), (has_g, g_in) = _optional(code), _optional(code)
        p_weight, g_weight, p_out, g_out, totals = (code.pointer() for _ in range(5))
    parts = (antennas + (ANTENNAS_PER_TASK - 1)) // ANTENNAS_PER_TASK
    width = lanes // 2
    padded = (antennas + (width - 1)) // width * width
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
                p_grad, sigma_grad = _gradient(
                    noise, mean_grad, g_weight.scalar(frame) * abs(noise.sign)
                )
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
            block = Block(code, size, h, first, antennas, users)
            ahead = Lookahead(block, tens_of_users, 2 * len(fft.radices(size) or ()))
            with code.builder.if_else(has_s.node) as (given, absent):
                with given:
                    block.product(s + frame * users * row, buffer)
                    fft.transform(code, buffer, twiddles, size, True, ahead.in_transform)
                with absent:
                    _clear(code, buffer, size * lanes)
            start = (frame * padded + first) * row
            with code.loop(0, size * lanes, lanes) as at:
                ahead.in_likelihood()
                q = codes[start + at].cast("sitofp", FLOAT)
                buffer[at] = likelihood(buffer[at] * gain, q, start + at) * gain
            fft.transform(code, buffer, twiddles, size, False, ahead.in_transform)
            block.adjoint(buffer, result)
        if mode in ("message", "backward"):
            totals[task] = code.reduce(total.get())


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
