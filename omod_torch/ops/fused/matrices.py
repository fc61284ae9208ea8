"""Gram matrices, inverses and products, with subcarriers in the vector lanes."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from omod_torch.ops.fused import elementwise, gradients
from omod_torch.ops.fused.packed import CELL, Channel, Geometry, entry
from omod_torch.ops.ofdm import SubcarrierMatrices, for_frames
from omod_torch.ops.operator import Solution
from omod_torch.ops.portable import PortableMatrices
from omod_torch.ops.steps import Math, Real
from omod_torch.simd.code import INT, Code, ComplexSum, Pointer, Value
from omod_torch.simd.jit import LANES, Tasks, empty, kernel, operand

_SPAN = 64  # subcarriers per task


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


def _tiles(code: Code, tasks: Tasks, size: Value) -> Iterator[tuple[Value, Value]]:
    """Loop over a task's matrices: their number, and the first of a vector of subcarriers."""
    spans = (size + (_SPAN - 1)) // _SPAN
    with tasks.loop() as task:
        start = task % spans * _SPAN
        with code.loop(start, code.minimum(start + _SPAN, size), code.lanes) as tile:
            yield task // spans, code.minimum(tile, size - code.lanes)


@kernel
def _gram(code: Code, cell: int) -> None:
    """Each tone is summed with antennas in the lanes; a tile of tones is then added across them."""
    lanes, tasks = code.lanes, Tasks(code)
    users, size, groups, blocks, even, at_sums, at_lower = (code.integer() for _ in range(7))
    packed, units, index = code.pointer(), code.pointer(), code.pointer(INT)
    scales, out = code.pointer(), code.pointer()
    rows, sums, lower, count = tasks.own, tasks.own + at_sums, tasks.own + at_lower, groups * blocks
    for channel, start in _tiles(code, tasks, size):
        with code.loop(0, lanes) as tone:
            with code.loop(0, count) as block:
                group = index.scalar(channel) * groups + block // blocks
                source = (
                    packed
                    + ((group * size + start + tone) * blocks + block % blocks) * users * cell
                )
                scale, target = (
                    scales[(channel * count + block) * lanes]
                    * units[(index.scalar(channel) * count + block) * lanes],
                    rows + block * even * CELL,
                )
                with code.loop(0, even) as n:
                    real, imag = entry(source + code.minimum(n, users - 1) * cell, cell)
                    target[n * CELL], target[n * CELL + lanes] = real * scale, imag * scale
            with code.loop(0, even, 2) as i, code.loop(0, i + 1, 2) as j:
                cells = [(a, b) for a in (0, 1) for b in (0, 1)]
                totals = [(code.accumulator(), code.accumulator()) for _ in cells]
                with code.loop(0, count * even * CELL, even * CELL) as at:
                    left, right = rows + at + i * CELL, rows + at + j * CELL
                    x, y = ([side[k * lanes] for k in range(4)] for side in (left, right))
                    for (a, b), (real, imag) in zip(cells, totals, strict=True):
                        real.set(real.get() + x[2 * a] * y[2 * b] + x[2 * a + 1] * y[2 * b + 1])
                        imag.set(imag.get() + x[2 * a] * y[2 * b + 1] - x[2 * a + 1] * y[2 * b])
                for (a, b), (real, imag) in zip(cells, totals, strict=True):
                    target = sums + (tone * (even * even + 1) + (i + a) * even + j + b) * CELL
                    target[0], target[lanes] = real.get(), imag.get()
        with (
            code.loop(0, users) as i,
            code.loop(i * even * CELL, (i * even + i + 1) * CELL, lanes) as at,
        ):
            lower[at] = code.sums([sums[k * (even * even + 1) * CELL + at] for k in range(lanes)])
        corner = out + 2 * (channel * users * users * size + start)
        _store_hermitian(code, corner, lower, even, users, 2 * size)


