"""EP's iteration, repeated until it settles."""

from typing import Any, NamedTuple

from torch import Tensor

from omod_torch.ops.elementwise import elementwise
from omod_torch.ops.operator import per_frame
from omod_torch.ops.steps import Math, Real
from omod_torch.runtime import loops
from omod_torch.runtime.trace import Recorder
from omod_torch.steps import ep
from omod_torch.steps.ep import Damping
from omod_torch.steps.learning import Learner
from omod_torch.steps.tune import T


class Propagation(NamedTuple):
    """EP on one problem."""

    factors: ep.Factors
    learn: Learner
    easy: Damping
    hard: Damping
    caution: Tensor
    """Each frame's place between those two, from 0 to 1."""
    tol: float
    """In the units of the unknowns."""
    energy: float

    def iteration(self, old: ep.State, k: loops.Turn) -> tuple[ep.State, Tensor]:
        """The next state, and which frames are done."""
        caution = self.caution.clamp_min(k(lambda k: float(k > T.patience)))
        damping = self.easy.toward(self.hard, caution)
        new = ep.iterate(self.factors, old, damping, self.learn if T.learn else None)
        return new, self.has_settled(old, new, damping.prior)

    def has_settled(self, old: ep.State, new: ep.State, damping: Tensor) -> Tensor:
        """Whether the posterior means have moved by less than `tol` of their prior deviation.

        A damped step counts at its undamped length. Where few unknowns are in doubt, their moves
        hardly show in the mean over all, and `tol` tightens up to tenfold. Frames on one channel
        learn its faults together, and so they stop together.
        """
        op, _, _, active, _ = self.factors
        sums = _changes(new.posterior.variance, new.posterior.mean, old.posterior.mean, active)
        change, variance, count = (op.pooled(per_frame(x)) for x in sums)
        whole = count.clamp_min(1) * self.energy
        enough = (self.tol * (1 - damping) / 0.9).square() * (variance / whole / T.few).clamp(
            0.01, 1
        )
        jump = (new.faults.flip_rate - old.faults.flip_rate).abs().amax((2, 3), keepdim=True)
        return (change <= enough * whole) & (jump < T.jump)

    def run(
        self, first: ep.State, max_iterations: int, recorder: Recorder | None = None
    ) -> tuple[Tensor, ep.State]:
        """Each frame's number of iterations, `first` among them, and its `summary` at the end."""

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
        )


def log_concave_start(factors: ep.Factors, start: ep.State) -> ep.State:
    """EP under the Gaussian prior of `start`. That posterior has one peak, which covers all others."""
    state = start
    for _ in range(int(T.guide)):
        state = ep.iterate(factors, state, Damping(likelihood=T.c_like, prior=1.0))
    return state


@elementwise
def _changes(xp: Math, variance: Real, mean: Real, before: Real, active: Real) -> tuple[Real, ...]:
    change = (mean - before) * active
    return xp.total(change * change), xp.total(variance * active), xp.total(active)
