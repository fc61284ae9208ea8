"""M-steps: each minimises a bound on the objective that touches it at `anchor`.

With the E-step's score at the anchor, and everything multiplied by σ², the bound is

    ½ (s - anchor)ᴴ C (s - anchor) - σ ⟨score, s - anchor⟩ + σ² h(s),

where the curvature C is G = AᴴA for EM, and its largest eigenvalue for proximal gradient.
"""

import copy
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Self

import torch
from torch import Tensor

from omod_torch.ops.operator import Matrices, Operator, per_frame
from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.stopping import Turn
from omod_torch.unfolding.priors import GaussianPrior, Prior

MAX_INNER_ITERATIONS = 1000


@functools.cache
def _momenta(count: int) -> list[float]:
    t = list(
        itertools.accumulate(range(count), lambda t, _: 0.5 + math.sqrt(0.25 + t * t), initial=1.0)
    )
    return [0.0, *((before - 1) / after for before, after in itertools.pairwise(t))]


def momentum(k: int) -> float:
    """FISTA's α_k."""
    return _momenta(2 ** k.bit_length())[k]


def ridge(gram: Matrices) -> Tensor:
    """The least shift `[B, N, 1, 1]` that rounding leaves visible on each user's diagonal."""
    diagonal = gram.diagonal().amax((2, 3), keepdim=True)
    return 32 * torch.finfo(diagonal.dtype).eps * diagonal.clamp_min(1e-9)


class MStep(ABC):
    def __init__(self, sigma: Tensor, prior: Prior) -> None:
        self.sigma, self.prior = sigma, prior

    @abstractmethod
    def __call__(
        self, op: Operator, score: Tensor, anchor: Tensor, start: Tensor, turn: Turn
    ) -> tuple[Tensor, Tensor]:
        """This turn's iterate from the one before, `start`, and the inner iterations used."""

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
        self, op: Operator, score: Tensor, anchor: Tensor, start: Tensor, turn: Turn
    ) -> tuple[Tensor, Tensor]:
        return op.map(
            _gradient_step, anchor, score, self.sigma, self.curvature, prior=self.prior
        ), torch.zeros_like(self.sigma)


def _gradient_step(
    xp: Math, anchor: Real, score: Real, sigma: Real, curvature: Real, *, prior: Prior
) -> Real:
    return prior.prox(xp, anchor + score * (sigma / curvature), sigma * sigma / curvature)


class GaussianStep(MStep):
    """The closed form for a Gaussian prior: anchor + (G + λσ²)⁻¹ (σ score - λσ² anchor)."""

    def __init__(self, op: Operator, sigma: Tensor, prior: GaussianPrior) -> None:
        super().__init__(sigma, prior)
        self.shift = prior.precision * sigma.square()
        self.inverse = op.gram.inverse(torch.maximum(self.shift, ridge(op.gram)), shared=True)

    def __call__(
        self, op: Operator, score: Tensor, anchor: Tensor, start: Tensor, turn: Turn
    ) -> tuple[Tensor, Tensor]:
        return anchor + self.inverse @ op.map(
            _gaussian_pull, score, anchor, self.sigma, self.shift
        ), torch.zeros_like(self.sigma)


def _gaussian_pull(xp: Math, score: Real, anchor: Real, sigma: Real, shift: Real) -> Real:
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
        self, op: Operator, score: Tensor, anchor: Tensor, start: Tensor, turn: Turn
    ) -> tuple[Tensor, Tensor]:
        gram, sigma, prior = op.gram, self.sigma, self.prior
        bound = _Bound(score, anchor, sigma, self.eta, self.weight)
        gradient, size = op.map(_begin, bound, start, gram.apply(start - anchor))
        # No accuracy can be had below the rounding of x itself.
        rounding = per_frame(size) * (2 * torch.finfo(start.dtype).eps) ** 2
        enough = torch.maximum(turn(lambda k: self.accuracy(k) ** 2) * sigma**4, rounding)

        def descend(old: _Descent, inner: Turn) -> tuple[_Descent, Tensor]:
            alpha = inner(lambda j: momentum(j - 1)) if prior.convex else 0.0
            x, move, subgradient = op.map(
                _descend, bound, old.now, old.before, alpha, old.busy, prior=prior
            )
            gradient, residual = op.map(
                _assess, bound, x, gram.apply(move), subgradient, prior=prior
            )
            # Frames end within a step or two of each other, so holding one beats removing it.
            busy = old.busy * (per_frame(residual) > enough)
            return _Descent(
                _Iterate(x, gradient), old.now, busy, old.iterations + old.busy
            ), busy > 0

        now = _Iterate(start, gradient)
        first = _Descent(now, now, torch.ones_like(sigma), torch.zeros_like(sigma))
        last = turn.repeat(descend, first, MAX_INNER_ITERATIONS)
        return last.now.x, last.iterations


class _Bound(NamedTuple, Generic[V]):
    score: V
    anchor: V
    sigma: V
    eta: V
    weight: V | float
    """Of G in the curvature."""


def _gradient(bound: _Bound[Real], curved: Real) -> Real:
    """At x, from G (x - anchor)."""
    return bound.weight * curved - bound.sigma * bound.score


class _Iterate(NamedTuple, Generic[V]):
    x: V
    gradient: V


class _Descent(NamedTuple):
    now: _Iterate[Tensor]
    before: _Iterate[Tensor]
    busy: Tensor
    iterations: Tensor


def _begin(xp: Math, bound: _Bound[Real], x: Real, curved: Real) -> tuple[Real, Real]:
    return _gradient(bound, curved), xp.total((x / bound.eta) * (x / bound.eta))


def _descend(
    xp: Math,
    bound: _Bound[Real],
    now: _Iterate[Real],
    before: _Iterate[Real],
    alpha: Real,
    busy: Real,
    *,
    prior: Prior,
) -> tuple[Real, Real, Real]:
    # The gradient is affine, so it extrapolates along with x: one product per iteration.
    gradient = now.gradient + alpha * (now.gradient - before.gradient)
    target = now.x + alpha * (now.x - before.x) - bound.eta * gradient
    x = xp.where(busy > 0, prior.prox(xp, target, bound.eta * bound.sigma * bound.sigma), now.x)
    return x, x - bound.anchor, (target - x) / bound.eta


def _assess(
    xp: Math, bound: _Bound[Real], x: Real, curved: Real, subgradient: Real, *, prior: Prior
) -> tuple[Real, Real]:
    gradient = _gradient(bound, curved)
    residual = prior.residual(xp, x, gradient, subgradient)
    return gradient, xp.total(residual * residual)
