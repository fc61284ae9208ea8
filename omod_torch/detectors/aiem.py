"""Algorithm 1 of the paper. With other M-steps, or no momentum, it is every PG and EM method."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.elementwise import as_pairs
from omod_torch.runtime.loops import Turn, iterate
from omod_torch.runtime.trace import Recorder
from omod_torch.steps.em import PaperModel, e_step, extrapolate, has_converged, momentum
from omod_torch.steps.m_steps import GaussianStep, InexactStep, MStep, ProximalGradientStep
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

    def iteration(self, old: State, k: Turn) -> tuple[State, Tensor]:
        """The next state, and which frames are done."""
        target = e_step(self.problem, old.s_ex)  # lines 4 to 8
        s, inner = self.m_step(self.problem, target, old.s, k)  # lines 9 to 18
        s_ex = extrapolate(s, old.s, k(momentum) if self.accelerated else 0.0)  # line 19
        done = has_converged(s, old.s, self.tol)  # line 20
        return State(s, s_ex, old.inner if inner is None else inner), done

    def objective(self, s: Tensor) -> Tensor:
        """-log p(q | s) + h(s)."""
        return self.problem.op.loss(s, self.problem.sigma) + self.prior.penalty(as_pairs(s))

    def minimise(
        self, start: Tensor, max_iterations: int, recorder: Recorder | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each frame's estimate, and its number of iterations."""
        none = torch.zeros(len(start), dtype=torch.int64, device=start.device)
        iterations, s = iterate(
            Method.iteration,
            self,
            State(start, start, none),  # line 2
            range(1, max_iterations + 1),
            result=lambda state: state.s,
            recorder=recorder,
            record=lambda method, state: (state.s, method.objective(state.s), state.inner),
            patience=self.problem.op.patience,
        )
        return s, iterations


def paper_accuracy(method: str, unknowns: int) -> Callable[[int], float]:
    """The paper's ε_k: n k^-2.1 for an inexact M-step, and n 1e-4 for an exact one."""
    return (
        (lambda k: unknowns * 1e-4) if method in ("em", "aem") else (lambda k: unknowns * k**-2.1)
    )


def m_step_for(
    method: str,
    problem: PaperModel,
    prior: Prior,
    accuracy: Callable[[int], float],
    tau: float = 0.0,
) -> MStep:
    if method in ("em", "aem") and isinstance(prior, GaussianPrior):
        return GaussianStep.of(problem, prior.precision)
    eigenvalue = problem.op.gram.norm_bound()
    if method in ("pg", "apg"):
        return ProximalGradientStep(prior, 1 / eigenvalue.amax(2, keepdim=True))
    eta = 1 / eigenvalue  # line 2
    return InexactStep(prior, eta if eta.shape[2] == 1 else eta + problem.op.zeros(), accuracy, tau)
