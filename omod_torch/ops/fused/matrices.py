"""Gram matrices, inverses and products, with subcarriers in the vector lanes."""

from typing import Any, Self

import torch
from torch import Tensor

from omod_torch.ops.fused import elementwise
from omod_torch.ops.ofdm import SubcarrierMatrices
from omod_torch.simd.code import Code, Pointer, Value, Variable
from omod_torch.simd.jit import LANES, Tasks, empty, kernel, operand

_SPAN = 128  # subcarriers per task of the Gram kernel
_CHUNK = 16  # antennas that it unpacks at a time


def _store_hermitian(
    code: Code, out: Pointer, lower: Pointer, stride: Value, users: Value, row: Value
) -> None:
    """Write both triangles of `out [N, N, row]` from planes `lower [N, stride, 2, lanes]`."""
    lanes = code.lanes
    with code.loop(0, users) as i, code.loop(0, i + 1) as j:
        entry = lower + (i * stride + j) * (2 * lanes)
        real, imag = entry[0], code.where(j < i, entry[lanes], 0.0)
        code.store_planes(out + (j * users + i) * row, real, -imag)
        code.store_planes(out + (i * users + j) * row, real, imag)


@kernel
def _gram(code: Code) -> None:
    lanes, cell = code.lanes, 2 * code.lanes
    tasks = Tasks(code)
    unpacked = tasks.own
    antennas, users, size = code.integer(), code.integer(), code.integer()
    channels, out = code.pointer(), code.pointer()
    row, spans, even = 2 * size, (size + (_SPAN - 1)) // _SPAN, (users + 1) // 2 * 2
    sums, tile_floats = unpacked + _CHUNK * cell * even, even * even * cell
    with tasks.loop() as task:
        channel, start = task // spans, task % spans * _SPAN
        h = channels + channel * antennas * users * row
        tiles = (code.minimum(size - start, _SPAN) + (lanes - 1)) // lanes
        with code.loop(0, tiles * tile_floats, lanes) as at:
            sums[at] = code.constant(0.0)
        with code.loop(0, antennas, _CHUNK) as first, code.loop(0, tiles) as tile:
            count = code.minimum(antennas - first, _CHUNK)
            source = h + first * users * row + 2 * code.minimum(start + tile * lanes, size - lanes)
            with code.loop(0, count) as m, code.loop(0, even) as n:
                target = unpacked + (m * even + n) * cell
                entry = source + (m * users + code.minimum(n, users - 1)) * row
                target[0], target[lanes] = code.planes(entry)
            # Each tile fetches its share of the next chunk, in the order of memory.
            ahead = h + (first + _CHUNK) * users * row + 2 * start
            fetched = Variable(code, tile * users * _CHUNK)
            with code.loop(0, even, 2) as i, code.loop(0, i + 1, 2) as j:
                cells = [(a, b) for a in (0, 1) for b in (0, 1)]
                totals = [(code.accumulator(), code.accumulator()) for _ in cells]
                with code.loop(0, count) as m:
                    done, per_row = fetched.get(), _SPAN // lanes
                    for extra in range(0, cell, 16):
                        (ahead + done // per_row * row + done % per_row * cell + extra).prefetch()
                    fetched.set(code.minimum(done + 1, (tile + 1) * users * _CHUNK - 1))
                    left, right = unpacked + (m * even + i) * cell, unpacked + (m * even + j) * cell
                    for (a, b), (real, imag) in zip(cells, totals, strict=True):
                        x, y = left + a * cell, right + b * cell
                        real.set(real.get() + x[0] * y[0] + x[lanes] * y[lanes])
                        imag.set(imag.get() + x[0] * y[lanes] - x[lanes] * y[0])
                for (a, b), (real, imag) in zip(cells, totals, strict=True):
                    target = sums + tile * tile_floats + ((i + a) * even + j + b) * cell
                    target[0], target[lanes] = target[0] + real.get(), target[lanes] + imag.get()
        with code.loop(0, tiles) as tile:
            at = channel * users * users * row + 2 * code.minimum(
                start + tile * lanes, size - lanes
            )
            _store_hermitian(code, out + at, sums + tile * tile_floats, even, users, row)


@kernel
def _inverse(code: Code) -> None:
    """The sweep operator on the lower triangle, with no pivot below half its shift."""
    lanes, cell = code.lanes, 2 * code.lanes
    tasks = Tasks(code)
    lower = tasks.own
    users, size, share = code.integer(), code.integer(), code.integer()
    matrices, shifts, out = code.pointer(), code.pointer(), code.pointer()
    row, spans, column = 2 * size, (size + (_SPAN - 1)) // _SPAN, lower + users * users * cell

    def entry(i: Value, j: Value) -> Pointer:
        return lower + (i * users + j) * cell

    with tasks.loop() as task:
        frame, start = task // spans, task % spans * _SPAN
        with code.loop(start, code.minimum(start + _SPAN, size), lanes) as tile:
            at, shift = 2 * code.minimum(tile, size - lanes), shifts + frame * users
            source = matrices + frame // share * users * users * row + at
            with code.loop(0, users) as i, code.loop(0, i + 1) as j:
                real, imag = code.planes(source + (i * users + j) * row)
                entry(i, j)[0], entry(i, j)[lanes] = -real, -imag
            # Sweeping every pivot of -A leaves A⁻¹.
            with code.loop(0, users) as k:
                load = shift.scalar(k)
                scale = 1 / code.minimum(entry(k, k)[0] - load, load * -0.5)
                with code.loop(0, users) as i:
                    held, target = entry(code.maximum(i, k), code.minimum(i, k)), column + i * cell
                    target[0], target[lanes] = held[0], code.where(i < k, -held[lanes], held[lanes])
                with code.loop(0, users) as i:
                    real, imag = column[i * cell] * scale, column[i * cell + lanes] * scale
                    with code.loop(0, i + 1) as j:
                        other, target = column + j * cell, entry(i, j)
                        x, y = other[0], other[lanes]
                        target[0] = target[0] - real * x - imag * y
                        target[lanes] = target[lanes] - imag * x + real * y
                with code.loop(0, users) as i:
                    real, imag = column[i * cell] * scale, column[i * cell + lanes] * scale
                    held = entry(code.maximum(i, k), code.minimum(i, k))
                    held[0], held[lanes] = real, code.where(i < k, -imag, imag)
                entry(k, k)[0] = -scale
            _store_hermitian(code, out + frame * users * users * row + at, lower, users, users, row)


@kernel
def _diagonal(code: Code) -> None:
    users, row, repeats = code.integer(), code.integer(), code.integer()
    matrices, out = code.pointer(), code.pointer()
    with code.loop(code.begin, code.end) as task, code.loop(0, row, code.lanes) as tile:
        at = code.minimum(tile, row - code.lanes)
        entry = task // users // repeats * users * users + task % users * (users + 1)
        out[task * row + at] = code.duplicate(matrices[entry * row + at], 0)


class _HermitianProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrices: "FusedMatrices", x: Tensor) -> Tensor:
        ctx.matrices = matrices
        return matrices @ x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, ctx.matrices @ grad


