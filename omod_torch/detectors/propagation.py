"""EP's iteration, repeated until it settles."""

from typing import Any, NamedTuple

from torch import Tensor

from omod_torch.ops.elementwise import elementwise
from omod_torch.ops.operator import per_frame
from omod_torch.ops.steps import Math, Real
from omod_torch.runtime import loops
from omod_torch.runtime.trace import Recorder
from omod_torch.steps import ep
from omod_torch.steps.learning import Learner
from omod_torch.steps.sites import FIRM, PATIENCE, Damping

START_ITERATIONS = 4
"""Of `log_concave_start`; with one, the rest takes longer (`test_constants`)."""
_TURNS_UNWATCHED = PATIENCE  # between two waits for a device; it changes no result
FEW_IN_DOUBT = 2.5e-3
"""The posterior's variance over the prior's, below which `tol` tightens. Without it the paper's
link has 3% more errors at 5 dB (`test_the_last_few_symbols_settle`)."""


class Propagation(NamedTuple):
    """EP on one problem."""

    factors: ep.Factors
    learn: Learner
    early: Damping
    late: Damping
    """From iteration `PATIENCE` + 1 on."""
    tol: float
    variance: float
    """The prior's, of each real unknown."""

    def iteration(self, old: ep.State, k: loops.Turn) -> tuple[ep.State, Tensor]:
        """The next state, and which frames are done."""
        damping = self.early.toward(self.late, k(lambda k: float(k > PATIENCE)))
        new = ep.iterate(self.factors, old, damping, self.learn)
        return new, self.has_settled(old.posterior.mean, new.posterior, damping)

    def has_settled(self, before: Tensor, posterior: Any, damping: Damping) -> Tensor:
        """Whether the posterior means have moved by less than `tol` of their prior deviation.

        A damped step counts at its undamped length. Where few unknowns are in doubt, their moves
        hardly show in the mean over all, and `tol` tightens up to tenfold. Frames on one channel
        learn its faults together, and so they stop together.
        """
        sums = _sums(posterior.variance, posterior.mean, before, self.factors.active)
        change, variance, count = (self.factors.op.pooled(per_frame(x)) for x in sums)
        whole = count.clamp_min(1) * self.variance
        tightening = (variance / (whole * FEW_IN_DOUBT)).clamp(0.01, 1)
        tol = self.tol * damping.stride
        return change <= tol * tol * tightening * whole

    def run(
        self, first: ep.State, max_iterations: int, recorder: Recorder | None = None
    ) -> tuple[Tensor, ep.State]:
        """Each frame's iterations, in which `first` counts as one, and its last `summary`."""

        def watch(run: Propagation, new: ep.State, frames: Any) -> None:
            assert recorder is not None
            op, sigma = run.factors.op, new.faults.noise.sqrt()
            recorder.add(new.posterior.mean, op.loss(new.posterior.mean, sigma), index=frames)

        if recorder is not None:
            watch(self, first, slice(None))
        return loops.iterate(
            Propagation.iteration,
            self,
            first,
            range(2, max_iterations + 1),
            result=ep.State.summary,
            watch=watch if recorder else None,
            patience=min(self.factors.op.patience, _TURNS_UNWATCHED),
        )


def log_concave_start(factors: ep.Factors, state: ep.State) -> ep.State:
    """EP under the Gaussian prior of `state`. Its one peak covers all of the true ones."""
    for _ in range(START_ITERATIONS):
        state = ep.iterate(factors, state, Damping(likelihood=FIRM.likelihood, prior=1.0))
    return state


@elementwise
def _sums(xp: Math, variance: Real, mean: Real, before: Real, active: Real) -> tuple[Real, ...]:
    change = (mean - before) * active
    return xp.total(change * change), xp.total(variance * active), xp.total(active)
