"""Penalties h(θ) for the problem: minimise -log p(y | θ) + h(θ)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from omod_torch.guards import number
from omod_torch.link import Alphabet, Constellation
from omod_torch.ops.elementwise import elementwise
from omod_torch.ops.likelihood import moments
from omod_torch.ops.steps import ON_TENSORS, Math, Real
from omod_torch.steps import symbols
from omod_torch.steps.symbols import NO_PRIORS, BitPriors, Gaussian, posterior


class Prior(ABC):
    """A penalty h(θ) on real unknowns. A subclass writes `prox` and `penalty`.

    `prox` is an elementwise step, and `penalty` takes the unknowns as `[B, N, W, 2]`. For a penalty
    that is not elementwise, regression has `omod.ProximalPrior`.

    Examples:
        >>> import torch, omod_torch as omod
        >>> from omod_torch import unfolding
        >>> class Positive(unfolding.Prior):
        ...     def prox(self, xp, x, weight):
        ...         return xp.clamp_min(x, 0.0)
        ...
        ...     def penalty(self, x):
        ...         return torch.where((x < 0).flatten(1).any(1), torch.inf, 0.0)
        >>> omod.quantized_regression(-torch.ones(2), torch.eye(2), 1.0, Positive(), "pg").estimate
        tensor([0., 0.])
    """

    convex = True

    @abstractmethod
    def prox(self, xp: Math, x: Real, weight: Real) -> Real:
        """argmin over z of ½ ‖z - x‖² + weight · h(z)."""

    @abstractmethod
    def penalty(self, x: Tensor) -> Tensor:
        """h of each unknown, `[B]`."""

    def residual(self, xp: Math, x: Real, gradient: Real, subgradient: Real) -> Real:
        """An element of gradient + ∂h(x), given one `subgradient`: the smaller the better."""
        return gradient + subgradient

    def variance(self) -> float:
        """Of an unknown, with exp(-h) as its density: for expectation propagation."""
        raise ValueError("method='ep' needs a GaussianPrior, BoxPrior or ConstellationPrior")

    def posterior(
        self, xp: Math, seen: Gaussian[Real], bits: BitPriors[Real] = NO_PRIORS
    ) -> Gaussian[Real]:
        """Under that density, of an unknown that was `seen` in Gaussian noise."""
        raise NotImplementedError


@elementwise
def prox(xp: Math, x: Real, eta: Real, weight: Real, *, prior: Prior) -> Real:
    """The prox of η · weight · h at x. Algorithm 1, line 12, where the weight is σ²."""
    return prior.prox(xp, x, eta * weight)


@dataclass(frozen=True)
class GaussianPrior(Prior):
    """h(θ) = precision · ‖θ‖² / 2.

    Args:
        precision: one over the variance of each real unknown.

    Examples:
        >>> import torch, omod_torch as omod
        >>> y, a, prior = torch.tensor([1.0, -1.0]), torch.eye(2), omod.GaussianPrior(1.0)
        >>> omod.quantized_regression(y, a, 1.0, prior).estimate.round(decimals=2)
        tensor([ 0.5100, -0.5100])
    """

    precision: float = 1.0

    def __post_init__(self) -> None:
        number("precision", self.precision, 0)

    def prox(self, xp: Math, x: Real, weight: Real) -> Real:
        return x / (1 + weight * self.precision)

    def penalty(self, x: Tensor) -> Tensor:
        return self.precision / 2 * x.square().sum((1, 2, 3))

    def variance(self) -> float:
        return 1 / number("With method='ep', precision", self.precision, 0, above=True)

    def posterior(
        self, xp: Math, seen: Gaussian[Real], bits: BitPriors[Real] = NO_PRIORS
    ) -> Gaussian[Real]:
        share = 1 / (1 + seen.variance * self.precision)
        return Gaussian(seen.mean * share, seen.variance * share)


@dataclass(frozen=True)
class BoxPrior(Prior):
    """The constraint |θ_i| <= bound on each real unknown. For 16-QAM the bound is 3.

    Examples:
        >>> import torch, omod_torch as omod
        >>> y, a = torch.tensor([1.0, -1.0]), torch.eye(2)
        >>> omod.quantized_regression(y, a, 1.0, omod.BoxPrior(0.5)).estimate
        tensor([ 0.5000, -0.5000])
    """

    bound: float = 1.0

    def __post_init__(self) -> None:
        number("bound", self.bound, 0, above=True)

    def prox(self, xp: Math, x: Real, weight: Real) -> Real:
        return xp.clamp_max(xp.clamp_min(x, -self.bound), self.bound)

    def penalty(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x)).masked_fill(x.abs().flatten(1).amax(1) > self.bound, math.inf)

    def residual(self, xp: Math, x: Real, gradient: Real, subgradient: Real) -> Real:
        """The paper's χ: a gradient that only pushes against the bound does not count."""
        return xp.where((gradient * x >= 0) | (abs(x) < self.bound), gradient, 0.0)

    def variance(self) -> float:
        return self.bound**2 / 3

    def posterior(
        self, xp: Math, seen: Gaussian[Real], bits: BitPriors[Real] = NO_PRIORS
    ) -> Gaussian[Real]:
        """The box is the interval of an ADC's code 0."""
        deviation = xp.sqrt(seen.variance)
        g, slope = moments(xp, seen.mean * 0, seen.mean / deviation, self.bound / deviation, top=3)
        return Gaussian(seen.mean + deviation * g, seen.variance * xp.clamp_min(1 - slope, 1e-6))


