"""The interface that every algorithm is written against.

An operator holds B observations y = ADC(A s + noise) and their matrices A. It shows the
algorithms real tensors only: an unknown is `[B, N, W, 2]`, a per-frame scalar `[B, 1, 1, 1]`.
Indexing an operator, or its matrices, with a tensor of frame numbers keeps those frames.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor


class TorchMath:
    """The `xp` of elementwise steps when they run as ordinary tensor operations."""

    where = staticmethod(torch.where)
    maximum = staticmethod(torch.maximum)
    minimum = staticmethod(torch.minimum)
    clamp_min = staticmethod(torch.clamp_min)
    clamp_max = staticmethod(torch.clamp_max)
    exp2 = staticmethod(torch.exp2)
    log2 = staticmethod(torch.log2)
    tanh = staticmethod(torch.tanh)

    @staticmethod
    def total(x: Tensor) -> Tensor:
        """Each user's sum, `[B, N, 1, 1]`."""
        return x.sum((-2, -1), keepdim=True)

    @staticmethod
    def join(parts: list[Tensor]) -> Tensor:
        """Concatenation along the last axis."""
        return torch.cat(parts, dim=-1)


class Samples(NamedTuple):
    """What a pass leaves in the time domain, in a layout private to the operator."""

    p: Tensor | None
    """The estimate of the ADC's noiseless input."""
    g: Tensor
    """E[noise | q, p] / σ; for one bit, q ψ(q p / σ)."""


class Offset(NamedTuple):
    """The term `p_weight · samples.p + g_weight · samples.g`, added to A s."""

    samples: Samples
    p_weight: Tensor | None
    g_weight: Tensor


class Message(NamedTuple):
    """The likelihood's answer to an estimate p of the ADC's input."""

    score: Tensor
    """Aᴴ g."""
    slope: Tensor
    """The mean of -σ ∂g/∂p; for one bit, of -ψ'."""
    samples: Samples


class Matrices(ABC):
    """Hermitian N×N matrices, one per subcarrier and channel."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """The product with `x [B, N, W, 2]`."""

    def __matmul__(self, x: Tensor) -> Tensor:
        """`apply`. Code that `torch.compile` must trace calls that by name."""
        return self.apply(x)

    def times(self, x: Tensor) -> "Product":
        """`self @ x` as a value for `Operator.map`, which may then do both in one loop."""
        return Product(self, x)

    @abstractmethod
    def __getitem__(self, keep: Tensor) -> Self: ...

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The diagonals, in the shape of an unknown."""

    @abstractmethod
    def inverse(self, shift: Tensor, *, shared: bool = False) -> Self:
        """(self + diag(shift))⁻¹ for a positive `shift [B, N or 1, 1, 1]`.

        `shared` promises that frames on one channel have the same shift, so one inverse serves.
        """

    @abstractmethod
    def norm_bound(self) -> Tensor:
        """An upper bound on each largest eigenvalue, broadcastable to an unknown."""


class Product(NamedTuple):
    matrices: Matrices
    x: Tensor

    @property
    def requires_grad(self) -> bool:
        return self.x.requires_grad


class Operator(ABC):
    """B quantized observations of linear models."""

    gram: Matrices
    """Aᴴ A."""

    @abstractmethod
    def __getitem__(self, keep: Tensor) -> Self: ...

    @abstractmethod
    def zeros(self) -> Tensor:
        """The zero unknown."""

    @abstractmethod
    def score(self, s: Tensor | None, sigma: Tensor) -> Tensor:
        """Aᴴ g at p = A s: -σ times the gradient of `loss`. None stands for s = 0."""

    @abstractmethod
    def loss(self, s: Tensor, sigma: Tensor) -> Tensor:
        """The negative log-likelihood `[B]`."""

    def map(
        self, step: Callable[..., Any], *values: Tensor | Product | float, **constants: Any
    ) -> Any:
        """`step(xp, *values, **constants)`: elementwise arithmetic, which a back end may fuse.

        The first value is a tensor shaped as an unknown. `step` returns one result or a tuple.
        """
        plain = [v.matrices.apply(v.x) if isinstance(v, Product) else v for v in values]
        return step(TorchMath, *plain, **constants)

    def scalars(self, values: Tensor) -> Sequence[Tensor | float]:
        """The entries of a vector of parameters, each as a value for `map`."""
        return values.unbind()


def per_frame(x: Tensor) -> Tensor:
    """Each frame's sum, `[B, 1, 1, 1]`."""
    return x.sum((1, 2, 3), keepdim=True)
