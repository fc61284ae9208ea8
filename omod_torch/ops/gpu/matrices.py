"""Small Hermitian matrices on a GPU. The inverse has a stage of its own, and the rest are loops."""

from typing import Self

import torch
import triton
import triton.language as tl
from torch import Tensor

from omod_torch.ops.compiled import matrices as compiled
from omod_torch.ops.gpu.passes import PRODUCT
from omod_torch.ops.portable import PortableMatrices
from omod_torch.simd.gpu import loops
from omod_torch.simd.gpu.source import stage

_TILE = 4096  # entries of the matrices that a task holds in registers
_MOST_REALS = 128**2  # of one matrix; a larger one is left to torch


@triton.jit
def _inverse(
    task: tl.tensor, data: tl.tensor, shift: tl.tensor, out: tl.tensor,
    N: tl.constexpr, W: tl.constexpr, PARTS: tl.constexpr, SHARING: tl.constexpr,
    STRIDES: tl.constexpr, K: tl.constexpr, T: tl.constexpr,
) -> None:  # fmt: skip
    """Gauss-Jordan elimination in registers, on T tones. No pivot is below half its shift."""
    tiles: tl.constexpr = (W + T - 1) // T
    frame = tl.cast(task // tiles, tl.int64)
    tone = task % tiles * T + tl.arange(0, T)[None, None, :]
    i, j = tl.arange(0, K)[:, None, None], tl.arange(0, K)[None, :, None]
    at, inside = PARTS * ((i * N + j) * W + tone), (i < N) & (j < N) & (tone < W)
    data += frame // SHARING * (PARTS * N * N * W)
    shift += frame * STRIDES[0] + tone * STRIDES[2]
    real = tl.load(data + at, inside, other=0.0)
    real += tl.load(shift + i * STRIDES[1] + 0 * j, inside & (i == j), other=0.0)
    imag = tl.load(data + at + 1, inside, other=0.0) if PARTS == 2 else 0.0
    for k in range(N):
        a = tl.sum(tl.where(j == k, real, 0.0), 1, keep_dims=True)  # the pivot's column
        c = tl.sum(tl.where(i == k, real, 0.0), 0, keep_dims=True)  # and its row
        pivot = tl.sum(tl.where(j == k, c, 0.0), 1, keep_dims=True)
        scale = 1 / tl.maximum(pivot, 0.5 * tl.load(shift + k * STRIDES[1], tone < W, other=1.0))
        a, c = tl.where(i == k, -1.0, a), tl.where(j == k, 1.0, c) * scale
        real = tl.where((i == k) | (j == k), 0.0, real) - a * c
        if PARTS == 2:
            b = tl.sum(tl.where((j == k) & (i != k), imag, 0.0), 1, keep_dims=True)
            d = tl.sum(tl.where((i == k) & (j != k), imag, 0.0), 0, keep_dims=True) * scale
            real, imag = real + b * d, tl.where((i == k) | (j == k), 0.0, imag) - a * d - b * c
    out += frame * (PARTS * N * N * W)
    tl.store(out + at, real, inside)
    if PARTS == 2:
        tl.store(out + at + 1, imag, inside)


def _inverted(data: Tensor, shift: Tensor) -> Tensor:
    """Of `data [C, N, N, W, parts]`, for each row of `shift [B, N, W]`."""
    count, (_, users, _, size, parts) = len(shift), data.shape
    padded, out = triton.next_power_of_2(users), data.new_empty(count, *data.shape[1:])
    tile = max(1, min(triton.next_power_of_2(size), _TILE // padded**2, 256))
    sizes = {"N": users, "W": size, "PARTS": parts, "K": padded, "T": tile}
    layout = {"SHARING": count // len(data), "STRIDES": shift.stride()}
    stage(_inverse, count * -(-size // tile), **layout, **sizes)(data.contiguous(), shift, out)
    return out


class TritonMatrices(compiled.CompiledMatrices):
    """`data [C, N, N, W, 2]`."""

    @classmethod
    def from_portable(cls, matrices: PortableMatrices) -> Self:
        return cls(matrices.data.permute(0, 2, 3, 1, 4).contiguous(), matrices.repeats)

    def portable(self) -> PortableMatrices:
        return PortableMatrices(self.data.permute(0, 3, 1, 2, 4), self.repeats)

    def channel_diagonal(self) -> Tensor:
        return self.portable().channel_diagonal()

    def run_product(self, x: Tensor) -> Tensor:
        given, out = (y.unflatten(0, (-1, self.repeats)) for y in (x, x.new_empty(x.shape)))
        factors = *self.data[:, None].unbind(-1), *given[:, :, None].unbind(-1), 1.0
        loops.run(PRODUCT, factors, out[:, :, :, None].unbind(-1))
        return out.flatten(0, 1)

    def run_square(self, scale: Tensor) -> Tensor:
        data, out = self.data, torch.empty_like(self.data)
        factors = *data[:, :, :, None].unbind(-1), *data[:, None].unbind(-1)
        loops.run(PRODUCT, [*factors, scale[:, None, None, None]], out[:, :, None].unbind(-1))
        return out

    def run_inverse(self, shift: Tensor) -> Tensor:
        _, users, _, size, _ = self.data.shape
        if 2 * triton.next_power_of_2(users) ** 2 > _MOST_REALS:
            repeats = len(self.data) * self.repeats // len(shift)
            return self.from_portable(self.portable()._invert(shift, repeats)).data
        return _inverted(self.data, shift[..., 0].to(self.data).expand(-1, users, size))

    def cross_magnitudes(self) -> Self:
        squares = self.data.square().sum(4, keepdim=True)
        squares.diagonal(0, 1, 2).zero_()
        return self.holding(torch.nn.functional.pad(squares, (0, 1)), self.repeats)


class TritonSymmetricMatrices(compiled.SymmetricMatrices):
    @staticmethod
    def run_inverse(data: Tensor, shift: Tensor) -> Tensor:
        if data[0].numel() > _MOST_REALS:
            return torch.linalg.inv_ex(data + shift.diag_embed()).inverse
        return _inverted(data[..., None, None], shift[..., None])[..., 0, 0]


class TritonNarrowOperator(compiled.CompiledNarrowOperator):
    matrices = TritonSymmetricMatrices
