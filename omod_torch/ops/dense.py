"""The operator of general quantized regression, y = sgn(A θ + noise), for a dense real A."""

from typing import Self

import torch
from torch import Tensor

from omod_torch.ops.operator import EagerOperator, Matrices


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x[..., 0])[..., None]


class DenseMatrices(Matrices):
    """One symmetric matrix per problem, `data [B, n, n]`."""

    def __init__(self, data: Tensor) -> None:
        self.data = data

    def apply(self, x: Tensor) -> Tensor:
        return _times(self.data, x)

    def __getitem__(self, keep: Tensor) -> Self:
        return type(self)(self.data[keep])

    def replaced(self, frames: Tensor, others: Self) -> Self:
        return type(self)(self.data.index_copy(0, frames, others.data))

    def diagonal(self) -> Tensor:
        return self.data.diagonal(dim1=1, dim2=2)[..., None, None]

    def inverse(self, shift: Tensor, *, shared: bool = False) -> Self:
        loading = torch.diag_embed(shift[..., 0, 0].expand(-1, self.data.shape[1]))
        return type(self)(torch.linalg.inv(self.data + loading))

    def norm_bound(self) -> Tensor:
        """The largest eigenvalue itself."""
        return torch.linalg.eigvalsh(self.data)[:, -1:, None, None].clamp_min(1e-30)


class DenseOperator(EagerOperator):
    """Signs `y [B, m]` and matrices `a [B, m, n]`. An unknown is `[B, n, 1, 1]`.

    Each row counts as an antenna with one comparator and one sample.
    """

    parts = subcarriers = used = 1

    def __init__(self, y: Tensor, a: Tensor, gram: Matrices | None = None) -> None:
        self.q, self.a, self.step = y[..., None, None], a, a.new_ones(len(a), 1, 1, 1)
        self.antennas, self.users = a.shape[1:]
        self._gram = DenseMatrices(a.mT @ a) if gram is None else gram

    @property
    def gram(self) -> Matrices:
        return self._gram

    @property
    def gains(self) -> Tensor:
        return self.a.square().mT[..., None]

    def weighted_gram(self, weights: Tensor) -> Matrices:
        return DenseMatrices(self.a.mT @ (weights[:, 0] * self.a))

    def __getitem__(self, keep: Tensor) -> Self:
        return type(self)(self.q[keep, :, 0, 0], self.a[keep], self.gram[keep])

    def zeros(self) -> Tensor:
        return self.a.new_zeros(self.a.shape[0], self.users, 1, 1)

    def apply(self, s: Tensor) -> Tensor:
        return _times(self.a, s)

    def adjoint(self, x: Tensor) -> Tensor:
        return _times(self.a.mT, x)
