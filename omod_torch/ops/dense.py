"""The operators of a dense real matrix A, as in quantized regression, and of a flat channel."""

import copy
from typing import Self

import torch
from torch import Tensor

from omod_torch.ops.elementwise import as_complex
from omod_torch.ops.likelihood import Adc
from omod_torch.ops.operator import EagerOperator, Grouping, Matrices, Operator, Samples, shared_by


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (x.flatten(1)[:, None] @ matrix.mT)[:, 0]


class DenseMatrices(Matrices):
    """One symmetric matrix per problem, `data [B, n, n]`, for unknowns of this `shape`."""

    def __init__(self, data: Tensor, shape: tuple[int, ...]) -> None:
        self.data, self.shape = data, shape

    def apply(self, x: Tensor) -> Tensor:
        return _times(self.data, x).unflatten(1, self.shape)

    def __getitem__(self, keep: Tensor) -> Self:
        return type(self)(self.data[keep], self.shape)

    def as_unknown(self, diagonals: Tensor) -> Tensor:
        return diagonals.unflatten(1, self.shape)

    def as_diagonals(self, shift: Tensor) -> Tensor:
        return shift.flatten(1)

    def diagonal(self) -> Tensor:
        return self.as_unknown(self.data.diagonal(0, -2, -1))

    def diagonal_of_product(self, other: Self) -> Tensor:
        return self.as_unknown((self.data * other.data).sum(-1))

    def inverse(self, shift: Tensor, *, shared: bool = False) -> Self:
        loading = torch.diag_embed(self.as_diagonals(shift.expand(-1, *self.shape)))
        return type(self)(_inverse(self.data + loading), self.shape)

    def norm_bound(self) -> Tensor:
        """The largest eigenvalue itself."""
        return torch.linalg.eigvalsh(self.data)[:, -1:, None, None].clamp_min(1e-30)


def _inverse(a: Tensor) -> Tensor:
    """Of positive definite matrices. ONNX has no inverse, so an export gets Gauss-Jordan's."""
    if not torch.compiler.is_exporting():
        return torch.linalg.inv_ex(a).inverse
    size = a.shape[-1]
    eye = torch.eye(size, dtype=a.dtype, device=a.device)
    both = torch.cat((a, eye.expand_as(a)), dim=-1)
    for k in range(size):
        row = both[:, k : k + 1] / both[:, k : k + 1, k : k + 1]
        both = torch.where(eye[:, k, None] > 0, row, both - both[:, :, k : k + 1] * row)
    return both[..., size:]


class DenseOperator(EagerOperator):
    """Codes `y [B, m]` and matrices `a [B, m, n]`. An unknown is `[B, n, 1, 1]`.

    Each row counts as a comparator with one sample, so nothing is ever averaged over time.
    """

    parts = subcarriers = used = 1
    circular = False

    def __init__(self, y: Tensor, a: Tensor, gram: Matrices | None = None) -> None:
        self.q, self.a, self.step = y[..., None, None], a, a.new_ones(a.shape[0], 1, 1, 1)
        self.antennas, self.users = a.shape[1:]
        self.shape: tuple[int, ...] = (self.users, 1, 1)
        self._gram = gram

    @property
    def gram(self) -> Matrices:
        if self._gram is None:
            self._gram = DenseMatrices(self.a.mT @ self.a, self.shape)
        return self._gram

    @property
    def gains(self) -> Tensor:
        return self.a.square().mT[..., None]

    def weighted_gram(self, weights: Tensor) -> DenseMatrices:
        return DenseMatrices(self.a.mT @ (weights.flatten(1)[..., None] * self.a), self.shape)

    def variance_of_samples(self, covariance: DenseMatrices) -> Tensor:
        """The diagonal of A C Aᵀ, one value per comparator."""
        return ((self.a @ covariance.data) * self.a).sum(2).unflatten(1, (1, -1, self.parts))

    def __getitem__(self, keep: Tensor) -> Self:
        kept = copy.copy(self)
        kept.q, kept.a, kept.step = self.q[keep], self.a[keep], self.step[keep]
        kept._gram = None if self._gram is None else self._gram[keep]
        kept.repeats = shared_by(keep, self.repeats)
        kept.thresholds = self.thresholds and self.thresholds[keep]
        return kept

    def zeros(self) -> Tensor:
        return self.a.new_zeros(self.a.shape[0], *self.shape)

    def apply(self, s: Tensor) -> Tensor:
        return _times(self.a, s).unflatten(1, (-1, self.parts, 1))

    def adjoint(self, x: Tensor) -> Tensor:
        return _times(self.a.mT, x).unflatten(1, self.shape)


