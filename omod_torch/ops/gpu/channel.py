"""The channel as a GPU's kernels read it: `[C, groups, N, W, A, 2]`, with A antennas in a group.

A compact channel has 16 bits a part, scaled to each antenna's largest, as on the CPU. Otherwise it
is float32. Either way a kernel loads both parts as one word. Antennas past the last are 0.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from omod_torch.simd.gpu.source import USUAL, stage

_TILE = 1024  # complex numbers that a task handles at once


class Channel(NamedTuple):
    data: Tensor
    units: Tensor
    """`[C, groups · A]` what turns the `parts` of each antenna's entries into h."""

    @property
    def words(self) -> Tensor:
        return self.data.view(torch.int32 if self.data.dtype == torch.int16 else torch.int64)


@triton.jit
def parts(word: tl.tensor) -> tl.tensor:
    """The real and the imaginary part. Those of 16 bits come times 2^16, which spares a shift."""
    if word.dtype == tl.int64:
        real, imag = word.to(tl.int32), (word >> 32).to(tl.int32)
        return real.to(tl.float32, bitcast=True), imag.to(tl.float32, bitcast=True)
    else:
        return (word << 16).to(tl.float32), (word & -65536).to(tl.float32)


@triton.jit
def _tile(
    h: tl.tensor, tones: tl.tensor, present: tl.tensor, tone: tl.tensor, W: tl.constexpr
) -> tl.tensor:
    inside = present & (tone < W)
    if tones is not None:
        inside &= tl.load(tones + tone, tone < W, other=0) != 0
    return tl.load(h + 2 * tone + tl.arange(0, 2)[None, None, :], inside, other=0.0)


@triton.jit
def _pack(
    task: tl.tensor, h: tl.tensor, tones: tl.tensor, out: tl.tensor, units: tl.tensor,
    squares: tl.tensor,
    M: tl.constexpr, N: tl.constexpr, W: tl.constexpr, A: tl.constexpr, T: tl.constexpr,
) -> None:  # fmt: skip
    """A task is one group. It is measured, and then packed from cache, T tones at a time."""
    task, lane = tl.cast(task, tl.int64), tl.arange(0, A)
    channel, antenna = task // ((M + A - 1) // A), task % ((M + A - 1) // A) * A + lane
    h += ((channel * M + antenna) * (2 * N * W))[:, None, None]
    present, largest = (antenna < M)[:, None, None], tl.full((A, T, 2), 1e-25, tl.float32)
    for n in range(N):
        total = tl.zeros((A, T, 2), tl.float32)
        for start in range(0, W, T):
            x = _tile(h + 2 * n * W, tones, present, start + tl.arange(0, T)[None, :, None], W)
            total, largest = total + x * x, tl.maximum(largest, tl.abs(x))
        energy = tl.sum(tl.sum(total, 2), 1)
        tl.store(squares + (channel * N + n) * M + antenna, energy, antenna < M)
    compact: tl.constexpr = out.dtype.element_ty == tl.int16
    scale = 32000 / tl.max(tl.max(largest, 2), 1)
    tl.store(units + task * A + lane, 1 / scale / 65536 if compact else 1.0)
    for n in range(N):
        for start in range(0, W, T):
            tone = start + tl.arange(0, T)[None, :, None]
            x = _tile(h + 2 * n * W, tones, present, tone, W)
            if compact:
                x = tl.floor(x * scale[:, None, None] + 0.5)
            at = ((task * N + n) * W + tone) * A + lane[:, None, None]
            tl.store(out + 2 * at + tl.arange(0, 2)[None, None, :], x, tone < W)


def pack(h: Tensor, tones: Tensor | None, lanes: int, compact: bool) -> tuple[Channel, Tensor]:
    """`h [C, M, N, W, 2]` in groups of `lanes`, 0 but on the `tones`; and its sums of squares."""
    count, antennas, users, size, _ = h.shape
    groups, dtype = -(-antennas // lanes), torch.int16 if compact else torch.float32
    data = h.new_empty(count, groups, users, size, lanes, 2, dtype=dtype)
    units, squares = h.new_empty(count, groups * lanes), h.new_empty(count, users, antennas)
    tile = min(triton.next_power_of_2(size), max(1, _TILE // lanes))
    run = stage(_pack, count * groups, USUAL, M=antennas, N=users, W=size, A=lanes, T=tile)
    run(h, tones, data, units, squares)
    return Channel(data, units), squares


@triton.jit
def _gram(
    task: tl.tensor, h: tl.tensor, units: tl.tensor, scales: tl.tensor, out: tl.tensor,
    M: tl.constexpr, N: tl.constexpr, W: tl.constexpr, A: tl.constexpr, K: tl.constexpr,
    T: tl.constexpr,
) -> None:  # fmt: skip
    """A task is a block of K × K entries, on T tones."""
    blocks: tl.constexpr = (N + K - 1) // K
    tiles: tl.constexpr = (W + T - 1) // T
    padded: tl.constexpr = (M + A - 1) // A * A
    channel = tl.cast(task // (blocks * blocks * tiles), tl.int64)
    i = task % blocks * K + tl.arange(0, K)[:, None, None]
    j = task // blocks % blocks * K + tl.arange(0, K)[None, :, None]
    tone = task // (blocks * blocks) % tiles * T + tl.arange(0, T)[None, None, :]
    real, imag = tl.zeros((K, K, T), tl.float32), tl.zeros((K, K, T), tl.float32)
    for m in range(M):
        row = h + (channel * padded + m // A * A) * (N * W) + m % A + tone * A
        scale = tl.load(units + channel * padded + m) * tl.load(scales + channel * M + m)
        a, b = parts(tl.load(row + i * (W * A), (i < N) & (tone < W), other=0))
        c, d = parts(tl.load(row + j * (W * A), (j < N) & (tone < W), other=0))
        a, b, c, d = a * scale, b * scale, c * scale, d * scale
        real, imag = real + a * c + b * d, imag + a * d - b * c
    at, inside = 2 * (((channel * N + i) * N + j) * W + tone), (i < N) & (j < N) & (tone < W)
    tl.store(out + at, real, inside)
    tl.store(out + at + 1, tl.where(i == j, 0.0, imag), inside)


def gram(channel: Channel, scales: Tensor) -> Tensor:
    """`[C, N, N, W, 2]`, with each antenna's row times `scales [C, M]`."""
    count, _, users, size, lanes, _ = channel.data.shape
    block = min(16, triton.next_power_of_2(users))
    tile = min(triton.next_power_of_2(size), 4 * _TILE // block**2, 256)
    tasks = count * (-(-users // block)) ** 2 * -(-size // tile)
    out = scales.new_empty(count, users, users, size, 2)
    run = stage(_gram, tasks, USUAL, M=scales.shape[1], N=users, W=size, A=lanes, K=block, T=tile)
    run(channel.words, channel.units, scales.contiguous(), out)
    return out