def gram(packed: Channel, index: Tensor, scales: Tensor, shape: Geometry) -> Tensor:
    """`[C, N, N, W, 2]` for the channels `index` of `packed`, with rows times `scales [C, M]`."""
    _, users, size, groups, blocks, cell = shape
    count, even = len(index), users + users % 2
    scales = torch.nn.functional.pad(scales, (0, groups * blocks * LANES - shape.antennas))
    out, at_sums = empty(count, users, users, size, 2), groups * blocks * even * CELL
    at_lower = at_sums + LANES * (even * even + 1) * CELL
    _gram(cell).run_tasks(
        count * -(-size // _SPAN),
        *(users, size, groups, blocks, even, at_sums, at_lower),
        *(*packed, index, operand(scales, count, groups * blocks * LANES), out),
        own=at_lower + even * even * CELL,
    )
    return out


@kernel
def _inverse(code: Code, per_tone: bool, solving: bool) -> None:
    """The sweep operator on the lower triangle, with no pivot below half its shift.

    With `solving`, the inverse is not stored: only its product with `x`, and its diagonal.
    """
    lanes, tasks = code.lanes, Tasks(code)
    users, size, share = code.integer(), code.integer(), code.integer()
    matrices, shifts, x, out, diagonal = (code.pointer() for _ in range(5))
    lower, row = tasks.own, 2 * size
    column = lower + users * users * CELL

    def entry(i: Value, j: Value) -> Pointer:
        return lower + (i * users + j) * CELL

    def held(i: Value, j: Value) -> tuple[Value, Value]:
        """Entry (i, j), from whichever triangle."""
        place = entry(code.maximum(i, j), code.minimum(i, j))
        return place[0], code.where(i < j, -place[lanes], place[lanes])

    for frame, start in _tiles(code, tasks, size):
        source, own = (
            matrices + frame // share * users * users * row + 2 * start,
            frame * users * row + 2 * start,
        )
        with code.loop(0, users) as i, code.loop(0, i + 1) as j:
            real, imag = code.planes(source + (i * users + j) * row)
            entry(i, j)[0], entry(i, j)[lanes] = -real, -imag
        # Sweeping every pivot of -A leaves A⁻¹.
        with code.loop(0, users) as k:
            load = (
                code.planes(shifts + own + k * row)[0]
                if per_tone
                else shifts.scalar(frame * users + k)
            )
            scale = 1 / code.minimum(entry(k, k)[0] - load, load * -0.5)
            with code.loop(0, users) as i:
                column[i * CELL], column[i * CELL + lanes] = held(i, k)
            with code.loop(0, users) as i:
                real, imag = column[i * CELL] * scale, column[i * CELL + lanes] * scale
                with code.loop(0, i + 1) as j:
                    other, target = column + j * CELL, entry(i, j)
                    a, b = other[0], other[lanes]
                    target[0] = target[0] - real * a - imag * b
                    target[lanes] = target[lanes] - imag * a + real * b
            with code.loop(0, users) as i:
                real, imag = column[i * CELL] * scale, column[i * CELL + lanes] * scale
                target = entry(code.maximum(i, k), code.minimum(i, k))
                target[0], target[lanes] = real, code.where(i < k, -imag, imag)
            entry(k, k)[0], entry(k, k)[lanes] = -scale, code.constant(0.0)
        if not solving:
            _store_hermitian(
                code, out + frame * users * users * row + 2 * start, lower, users, users, row
            )
            continue
        with code.loop(0, users) as i:
            column[i * CELL], column[i * CELL + lanes] = code.planes(x + own + i * row)
        with code.loop(0, users) as i:
            reals, imags = code.accumulator(), code.accumulator()
            with code.loop(0, users) as j:
                (real, imag), a, b = held(i, j), column[j * CELL], column[j * CELL + lanes]
                reals.set(reals.get() + (real * a - imag * b))
                imags.set(imags.get() + (real * b + imag * a))
            code.store_planes(out + own + i * row, reals.get(), imags.get())
            code.store_planes(diagonal + own + i * row, entry(i, i)[0], entry(i, i)[0])


@kernel
def _square(code: Code) -> None:
    users, row = code.integer(), code.integer()
    matrices, scales, out = code.pointer(), code.pointer(), code.pointer()
    with code.loop(code.begin, code.end) as line, code.loop(0, users) as j:
        channel = line // users
        with code.loop(0, row, code.lanes) as tile:
            at, total = code.minimum(tile, row - code.lanes), ComplexSum(code)
            left, right = (
                matrices + line * users * row + at,
                matrices + (channel * users * users + j) * row + at,
            )
            with code.loop(0, users) as k:
                total.add(left[k * row], right[k * users * row])
            out[(line * users + j) * row + at] = total.get() * scales[channel * row + at]


@kernel
def _diagonal(code: Code) -> None:
    users, row, repeats = code.integer(), code.integer(), code.integer()
    matrices, out = code.pointer(), code.pointer()
    with code.loop(code.begin, code.end) as task, code.loop(0, row, code.lanes) as tile:
        at = code.minimum(tile, row - code.lanes)
        entry = task // users // repeats * users * users + task % users * (users + 1)
        out[task * row + at] = code.duplicate(matrices[entry * row + at], 0)


def _itself(xp: Math, x: Real, product: Real) -> Real:
    return product


class FusedMatrices(SubcarrierMatrices):
    """`data [C, N, N, W, 2]`. Where the matrices themselves need a gradient, torch takes over."""

    def portable(self) -> PortableMatrices:
        return PortableMatrices(self.data.permute(0, 3, 1, 2, 4).contiguous(), self.repeats)

    def _from(self, portable: PortableMatrices) -> Self:
        return type(self)(portable.data.permute(0, 2, 3, 1, 4).contiguous(), portable.repeats)

    @property
    def _tracked(self) -> bool:
        return self.data.requires_grad and torch.is_grad_enabled()

    def apply(self, x: Tensor) -> Tensor:
        if self._tracked:
            return self.portable().apply(x)
        if gradients.needs_grad([x]):
            return gradients.differentiable(_Product(self), [x])[0]
        return elementwise.run(_itself, (x, self.times(x)), {})

    def channel_diagonal(self) -> Tensor:
        return self.data[..., 0].diagonal(dim1=1, dim2=2).mT

    def diagonal(self) -> Tensor:
        if self._tracked:
            return super().diagonal()
        count, users, _, size, _ = self.data.shape
        out = empty(count * self.repeats, users, size, 2)
        _diagonal()(len(out) * users, users, 2 * size, self.repeats, self.data, out, grain=16)
        return out

    def entries(self) -> Tensor:
        return for_frames(self.data, self.repeats)

    def squared(self, scale: Tensor) -> Self:
        if self._tracked:
            return self._from(self.portable().squared(scale))
        count, users, _, size, _ = self.data.shape
        scale, out = (
            operand(torch.stack((scale, scale), -1), count, size, 2),
            torch.empty_like(self.data),
        )
        _square()(count * users, users, 2 * size, self.data, scale, out)
        return type(self)(out, self.repeats)

    def _invert(self, shift: Tensor, repeats: int) -> Self:
        if gradients.needs_grad([self.data, shift]):
            return self._from(self.portable()._invert(shift, repeats))
        out = empty(len(self.data) * self.repeats // repeats, *self.data.shape[1:])
        self._sweep_pivots(shift, None, out, None)
        return type(self)(out, repeats)

    def solve(self, shift: Tensor, x: Tensor) -> Solution[Tensor]:
        if self._tracked:
            return self.portable().solve(shift, x)
        if gradients.needs_grad([shift, x]):
            return Solution(*gradients.differentiable(_Solve(self), [shift, x]))
        shape = (len(self.data) * self.repeats, *self.data.shape[2:])
        found = Solution(empty(*shape), empty(*shape))
        self._sweep_pivots(shift, operand(x, *shape), *found)
        return found

    def _sweep_pivots(
        self, shift: Tensor, x: Tensor | None, out: Tensor, diagonal: Tensor | None
    ) -> None:
        count, (users, size), per_tone = len(out), self.data.shape[2:4], shift.shape[2] > 1
        shape = (count, users, *((size, 2) if per_tone else (1, 1)))
        _inverse(per_tone, x is not None).run_tasks(
            count * -(-size // _SPAN),
            *(users, size, count // len(self.data), self.data),
            *(operand(shift.expand(shape), *shape), x, out, diagonal),
            own=CELL * users * (users + 1),
        )


class _Product:
    def __init__(self, matrices: FusedMatrices) -> None:
        self.matrices = matrices

    def forward(self, inputs: Sequence[Any]) -> list[Any]:
        return [self.matrices.apply(inputs[0])]

    def backward(
        self, inputs: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> list[Any]:
        return [self.matrices.apply(grads[0])]

    def portable(self, inputs: Sequence[Any]) -> list[Any]:
        return [self.matrices.portable().apply(inputs[0])]


class _Solve(_Product):
    """Its inputs are the shift and x. Adding D to the shift adds -C D C to the inverse C."""

    def forward(self, inputs: Sequence[Any]) -> list[Any]:
        self.inverse = self.matrices.inverse(inputs[0])
        product = self.inverse.apply(inputs[1])
        self.product = product.detach()
        return [product, self.inverse.diagonal()]

    def backward(
        self, inputs: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> list[Any]:
        x_grad = (
            torch.zeros_like(self.product) if grads[0] is None else self.inverse.apply(grads[0])
        )
        both = x_grad * self.product
        if grads[1] is not None:
            weights = (grads[1] + grads[1].flip(-1))[:, :, None]
            both = both + (self.inverse.data.square() * weights).sum(1)
        if inputs[0].shape[-1] == 2:  # only the real part of such a shift is read
            both = torch.nn.functional.pad((both[..., 0] + both[..., 1])[..., None], (0, 1))
        return [-both if needed[0] else None, x_grad if needed[1] else None]

    def portable(self, inputs: Sequence[Any]) -> list[Any]:
        return list(self.matrices.portable().solve(*inputs))