class NarrowOperator(DenseOperator):
    """A MIMO-OFDM operator, as its real matrix of 2 M W rows and 2 N W columns.

    Its "antennas" are the M W complex samples; `grouping` leads back to the real antennas.

    Args:
        q: `[B, M, W, 2]`.
        h: `[B, M, N, W, 2]`, at unit gain.
        source: the operator that they come from.
        ramp: `[B, W, 2]`, if its samples are turned.
    """

    parts = 2

    def __init__(self, q: Tensor, h: Tensor, source: Operator, ramp: Tensor | None = None) -> None:
        users, size = h.shape[2:4]
        time = torch.arange(size, device=h.device)
        angle = (time[:, None, None] * time % size).to(h.dtype) * (2 * torch.pi / size)
        cos, sin, (real, imag) = angle.cos(), angle.sin(), h[:, :, None].unbind(-1)
        real, imag = real * cos - imag * sin, real * sin + imag * cos  # of Fᴴ H, `[B, M, W, N, W]`
        if ramp is not None:
            cos, sin = ramp[:, None, :, None, None].unbind(-1)
            real, imag = real * cos - imag * sin, real * sin + imag * cos
        rows = [torch.stack(row, -1).flatten(3) for row in ((real, -imag), (imag, real))]
        super().__init__(q.flatten(1), torch.stack(rows, 3).flatten(1, 3) / size**0.5)
        self.q, self.shape = q.flatten(1, 2)[..., None], (users, size, 2)
        self.antennas, self.users = self.q.shape[1], users
        self.step, self.repeats, self.sync_every = source.step, source.repeats, source.sync_every
        self.adc: Adc = source.adc
        if source.thresholds_in_time is not None:
            self.thresholds = Samples(source.thresholds_in_time.expand_as(q).reshape(self.q.shape))
        if isinstance(source, EagerOperator):
            self.sweep_math = source.sweep_math  # type: ignore[misc]

    @property
    def grouping(self) -> Grouping:
        size = self.shape[1]
        return self.wiring or Grouping(
            lambda x: self.pooled(x.unflatten(2, (-1, size)).sum(3)),
            lambda x: x if x.shape[2] == 1 else x.repeat_interleave(size, dim=2),
        )


def _in_time(s: Tensor) -> Tensor:
    """`[B, N, W, 2]` as `[B, W, 2 N]`."""
    return torch.view_as_real(torch.fft.ifft(as_complex(s), norm="ortho").mT).flatten(2)


def _on_tones(x: Tensor) -> Tensor:
    """Undo `_in_time`."""
    return torch.view_as_real(torch.fft.fft(as_complex(x.unflatten(2, (-1, 2))).mT, norm="ortho"))


class InstantMatrices(DenseMatrices):
    """F diag(blocks) Fᴴ, for blocks `data [B, W, 2 N, 2 N]`. A shift is one number a user."""

    def apply(self, x: Tensor) -> Tensor:
        return _on_tones((self.data * _in_time(x)[:, :, None]).sum(3))

    def as_unknown(self, diagonals: Tensor) -> Tensor:
        """F spreads every instant evenly over the tones, and over their two parts."""
        mean = diagonals.unflatten(2, (-1, 2)).mean((1, 3))
        return mean[..., None, None].expand(-1, *self.shape)

    def as_diagonals(self, shift: Tensor) -> Tensor:
        return shift[:, :, 0].flatten(1)[:, None]


class FlatOperator(NarrowOperator):
    """As `NarrowOperator`, for `h [B, M, N, 1, 2]` that holds on every tone."""

    def __init__(self, q: Tensor, h: Tensor, source: Operator) -> None:
        super().__init__(q, h, source)
        self.shape = (source.users, source.subcarriers, 2)

    def _by_instant(self, x: Tensor) -> Tensor:
        """One value for each sample, as `[B, W, 2 M]`."""
        return x.reshape(len(x), -1, self.shape[1], 2).transpose(1, 2).flatten(2)

    def _by_sample(self, x: Tensor) -> Tensor:
        """Undo `_by_instant`: `[B, M W, 2]`."""
        return x.unflatten(2, (-1, 2)).transpose(1, 2).flatten(1, 2)

    def _outer_products(self) -> Tensor:
        return (self.a[..., None] * self.a[:, :, None]).flatten(2)

    def weighted_gram(self, weights: Tensor) -> InstantMatrices:
        blocks = self._by_instant(weights) @ self._outer_products()
        return InstantMatrices(blocks.unflatten(2, (-1, self.a.shape[2])), self.shape)

    def variance_of_samples(self, covariance: DenseMatrices) -> Tensor:
        return self._by_sample(covariance.data.flatten(2) @ self._outer_products().mT)[:, None]

    def apply(self, s: Tensor) -> Tensor:
        return self._by_sample(_in_time(s) @ self.a.mT)[..., None]

    def adjoint(self, x: Tensor) -> Tensor:
        return _on_tones(self._by_instant(x) @ self.a)
