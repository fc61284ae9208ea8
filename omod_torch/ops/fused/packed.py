"""The channel and the ADC outputs as the pass reads them: in planes, with antennas in the lanes.

A block is one vector of antennas. A group is the blocks that one task takes.

| array | shape |
| --- | --- |
| the channel | `[C, groups, W, blocks in a group, N, 2, lanes]` |
| a compact channel | the same with 1 for the 2: an int32 holds 65536 · imaginary + real part |
| its units | `[C, antennas, padded]`: what turns the parts that `entry` gives into h |
| time samples and ADC outputs | `[B, blocks, W in the FFT's slots, 2, lanes]` |

A compact channel has 16 bits a part, scaled to each antenna's largest: a relative error of about
3e-5, for half the traffic. Antennas past the last have the channel 0 and repeat the last one's
ADC outputs. A last tile of subcarriers that would overhang is moved back, to overlap its neighbour.
With fewer tones than lanes there are no such tiles: entries are gathered, and stay floats.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.fused import fft
from omod_torch.ops.fused.fft import Number, Numbers
from omod_torch.simd.code import BYTE, FLOAT, INT, INT32, Code, Pointer, Value
from omod_torch.simd.jit import LANES, checked, empty, kernel, operand, recycled

_ANTENNAS_PER_GROUP = 64  # fixed, so that sums are taken in one order on any number of threads
CELL = 2 * LANES
"""Floats in one complex number of every lane."""


_LARGEST, _ROUNDING = 32000.0, 1.5 * 2**23  # adding that leaves an integer in a float's low bits


class Geometry(NamedTuple):
    antennas: int
    users: int
    size: int
    groups: int
    blocks: int
    """In each group."""
    cell: int
    """Words that hold one entry of the channel, in every lane."""

    @staticmethod
    @functools.cache
    def of(antennas: int, users: int, size: int, compact: bool = False) -> "Geometry":
        groups = -(-antennas // _ANTENNAS_PER_GROUP)
        blocks = -(-antennas // (groups * LANES))
        cell = LANES if compact and size >= LANES else CELL
        return Geometry(antennas, users, size, groups, blocks, cell)

    @property
    def samples(self) -> tuple[int, ...]:
        """The shape of one frame's time samples."""
        return self.groups * self.blocks, self.size, 2, LANES


class Channel(NamedTuple):
    data: Tensor
    units: Tensor


def entry(place: Pointer, cell: int) -> tuple[Value, Value]:
    """The real and imaginary parts of the channel at `place`, before their units."""
    if cell == CELL:
        return place[0], place[LANES]
    both = place[0].cast("bitcast", INT32)
    return (both << 16).cast("sitofp", FLOAT), both.cast("sitofp", FLOAT)


def scale_and_unit(code: Code, largest: Value, cell: int) -> tuple[Value, Value]:
    """For an antenna with this `largest` part: the factor that packs it, and its unit."""
    most = code.maximum(largest, 1e-25)
    if cell == CELL:
        return (code.wrap(code.align(1.0, largest)[0]),) * 2
    return _LARGEST / most, most / (65536 * _LARGEST)


def compacted(real: Value, imag: Value) -> Value:
    """Undo `entry`, for parts that have been scaled."""
    real, imag = ((part + _ROUNDING).cast("bitcast", INT32) for part in (real, imag))
    return ((imag << 16) + (real - 0x4B400000)).cast("bitcast", FLOAT)


def _rows(
    code: Code, start: Pointer, first: Value, antennas: Value, stride: Value
) -> list[Pointer]:
    return [start + code.minimum(first + a, antennas - 1) * stride for a in range(code.lanes)]