def _itself(xp: Any, x: Any, product: Any) -> Any:
    return product


class FusedMatrices(SubcarrierMatrices):
    """`data [C, N, N, W, 2]`: the layout of a channel with N antennas."""

    @classmethod
    def gram_of(cls, h: Tensor, repeats: int) -> Self:
        count, antennas, users, size, _ = h.shape
        out, even = empty(count, users, users, size, 2), users + users % 2
        scratch = 2 * even * (_CHUNK * LANES + even * _SPAN)
        _gram().run_tasks(count * -(-size // _SPAN), antennas, users, size, h, out, own=scratch)
        return cls(out, repeats)

    def apply(self, x: Tensor) -> Tensor:
        if x.requires_grad and torch.is_grad_enabled():
            return _HermitianProduct.apply(self, x)
        return elementwise.run(_itself, (x, self.times(x)), {})

    def channel_diagonal(self) -> Tensor:
        return self._diagonal(1)[..., 0]

    def diagonal(self) -> Tensor:
        return self._diagonal(self.repeats)

    def _diagonal(self, repeats: int) -> Tensor:
        count, users, _, size, _ = self.data.shape
        out = empty(count * repeats, users, size, 2)
        _diagonal()(count * repeats * users, users, 2 * size, repeats, self.data, out, grain=16)
        return out

    def divided(self, divisor: Tensor) -> Self:
        factor = divisor.reciprocal()[:, None, None, :, None]
        if divisor.shape[1] > 1:  # torch is slow to broadcast along a short last axis
            factor = torch.cat((factor, factor), dim=-1)
        self.data.mul_(factor)
        return self

    def _invert(self, shift: Tensor, repeats: int) -> Self:
        channels, users, _, size, _ = self.data.shape
        share = self.repeats // repeats
        out, shift = (
            empty(channels * share, users, users, size, 2),
            operand(shift, channels * share, users),
        )
        tasks, scratch = len(out) * -(-size // _SPAN), 2 * LANES * users * (users + 1)
        _inverse().run_tasks(tasks, users, size, share, self.data, shift, out, own=scratch)
        return type(self)(out, repeats)
