"""The paper's methods on any quantized regression y = sgn(A θ + noise)."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from omod_torch.detectors import aiem
from omod_torch.detectors.ep import Propagation
from omod_torch.guards import choice, flag, integer, number, numeric, require_memory
from omod_torch.ops import DenseOperator, Grouping
from omod_torch.ops.elementwise import run
from omod_torch.runtime.result import Calibration, Recorder, Trace
from omod_torch.steps import ep, faults
from omod_torch.steps.em import PaperModel
from omod_torch.steps.faults import Learner
from omod_torch.steps.lmmse import FullLmmse
from omod_torch.steps.priors import Prior
from omod_torch.steps.sites import FIRM
from omod_torch.steps.symbols import Gaussian


@dataclass
class Regression:
    """What `quantized_regression` returns, for n unknowns and K iterations.

    Examples:
        >>> import torch, omod_torch as omod
        >>> y, a = torch.ones(5, 3), torch.eye(3)  # five problems with one matrix
        >>> fit = omod.quantized_regression(y, a, 1.0, omod.GaussianPrior())
        >>> fit.estimate.shape, fit.iterations.shape
        (torch.Size([5, 3]), torch.Size([5]))
    """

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
    if not (start is accuracy is None if method == "ep" else sensors is None):
        raise ValueError("sensors belongs to method='ep', and start and accuracy to the others")
    if accuracy is not None and not callable(accuracy):
        raise TypeError(f"accuracy is a function of k, as in lambda k: 1e-3, got {accuracy!r}")
    if accuracy is not None and method in ("pg", "apg"):
        warnings.warn(f"{method} has no M-step, so `accuracy` has no effect", stacklevel=2)
    lead, op, sigma, first = _posed(y, a, sigma, start)
    recorder = Recorder(first, keep_iterates=True) if flag("trace", trace) else None
    tol, max_iterations = number("tol", tol, 0), integer("max_iterations", max_iterations)
    if method == "ep":
        op.wiring = _by_sensor(sensors, op)
        result = _propagate(op, sigma, prior, tol, max_iterations, recorder)
    else:
        if accuracy is None:
            exact = method in ("em", "aem")
            accuracy = (lambda k: 0.0) if exact else aiem.paper_accuracy(method, op.users)
        model, weight = PaperModel(op, sigma), (tau or 1.0) if method == "nonconvex_iem" else 0.0
        m_step = aiem.m_step_for(method, model, prior, accuracy, weight)
        algorithm = aiem.Method(model, prior, m_step, method in aiem.ACCELERATED, tol)
        result = Regression(*algorithm.minimise(first, max_iterations, recorder))
    if not result.estimate.isfinite().all():
        raise FloatingPointError(f"{method} gave NaN or Inf: rescale a and sigma, or use float64")
    return _restored(result, lead, recorder)


def _posed(
    y: Tensor, a: Tensor, sigma: Tensor | float, start: Tensor | None
) -> tuple[torch.Size, DenseOperator, Tensor, Tensor]:
    """The leading shape; and the checked operator, σ and start, with one axis in its place."""
    y, a = numeric("y", y), numeric("a", a)
    if not a.is_floating_point() or y.is_complex():
        raise TypeError("a must be real floating point, and y real: stack real and imaginary parts")
    if a.ndim < 2 or y.shape[-1:] != a.shape[-2:-1] or not a.numel():
        raise ValueError(f"Expected y [..., m] and a [..., m, n], got {y.shape} and {a.shape}")
    unknowns = a.shape[-1]
    sigma = numeric("sigma", sigma, dtype=a.dtype, device=a.device)
    start = a.new_zeros(unknowns) if start is None else numeric("start", start).to(a)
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
    # a, signed and squared; and AᵀA with its factors.
    need = math.prod(lead) * unknowns * (3 * a.shape[-2] + 3 * unknowns) * a.element_size()
    what = f"A regression of {math.prod(lead)} times {a.shape[-2]} rows on {unknowns} unknowns"
    require_memory(need, what, "Check the leading shapes, and a's axes.", a.device)

    def flat(x: Tensor, axes: int) -> Tensor:
        shape = x.shape[x.ndim - axes :]
        return x.to(a).expand((*lead, *shape)).reshape((math.prod(lead), *shape))

    op = DenseOperator(flat(y, 1), flat(a, 2))
    return lead, op, flat(sigma, 0).view(-1, 1, 1, 1), flat(start, 1)[..., None, None]


def _restored(result: Regression, lead: torch.Size, recorder: Recorder | None) -> Regression:
    """`result` with the call's leading shape, and with its trace."""

    def restore(x: Tensor) -> Tensor:
        return x.reshape((*lead, *x.shape[1:]))

    result.estimate = restore(result.estimate[..., 0, 0])
    result.iterations = restore(result.iterations)
    if result.variance is not None and result.calibration is not None:
        result.variance = restore(result.variance[..., 0, 0])
        result.calibration = result.calibration.map(restore)
    if recorder is not None and recorder.iterates:
        result.trace = recorder.trace().map(restore)
        result.iterates = restore(torch.stack(recorder.iterates, dim=1)[..., 0, 0])
    return result