@kernel
def _pack_channel(code: Code, cell: int, masked: bool) -> None:
    """A block is measured in the order of memory, and then transposed from cache."""
    lanes = code.lanes
    antennas, users, size, groups, blocks = code.integers(5)
    h, mask, packed, units, squares = code.pointers(5)
    row, per_tone, scales = 2 * size, blocks * users * cell, code.local(lanes)

    def load(source: Pointer, at: Value) -> Value:
        return code.where(mask[at] > 0, source[at], 0.0) if masked else source[at]

    with code.loop(code.begin, code.end) as item:
        channel, first = item // (groups * blocks), item % (groups * blocks) * lanes
        own = h + channel * antennas * users * row
        units[item * lanes] = scales[0] = code.constant(0.0)
        with code.loop(first, code.minimum(first + lanes, antennas)) as antenna:
            largest = code.variable()
            with code.loop(0, users) as n, code.with_lanes(CELL):
                source = own + (antenna * users + n) * row
                total = code.variable()
                peak = code.variable()
                with code.loop(0, row, code.lanes) as tile:
                    x = load(source, at := code.minimum(tile, row - code.lanes))
                    (source + at + 512).prefetch()
                    fresh = code.lane_index() >= (tile - at).cast("sitofp", FLOAT)
                    total.add(code.where(fresh, x, 0.0) * x)
                    peak.set(code.maximum(peak.get(), abs(x)))
                squares[(channel * users + n) * antennas + antenna] = code.reduce(total.get())
                x = peak.get()
                halves = (code.shuffle(x, x, range(a, a + lanes)) for a in (0, lanes))
                largest.set(code.maximum(largest.get(), code.maximum(*halves)))
            most = code.reduce(largest.get(), code.maximum)
            scale, unit = scale_and_unit(code, most, cell)
            scales[antenna - first], units[item * lanes + antenna - first] = scale, unit
        step = lanes * lanes // cell  # tones in a tile
        with code.loop(0, size, step) as tile, code.loop(0, users) as n:
            w, rows = code.minimum(tile, size - step), []
            ahead = own + (first + lanes) * users * row + (tile * users + n * step) * CELL
            for line in range(0, step * CELL, 16):  # the next block comes in meanwhile
                (ahead + line).prefetch()
            for lane, source in enumerate(_rows(code, own + n * row, first, antennas, users * row)):
                if cell == CELL:
                    rows.append(load(source, 2 * w) * scales.scalar(lane))
                    continue
                a, b = (load(source, 2 * w + k) * scales.scalar(lane) for k in (0, lanes))
                parts = (code.shuffle(a, b, range(k, 2 * lanes, 2)) for k in (0, 1))
                rows.append(compacted(*parts))
            place = (item // blocks * size + w) * per_tone + (item % blocks * users + n) * cell
            for i, plane in enumerate(code.transpose(rows)):
                packed[place + i * lanes // cell * per_tone + i * lanes % cell] = plane


@kernel
def _gather_channel(code: Code, masked: bool) -> None:
    """`_pack_channel` for few tones."""
    lanes = code.lanes
    antennas, users, size, groups, blocks = code.integers(5)
    h, mask, packed, units, squares = code.pointers(5)
    row, sums = 2 * users * size, code.local(lanes)
    with code.loop(code.begin, code.end) as item:
        channel, first = item // (groups * blocks), item % (groups * blocks) * lanes
        rows = _rows(code, h + channel * antennas * row, first, antennas, row)
        present = code.lane_index() < (antennas - first).cast("sitofp", FLOAT)
        units[item * lanes] = code.where(present, 1.0, 0.0)
        block = packed + (item // blocks * size * blocks + item % blocks) * users * CELL
        with code.loop(0, users) as n:
            total = code.variable()
            with code.loop(0, size) as w:
                used = present & (code.splat(mask.scalar(2 * w)) > 0) if masked else present
                parts = code.gathered([source + 2 * (n * size + w) for source in rows])
                real, imag = (code.where(used, part, 0.0) for part in parts)
                Numbers(block)[w * blocks * users + n] = Number(real, imag)
                total.set(total.get() + real * real + imag * imag)
            out = squares + (channel * users + n) * antennas + first
            with code.either(first + lanes <= antennas) as (whole, part):
                with whole:
                    out[0] = total.get()
                with part:
                    sums[0] = total.get()
                    with code.loop(0, antennas - first) as lane:
                        out[lane] = sums.scalar(lane)


def pack_channel(h: Tensor, tones: Tensor | None, shape: Geometry) -> tuple[Channel, Tensor]:
    """`h [C, M, N, W, 2]` packed, 0 but on the `tones`; and its sums of squares `[C, N, M]`."""
    count, blocks = len(h), shape.groups * shape.blocks
    data = recycled(count, shape.groups, shape.size, shape.blocks, shape.users, shape.cell)
    units, squares = empty(count, blocks * LANES), empty(count, shape.users, shape.antennas)
    mask = None if tones is None else operand(tones[:, None].expand(-1, 2).float(), shape.size, 2)
    masked = mask is not None
    pack = _pack_channel(shape.cell, masked) if shape.size >= LANES else _gather_channel(masked)
    pack(count * blocks, *shape[:5], h, mask, data, units, squares)
    return Channel(data, units), squares


def _by_slot(code: Code, few_tones: bool) -> Iterator[tuple[Value, Value]]:
    """The loop over samples `[B, M, W, 2]`: each plane of a block, with its place in the result."""
    antennas, size, blocks, by_frame, by_antenna = code.integers(5)
    x, slots, lanes = code.pointer(), code.pointer(INT), code.lanes
    with code.loop(code.begin, code.end) as item:
        frame = x + item // blocks * by_frame
        rows = _rows(code, frame, item % blocks * lanes, antennas, by_antenna)
        with code.loop(0, 2 * size, 2 if few_tones else lanes) as tile:
            at = tile if few_tones else code.minimum(tile, 2 * size - lanes)
            gather = few_tones and code.gathered([source + at for source in rows])
            for i, value in enumerate(gather or code.transpose([source[at] for source in rows])):
                yield (item * size + slots.scalar(at // 2 + i // 2)) * CELL + i % 2 * lanes, value


def _strided(x: Tensor, shape: Geometry) -> tuple[Any, ...]:
    """The launch and the arguments of `_by_slot`."""
    x, blocks = x if x.stride()[2:] == (2, 1) else x.contiguous(), shape.samples[0]
    sizes = shape.antennas, shape.size, blocks, *x.stride()[:2]
    return len(x) * blocks, *sizes, x, fft.tables(shape.size)[1]


@kernel
def _pack_codes(code: Code, few_tones: bool) -> None:
    top, codes, invalid = code.number(), code.pointer(BYTE), code.pointer()
    wrong = code.variable()
    for place, value in _by_slot(code, few_tones):
        half = value * 0.5
        valid = (half - code.floor(half)).equals(0.5) & (abs(value) <= top)
        wrong.add(code.where(valid, 0.0, 1.0))
        codes[place] = code.where(valid, value, 1.0).cast("fptosi", BYTE)
    invalid[code.begin] = code.reduce(wrong.get())


def pack_codes(q: Tensor, shape: Geometry, top: int) -> tuple[Tensor, Tensor]:
    """`q [B, M, W, 2]` as bytes, and counts of the entries that are no code of the ADC."""
    codes, (count, *given) = empty(len(q), *shape.samples, dtype=torch.int8), _strided(q, shape)
    invalid = empty(count).zero_()
    _pack_codes(2 * shape.size < LANES)(count, float(top), codes, invalid, *given, grain=4)
    return codes, invalid


@kernel
def _pack(code: Code, few_tones: bool) -> None:
    out = code.pointer()
    for place, value in _by_slot(code, few_tones):
        out[place] = value


def samples_in_planes(x: Tensor, shape: Geometry) -> Tensor:
    """`x [B, M, W, 2]` as time samples, with no gradient."""
    count, *given = _strided(checked(x, len(x), shape.antennas, shape.size, 2), shape)
    _pack(2 * shape.size < LANES)(count, out := empty(len(x), *shape.samples), *given, grain=4)
    return out


@kernel
def _unpack(code: Code) -> None:
    lanes = code.lanes
    size, samples, slots, out = code.integer(), code.pointer(), code.pointer(INT), code.pointer()
    with code.loop(code.begin, code.end) as item, code.loop(0, 2 * size, lanes) as tile:
        at, block = code.minimum(tile, 2 * size - lanes), samples + item * size * CELL
        planes = [
            block[slots.scalar(at // 2 + i // 2) * CELL + i % 2 * lanes] for i in range(lanes)
        ]
        for lane, row in enumerate(code.transpose(planes)):
            out[(item * lanes + lane) * 2 * size + at] = row


def samples_in_time(samples: Tensor, antennas: int) -> Tensor:
    """Time samples as `[B, M, W, 2]`, with no gradient."""
    count, blocks, size = samples.shape[:3]
    if 2 * size < LANES:
        return unpack_samples(samples.detach(), antennas).mT.contiguous()
    out = empty(count, blocks * LANES, size, 2)
    given = operand(samples, count, blocks, size, 2, LANES)
    _unpack()(count * blocks, size, given, fft.tables(size)[1], out)
    return out[:, :antennas]


def unpack_samples(samples: Tensor, antennas: int) -> Tensor:
    """Time samples as `[B, M, 2, W]`, in plain torch."""
    ordered = samples.index_select(2, fft.tables(samples.shape[2])[1])
    return ordered.permute(0, 1, 4, 3, 2).flatten(1, 2)[:, :antennas]


def pack_samples(samples: Tensor, shape: Geometry) -> Tensor:
    """Undo `unpack_samples`."""
    missing = shape.samples[0] * LANES - shape.antennas
    padded = torch.nn.functional.pad(samples, (0, 0, 0, 0, 0, missing))
    slotted = padded.index_select(3, fft.tables(shape.size)[1].argsort())
    return slotted.unflatten(1, (-1, LANES)).permute(0, 1, 4, 3, 2).contiguous()
