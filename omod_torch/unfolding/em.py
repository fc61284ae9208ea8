"""The paper's iteration, shared by every PG and EM method on every operator."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.operator import Operator, per_frame
from omod_torch.ops.steps import Math, Real
from omod_torch.runtime.stopping import Recorder, Turn, iterate
from omod_torch.unfolding.m_steps import (
    GaussianStep,
    GradientStep,
    InexactStep,
    MStep,
    momentum,
)
from omod_torch.unfolding.priors import GaussianPrior, Prior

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


class _Given(NamedTuple):
    op: Operator
    m_step: MStep


class _State(NamedTuple):
    s: Tensor
    s_ex: Tensor
    inner: Tensor
    """Iterations of the last M-step's solver."""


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

    def body(given: _Given, old: _State, turn: Turn) -> tuple[_State, Tensor]:
        op, m_step = given
        score = op.score(old.s_ex, m_step.sigma)
        s, inner = m_step(op, score, old.s_ex, old.s, turn)
        alpha = turn(momentum) if accelerate else 0.0
        s_ex, excess = op.map(_extrapolate, s, old.s, alpha, tol * tol)
        return _State(s, s_ex, inner), per_frame(excess) <= 0

    def watch(given: _Given, new: _State, index: Tensor) -> None:
        assert recorder is not None
        objective = given.op.loss(new.s, given.m_step.sigma) + given.m_step.prior.penalty(new.s)
        recorder.add(new.s, objective, new.inner.flatten().long(), index)

    iterations, s = iterate(
        body,
        _Given(op, m_step),
        _State(start, start, torch.zeros_like(m_step.sigma)),
        range(1, max_iterations + 1),
        result=lambda state: state.s,
        watch=watch if recorder else None,
        patience=op.patience,
    )
    return s, iterations


def _extrapolate(
    xp: Math, s: Real, previous: Real, alpha: Real, tol_squared: Real
) -> tuple[Real, Real]:
    change = s - previous
    return s + alpha * change, xp.total(change * change - tol_squared * previous * previous)
