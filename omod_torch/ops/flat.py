"""The operator of a flat channel, on which A = Fᴴ H = H Fᴴ.

With x = Fᴴ s the users' signals in time, each instant is a problem of one tone, z_t = H x_t. So
Aᴴ diag(λ) A is cheap even with a λ for every sample: it has one real 2N×2N block for each instant.
"""

import torch
from torch import Tensor

from omod_torch.ops.dense import DenseMatrices, NarrowOperator
from omod_torch.ops.elementwise import as_complex
from omod_torch.ops.operator import Operator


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
