"""Penalties h(θ) for the problem: minimise -log p(y | θ) + h(θ)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import number
from omod_torch.link import Constellation
from omod_torch.ops.operator import TorchMath
from omod_torch.unfolding.symbols import nearest_level


class Prior(ABC):
    convex = True

    @abstractmethod
    def prox(self, xp: Any, x: Any, weight: Any) -> Any:
        """argmin over z of ½ ‖z - x‖² + weight · h(z)."""

    @abstractmethod
    def penalty(self, x: Tensor) -> Tensor:
        """h of each unknown, `[B]`."""

    def residual(self, xp: Any, x: Any, gradient: Any, subgradient: Any) -> Any:
        """An element of gradient + ∂h(x), given one `subgradient`: the smaller the better."""
        return gradient + subgradient


@dataclass(frozen=True)
class GaussianPrior(Prior):
    """h(θ) = precision · ‖θ‖² / 2."""

    precision: float = 1.0

    def __post_init__(self) -> None:
        number("precision", self.precision, 0)

    def prox(self, xp: Any, x: Any, weight: Any) -> Any:
        return x / (1 + weight * self.precision)

    def penalty(self, x: Tensor) -> Tensor:
        return self.precision / 2 * x.square().sum((1, 2, 3))


@dataclass(frozen=True)
class BoxPrior(Prior):
    """The constraint |θ_i| <= bound."""

    bound: float = 1.0

    def __post_init__(self) -> None:
        number("bound", self.bound, 0, above=True)

    def prox(self, xp: Any, x: Any, weight: Any) -> Any:
        return xp.clamp_max(xp.clamp_min(x, -self.bound), self.bound)

    def penalty(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x)).masked_fill(x.abs().flatten(1).amax(1) > self.bound, math.inf)

    def residual(self, xp: Any, x: Any, gradient: Any, subgradient: Any) -> Any:
        """The paper's χ: a gradient that only pushes against the bound does not count."""
        return xp.where((gradient * x >= 0) | (abs(x) < self.bound), gradient, 0.0)


@dataclass(frozen=True)
class ConstellationPrior(Prior):
    """The non-convex h(θ) = weight · Σ (θ_i - the nearest level of `qam`-QAM)² / 2."""

    qam: int
    weight: float = 1.0
    convex = False

    def __post_init__(self) -> None:
        Constellation(self.qam)
        number("weight", self.weight, 0)

    def prox(self, xp: Any, x: Any, weight: Any) -> Any:
        pull = weight * self.weight
        return (x + pull * nearest_level(xp, x, Constellation(self.qam).width)) / (1 + pull)

    def penalty(self, x: Tensor) -> Tensor:
        nearest = nearest_level(TorchMath, x, Constellation(self.qam).width)
        return self.weight / 2 * (x - nearest).square().sum((1, 2, 3))


@dataclass(frozen=True)
class ProximalPrior(Prior):
    """A penalty of your own.

    Args:
        operator: `(x [B, n], weight [B, 1]) -> [B, n]`, the minimiser of
            ½ ‖z - x‖² + weight · h(z).
        value: `x [B, n] -> [B]`, h itself. Only a trace needs it.
    """

    operator: Callable[[Tensor, Tensor], Tensor]
    value: Callable[[Tensor], Tensor] | None = None
    convex: bool = True

    def prox(self, xp: Any, x: Any, weight: Any) -> Any:
        result = self.operator(x[..., 0, 0], weight[..., 0, 0])
        if not isinstance(result, Tensor) or result.shape != x.shape[:2]:
            raise ValueError(
                f"The proximal operator must return a tensor of shape {list(x.shape[:2])}"
            )
        if not torch.isfinite(result).all():
            raise FloatingPointError("The proximal operator returned NaN or Inf")
        return result[..., None, None]

    def penalty(self, x: Tensor) -> Tensor:
        if self.value is None:
            raise ValueError(
                "A trace needs the penalty's value: pass ProximalPrior(operator, value)"
            )
        return self.value(x[..., 0, 0])
