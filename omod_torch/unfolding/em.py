"""The paper's iteration, shared by every PG and EM method on every operator."""

from collections.abc import Callable

from torch import Tensor

from omod_torch.ops.operator import Operator, per_frame
from omod_torch.ops.steps import Math, Real
from omod_torch.unfolding.m_steps import (
    GaussianStep,
    GradientStep,
    InexactStep,
    MStep,
    extrapolation,
)
from omod_torch.unfolding.priors import GaussianPrior, Prior
from omod_torch.unfolding.stopping import Recorder, Running

METHODS = ("pg", "apg", "em", "aem", "iem", "aiem", "nonconvex_iem")
ACCELERATED = ("apg", "aem", "aiem")


def paper_accuracy(method: str, unknowns: int) -> Callable[[int], float]:
    """The paper's ε_k: n k^-2.1 for an inexact M-step, and n 1e-4 for an exact one."""
    return (
        (lambda k: unknowns * 1e-4) if method in ("em", "aem") else (lambda k: unknowns * k**-2.1)
    )


def m_step_for(
    method: str,
    op: Operator,
    sigma: Tensor,
    prior: Prior,
    accuracy: Callable[[int], float],
    tau: float = 0.0,
) -> MStep:
    if method in ("pg", "apg"):
        return GradientStep(op, sigma, prior)
    if method in ("em", "aem") and isinstance(prior, GaussianPrior):
        return GaussianStep(op, sigma, prior)
    return InexactStep(op, sigma, prior, accuracy, tau)


def minimise(
    op: Operator,
    m_step: MStep,
    start: Tensor,
    *,
    accelerate: bool,
    tol: float,
    max_iterations: int,
    recorder: Recorder | None = None,
) -> tuple[Tensor, Tensor]:
    """Algorithm 1. A frame stops once ‖s_k - s_(k-1)‖ <= tol ‖s_(k-1)‖.

    Returns each frame's estimate and its number of iterations.
    """
    s = s_ex = start
    run = Running(start, max_iterations)
    for k, alpha in enumerate(extrapolation(accelerate), start=1):
        score = op.score(s_ex, m_step.sigma)
        previous, (s, inner) = s, m_step(op, score, s_ex, s, k)
        s_ex, excess = op.map(_extrapolate, s, previous, alpha, tol * tol)
        if recorder is not None:
            recorder.add(s, op.loss(s, m_step.sigma) + m_step.prior.penalty(s), inner, run.index)
        if run.finish(per_frame(excess) <= 0, k, s):
            if not run:
                break
            op, m_step, s, s_ex = run.keep(op, m_step, s, s_ex)
    iterations, s = run.results()
    return s, iterations


def _extrapolate(
    xp: Math, s: Real, previous: Real, alpha: Real, tol_squared: Real
) -> tuple[Real, Real]:
    change = s - previous
    return s + alpha * change, xp.total(change * change - tol_squared * previous * previous)
