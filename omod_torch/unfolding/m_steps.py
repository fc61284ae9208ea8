"""M-steps: each minimises a bound on the objective that touches it at `anchor`.

With the E-step's score at the anchor, and everything multiplied by σ², the bound is

    ½ (s - anchor)ᴴ C (s - anchor) - σ ⟨score, s - anchor⟩ + σ² h(s),

where the curvature C is G = AᴴA for EM, and its largest eigenvalue for proximal gradient.
"""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from omod_torch.ops.operator import Matrices, Operator, per_frame
from omod_torch.unfolding.priors import GaussianPrior, Prior

MAX_INNER_ITERATIONS = 1000


def extrapolation(accelerate: bool) -> Iterator[float]:
    """FISTA's α_1, α_2, ..., or zeros."""
    t = 1.0
    while True:
        previous, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        yield (previous - 1) / t if accelerate else 0.0


def ridge(gram: Matrices) -> Tensor:
    """The least shift `[B, N, 1, 1]` that rounding leaves visible on each user's diagonal."""
    diagonal = gram.diagonal().amax((2, 3), keepdim=True)
    return 32 * torch.finfo(diagonal.dtype).eps * diagonal.clamp_min(1e-9)


class MStep(ABC):
    def __init__(self, sigma: Tensor, prior: Prior) -> None:
        self.sigma, self.prior = sigma, prior

    @abstractmethod
    def __call__(
        self, op: Operator, score: Tensor, anchor: Tensor, start: Tensor, k: int
    ) -> tuple[Tensor, Tensor | int]:
        """Iterate number `k` from the one before, `start`, and the inner iterations used."""

    def __getitem__(self, keep: Tensor) -> Self:
        kept = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor | Matrices):
                setattr(kept, name, value[keep])
        return kept


class GradientStep(MStep):
    """One proximal gradient step, of size σ² / `curvature`; by default the largest eigenvalue."""

    def __init__(
        self, op: Operator, sigma: Tensor, prior: Prior, curvature: Tensor | None = None
    ) -> None:
        super().__init__(sigma, prior)
        self.curvature = (
            op.gram.norm_bound().amax(2, keepdim=True) if curvature is None else curvature
        )

    def __call__(
        self, op: Operator, score: Tensor, anchor: Tensor, start: Tensor, k: int
    ) -> tuple[Tensor, int]:
        return op.map(
            _gradient_step, anchor, score, self.sigma, self.curvature, prior=self.prior
        ), 0


def _gradient_step(
    xp: Any, anchor: Any, score: Any, sigma: Any, curvature: Any, *, prior: Prior
) -> Any:
    return prior.prox(xp, anchor + score * (sigma / curvature), sigma * sigma / curvature)


class GaussianStep(MStep):
    """The closed form for a Gaussian prior: anchor + (G + λσ²)⁻¹ (σ score - λσ² anchor)."""

    def __init__(self, op: Operator, sigma: Tensor, prior: GaussianPrior) -> None:
        super().__init__(sigma, prior)
        self.shift = prior.precision * sigma.square()
        self.inverse = op.gram.inverse(torch.maximum(self.shift, ridge(op.gram)), shared=True)

    def __call__(
        self, op: Operator, score: Tensor, anchor: Tensor, start: Tensor, k: int
    ) -> tuple[Tensor, int]:
        return anchor + self.inverse @ op.map(
            _gaussian_pull, score, anchor, self.sigma, self.shift
        ), 0


def _gaussian_pull(xp: Any, score: Any, anchor: Any, sigma: Any, shift: Any) -> Any:
    return sigma * score - shift * anchor


class InexactStep(MStep):
    """Lines 9 to 17 of Algorithm 1: proximal gradient until the residual is below `accuracy(k)`.

    It is accelerated if the prior is convex. Either way it ends no higher than its warm start,
    as Propositions 5 and 7 ask. `tau` raises the curvature to (1 + τ) G.
    """

    def __init__(
        self,
        op: Operator,
        sigma: Tensor,
        prior: Prior,
        accuracy: Callable[[int], float],
        tau: float = 0.0,
    ) -> None:
        super().__init__(sigma, prior)
        self.accuracy, self.weight = accuracy, 1.0 + float(tau)
        eta = 1 / (self.weight * op.gram.norm_bound())
        self.eta = eta if eta.shape[2] == 1 else eta + op.zeros()

    def __call__(
        self, op: Operator, score: Tensor, anchor: Tensor, start: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        gram, sigma, eta, prior = op.gram, self.sigma, self.eta, self.prior
        x = previous = start
        curved = gram.times(x - anchor)
        gradient, size = op.map(_begin, score, curved, x, sigma, eta, self.weight)
        # No accuracy can be had below the rounding of x itself.
        rounding = per_frame(size) * (2 * torch.finfo(x.dtype).eps) ** 2
        enough = torch.maximum(self.accuracy(k) ** 2 * sigma**4, rounding)
        old_gradient, busy, iterations = gradient, torch.ones_like(sigma), torch.zeros_like(sigma)
        alphas = itertools.chain([0.0], extrapolation(prior.convex))
        for alpha in itertools.islice(alphas, MAX_INNER_ITERATIONS):
            inputs = (x, previous, gradient, old_gradient, anchor, sigma, eta, alpha, busy)
            previous, (x, move, subgradient) = x, op.map(_descend, *inputs, prior=prior)
            state = (score, gram.times(move), x, subgradient, sigma, self.weight)
            old_gradient, (gradient, residual) = gradient, op.map(_assess, *state, prior=prior)
            # Frames end within a step or two of each other, so holding one beats removing it.
            iterations, busy = iterations + busy, busy * (per_frame(residual) > enough)
            if not busy.any():
                break
        return x, iterations.flatten().long()


def _begin(xp: Any, score: Any, curved: Any, x: Any, sigma: Any, eta: Any, weight: Any) -> Any:
    return weight * curved - sigma * score, xp.total((x / eta) * (x / eta))


def _descend(xp: Any, *values: Any, prior: Prior) -> Any:
    x, previous, gradient, old_gradient, anchor, sigma, eta, alpha, busy = values
    # The gradient is affine, so it extrapolates along with x: one product per iteration.
    target = x + alpha * (x - previous) - eta * (gradient + alpha * (gradient - old_gradient))
    x = xp.where(busy > 0, prior.prox(xp, target, eta * sigma * sigma), x)
    return x, x - anchor, (target - x) / eta


def _assess(xp: Any, *values: Any, prior: Prior) -> Any:
    score, curved, x, subgradient, sigma, weight = values
    gradient = weight * curved - sigma * score
    residual = prior.residual(xp, x, gradient, subgradient)
    return gradient, xp.total(residual * residual)
