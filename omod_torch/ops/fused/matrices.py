"""Gram matrices, inverses and products on the fused kernels."""

from typing import Self

import torch
from torch import Tensor

from omod_torch.ops.compiled.matrices import CompiledMatrices
from omod_torch.ops.fused import triangles
from omod_torch.ops.fused.packed import CELL, Channel, Geometry
from omod_torch.ops.operator import Solution
from omod_torch.ops.portable import PortableMatrices
from omod_torch.simd.jit import LANES, Kernel, empty, lanes_for, operand


def _held(count: int, users: int, size: int) -> tuple[int, ...]:
    return count, -(-size // lanes_for(size)), users * (users + 1) // 2, 2, lanes_for(size)


def gram(packed: Channel, index: Tensor, scales: Tensor, shape: Geometry) -> Tensor:
    """The matrices of the channels `index` of `packed`, with their rows times `scales [C, M]`."""
    _, users, size, groups, blocks, cell = shape
    count, even = len(index), users + users % 2
    scales = torch.nn.functional.pad(scales, (0, groups * blocks * LANES - shape.antennas))
    out, at_sums = empty(*_held(count, users, size)), groups * blocks * even * CELL
    triangles.gram(lanes_for(size), cell).run_tasks(
        count * -(-size // triangles.SPAN),
        *(users, size, groups, blocks, even, at_sums),
        *(*packed, index, operand(scales, count, groups * blocks * LANES), out),
        own=at_sums + LANES * (even * even + 1) * CELL,
    )
    return out


class FusedMatrices(CompiledMatrices):
    """Held as in `triangles.py`."""

    def __init__(self, data: Tensor, repeats: int, users: int, size: int) -> None:
        super().__init__(data, repeats)
        self.users, self.size, self._lanes = users, size, lanes_for(size)
        self._fixed = users if users <= triangles.UNROLLED else 0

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
            count * -(-self.size // triangles.SPAN),
            *(self.users, self.size, count // len(data), data, *arguments),
            own=CELL * self.users * (self.users + 2),
        )

    def run_product(self, x: Tensor) -> Tensor:
        out = empty(*self._unknown)
        self._run(
            triangles.product(self._lanes, self._fixed), len(out), operand(x, *out.shape), out
        )
        return out

    def channel_diagonal(self) -> Tensor:
        return self.holding(self.data, 1).diagonal()[..., 0]

    def diagonal(self) -> Tensor:
        if self.tracked:
            return self.portable().diagonal()
        self._run(triangles.diagonal(self._lanes), self._unknown[0], out := empty(*self._unknown))
        return out

    def run_square(self, scale: Tensor) -> Tensor:
        out = torch.empty_like(self.data)
        self._run(triangles.square(self._lanes), len(out), operand(scale, len(out), self.size), out)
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
        kernel = triangles.inverse(
            self._lanes, self._fixed if x is not None else 0, per_tone, x is not None
        )
        self._run(kernel, len(out), operand(shift.expand(shape), *shape), x, out, diagonal)

    def cross_magnitudes(self) -> Self:
        apart = [[[float(i != j)]] for i in range(self.users) for j in range(i + 1)]
        squares = self.data.square().sum(3, keepdim=True) * self.data.new_tensor(apart)
        return self.holding(torch.nn.functional.pad(squares, (0, 0, 0, 1)), self.repeats)
