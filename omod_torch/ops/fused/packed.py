"""The channel and the codes as the pass reads them: in planes, with antennas in the lanes.

A block is one vector of antennas. A group is the blocks that one task takes.

| array | shape |
| --- | --- |
| the channel | `[C, groups, W, blocks in a group, N, 2, lanes]` |
| time samples and codes | `[B, blocks, W in the FFT's slots, 2, lanes]` |

Antennas past the last have the channel 0 and repeat the last one's codes. A last tile of
subcarriers that would overhang is moved back, to overlap its neighbour.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.fused import fft
from omod_torch.simd.code import BYTE, FLOAT, INT, Code, Pointer, Value
from omod_torch.simd.jit import LANES, empty, kernel, recycled

_ANTENNAS_PER_GROUP = 64  # fixed, so that sums are taken in one order on any number of threads
CELL = 2 * LANES
"""Floats in one complex number of every lane."""


class Geometry(NamedTuple):
    antennas: int
    users: int
    size: int
    groups: int
    blocks: int
    """In each group."""

    @staticmethod
    @functools.cache
    def of(antennas: int, users: int, size: int) -> "Geometry":
        groups = -(-antennas // _ANTENNAS_PER_GROUP)
        return Geometry(antennas, users, size, groups, -(-antennas // (groups * LANES)))

    @property
    def samples(self) -> tuple[int, ...]:
        """The shape of one frame's time samples."""
        return self.groups * self.blocks, self.size, 2, LANES


def _rows(
    code: Code, start: Pointer, first: Value, antennas: Value, stride: Value
) -> list[Pointer]:
    return [start + code.minimum(first + a, antennas - 1) * stride for a in range(code.lanes)]


@kernel
def _pack_channel(code: Code) -> None:
    lanes = code.lanes
    antennas, users, size, groups, blocks = (code.integer() for _ in range(5))
    h, packed, squares = code.pointer(), code.pointer(), code.pointer()
    row, per_tone = 2 * size, blocks * users * CELL
    with code.loop(code.begin, code.end) as item, code.loop(0, users) as n:
        channel, block = item // (groups * blocks), item % (groups * blocks)
        present = code.lane_index() < (antennas - block * lanes).cast("sitofp", FLOAT)
        rows = _rows(
            code, h + (channel * antennas * users + n) * row, block * lanes, antennas, users * row
        )
        target = packed + item // blocks * size * per_tone + (item % blocks * users + n) * CELL
        total = code.accumulator()
        with code.loop(0, row, lanes) as tile:
            at = code.minimum(tile, row - lanes)
            planes = code.transpose([source[at] for source in rows])
            planes = [code.where(present, plane, 0.0) for plane in planes]
            for i, plane in enumerate(planes):
                target[(at // 2 + i // 2) * per_tone + i % 2 * lanes] = plane
            fresh = [code.where(at + i >= tile, x * x, 0.0) for i, x in enumerate(planes)]
            total.set(total.get() + sum(fresh[1:], fresh[0]))
        squares[((channel * users + n) * groups * blocks + block) * lanes] = total.get()


def pack_channel(h: Tensor, shape: Geometry) -> tuple[Tensor, Tensor]:
    """`h [C, M, N, W, 2]` packed, and its sums of squares `[C, N, M]`."""
    count, blocks = len(h), shape.groups * shape.blocks
    packed = recycled(count, shape.groups, shape.size, shape.blocks, shape.users, 2, LANES)
    squares = empty(count, shape.users, blocks * LANES)
    _pack_channel()(count * blocks, *shape, h, packed, squares)
    return packed, squares[..., : shape.antennas]


@kernel
def _pack_codes(code: Code) -> None:
    lanes = code.lanes
    antennas, size, blocks, top = code.integer(), code.integer(), code.integer(), code.number()
    q, slots, codes, invalid = code.pointer(), code.pointer(INT), code.pointer(BYTE), code.pointer()
    row = 2 * size
    with code.loop(code.begin, code.end) as item:
        rows = _rows(
            code, q + item // blocks * antennas * row, item % blocks * lanes, antennas, row
        )
        wrong = code.accumulator()
        with code.loop(0, row, lanes) as tile:
            at = code.minimum(tile, row - lanes)
            for i, value in enumerate(code.transpose([source[at] for source in rows])):
                half = value * 0.5
                valid = (half - code.intrinsic("floor", half)).equals(0.5) & (abs(value) <= top)
                wrong.set(wrong.get() + code.where(valid, 0.0, 1.0))
                place = (item * size + slots.scalar(at // 2 + i // 2)) * CELL + i % 2 * lanes
                codes[place] = code.where(valid, value, 1.0).cast("fptosi", BYTE)
        invalid[item] = code.reduce(wrong.get())


def pack_codes(q: Tensor, shape: Geometry, top: int) -> tuple[Tensor, Tensor]:
    """`q [B, M, W, 2]` as bytes, and counts of the entries that are no code of the ADC."""
    blocks = shape.groups * shape.blocks
    codes, invalid = empty(len(q), *shape.samples, dtype=torch.int8), empty(len(q) * blocks)
    sizes = (shape.antennas, shape.size, blocks, float(top))
    _pack_codes()(len(invalid), *sizes, q, fft.tables(shape.size)[1], codes, invalid, grain=4)
    return codes, invalid


def unpack_samples(samples: Tensor, shape: Geometry) -> Tensor:
    """Time samples as `[B, M, W, 2]`, in plain torch."""
    ordered = samples.index_select(2, fft.tables(shape.size)[1])
    return ordered.permute(0, 1, 4, 2, 3).flatten(1, 2)[:, : shape.antennas]


def pack_samples(samples: Tensor, shape: Geometry) -> Tensor:
    """Undo `unpack_samples`."""
    missing = shape.samples[0] * LANES - shape.antennas
    padded = torch.nn.functional.pad(samples, (0, 0, 0, 0, 0, missing))
    slotted = padded.index_select(2, fft.tables(shape.size)[1].argsort())
    return slotted.unflatten(1, (-1, LANES)).permute(0, 1, 3, 4, 2).contiguous()
