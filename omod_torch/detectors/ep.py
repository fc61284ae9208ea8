"""Expectation propagation, with no training: `steps.ep.iterate`, until the symbols settle.

The link decides which variances are averaged (`steps/averaging.py`):

| link | variant | one likelihood precision for | list search |
| --- | --- | --- | --- |
| one tone, or a few with few symbols | `FULL` | each real sample | on the whole frame |
| any other | `AVERAGED` | each antenna | on each tone, if users are close |
| then, if that misleads on a flat channel | `FLAT` | each real sample | none |
| or on another that is small enough | `FULL` | | |
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.guards import integer, number
from omod_torch.runtime import Detection, Problem, Recorder, loops
from omod_torch.runtime.pieces import in_groups, redone
from omod_torch.steps import averaging, ep, lists
from omod_torch.steps.averaging import coupling
from omod_torch.steps.decisions import decide_softly, report, with_offset_error
from omod_torch.steps.faults import Learner
from omod_torch.steps.fit import NEAR_BEST
from omod_torch.steps.sites import CAUTIOUS, FIRM, PATIENCE, USUAL_DAMPING, Damping
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding import Detector, Prepared, ep_layers

SURE = 1e-3
"""Predicted bit errors below which a frame is not worth a slower run (`test_constants`)."""


class Variant(NamedTuple):
    model: Callable[[Prepared], tuple[ep.Factors, ep.State]]
    start: Callable[[ep.Factors, ep.State], ep.State]
    early: Damping
    late: Damping
    """From iteration `PATIENCE` + 1 on."""


_LOCAL, _GLOBAL = FIRM._replace(locality=1.0), CAUTIOUS._replace(locality=0.0)
AVERAGED = Variant(ep_layers.averaged, partial(ep.iterate, damping=Damping()), Damping(), CAUTIOUS)
FULL = Variant(ep_layers.full, ep.log_concave_start, _LOCAL, _LOCAL)
FLAT = Variant(ep_layers.flat, ep.log_concave_start, _GLOBAL, _GLOBAL)


class Propagation(NamedTuple):
    """EP's loop, on one problem."""

    factors: ep.Factors
    learn: Learner
    early: Damping
    late: Damping
    tol: float
    variance: float
    """The prior's, of each real unknown."""

    def iteration(self, old: ep.Run, k: loops.Iteration) -> tuple[ep.Run, Tensor]:
        """The next state, and which frames are done."""
        damping = self.early.toward(self.late, k(lambda k: float(k > PATIENCE)))
        new = ep.iterate(self.factors, old.state, damping, self.learn)
        tol = self.tol * damping.stride  # a damped step counts at its undamped length
        done = ep.has_settled(self.factors, old.state, new, tol, self.variance)
        return ep.Run(new, ep.trailed(new.cavity, old.trail, k(ep.weight)), done), done

    def run(
        self, first: ep.State, max_iterations: int, recorder: Recorder | None
    ) -> tuple[Tensor, ep.Run]:
        """Each frame's iterations, of which `first` is one, and the `summary` of its last."""
        numbers = range(2, max_iterations + 1)
        sync_every = min(self.factors.op.sync_every, PATIENCE)
        never = torch.zeros_like(first.cavity.variance[:, :1, :1, :1], dtype=torch.bool)
        start = ep.Run(first, first.cavity, never)
        return loops.iterate(self, start, numbers, recorder, sync_every)

    def result(self, run: ep.Run) -> ep.Run:
        return run._replace(state=run.state.summary())

    def record(self, run: ep.Run) -> tuple[Tensor, Tensor]:
        s = run.state.posterior.mean
        return s, self.factors.op.loss(s, run.state.faults.noise.sqrt())


class EP(Detector):
    """Expectation propagation, which needs no training.

    Each antenna's share of wrong signs, its comparators' offsets and the noise level are learned
    along the way, and returned as `result.calibration`. Where the posterior may have several peaks,
    a list of symbol vectors corrects the LLRs; see `steps/lists.py`.

    Args:
        damping: the least weight, from 0 to below 1, of the old sites of the symbols' prior.
        tol: a frame stops once its posterior means move by this share of the symbols' size.
        max_iterations: or after this many iterations.
    """

    name = "ep"
    soft_output = compact = survives_bad_input = True
    habits = NEAR_BEST._replace(learns_noise=True)
    revision = 4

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
        self.damping, self.tol = number("damping", damping, 0, below=1), number("tol", tol, 0)
        self.max_iterations = integer("max_iterations", max_iterations)

    def detect(self, problem: Problem) -> Detection:
        if averaging.is_narrow(problem.op):
            return in_groups(problem, partial(self.run, FULL), dense=True)
        return self.run(AVERAGED, problem)

    def run(self, variant: Variant, problem: Problem) -> Detection:
        ready = Prepared(problem)
        close = close_users(ready) if variant is AVERAGED else None
        if close is not None:  # a tape has no list search
            loops.leave_if(close)
        model, state = variant.model(ready)
        first = variant.start(model, state)

        dampings = variant.early, variant.late
        early, late = (x._replace(prior=max(x.prior, self.damping)) for x in dampings)
        learn, variance = Learner(ready.screening), problem.alphabet.energy / 2
        loop = Propagation(model, learn, early, late, self.tol, variance)
        recorder = Recorder(problem.op.zeros()) if problem.trace else None
        iterations, (last, trail, settled) = loop.run(first, self.max_iterations, recorder)

        cavity: Gaussian[Tensor] = last.cavity
        if variant is AVERAGED:
            cavity = ep.unsettled(cavity, trail, ~settled.flatten())
        cavity = with_offset_error(problem, cavity, last.faults)
        result = decide_softly(problem, last.posterior.mean, iterations, cavity)
        result.calibration = report(problem, last.faults)
        result.trace = recorder.trace() if recorder else None

        last = last._replace(cavity=cavity)
        if variant is FULL:
            lists.decide_whole(problem, model.op, first, last, result)
        if close is None:
            return result
        return self.refined(problem, first.linear.delay_spread, close, last, result)

    def refined(
        self, problem: Problem, spread: Any, close: Tensor, last: ep.State, result: Detection
    ) -> Detection:
        """What follows `AVERAGED`: the list search for `close` users, and then any second run."""
        if not loops.happens(close | _averaging_failed(problem, spread, result)):  # in one wait
            return result
        lists.decide_by_tone(problem, last.linear, last.site.matched, last.cavity, close, result)
        if (again := _averaging_failed(problem, spread, result)).any():
            flat = averaging.is_flat(problem.op)
            result = redone(problem, result, again & flat, partial(self.run, FLAT))
            if averaging.full_is_affordable(problem.op):
                result = redone(problem, result, again & ~flat, partial(self.run, FULL), dense=True)
        return result


def close_users(ready: Prepared) -> Tensor:
    """`[B]` whether a frame has users that are hard to tell apart."""
    return coupling(ready.op, ready.weighted).strongest.flatten() > lists.CLOSE


def _averaging_failed(problem: Problem, spread: Tensor | None, result: Detection) -> Tensor:
    """`[B]` whether averaging misleads a frame that is likely to have errors, or was slow to
    settle, as on a wrong peak."""
    if spread is None:
        return torch.zeros_like(result.iterations, dtype=torch.bool)
    op, errors = problem.op, (-result.llr.abs()).sigmoid()  # type: ignore[union-attr]
    errors = errors if op.tones is None else torch.where(op.tones[:, None], errors, 0.0)
    unsure = (op.pooled(errors.sum((1, 2, 3))) > SURE) | (result.iterations > PATIENCE)
    return averaging.misleads(problem, spread) & unsure
