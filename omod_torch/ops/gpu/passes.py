"""The pass over the channel on a GPU: product, IFFT, a step on the samples, FFT and adjoint.

Where it `is_fused`, one kernel does all of that on a group of antennas while their channel is in
the first cache, and so reads h from memory once. Otherwise the samples go through memory, and
through cuFFT.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, no_type_check

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from omod_torch.ops.compiled.gradients import Values
from omod_torch.ops.gpu.channel import Channel, parts
from omod_torch.simd.expression import Expression, Symbol, Total, trace
from omod_torch.simd.gpu import loops
from omod_torch.simd.gpu import source as printer
from omod_torch.simd.gpu.source import Layout, Source, in_library, layout_of, literal, stage

_LIGHT = 10, 16  # users and terms of a step that spill nothing in 128 registers (`test_built`)
_FEWEST_LANES = (
    16 if printer.INTERPRETED else 4
)  # the interpreter's time goes by the tile, not the entry
_ANTENNAS = {True: 64, False: 8}  # of a task, in a crowded call and in others


def is_fused(users: int, size: int) -> bool:
    """A thread has one tone, and its registers hold that tone's sums."""
    return size & (size - 1) == 0 and size <= 1024 and users <= (32 if size <= 512 else 12)


def lanes_for(antennas: int, users: int, size: int) -> int:
    """The antennas in a group: four for each thread of at least a warp."""
    lanes = max(_FEWEST_LANES, min(128 // size, triton.next_power_of_2(antennas)))
    return lanes if is_fused(users, size) else 1


class Frames(NamedTuple):
    """What a pass reads of B frames."""

    channel: Channel
    codes: Tensor
    """`[B, M, 2, W]`."""
    unit: Tensor
    ramp: Tensor | None
    crowded: bool


@triton.jit
@no_type_check  # its tuples grow
def _fused(
    task: tl.tensor, h: tl.tensor, units: tl.tensor, unit: tl.tensor, s: tl.tensor, out: tl.tensor,
    table: tl.tensor, ramp: tl.tensor, values: tl.tensor,
    STEP: tl.constexpr, M: tl.constexpr, N: tl.constexpr, W: tl.constexpr, A: tl.constexpr,
    T: tl.constexpr, GROUPS: tl.constexpr,
) -> None:  # fmt: skip
    """A task is so many `GROUPS` for one of the T frames on a channel. Its sum goes to `out`."""
    shares: tl.constexpr = (M + A - 1) // A // GROUPS
    first = tl.cast(task // T, tl.int64) * GROUPS
    frame = tl.cast(task // (T * shares) * T + task % T, tl.int64)
    tone, lane = tl.arange(0, W), tl.arange(0, A)
    norm, sums, symbols = W**-0.5 / tl.load(unit + frame), (), ()
    for n in tl.static_range(N):
        sums += (tl.full((W,), 0, tl.float32), tl.full((W,), 0, tl.float32))
        if s is not None:
            symbols += (tl.load(s + (frame * N + n) * W + tone)[:, None],)
    for k in range(GROUPS):
        entries = h + (first + k) * (N * W * A) + (tone[:, None] * A + lane[None, :])
        gain = (tl.load(units + (first + k) * A + lane) * norm)[None, :]
        real, imag = tl.zeros((W, A), tl.float32), tl.zeros((W, A), tl.float32)
        if s is not None:
            for n in tl.static_range(N):
                a, b = parts(tl.load(entries + n * W * A))
                c, d = parts(symbols[n])
                real, imag = real + a * c - b * d, imag + a * d + b * c
        real, imag = tl.trans(real * gain), tl.trans(imag * gain)
        if s is not None:
            real, imag = transform(real, imag, table, 1)
            if ramp is not None:
                real, imag = turned(real, imag, ramp + frame * W + tone[None, :], 1)
        antenna = (task // T % shares * GROUPS + k) * A + lane[:, None, None]
        z, part = tl.permute(tl.join(real, imag), (0, 2, 1)), tl.arange(0, 2)[None, :, None]
        g = STEP(z, values, frame, antenna, part, tone[None, None, :], antenna < M)
        if out is not None:
            real, imag = tl.split(tl.permute(g, (0, 2, 1)))
            if ramp is not None:
                real, imag = turned(real, imag, ramp + frame * W + tone[None, :], -1)
            c, d = transform(real, imag, table, -1)
            c, d, new = tl.trans(c) * gain, tl.trans(d) * gain, ()
            for n in tl.static_range(N):
                a, b = parts(tl.load(entries + n * W * A, eviction_policy="evict_first"))
                new += (sums[2 * n] + tl.sum(a * c + b * d, 1),)
                new += (sums[2 * n + 1] + tl.sum(a * d - b * c, 1),)
            sums = new
    if out is not None:
        out += (frame * shares + task // T % shares) * (2 * N * W)
        for n in tl.static_range(N):
            pairs = 2 * (n * W + tone[:, None]) + tl.arange(0, 2)[None, :]
            tl.store(out + pairs, tl.join(sums[2 * n], sums[2 * n + 1]))


@functools.cache
def _step(step: Expression, layouts: tuple[Layout | bool, ...]) -> Any:
    """`step` on the samples `z [A, 2, W]`. The `layouts` are of its values and results."""
    source, places = Source(), iter(range(len(layouts)))
    operands = [(f"values[{next(places)}]", x) if x else None for x in layouts]

    def address(name: str, layout: Layout) -> str:
        return layout.address(name, ("frame", "antenna", "part", "time"))

    def load(name: str, layout: Any) -> Any:
        if layout is True:
            return source.constant(Symbol(source, name))
        mask = "present" if layout.strides[1] else "None" if any(layout.strides[1:]) else None
        return source.loaded(address(name, layout), mask)

    given = [x and load(*x) for x in operands[: step.inputs - 1]]
    g, *rest = step(source, source.value("z"), *given)
    outs: list[Any] = operands[step.inputs - 1 :]
    for result, out in zip(rest, outs, strict=True):
        if isinstance(result, Total):
            total = f"tl.sum(tl.broadcast({literal(result.value)}, z)[0], 2)[:, :, None]"
            source.add(f"tl.store({address(*out)} + 0 * antenna, {total}, present)")
        elif result is not None:
            place = f"{address(*out)} + 0 * (antenna + time)"
            source.add(f"tl.store({place}, {literal(result)}, present)")
    kept = "z" if g is None else f"tl.where(present, tl.broadcast({literal(g)}, z)[0], 0.0)"
    source.add(f"return {kept}")
    return source.function("step", ["z", "values", "frame", "antenna", "part", "time", "present"])


def _at_once(frames: Frames, step: Expression, s: Tensor | None, operands: Values) -> Tensor | None:
    channel, (count, antennas, _, size) = frames.channel, frames.codes.shape
    channels, groups, users, _, lanes, _ = channel.data.shape
    most = max(1, _ANTENNAS[frames.crowded] // lanes)
    each = next(k for k in range(most, 0, -1) if groups % k == 0)
    shape, whole = (count, groups // each, users, size, 2), frames.codes.shape
    shares = None if step.results[0] is None else frames.unit.new_empty(shape)
    layouts = tuple(layout_of(x, whole) for x in operands)
    sizes = {"M": antennas, "N": users, "W": size, "A": lanes, "T": count // channels}
    options = {"num_warps": min(16, max(1, size * lanes // 128))}
    if users <= _LIGHT[0] and len(step.terms) <= _LIGHT[1] and len(step.results) == 1:
        options["maxnreg"] = 128  # so that two programs of 256 tones share a multiprocessor
    sizes |= {"GROUPS": each, "STEP": _step(step, layouts)}
    run = stage(_fused, count * groups // each, options, **sizes)
    table = twiddles(size, frames.unit.device)
    values = tuple(x for x in operands if x is not None)
    s, ramp = (x if x is None else x.view(torch.int64) for x in (s, frames.ramp))
    run(channel.words, channel.units, frames.unit, s, shares, table, ramp, values)
    if shares is None or shares.shape[1] == 1:
        return shares if shares is None else shares[:, 0]
    loops.run(_SAME, [shares], [(out := torch.empty_like(shares[:, 0]))[:, None]])
    return out


_SAME = trace(lambda xp, x: [x], 1)
PRODUCT = trace(lambda xp, a, b, c, d, k: [(a * c - b * d) * k, (a * d + b * c) * k], 5)
"""(a + jb) (c + jd) k."""
_CONJUGATE = trace(lambda xp, a, b, c, d, k: PRODUCT(xp, a, -b, c, d, k), 5)


def _transform(x: Tensor, inverse: bool) -> None:
    """In place, and with no factor."""
    x = torch.view_as_complex(x)
    x.copy_(torch.fft.ifft(x, norm="forward") if inverse else torch.fft.fft(x))


def _in_stages(
    frames: Frames, step: Expression, s: Tensor | None, operands: Values
) -> Tensor | None:
    (count, antennas, _, size), data = frames.codes.shape, frames.channel.data
    h, z = data[:, None, :, :, :, 0].unbind(-1), frames.unit.new_empty(count, antennas, size, 2)
    norm = (65536 if data.dtype == torch.int16 else 1) * size**-0.5
    unit = frames.unit.view(len(data), -1, 1, 1, 1)
    gain = frames.channel.units[:, None, :, None, None] * (norm / unit)

    def by_channel(x: Tensor, axis: int) -> Sequence[Tensor]:
        return x.unflatten(0, (len(data), -1)).unsqueeze(axis).unbind(-1)

    def turn(product: Expression) -> None:
        if frames.ramp is not None:
            loops.run(product, [*frames.ramp[:, None].unbind(-1), *z.unbind(-1), 1.0], z.unbind(-1))

    def transform(inverse: bool) -> None:
        if size > 1:
            in_library(functools.partial(_transform, inverse=inverse), z)

    if s is not None:
        loops.run(PRODUCT, [*h, *by_channel(s, 2), gain], by_channel(z, 3))
        transform(inverse=True)
        turn(PRODUCT)
    given = operands[: step.inputs - 1]
    results = [x for x in operands[step.inputs - 1 :] if x is not None]
    outputs = [z.mT] * (step.results[0] is not None) + results
    loops.run(step, [0.0 if s is None else z.mT, *given], outputs)
    if step.results[0] is None:
        return None
    turn(_CONJUGATE)
    transform(inverse=False)
    out = z.new_empty(count, data.shape[2], size, 2)
    loops.run(_CONJUGATE, [*h, *by_channel(z, 3), gain], by_channel(out, 2))
    return out


def run(frames: Frames, step: Expression, s: Tensor | None, values: Sequence[Any]) -> list[Any]:
    """See `CompiledOperator.run_pass`. Time samples are `[B, 1, M, 2, W]`."""
    (count, antennas, _, size), unit = frames.codes.shape, frames.unit
    shapes = {0: (count, 1, antennas, 2), 1: (count, 1, antennas, 2, size)}
    results = [None if kind is None else unit.new_empty(shapes[kind]) for kind in step.kinds[1:]]

    def in_time(x: Any) -> Any:
        if not isinstance(x, Tensor):
            return x if x is None else float(x)
        x = x.to(unit)
        return x[:, 0] if x.ndim == 5 else x.expand(shapes[0])[:, 0, :, :, None]

    operands = [frames.codes, *map(in_time, (*values, *results))]
    way = _at_once if is_fused(frames.channel.data.shape[2], size) else _in_stages
    return [way(frames, step, s if s is None else s.contiguous(), operands), *results]


# The DFT inside a kernel, for a W that is a power of two: Stockham's, in steps of four points.
#
# Each step brings its points into one thread's registers, and the last leaves the natural order.


@functools.cache
def twiddles(size: int, device: torch.device) -> Tensor:
    """exp(2πj k / W), as words. It outlives the call, and any tape that is being written."""
    with _disable_current_modes(), torch.inference_mode(False):
        angle = torch.arange(size, dtype=torch.float64, device="cpu") * (2 * math.pi / size)
        pairs = torch.stack((angle.cos(), angle.sin()), 1)
        return pairs.to(device, torch.float32).view(torch.int64)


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
