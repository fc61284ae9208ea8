"""Expectation propagation, with no training."""

from typing import Any

import torch
from torch import Tensor

from omod_torch.detectors.propagation import Propagation, log_concave_start
from omod_torch.guards.arguments import integer, number
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection
from omod_torch.runtime.trace import Recorder
from omod_torch.simd.recording import happens
from omod_torch.steps import averaging, ep, lists
from omod_torch.steps.coupling import coupling
from omod_torch.steps.decisions import decide_softly, report, with_offset_error
from omod_torch.steps.fit import Habits
from omod_torch.steps.learning import Learner
from omod_torch.steps.sites import Damping
from omod_torch.steps.symbols import Denoiser, Gaussian
from omod_torch.steps.tune import T
from omod_torch.unfolding import factors
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.prepared import Prepared

EASY = Damping(prior=0.1, least=T.least_slope)
HARD = Damping(T.c_like, T.c_prior, T.c_own, T.c_least)


def caution_for(coupling: Tensor) -> Tensor:
    """From 0 for users that are easily told apart, to 1."""
    return ((coupling - T.c0) / (T.c1 - T.c0)).clamp(0, 1)


class EP(Detector):
    """The likelihood, an LMMSE and the symbols' prior exchange extrinsic messages.

    Args:
        damping: the least weight, from 0 to below 1, of the old message from the symbols.
        tol: a frame stops once its posterior means change by less than this fraction; by up to
            ten times less where few symbols are in doubt.
        max_iterations: or after this many iterations.
    """

    name = "ep"
    soft_output = compact = True
    habits = Habits(error=0.6, learns_noise=True)
    revision = 3

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        damping: float = 0.1,
        tol: float = 5e-3,
        max_iterations: int = 20,
        **common: Any,
    ) -> None:
        super().__init__(qam, **common)
        self.damping, self.tol = number("damping", damping, 0), number("tol", tol, 0)
        self.max_iterations = integer("max_iterations", max_iterations)
        if damping >= 1:
            raise ValueError(f"damping must be below 1, got {damping}")

    def detect(self, problem: Problem) -> Detection:
        if averaging.is_narrow(problem.op):
            return self._written_out(problem)
        spread = averaging.delay_spread(problem.op)
        result = self._averaged(problem, spread)
        if spread is None:
            return result
        doubtful = averaging.misleads(problem, spread) & _in_doubt(problem, result)
        if not happens(doubtful):
            return result
        flat = averaging.is_flat(problem.op)
        result = _redone(problem, result, doubtful & flat, self._by_instant)
        if averaging.can_be_written_out(problem.op):
            result = _redone(problem, result, doubtful & ~flat, self._written_out)
        return result

    def _averaged(self, problem: Problem, spread: Tensor | None) -> Detection:
        ready = Prepared(problem)
        strongest = coupling(problem.op, ready.weighted).strongest
        close = happens(strongest > T.close)
        model, start = factors.averaged(ready, spread)
        first = ep.iterate(model, start, Damping())
        hard = Damping(T.c_like, T.c_prior, T.c_own, T.c_least)
        result, last = self._run_from(
            first, ready, model, Damping(least=T.least_slope), hard, caution_for(strongest)
        )
        if close:
            lists.decide_by_tone(problem, last, strongest > T.close, result)
        return result

    def _by_instant(self, problem: Problem) -> Detection:
        ready, damping = Prepared(problem), Damping(T.c_like, T.c_prior, 0.0, T.c_least)
        model, start = factors.by_instant(ready)
        first = log_concave_start(model, start)
        return self._run_from(first, ready, model, damping, damping, 0 * problem.sigma)[0]

    def _written_out(self, problem: Problem) -> Detection:
        ready, damping = Prepared(problem), Damping(T.c_like, T.c_prior, 1.0, T.c_least)
        model, start = factors.written_out(ready)
        first = log_concave_start(model, start)
        result, last = self._run_from(first, ready, model, damping, damping, 0 * problem.sigma)
        lists.decide_whole(problem, model.op, last, result, first.summary())
        return result

    def _run_from(
        self,
        first: ep.State,
        ready: Prepared,
        model: ep.Factors,
        easy: Damping,
        hard: Damping,
        caution: Tensor,
    ) -> tuple[Detection, ep.State]:
        problem = ready.frames
        easy, hard = (x._replace(prior=max(x.prior, self.damping)) for x in (easy, hard))
        recorder = Recorder(problem.op.zeros()) if problem.trace else None
        propagation = Propagation(
            model,
            Learner(ready.screening),
            easy,
            hard,
            caution,
            self.tol,
            problem.alphabet.energy / 2,
        )
        iterations, last = propagation.run(first, int(T.iters) or self.max_iterations, recorder)
        factor = Denoiser(problem.alphabet, problem.priors).variance_factor(
            last.cavity, ready.weighted.active()
        )
        cavity = Gaussian(last.cavity.mean, last.cavity.variance * factor.clamp_min(1))
        cavity = with_offset_error(problem, cavity, last.faults)
        result = decide_softly(problem, last.posterior.mean, iterations, cavity)
        result.calibration = report(problem, last.faults)
        result.trace = recorder.trace() if recorder else None
        return result, last._replace(cavity=cavity)


def _in_doubt(problem: Problem, result: Detection) -> Tensor:
    op, llr = problem.op, result.llr
    llr = llr if op.tones is None else torch.where(op.tones[:, None], llr, torch.inf)
    expected = op.pooled((-llr.abs()).sigmoid().sum((1, 2, 3)))
    return (expected > T.gate) | (result.iterations > T.gate_it)


def _redone(problem: Problem, result: Detection, wanted: Tensor, detect: Any) -> Detection:
    """`result`, with that of `detect` for the frames `wanted`. They are taken a few at a time."""
    frames, op = wanted.nonzero()[:, 0], problem.op
    if not len(frames):
        return result
    size = op.repeats * max(1, 2**19 // (op.samples * op.repeats))
    parts = [detect(problem.frames(group)) for group in frames.split(size)]
    rows = torch.arange(len(wanted), device=wanted.device)
    rows = torch.where(wanted, len(wanted) - 1 + wanted.cumsum(0), rows)
    return Detection.concatenate([result, *parts]).map(lambda x: x[rows])
