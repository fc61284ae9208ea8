"""The paper's methods on any quantized regression y = sgn(A θ + noise)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import choice, integer, number
from omod_torch.ops import DenseOperator
from omod_torch.runtime.result import Calibration, Trace
from omod_torch.runtime.stopping import Recorder
from omod_torch.unfolding import em, faults, messages, propagation
from omod_torch.unfolding.priors import Prior
from omod_torch.unfolding.symbols import NO_PRIORS


@dataclass
class Regression:
    estimate: Tensor
    """`[..., n]`."""
    iterations: Tensor
    """`[...]`."""
    trace: Trace | None = None
    iterates: Tensor | None = None
    """`[..., K, n]`, with a trace."""
    variance: Tensor | None = None
    """`[..., n]`, from `ep`: of the posterior."""
    calibration: Calibration | None = None
    """From `ep`: each sensor's share of wrong signs and its real offset. `noise_var` is σ², as
    given: signs cannot tell it from the scale of θ."""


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
    sensors: Tensor | None = None,
    trace: bool = False,
) -> Regression:
    """Minimise -Σ log Φ(y_i a_iᵀθ / σ) + h(θ). Leading axes broadcast.

    Args:
        y: signs `[..., m]`.
        a: real matrix `[..., m, n]`.
        sigma: the noise's standard deviation, a float or `[...]`.
        prior: h.
        method: `pg`, `apg`, `em`, `aem`, `iem`, `aiem`, or `nonconvex_iem` for a non-convex h.
            `ep` returns the posterior mean under the density exp(-h) instead. It gives each row
            its own variance, and learns each sensor's offset and share of wrong signs.
        start: `[..., n]`; by default 0.
        accuracy: ε_k, the residual allowed in M-step k. By default n k^-2.1 for the inexact
            methods, and the limit of the floating-point type for `em` and `aem`.
        tau: the weight of `nonconvex_iem`'s proximal term; by default 1.
        sensors: `[m]`, for `ep`: the number from 0 of the comparator behind each row. By default
            all rows come from one.

    Examples:
        >>> from omod_torch import GaussianPrior
        >>> a = torch.randn(400, 2, generator=torch.Generator().manual_seed(0))
        >>> y = (a @ torch.tensor([1.0, -1.0])).sign()
        >>> quantized_regression(y, a, 0.5, GaussianPrior()).estimate.sign()
        tensor([ 1., -1.])
    """
    _check_method(method, prior, tau)
    if (sensors is not None and method != "ep") or (
        method == "ep" and not (start is accuracy is None)
    ):
        raise ValueError("sensors belongs to method='ep', and start and accuracy to the others")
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
    sigma, recorder = (
        flat(sigma, 0).view(-1, 1, 1, 1),
        Recorder(first, keep_iterates=True) if trace else None,
    )
    stop: dict[str, Any] = {
        "tol": number("tol", tol, 0),
        "max_iterations": integer("max_iterations", max_iterations),
    }
    if method == "ep":
        result = _propagate(op, sigma, prior, sensors, recorder, **stop)
        result.variance = restore(result.variance)  # type: ignore[arg-type]
        result.calibration = result.calibration and result.calibration.map(restore)
    else:
        if accuracy is None:
            exact = method in ("em", "aem")
            accuracy = (lambda k: 0.0) if exact else em.paper_accuracy(method, unknowns)
        weight = (tau or 1.0) if method == "nonconvex_iem" else 0.0
        m_step = em.m_step_for(method, op, sigma, prior, accuracy, weight)
        accelerate = method in em.ACCELERATED
        result = Regression(
            *em.minimise(op, m_step, first, accelerate=accelerate, recorder=recorder, **stop)
        )
    if not result.estimate.isfinite().all():
        raise FloatingPointError(f"{method} gave NaN or Inf: rescale a and sigma, or use float64")
    result.estimate, result.iterations = (
        restore(result.estimate[..., 0, 0]),
        restore(result.iterations),
    )
    if recorder is not None and recorder.iterates:
        result.trace = recorder.trace().map(restore)
        result.iterates = restore(torch.stack(recorder.iterates, dim=1)[..., 0, 0])
    return result


def _by_sensor(sensors: Tensor | None, op: DenseOperator) -> faults.Grouping:
    index = torch.as_tensor([0] * op.antennas if sensors is None else sensors, device=op.a.device)
    if (
        index.shape != (op.antennas,)
        or index.is_floating_point()
        or index.min() < 0
        or not index.long().bincount().all()
    ):
        raise ValueError(
            f"sensors must number each of the {op.antennas} rows, from 0 on and with no gaps"
        )
    index, count = index.long(), int(index.max()) + 1
    return faults.Grouping(
        lambda x: x.new_zeros(len(x), x.shape[1], count, 1).index_add(2, index, x),
        lambda x: x.expand(-1, 1, count, 1).index_select(2, index),
    )


def _independence(op: DenseOperator, groups: faults.Grouping) -> Tensor:
    """How far each sensor's rows are from sharing a mean, as they do with an intercept."""
    rows = op.a.mT[..., None]
    together = groups.gather(rows).square().sum(1, keepdim=True)
    return (groups.gather(rows.square()).sum(1, keepdim=True) / (together + 1e-30)).clamp(1e-6, 1)


def _propagate(
    op: DenseOperator,
    sigma: Tensor,
    prior: Prior,
    sensors: Tensor | None,
    recorder: Recorder | None,
    **stop: Any,
) -> Regression:
    groups, variance, noise = _by_sensor(sensors, op), prior.variance(), sigma.square()
    power = op.gains.sum(1, keepdim=True) * variance
    survey = faults.survey(op, power, noise, groups, _independence(op, groups))
    held = messages.metric(op, groups.spread(survey.faults.trust) / (power + noise))
    start = propagation.Start(power, survey, held, torch.ones_like(noise), variance, NO_PRIORS)
    found = propagation.propagate(
        op,
        start,
        prior.posterior,
        lambda _: groups,
        damping=0.1,
        learn_noise=False,
        recorder=recorder,
        **stop,
    )
    learned = found.faults
    rate = 0.5 + learned.trust * (learned.flip_rate - 0.5)
    spread = op.map(prior.posterior, found.seen).variance[..., 0, 0]
    calibration = Calibration(rate[:, 0, :, 0], learned.offset[:, 0, :, 0], learned.noise.flatten())
    return Regression(found.mean, found.iterations, variance=spread, calibration=calibration)


def _check_method(method: str, prior: Prior, tau: float | None) -> None:
    choice("method", method, (*em.METHODS, "ep"))
    if not isinstance(prior, Prior):
        raise TypeError(
            "prior must be a GaussianPrior, BoxPrior, ConstellationPrior or ProximalPrior"
        )
    if not prior.convex and method not in ("nonconvex_iem", "pg", "ep"):
        raise ValueError(f"{method} needs a convex prior: use method='nonconvex_iem'")
    if tau is not None:
        number("tau", tau, 0, above=True)
        if method != "nonconvex_iem":
            raise ValueError("tau belongs to method='nonconvex_iem'")
