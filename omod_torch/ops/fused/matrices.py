"""Gram matrices, inverses and products on the fused kernels."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from omod_torch.ops.compiled.matrices import CompiledMatrices
from omod_torch.ops.fused.fft import Index, Number, Numbers, Sum
from omod_torch.ops.fused.packed import CELL, Channel, Geometry, entry
from omod_torch.ops.operator import Solution
from omod_torch.ops.portable import PortableMatrices
from omod_torch.simd.code import INT, Code, Value
from omod_torch.simd.jit import LANES, Kernel, Tasks, empty, kernel, lanes_for, operand


def _held(count: int, users: int, size: int) -> tuple[int, ...]:
    return count, -(-size // lanes_for(size)), users * (users + 1) // 2, 2, lanes_for(size)


def gram(packed: Channel, index: Tensor, scales: Tensor, shape: Geometry) -> Tensor:
    """The matrices of the channels `index` of `packed`, with their rows times `scales [C, M]`."""
    _, users, size, groups, blocks, cell = shape
    count, even = len(index), users + users % 2
    scales = torch.nn.functional.pad(scales, (0, groups * blocks * LANES - shape.antennas))
    out, at_sums = empty(*_held(count, users, size)), groups * blocks * even * CELL
    gram_kernel(lanes_for(size), cell).run_tasks(
        count * -(-size // SPAN),
        *(users, size, groups, blocks, even, at_sums),
        *(*packed, index, operand(scales, count, groups * blocks * LANES), out),
        own=at_sums + LANES * (even * even + 1) * CELL,
    )
    return out


class FusedMatrices(CompiledMatrices):
    """Held as the kernels below take them."""

    def __init__(self, data: Tensor, repeats: int, users: int, size: int) -> None:
        super().__init__(data, repeats)
        self.users, self.size, self._lanes = users, size, lanes_for(size)
        self._fixed = users if users <= UNROLLED else 0

    @classmethod
    def from_portable(cls, matrices: PortableMatrices) -> Self:
        size, users = matrices.data.shape[1:3]
        (rows, columns), lanes = torch.tril_indices(users, users, device="cpu"), lanes_for(size)
        starts = torch.arange(0, size, lanes, device="cpu").clamp_max(size - lanes)
        tones = starts[:, None] + torch.arange(lanes, device="cpu")
        tiles = matrices.data[:, :, rows, columns][:, tones]
        return cls(tiles.permute(0, 1, 3, 4, 2).contiguous(), matrices.repeats, users, size)

    def portable(self) -> PortableMatrices:
        tones = self.data.permute(0, 1, 4, 2, 3).flatten(1, 2)
        before = tones.shape[1] - self._lanes
        tones = torch.cat((tones[:, :before], tones[:, 2 * before + self._lanes - self.size :]), 1)
        i = torch.arange(self.users, device="cpu")[:, None]
        high, sign = i.maximum(i.T), (i - i.T).sign()
        full = tones[:, :, high * (high + 1) // 2 + i.minimum(i.T)]
        return PortableMatrices(full * torch.stack((torch.ones_like(sign), sign), -1), self.repeats)

    @property
    def _unknown(self) -> tuple[int, int, int, int]:
        return len(self.data) * self.repeats, self.users, self.size, 2

    def _run(self, kernel: Kernel, count: int, *arguments: Tensor | None) -> None:
        data = operand(self.data, *_held(len(self.data), self.users, self.size))
        kernel.run_tasks(
            count * -(-self.size // SPAN),
            *(self.users, self.size, count // len(data), data, *arguments),
            own=CELL * self.users * (self.users + 2),
        )

    def run_product(self, x: Tensor) -> Tensor:
        out, kernel = empty(*self._unknown), product(self._lanes, self._fixed)
        self._run(kernel, len(out), operand(x, *out.shape), out)
        return out

    def channel_diagonal(self) -> Tensor:
        return self.holding(self.data, 1).diagonal()[..., 0]

    def diagonal(self) -> Tensor:
        if self.tracked:
            return self.portable().diagonal()
        self._run(diagonal(self._lanes), self._unknown[0], out := empty(*self._unknown))
        return out

    def run_square(self, scale: Tensor) -> Tensor:
        out = torch.empty_like(self.data)
        self._run(square(self._lanes), len(out), operand(scale, len(out), self.size), out)
        return out

    def run_inverse(self, shift: Tensor) -> Tensor:
        self._factor(shift, None, out := empty(len(shift), *self.data.shape[1:]), None)
        return out

    def run_solve(self, shift: Tensor, x: Tensor) -> Solution[Tensor]:
        found = Solution(empty(*self._unknown), empty(*self._unknown))
        self._factor(shift, operand(x, *self._unknown), found.product, found.diagonal)
        return found

    def _factor(
        self, shift: Tensor, x: Tensor | None, out: Tensor, diagonal: Tensor | None
    ) -> None:
        per_tone = shift.shape[2:].numel() > 1
        shape = (len(out), self.users, *((self.size, 2) if per_tone else (1, 1)))
        solving = x is not None
        kernel = inverse(self._lanes, self._fixed * solving, per_tone, solving)
        self._run(kernel, len(out), operand(shift.expand(shape), *shape), x, out, diagonal)

    def cross_magnitudes(self) -> Self:
        apart = [[[float(i != j)]] for i in range(self.users) for j in range(i + 1)]
        squares = self.data.square().sum(3, keepdim=True) * self.data.new_tensor(apart)
        return self.holding(torch.nn.functional.pad(squares, (0, 0, 0, 1)), self.repeats)


# Kernels on Hermitian matrices, with subcarriers in the vector lanes.
#
# Matrices are held as `[C, tiles, N (N + 1) / 2, 2, lanes]`: the rows of the lower triangle, in
# planes. Few subcarriers get fewer `lanes`. The last tile is moved back, to overlap its neighbour.
# Up to `UNROLLED` users a kernel is written for its N, as straight code; beyond that it has loops,
# and `fixed` is 0.

SPAN = 64
"""Subcarriers per task."""
UNROLLED = 12


class _Tile(NamedTuple):
    frame: Value
    start: Value
    """Its first subcarrier."""
    source: Value
    target: Value
    """Where its matrices lie: among those that `share` frames have in common, and among its own."""


def _tiles(code: Code, tasks: Tasks, users: Index, size: Value, share: Index) -> Iterator[_Tile]:
    spans, tiles = (size + (SPAN - 1)) // SPAN, (size + (code.lanes - 1)) // code.lanes
    with tasks.loop() as task:
        frame, first = task // spans, task % spans * SPAN
        with code.loop(first, code.minimum(first + SPAN, size), code.lanes) as at:
            each = users * (users + 1) * code.lanes
            places = [(k * tiles + at // code.lanes) * each for k in (frame // share, frame)]
            yield _Tile(frame, code.minimum(at, size - code.lanes), *places)


def _sizes(code: Code, fixed: int) -> tuple[Index, Value, Value]:
    users, size, share = code.integers(3)
    return fixed or users, size, share


def _rooms(code: Code, tasks: Tasks, *counts: Index) -> list[Numbers]:
    """Room for so many numbers each. On the stack, LLVM can keep them in registers."""
    if isinstance(counts[0], int):
        return [Numbers(code.local(count * 2 * code.lanes)) for count in counts]
    return [Numbers(tasks.own + sum(counts[:k]) * CELL) for k in range(len(counts))]


def _products(code: Code, rows: Numbers, count: Value, even: Value, sums: Numbers) -> None:
    """The lower triangle of rowsᴴ rows, for `rows [count, even]`, in tiles of 2 × 2."""
    with code.loop(0, even, 2) as i:
        with code.loop(0, i, 2) as j:
            totals = {(a, b): Sum(code) for a in (0, 1) for b in (0, 1)}
            with code.loop(0, count * even, even) as at:
                for (a, b), total in totals.items():
                    total.add(rows[at + i + a].conjugate(), rows[at + j + b])
            for (a, b), total in totals.items():
                sums[(i + a) * even + j + b] = total.get()
        # A tile on the diagonal takes half as many products, each with a sum of its own.
        terms = [code.variable(0.0) for _ in range(8)]
        with code.loop(0, count * even, even) as at:
            (p, q), (r, s) = rows[at + i], rows[at + i + 1]
            pairs = (p, p), (q, q), (r, r), (s, s), (r, p), (s, q), (r, q), (s, p)
            for term, (x, y) in zip(terms, pairs, strict=True):
                term.add(x * y)
        pp, qq, rr, ss, rp, sq, rq, sp = (term.get() for term in terms)
        sums[i * even + i] = Number(pp + qq, code.constant(0.0))
        sums[(i + 1) * even + i] = Number(rp + sq, rq - sp)
        sums[(i + 1) * even + i + 1] = Number(rr + ss, code.constant(0.0))


@kernel
def gram_kernel(code: Code, tones: int, cell: int) -> None:
    """Each tone is summed with antennas in the lanes; so many `tones` are then added across."""
    lanes, tasks = code.lanes, Tasks(code)
    users, size, groups, blocks, even, at_sums = code.integers(6)
    packed, units, index = code.pointer(), code.pointer(), code.pointer(INT)
    scales, out = code.pointer(), code.pointer()
    count, per_tone = groups * blocks, even * even + 1
    rows, sums = Numbers(tasks.own), Numbers(tasks.own + at_sums)
    code.lanes = tones
    for tile in _tiles(code, tasks, users, size, 1):
        channel = index.scalar(tile.frame)
        with code.with_lanes(lanes), code.loop(0, tones) as tone:
            with code.loop(0, groups) as group, code.loop(0, blocks) as number:
                block = group * blocks + number
                place = (channel * groups + group) * size + tile.start + tone
                source = packed + (place * blocks + number) * users * cell
                scale = scales[(tile.frame * count + block) * lanes]
                scale = scale * units[(channel * count + block) * lanes]
                with code.loop(0, even) as n:
                    (source + (blocks * users + n) * cell).prefetch()
                    parts = entry(source + code.minimum(n, users - 1) * cell, cell)
                    rows[block * even + n] = Number(*parts).scaled(scale)
            _products(code, rows, count, even, Numbers(sums.place(tone * per_tone)))
        with code.loop(0, users) as i, code.loop(0, i + 1) as j:
            with code.with_lanes(lanes):
                entries = [sums[k * per_tone + i * even + j] for k in range(tones)]
                reals, imags = zip(*entries, strict=True)
            imag = code.where(j < i, code.sums(list(imags)), 0.0)
            Numbers(out + tile.target)[i, j] = Number(code.sums(list(reals)), imag)


@kernel
def product(code: Code, lanes: int, fixed: int) -> None:
    code.lanes = lanes
    tasks, (users, size, share) = Tasks(code), _sizes(code, fixed)
    matrices, x, out = code.pointers(3)
    given, found = _rooms(code, tasks, users, users)
    for tile in _tiles(code, tasks, users, size, share):
        a, own = Numbers(matrices + tile.source), 2 * (tile.frame * users * size + tile.start)
        for i in code.each(0, users):
            given[i] = value = Number(*code.planes(x + own + i * 2 * size))
            total = Sum(code, value.scaled(a[i, i].real))
            for j in code.each(0, i):
                total.add(a[i, j], given[j])
                above = Sum(code, found[j])
                above.add(a[i, j].conjugate(), value)
                found[j] = above.get()
            found[i] = total.get()
        for i in code.each(0, users):
            code.store_planes(out + own + i * 2 * size, *found[i])


@kernel
def inverse(code: Code, lanes: int, fixed: int, per_tone: bool, solving: bool) -> None:
    """With A + shift = L D Lᴴ and K = L⁻¹ it is Kᴴ D⁻¹ K. No pivot is below half its shift.

    With `solving`, the inverse is not formed: only its product with `x`, and its diagonal.
    """
    code.lanes = lanes
    tasks, (users, size, share) = Tasks(code), _sizes(code, fixed)
    matrices, shifts, x, out, diagonal = code.pointers(5)
    lower, row, pivots = _rooms(code, tasks, users * (users + 1) // 2, users, users)
    for tile in _tiles(code, tasks, users, size, share):
        a, own = Numbers(matrices + tile.source), 2 * (tile.frame * users * size + tile.start)
        for i in code.each(0, users):
            by_tone = per_tone and code.planes(shifts + own + i * 2 * size)
            shift = by_tone[0] if by_tone else shifts.scalar(tile.frame * users + i)
            pivot = code.variable(a[i, i].real + shift)
            for j in code.each(0, i):
                row[j] = a[i, j]
            for k in code.each(0, i):  # row i of L D, and of L; the inner steps are independent
                whole = row[k]
                lower[i, k] = unit = whole.scaled(pivots[k].real)
                pivot.set(pivot.get() - whole.real * unit.real - whole.imag * unit.imag)
                for j in code.each(k + 1, i):
                    row[j] = row[j].less(whole, lower[j, k].conjugate())
            reciprocal = 1 / code.maximum(pivot.get(), shift * 0.5)
            pivots[i] = Number(reciprocal, reciprocal)
        for i in code.each(0, users):  # K, in the place of L
            for k in code.each(0, i):
                unit = lower[i, k]
                lower[i, k] = Number(-unit.real, -unit.imag)
                for j in code.each(0, k):
                    lower[i, j] = lower[i, j].less(unit, lower[k, j])
        if not solving:
            for i in code.each(0, users):
                lower[i, i] = Number(code.constant(1.0), code.constant(0.0))
            for i in code.each(0, users):
                for j in code.each(0, i + 1):
                    total = Sum(code)
                    for k in code.each(i, users):
                        total.add(lower[k, i].scaled(pivots[k].real).conjugate(), lower[k, j])
                    Numbers(out + tile.target)[i, j] = total.get()
            continue
        for back in code.each(0, users):
            row[back] = Number(*code.planes(x + own + back * 2 * size))
        for back in code.each(0, users):  # D⁻¹ K x
            total = Sum(code, row[i := users - 1 - back])
            for j in code.each(0, i):
                total.add(lower[i, j], row[j])
            row[i] = total.get().scaled(pivots[i].real)
        for j in code.each(0, users):
            total, square = Sum(code, row[j]), code.variable(pivots[j].real)
            for i in code.each(j + 1, users):
                total.add((value := lower[i, j]).conjugate(), row[i])
                square.add((value.real * value.real + value.imag * value.imag) * pivots[i].real)
            code.store_planes(out + own + j * 2 * size, *total.get())
            code.store_planes(diagonal + own + j * 2 * size, square.get(), square.get())


@kernel
def square(code: Code, lanes: int) -> None:
    code.lanes = lanes
    tasks, (users, size, share) = Tasks(code), _sizes(code, 0)
    (matrices, scales, out), full = code.pointers(3), Numbers(tasks.own)
    for tile in _tiles(code, tasks, users, size, share):
        a, scale = Numbers(matrices + tile.source), scales[tile.frame * size + tile.start]
        with code.loop(0, users) as i, code.loop(0, i + 1) as j:
            full[j * users + i], full[i * users + j] = a[i, j].conjugate(), a[i, j]
        with code.loop(0, users) as i, code.loop(0, i + 1) as j:
            total = Sum(code)
            with code.loop(0, users) as k:
                total.add(full[i * users + k], full[j * users + k].conjugate())
            Numbers(out + tile.target)[i, j] = total.get().scaled(scale)


@kernel
def diagonal(code: Code, lanes: int) -> None:
    code.lanes = lanes
    tasks, (users, size, share) = Tasks(code), _sizes(code, 0)
    matrices, out = code.pointer(), code.pointer()
    for tile in _tiles(code, tasks, users, size, share):
        with code.loop(0, users) as i:
            real = Numbers(matrices + tile.source)[i, i].real
            code.store_planes(out + 2 * ((tile.frame * users + i) * size + tile.start), real, real)
