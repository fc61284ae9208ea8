"""Expectation propagation, with no training."""

from typing import Any

import torch
from torch import Tensor

from omod_torch.detectors.propagation import (
    Propagation,
    log_concave_start,
)
from omod_torch.guards.arguments import integer, number
from omod_torch.runtime.loops import happens, leave_if
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.regroup import in_groups, redone
from omod_torch.runtime.result import Detection
from omod_torch.runtime.trace import Recorder
from omod_torch.steps import averaging, ep, lists
from omod_torch.steps.coupling import coupling
from omod_torch.steps.decisions import decide_softly, report, with_offset_error
from omod_torch.steps.fit import NEAR_BEST
from omod_torch.steps.learning import Learner
from omod_torch.steps.sites import CAUTIOUS, FIRM, PATIENCE, USUAL_DAMPING, Damping
from omod_torch.unfolding import factors
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.prepared import Prepared

SURE = 1e-3
"""Predicted bit errors below which a frame is not worth a slower run (`test_constants`)."""


class EP(Detector):
    """`ep.iterate`, until the symbols settle. It needs no training.

    Which variances are averaged follows from the link; see `steps/averaging.py`. Each antenna's
    share of wrong signs, its comparators' offsets and the noise level are learned along the way,
    and returned as `result.calibration`. Where the posterior may have several peaks, a list of
    symbol vectors corrects the LLRs; see `steps/search.py`.

    Args:
        damping: the least weight, from 0 to below 1, of the old sites of the symbols' prior.
        tol: a frame stops once its posterior means change by less than this fraction.
        max_iterations: or after this many iterations.
    """

    name = "ep"
    soft_output = compact = survives_bad_input = True
    habits = NEAR_BEST._replace(learns_noise=True)
    revision = 3

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        damping: float = USUAL_DAMPING,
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
        op = problem.op
        if averaging.is_narrow(op):
            return in_groups(problem, self._written_out, dense=True)
        ready, spread = Prepared(problem), averaging.delay_spread(op)
        # Close users need the list search, and a misled frame a second run. A tape hands such
        # frames to Python, and a device is asked about both in one wait.
        leave_if(close := _has_close_users(ready))
        model, start = factors.averaged(ready, spread)
        first = ep.iterate(model, start, Damping())
        result, last = self._settled(ready, model, first, *schedule(narrow=False))
        if not happens(close | _misled(problem, spread, result)):
            return result
        return self._searched(problem, spread, close, last, result)

    def refine(
        self, ready: Prepared, model: ep.Factors, first: ep.State, last: ep.State, result: Detection
    ) -> Detection:
        """What `detect` does once its iterations have led from `first` to `last` and `result`."""
        problem = ready.frames
        if averaging.is_narrow(problem.op):
            lists.decide_whole(problem, model.op, first, last, result)
            return result
        close = _has_close_users(ready)
        return self._searched(problem, last.linear.delay_spread, close, last.summary(), result)

    def _searched(
        self, problem: Problem, spread: Any, close: Tensor, last: ep.State, result: Detection
    ) -> Detection:
        op = problem.op
        lists.decide_by_tone(problem, last.linear, last.site.matched, last.cavity, close, result)
        if (again := _misled(problem, spread, result)).any():  # the search may have settled it
            flat = averaging.is_flat(op)
            result = redone(problem, result, again & flat, self._by_instant)
            if averaging.can_be_written_out(op):
                result = redone(problem, result, again & ~flat, self._written_out, dense=True)
        return result

    def _by_instant(self, problem: Problem) -> Detection:
        ready, damping = Prepared(problem), CAUTIOUS._replace(locality=0.0)
        model, start = factors.by_instant(ready)
        return self._settled(ready, model, log_concave_start(model, start), damping, damping)[0]

    def _written_out(self, problem: Problem) -> Detection:
        ready = Prepared(problem)
        model, start = factors.written_out(ready)
        first = log_concave_start(model, start)
        result, last = self._settled(ready, model, first, *schedule(narrow=True))
        lists.decide_whole(problem, model.op, first, last, result)
        return result

    def _settled(
        self, ready: Prepared, model: ep.Factors, first: ep.State, *dampings: Damping
    ) -> tuple[Detection, ep.State]:
        """Iterate on from the state `first`, and decide each bit by the symbols' cavity."""
        problem, learn = ready.frames, Learner(ready.screening)
        early, late = (x._replace(prior=max(x.prior, self.damping)) for x in dampings)
        propagation = Propagation(model, learn, early, late, self.tol, problem.alphabet.energy / 2)
        recorder = Recorder(problem.op.zeros()) if problem.trace else None
        iterations, last = propagation.run(first, self.max_iterations, recorder)
        last = last._replace(cavity=with_offset_error(problem, last.cavity, last.faults))
        result = decide_softly(problem, last.posterior.mean, iterations, last.cavity)
        result.calibration = report(problem, last.faults)
        result.trace = recorder.trace() if recorder else None
        return result, last


def schedule(narrow: bool) -> tuple[Damping, Damping]:
    """The damping of the first `PATIENCE` iterations, and that of the others."""
    firm = FIRM._replace(locality=1.0)
    return (firm, firm) if narrow else (Damping(), CAUTIOUS)


def _has_close_users(ready: Prepared) -> Tensor:
    """`[B]` whether a frame needs the list search."""
    return coupling(ready.op, ready.weighted).strongest.flatten() > lists.CLOSE


def _misled(problem: Problem, spread: Tensor | None, result: Detection) -> Tensor:
    """`[B]` whether a frame needs a second run, which averages no precision."""
    if spread is None:
        return torch.zeros_like(result.iterations, dtype=torch.bool)
    return averaging.misleads(problem, spread) & _in_doubt(problem, result)


def _in_doubt(problem: Problem, result: Detection) -> Tensor:
    """`[B]` whether errors are likely, or the frame was slow to settle, as on a wrong peak."""
    op, llr = problem.op, result.llr
    assert llr is not None
    errors = (-llr.abs()).sigmoid()
    errors = errors if op.tones is None else torch.where(op.tones[:, None], errors, 0.0)
    return (op.pooled(errors.sum((1, 2, 3))) > SURE) | (result.iterations > PATIENCE)