@dataclass(frozen=True)
class HullPrior(Prior):
    """The constraint that every symbol lie in the convex hull of a constellation.

    It serves `Prepared.prox`, on estimates `[B, N, W]`. `penalty` takes them as real pairs.

    Examples:
        >>> import torch, omod_torch as omod
        >>> from omod_torch import unfolding
        >>> outside = torch.tensor([1.0, 1.0]).view(1, 1, 1, 2)
        >>> unfolding.HullPrior(omod.Psk(8)).penalty(outside)
        tensor([inf])
    """

    alphabet: Alphabet

    def prox(self, xp: Math, x: Real, weight: Real) -> Real:
        return symbols.into_hull(xp, x, self.alphabet)

    def penalty(self, x: Tensor) -> Tensor:
        outside = (x - cast(Tensor, symbols.into_hull(ON_TENSORS, x, self.alphabet))).abs() > 1e-4
        return x.new_zeros(len(x)).masked_fill(outside.flatten(1).any(1), math.inf)


@dataclass(frozen=True)
class ConstellationPrior(Prior):
    """The non-convex h(θ) = weight · Σ (θ_i - the nearest level of `qam`-QAM)² / 2.

    The levels are ±1, ±3, ..., and each real unknown takes one of them.

    Examples:
        >>> import torch, omod_torch as omod
        >>> y, a, prior = torch.tensor([1.0, -1.0]), torch.eye(2), omod.ConstellationPrior(4, 100)
        >>> omod.quantized_regression(y, a, 1.0, prior, "nonconvex_iem").estimate.round()
        tensor([ 1., -1.])
    """

    qam: int
    weight: float = 1.0
    convex = False

    def __post_init__(self) -> None:
        Constellation(self.qam)
        number("weight", self.weight, 0)

    def prox(self, xp: Math, x: Real, weight: Real) -> Real:
        strength = weight * self.weight
        return (x + strength * symbols.nearest_level(xp, x, Constellation(self.qam).width)) / (
            1 + strength
        )

    def penalty(self, x: Tensor) -> Tensor:
        nearest = symbols.nearest_level(ON_TENSORS, x, Constellation(self.qam).width)
        return self.weight / 2 * (x - cast(Tensor, nearest)).square().sum((1, 2, 3))

    def variance(self) -> float:
        return Constellation(self.qam).energy / 2

    def posterior(
        self, xp: Math, seen: Gaussian[Real], bits: BitPriors[Real] = NO_PRIORS
    ) -> Gaussian[Real]:
        """The levels themselves are taken as equally likely, whatever the weight."""
        return posterior(xp, seen, alphabet=Constellation(self.qam))


@dataclass(frozen=True)
class ProximalPrior(Prior):
    """A penalty of your own.

    Args:
        operator: `(x [B, n], weight [B, 1]) -> [B, n]`, the minimiser of
            ½ ‖z - x‖² + weight · h(z).
        value: `x [B, n] -> [B]`, h itself. Only a trace needs it.

    Examples:
        >>> import torch, omod_torch as omod
        >>> prior = omod.ProximalPrior(lambda x, weight: x.clamp(0, 0.5))
        >>> omod.quantized_regression(torch.tensor([1.0, -1.0]), torch.eye(2), 1.0, prior).estimate
        tensor([0.5000, 0.0000])
    """

    operator: Callable[[Tensor, Tensor], Tensor]
    value: Callable[[Tensor], Tensor] | None = None
    convex: bool = True

    def prox(self, xp: Math, x: Real, weight: Real) -> Real:
        assert isinstance(x, Tensor) and isinstance(weight, Tensor)
        result = self.operator(x[..., 0, 0], weight[..., 0, 0])
        if not isinstance(result, Tensor) or result.shape != x.shape[:2]:
            raise ValueError(f"The proximal operator must return the shape {list(x.shape[:2])}")
        if not torch.isfinite(result).all():
            raise FloatingPointError("The proximal operator returned NaN or Inf")
        return result[..., None, None]

    def penalty(self, x: Tensor) -> Tensor:
        if self.value is None:
            raise ValueError("A trace needs the penalty: pass ProximalPrior(operator, value)")
        return self.value(x[..., 0, 0])
