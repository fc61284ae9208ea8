"""The steps that Algorithms 1 and 2 of the paper share: E-step, gradient step and extrapolation.

The paper is Shao, Ma, Liu and Huang, "Accelerated and Deep Expectation Maximization for One-Bit
MIMO-OFDM Detection". With A = Fᴴ H and G = Hᴴ H, its model is q = sign(A s + noise).
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from omod_torch.ops import Math, Matrices, Operator, Real, per_frame
from omod_torch.ops.elementwise import as_pairs, elementwise, linear
from omod_torch.runtime import Iteration
from omod_torch.steps.priors import Prior, prox


class Model(Protocol):
    """What these steps ask of a problem. A network's `Prepared` problem is one."""

    @property
    def sigma(self) -> Tensor:
        """σ, the noise's standard deviation per real dimension."""

    def score(self, s: Tensor, floor: Any = None) -> Tensor:
        """Hᴴ F (q ⊙ ψ(q ⊙ Fᴴ H s / σ)), in one pass over the channel."""

    def gram(self, s: Tensor) -> Tensor:
        """G s."""


class PaperModel(NamedTuple):
    """The paper's model on any operator: all antennas alike, and every comparator fault-free."""

    op: Operator
    sigma: Tensor

    def score(self, s: Tensor, floor: None = None) -> Tensor:
        return self.op.score(s, self.sigma)

    def gram(self, s: Tensor) -> Tensor:
        return self.op.gram.times(s)


class Target(NamedTuple):
    """The E-step's result Hᴴ ř = G anchor + excess. In this form a gradient takes one product.

    `anchor` and `score` are complex `[B, N, W]`, and `gain` is σ + β, `[B, 1, 1]`.

    Examples:
        >>> import torch
        >>> from omod_torch import unfolding
        >>> s = torch.ones(1, 1, 1, dtype=torch.complex64)
        >>> unfolding.Target(anchor=s, gain=torch.tensor(0.5), score=4 * s).excess
        tensor([[[2.+0.j]]])
    """

    anchor: Tensor
    gain: Tensor
    score: Tensor

    @property
    def excess(self) -> Tensor:
        """Hᴴ F ζ."""
        return self.gain * self.score


def e_step(
    problem: Model, s: Tensor, loading: Tensor | float | None = None, floor: Any = None
) -> Target:
    """Hᴴ ř, where r = E[ADC input | q, s]. Algorithm 1, lines 4 to 8; Algorithm 2, lines 3 to 7.

        z = Fᴴ H s
        ζ = (σ + β) q ⊙ ψ(q ⊙ z / σ)
        r = z + ζ,  so  Hᴴ F r = G s + Hᴴ F ζ

    Args:
        s: the estimate, complex `[B, N, W]`.
        loading: Algorithm 2's β, in the units of `problem.sigma`.
        floor: is added to Φ inside ψ = φ / Φ.

    Examples:
        >>> from omod_torch import unfolding
        >>> def layer(self, problem, s, weights):  # of a Network
        ...     target = unfolding.e_step(problem, s, loading=weights.beta)
        ...     return problem.project(s - weights.eta * unfolding.gradient(problem, s, target))
    """
    gain = problem.sigma if loading is None else problem.sigma + loading
    return Target(s, gain, problem.score(s, floor))


def gradient(problem: Model, s: Tensor, target: Target) -> Tensor:
    """g = G s - Hᴴ ř, the gradient of ½ ‖ř - H s‖². Algorithm 1, line 11; Algorithm 2, line 8.

    `s` and g are complex `[B, N, W]`.

    Examples:
        >>> from omod_torch import unfolding
        >>> def m_step(problem, s, eta):
        ...     target = unfolding.e_step(problem, s)
        ...     for _ in range(3):
        ...         s = s - eta * unfolding.gradient(problem, s, target)
        ...     return s
    """
    if s is target.anchor:
        return -target.excess
    return _less(problem.gram(s - target.anchor), target.score, target.gain)


@linear
def _less(xp: Math, x: Real, y: Real, factor: Real) -> Real:
    return x - factor * y


@linear
def gradient_step(xp: Math, s: Real, g: Real, eta: Real) -> Real:
    """s - η g: what the prox takes in Algorithm 1, line 12, and Ω in Algorithm 2, line 9.

    Call it without `xp`. `s` and `g` are complex `[B, N, W]`, and `eta` is real and broadcasts.

    Examples:
        >>> import torch
        >>> from omod_torch import unfolding
        >>> s = torch.full((1, 1, 1), 3 + 1j)
        >>> unfolding.gradient_step(s, s, 0.5)
        tensor([[[1.5000+0.5000j]]])
    """
    return s - eta * g


def extrapolate(s: Tensor, previous: Tensor, alpha: Tensor | float) -> Tensor:
    """s + α (s - previous). Algorithm 1, lines 13 and 19; Algorithm 2, line 10.

    `s` and `previous` are complex `[B, N, W]`, and `alpha` is real and broadcasts.

    Examples:
        >>> import torch
        >>> from omod_torch import unfolding
        >>> s = torch.full((1, 1, 1), 2 + 2j)
        >>> unfolding.extrapolate(s, 0 * s, 0.5)
        tensor([[[3.+3.j]]])
    """
    return s if s is previous else _extrapolated(s, previous, alpha)


@linear
def _extrapolated(xp: Math, s: Real, previous: Real, alpha: Real) -> Real:
    return s + alpha * (s - previous)


def has_converged(s: Tensor, previous: Tensor, tol: float) -> Tensor:
    """The paper's stopping rule, ‖s - previous‖ <= tol ‖previous‖, for each frame."""
    return per_frame(_surplus(s, previous, tol * tol)) <= 0


