"""The paper's methods on any quantized regression y = sgn(A θ + noise)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from omod_torch.guards.arguments import choice, integer, number
from omod_torch.ops import DenseOperator
from omod_torch.unfolding import em
from omod_torch.unfolding.priors import Prior
from omod_torch.unfolding.result import Trace
from omod_torch.unfolding.stopping import Recorder


@dataclass
class Regression:
    estimate: Tensor
    """`[..., n]`."""
    iterations: Tensor
    """`[...]`."""
    trace: Trace | None = None
    iterates: Tensor | None = None
    """`[..., K, n]`, with a trace."""


def quantized_regression(
    y: Tensor,
    a: Tensor,
    sigma: Tensor | float,
    prior: Prior,
    method: str = "aem",
    *,
    start: Tensor | None = None,
    tol: float = 5e-4,
    max_iterations: int = 1000,
    accuracy: Callable[[int], float] | None = None,
    tau: float | None = None,
    trace: bool = False,
) -> Regression:
    """Minimise -Σ log Φ(y_i a_iᵀθ / σ) + h(θ). Leading axes broadcast.

    Args:
        y: signs `[..., m]`.
        a: real matrix `[..., m, n]`.
        sigma: the noise's standard deviation, a float or `[...]`.
        prior: h.
        method: `pg`, `apg`, `em`, `aem`, `iem`, `aiem`, or `nonconvex_iem` for a non-convex h.
        start: `[..., n]`; by default 0.
        accuracy: ε_k, the residual allowed in M-step k. By default n k^-2.1 for the inexact
            methods, and the limit of the floating-point type for `em` and `aem`.
        tau: the weight of `nonconvex_iem`'s proximal term; by default 1.

    >>> from omod_torch import GaussianPrior
    >>> a = torch.randn(400, 2, generator=torch.Generator().manual_seed(0))
    >>> y = (a @ torch.tensor([1.0, -1.0])).sign()
    >>> quantized_regression(y, a, 0.5, GaussianPrior()).estimate.sign()
    tensor([ 1., -1.])
    """
    _check_method(method, prior, tau)
    y, a = torch.as_tensor(y), torch.as_tensor(a)
    if not a.is_floating_point() or y.is_complex():
        raise TypeError("a must be real floating point, and y real: stack real and imaginary parts")
    if a.ndim < 2 or y.shape[-1:] != a.shape[-2:-1] or not a.numel():
        raise ValueError(
            f"Expected y [..., m] and a [..., m, n], got {list(y.shape)} and {list(a.shape)}"
        )
    unknowns = a.shape[-1]
    sigma = torch.as_tensor(sigma, dtype=a.dtype, device=a.device)
    start = a.new_zeros(unknowns) if start is None else torch.as_tensor(start).to(a)
    if start.shape[-1:] != (unknowns,):
        raise ValueError(f"start must be [..., {unknowns}], got {list(start.shape)}")
    if not (a.isfinite().all() and start.isfinite().all()):
        raise ValueError("a or start holds NaN or Inf")
    if not (y.abs() == 1).all():
        raise ValueError("y must hold only +1 and -1; for 0/1 labels pass 2 * y - 1")
    if not (sigma.isfinite() & (sigma > 0)).all():
        raise ValueError(f"sigma must be finite and above zero, got {sigma}")
    try:
        lead = torch.broadcast_shapes(y.shape[:-1], a.shape[:-2], sigma.shape, start.shape[:-1])
    except RuntimeError as error:
        raise ValueError(f"The leading shapes of y, a, sigma and start differ: {error}") from error

    def flat(x: Tensor, axes: int) -> Tensor:
        shape = x.shape[x.ndim - axes :]
        return x.to(a).expand((*lead, *shape)).reshape((math.prod(lead), *shape))

    def restore(x: Tensor) -> Tensor:
        return x.reshape((*lead, *x.shape[1:]))

    op, first = DenseOperator(flat(y, 1), flat(a, 2)), flat(start, 1)[..., None, None]
    if accuracy is None:
        accuracy = (
            (lambda k: 0.0) if method in ("em", "aem") else em.paper_accuracy(method, unknowns)
        )
    weight = (tau or 1.0) if method == "nonconvex_iem" else 0.0
    recorder = Recorder(first, keep_iterates=True) if trace else None
    estimate, iterations = em.minimise(
        op,
        em.m_step_for(method, op, flat(sigma, 0).view(-1, 1, 1, 1), prior, accuracy, weight),
        first,
        accelerate=method in em.ACCELERATED,
        tol=number("tol", tol, 0),
        max_iterations=integer("max_iterations", max_iterations),
        recorder=recorder,
    )
    if not estimate.isfinite().all():
        raise FloatingPointError(f"{method} gave NaN or Inf: rescale a and sigma, or use float64")
    result = Regression(restore(estimate[..., 0, 0]), restore(iterations))
    if recorder is not None and recorder.iterates:
        result.trace = recorder.trace().map(restore)
        result.iterates = restore(torch.stack(recorder.iterates, dim=1)[..., 0, 0])
    return result


def _check_method(method: str, prior: Prior, tau: float | None) -> None:
    choice("method", method, em.METHODS)
    if not isinstance(prior, Prior):
        raise TypeError(
            "prior must be a GaussianPrior, BoxPrior, ConstellationPrior or ProximalPrior"
        )
    if not prior.convex and method not in ("nonconvex_iem", "pg"):
        raise ValueError(f"{method} needs a convex prior: use method='nonconvex_iem'")
    if tau is not None:
        number("tau", tau, 0, above=True)
        if method != "nonconvex_iem":
            raise ValueError("tau belongs to method='nonconvex_iem'")