def _by_sensor(sensors: Tensor | None, op: DenseOperator) -> Grouping:
    given = [0] * op.antennas if sensors is None else sensors
    index = numeric("sensors", given, device=op.a.device)
    whole = index.shape == (op.antennas,) and not index.is_floating_point()
    if not (whole and index.unique().tolist() == list(range(len(index.unique())))):
        raise ValueError(f"sensors must number the {op.antennas} rows, from 0 on and with no gaps")
    index, count = index.long(), int(index.max()) + 1
    return Grouping(
        lambda x: x.new_zeros(len(x), x.shape[1], count, 1).index_add(2, index, x),
        lambda x: x.expand(-1, 1, count, 1).index_select(2, index),
    )


def _independence(op: DenseOperator) -> Tensor:
    """How far each sensor's rows are from sharing a mean, as they do with an intercept."""
    rows, groups = op.a.mT[..., None], op.grouping
    together = groups.gather(rows).square().sum(1, keepdim=True)
    return (groups.gather(rows.square()).sum(1, keepdim=True) / (together + 1e-30)).clamp(1e-6, 1)


def _propagate(
    op: DenseOperator, sigma: Tensor, prior: Prior, tol: float, most: int, recorder: Recorder | None
) -> Regression:
    variance, zero = prior.variance(), op.zeros()
    power = op.gains.sum(1, keepdim=True) * variance
    screening = faults.screen(op, power, sigma.square(), _independence(op))
    learn, denoise = Learner(screening, noise=False), functools.partial(run, prior.posterior)
    factors = ep.Factors(op, power, denoise, zero + 1, circular=False)
    start = ep.State(FullLmmse(power), Gaussian(zero, zero + variance), screening.faults)
    damping = FIRM._replace(locality=1.0)
    propagation = Propagation(factors, learn, damping, damping, tol, variance)
    first = ep.iterate(factors, start, damping)
    iterations, (last, *_) = propagation.run(first, most, recorder)
    learned, (mean, spread) = last.faults, last.posterior
    rate = 0.5 + learned.working * (learned.flip_rate - 0.5)
    calibration = Calibration(rate[:, 0, :, 0], learned.offset[:, 0, :, 0], learned.noise.flatten())
    return Regression(mean, iterations, variance=spread, calibration=calibration)


def _check_method(method: str, prior: Prior, tau: float | None) -> None:
    choice("method", method, (*aiem.METHODS, "ep"))
    if not isinstance(prior, Prior):
        raise TypeError("prior must be a Prior, such as omod.GaussianPrior or omod.ProximalPrior")
    if not prior.convex and method not in ("nonconvex_iem", "pg", "ep"):
        raise ValueError(f"{method} needs a convex prior: use method='nonconvex_iem'")
    if tau is not None:
        number("tau", tau, 0, above=True)
        if method != "nonconvex_iem":
            raise ValueError("tau belongs to method='nonconvex_iem'")