@elementwise
def _surplus(xp: Math, s: Real, previous: Real, tol_squared: Real) -> Real:
    return xp.total((s - previous) * (s - previous) - tol_squared * previous * previous)


@functools.cache
def _momenta(count: int) -> list[float]:
    t = [1.0]
    for _ in range(count):
        t.append(0.5 + math.sqrt(0.25 + t[-1] * t[-1]))
    return [0.0, *((before - 1) / after for before, after in itertools.pairwise(t))]


def momentum(k: int) -> float:
    """FISTA's α_k = (t_(k-1) - 1) / t_k, where t_0 = 1 and t_k = (1 + √(1 + 4 t_(k-1)²)) / 2."""
    return _momenta(2 ** k.bit_length())[k]


MAX_INNER_ITERATIONS = 1000  # a guard against a loop without end


class MStep(Protocol):
    def __call__(
        self, problem: PaperModel, target: Target, start: Tensor, k: Iteration
    ) -> tuple[Tensor, Tensor | None]:
        """Iterate `k` from the one before, `start`; and the inner iterations, if there are any."""


def ridge(gram: Matrices) -> Tensor:
    """The least shift `[B, N, 1, 1]` that rounding leaves visible on each user's diagonal."""
    diagonal = gram.diagonal().amax((2, 3), keepdim=True)
    return 32 * torch.finfo(diagonal.dtype).eps * diagonal.clamp_min(1e-9)


class InexactStep(NamedTuple):
    """Accelerated proximal gradient until the residual is at most ε_k. Algorithm 1, lines 9 to 18.

    For a prior that is not convex it has no momentum, and the paper's proximal term
    τ/2 ‖H (s - anchor)‖², which is the same as to divide the excess and h by 1 + τ.
    """

    prior: Prior
    eta: Tensor
    """Line 2: one over the largest eigenvalue of G, for each tone."""
    accuracy: Callable[[int], float]
    """ε_k."""
    tau: float = 0.0

    def __call__(
        self, problem: PaperModel, target: Target, start: Tensor, k: Iteration
    ) -> tuple[Tensor, Tensor]:
        prior, eta, weight = self.prior, self.eta, as_pairs(problem.sigma).square()
        if self.tau:
            target = target._replace(gain=target.gain / (1 + self.tau))
            weight = weight / (1 + self.tau)
        enough = k(lambda k: self.accuracy(k) ** 2) * weight.square()
        enough = enough.maximum(_rounding_error(start, eta))

        def descend(old: _Descent, j: Iteration) -> tuple[_Descent, Tensor]:
            alpha = j(momentum) if prior.convex else 0.0
            x = gradient_step(old.s_ex, old.g_ex, eta)
            s = prox(x, eta, weight, prior=prior)  # line 12
            s_ex = extrapolate(s, old.s, alpha)  # line 13
            g = gradient(problem, s, target)  # line 15, times σ²
            g_ex = extrapolate(g, old.g, alpha)  # line 11: g is affine in s, so it needs no product
            residual = per_frame(_squared_residual(s, g, x, eta, prior=prior))  # line 16
            return _Descent(s, s_ex, g, g_ex), residual <= enough  # line 17

        g = gradient(problem, start, target)
        inner, last = k.repeat(descend, _Descent(start, start, g, g), MAX_INNER_ITERATIONS)
        return last.s, inner


class _Descent(NamedTuple):
    """The inner iterate and its extrapolation, with the gradient at each."""

    s: Tensor
    s_ex: Tensor
    g: Tensor
    g_ex: Tensor


@elementwise
def _squared_residual(xp: Math, s: Real, g: Real, x: Real, eta: Real, *, prior: Prior) -> Real:
    """min ‖g + v‖² over v in σ² ∂h(s). Since s is the prox of x, (x - s) / η is one such v."""
    residual = prior.residual(xp, s, g, (x - s) / eta)
    return xp.total(residual * residual)


def _rounding_error(s: Tensor, eta: Tensor) -> Tensor:
    """The squared residual that the rounding of s alone leaves, so that none less can be asked."""
    return per_frame(_squared_ratio(s, eta)) * (2 * torch.finfo(as_pairs(s).dtype).eps) ** 2


@elementwise
def _squared_ratio(xp: Math, s: Real, eta: Real) -> Real:
    return xp.total((s / eta) * (s / eta))


class GaussianStep(NamedTuple):
    """The closed form (G + σ² λ)⁻¹ Hᴴ ř, for h = λ ‖s‖² / 2."""

    shift: Tensor
    """σ² λ."""
    inverse: Matrices

    @staticmethod
    def of(problem: PaperModel, precision: float) -> "GaussianStep":
        shift, gram = precision * problem.sigma.square(), problem.op.gram
        return GaussianStep(shift, gram.inverse(as_pairs(shift).maximum(ridge(gram)), shared=True))

    def __call__(
        self, problem: PaperModel, target: Target, start: Tensor, k: Iteration
    ) -> tuple[Tensor, None]:
        return target.anchor + self.inverse @ (target.excess - self.shift * target.anchor), None


class ProximalGradientStep(NamedTuple):
    """One step from the E-step's own point, which makes Algorithm 1 proximal gradient."""

    prior: Prior
    eta: Tensor

    def __call__(
        self, problem: PaperModel, target: Target, start: Tensor, k: Iteration
    ) -> tuple[Tensor, None]:
        x = gradient_step(target.anchor, gradient(problem, target.anchor, target), self.eta)
        return prox(x, self.eta, problem.sigma.square(), prior=self.prior), None
