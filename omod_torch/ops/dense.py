"""The operator of general quantized regression, y = sgn(A θ + noise), for a dense real A."""

from typing import Self

import torch
from torch import Tensor

from omod_torch.ops.gaussian import psi
from omod_torch.ops.operator import Matrices, Operator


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

    def diagonal(self) -> Tensor:
        return self.data.diagonal(dim1=1, dim2=2)[..., None, None]

    def inverse(self, shift: Tensor, *, shared: bool = False) -> Self:
        loading = torch.diag_embed(shift[..., 0, 0].expand(-1, self.data.shape[1]))
        return type(self)(torch.linalg.inv(self.data + loading))

    def norm_bound(self) -> Tensor:
        """The largest eigenvalue itself."""
        return torch.linalg.eigvalsh(self.data)[:, -1:, None, None].clamp_min(1e-30)


class DenseOperator(Operator):
    """Signs `y [B, m]` and matrices `a [B, m, n]`. An unknown is `[B, n, 1, 1]`."""

    def __init__(self, y: Tensor, a: Tensor, gram: Matrices | None = None) -> None:
        self.y, self.a = y, a
        self.gram = DenseMatrices(a.mT @ a) if gram is None else gram

    def __getitem__(self, keep: Tensor) -> Self:
        return type(self)(self.y[keep], self.a[keep], self.gram[keep])

    def zeros(self) -> Tensor:
        return self.a.new_zeros(self.a.shape[0], self.a.shape[2], 1, 1)

    def score(self, s: Tensor | None, sigma: Tensor) -> Tensor:
        margin = self._margin(self.zeros() if s is None else s, sigma)
        return _times(self.a.mT, self.y[..., None, None] * psi(margin))

    def loss(self, s: Tensor, sigma: Tensor) -> Tensor:
        return -torch.special.log_ndtr(self._margin(s, sigma)).sum((1, 2, 3))

    def _margin(self, s: Tensor, sigma: Tensor) -> Tensor:
        return self.y[..., None, None] * _times(self.a, s) / sigma
