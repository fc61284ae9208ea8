"""Algorithm 1 of the paper. With other M-steps, or no momentum, it is every PG and EM method."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops import as_pairs
from omod_torch.runtime import Iteration, Recorder, iterate
from omod_torch.steps import em
from omod_torch.steps.em import MStep, PaperModel, e_step, extrapolate, has_converged, momentum
from omod_torch.steps.priors import GaussianPrior, Prior

METHODS = ("pg", "apg", "em", "aem", "iem", "aiem", "nonconvex_iem")
ACCELERATED = ("apg", "aem", "aiem")


class State(NamedTuple):
    s: Tensor
    s_ex: Tensor
    inner: Tensor
    """Iterations of the last M-step."""


class Method(NamedTuple):
    """One variant of Algorithm 1, on one problem."""

    problem: PaperModel
    prior: Prior
    m_step: MStep
    accelerated: bool
    tol: float

    def iteration(self, old: State, k: Iteration) -> tuple[State, Tensor]:
        """The next state, and which frames are done."""
        target = e_step(self.problem, old.s_ex)  # lines 4 to 8
        s, inner = self.m_step(self.problem, target, old.s, k)  # lines 9 to 18
        s_ex = extrapolate(s, old.s, k(momentum) if self.accelerated else 0.0)  # line 19
        done = has_converged(s, old.s, self.tol)  # line 20
        return State(s, s_ex, old.inner if inner is None else inner), done

    def result(self, state: State) -> Tensor:
        return state.s

    def record(self, state: State) -> tuple[Tensor, ...]:
        """With the objective, -log p(q | s) + h(s)."""
        loss = self.problem.op.loss(state.s, self.problem.sigma)
        return state.s, loss + self.prior.penalty(as_pairs(state.s)), state.inner

    def minimise(
        self, start: Tensor, max_iterations: int, recorder: Recorder | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each frame's estimate, and its number of iterations."""
        none = torch.zeros(len(start), dtype=torch.int64, device=start.device)
        first, numbers = State(start, start, none), range(1, max_iterations + 1)  # line 2
        return iterate(self, first, numbers, recorder, self.problem.op.sync_every)[::-1]


def paper_accuracy(method: str, unknowns: int) -> Callable[[int], float]:
    """The paper's ε_k: n k^-2.1 for an inexact M-step, and n 1e-4 for an exact one."""
    return lambda k: unknowns * (1e-4 if method in ("em", "aem") else k**-2.1)


def m_step_for(
    method: str, problem: PaperModel, prior: Prior, accuracy: Callable[..., float], tau: float = 0.0
) -> MStep:
    if method in ("em", "aem") and isinstance(prior, GaussianPrior):
        return em.GaussianStep.of(problem, prior.precision)
    eigenvalue = problem.op.gram.norm_bound()
    if method in ("pg", "apg"):
        return em.ProximalGradientStep(prior, 1 / eigenvalue.amax(2, keepdim=True))
    eta = 1 / eigenvalue  # line 2
    return em.InexactStep(
        prior, eta if eta.shape[2] == 1 else eta + problem.op.zeros(), accuracy, tau
    )
