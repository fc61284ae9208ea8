"""Expectation propagation that learns the hardware's faults from the frame."""

from typing import Any

from omod_torch.guards.arguments import integer, number
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection
from omod_torch.runtime.stopping import Recorder
from omod_torch.simd.recording import happens
from omod_torch.unfolding import faults, messages, pairs, propagation
from omod_torch.unfolding.decisions import decide_softly, report, with_dc_doubt
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.fit import Habits
from omod_torch.unfolding.prepared import Prepared
from omod_torch.unfolding.symbols import Discrete


class EP(Detector):
    """The likelihood, an LMMSE per subcarrier and the symbols' prior exchange extrinsic messages.

    Each antenna has its own variances. Its share of wrong signs, its comparators' offsets and the
    noise level are learned along the way, and returned as `result.calibration`. It needs no
    training. Only frames that need it pay for damping, for a new Gram matrix, or for deciding
    two users together.

    Args:
        damping: the least weight, from 0 to below 1, of the old message from the symbols.
        tol: a frame stops once its posterior means change by less than this fraction; by up to
            ten times less where few symbols are in doubt.
        max_iterations: or after this many iterations.
    """

    name = "ep"
    soft_output = compact = True
    habits = Habits(error=0.6, learns_noise=True)
    revision = 2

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
        op, ready = problem.op, Prepared(problem)
        coupling = messages.coupling(op, ready.metric).strongest
        close = happens(coupling > pairs.CLOSE)
        energy = problem.alphabet.energy / 2
        recorder = Recorder(op.zeros()) if problem.trace else None
        found = propagation.propagate(
            op,
            propagation.Start(
                ready.power, ready.survey, ready.metric, coupling, energy, problem.priors
            ),
            Discrete(problem.alphabet),
            faults.by_antenna,
            damping=self.damping,
            tol=self.tol,
            max_iterations=self.max_iterations,
            recorder=recorder,
        )
        heard = messages.heard(ready.metric)[0]
        scatter = messages.scatter(op, found.seen, heard, problem.priors, problem.alphabet)
        seen = found.seen._replace(variance=found.seen.variance * scatter.clamp_min(1))
        seen = with_dc_doubt(problem, seen, found.faults)
        result = decide_softly(problem, found.mean, found.iterations, seen)
        if close:
            pairs.refine(problem, found, coupling > pairs.CLOSE, result)
        result.calibration = report(problem, found.faults)
        result.trace = recorder.trace() if recorder else None
        return result
