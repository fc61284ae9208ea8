"""nML: Choi, Mo and Heath (2016), "Near Maximum-Likelihood Detector and Channel Estimator for
Uplink Multiuser Massive MIMO Systems with One-Bit ADCs"."""

from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from omod_torch.guards import flag, integer, number
from omod_torch.ops import Operator, as_complex, as_pairs
from omod_torch.runtime import Detection, Iteration, Problem, Recorder, iterate
from omod_torch.steps import neighbours
from omod_torch.steps.decisions import decide
from omod_torch.steps.em import extrapolate, gradient_step, has_converged, momentum
from omod_torch.steps.quantizer import matched_codes
from omod_torch.steps.units import into_ball, onto_sphere, squared_radius
from omod_torch.unfolding import Detector


class State(NamedTuple):
    x: Tensor
    x_ex: Tensor


class Ascent(NamedTuple):
    """The first stage: gradient ascent on the log-likelihood, within the ball."""

    op: Operator
    sigma: Tensor
    kappa: Tensor
    squared_radius: Tensor
    accelerated: bool
    tol: float

    def iteration(self, old: State, k: Iteration) -> tuple[State, Tensor]:
        """The next state, and which frames are done."""
        x = gradient_step(old.x_ex, self.op.score(old.x_ex, self.sigma), -self.kappa)
        x = into_ball(x, self.squared_radius)
        x_ex = extrapolate(x, old.x, k(momentum) if self.accelerated else 0.0)
        return State(x, x_ex), has_converged(x, old.x, self.tol)

    def result(self, state: State) -> Tensor:
        return state.x

    def record(self, state: State) -> tuple[Tensor, Tensor]:
        return state.x, self.op.loss(state.x, self.sigma)


class NearML(Detector):
    """Maximum likelihood, with the constellation relaxed to the ball ‖x‖² <= r² = Es N W.

        x ← r Aᴴ q / ‖Aᴴ q‖
        x ← x + κ Aᴴ (q ⊙ ψ(q ⊙ A x / σ)),  and if then ‖x‖ > r, x ← r x / ‖x‖

    `estimate` is the last x, scaled onto the sphere. The second stage keeps, for each symbol, the
    points that are less than `reach` times as far from it as the nearest one, and decides for the
    likeliest vector that can be made of them.

    Beyond the paper, which has one tone and one bit:

    - A = Fᴴ H at any W, and the likelihood is that of the ADC in use.
    - κ is `step` · σ / λ, where λ bounds the eigenvalues of AᴴA, so that no link diverges. The
      paper has a constant. That step is short at high SNR, so it has FISTA's momentum: the
      problem is convex, and the optimum stays the same.
    - The second stage tries only the `candidates` nearest vectors, and needs N W <= 64.

    It was checked against a dense transcription of these equations, and not against the paper's
    figures.

    Args:
        step: in units of the step that is sure to raise the likelihood.
        accelerated: False leaves out the momentum.
        tol: a frame stops once its estimate changes by less than this fraction.
        max_iterations: or after this many iterations.
        second_stage: None runs it where the link allows it. True refuses other links.
        reach: the paper's c, at least 1.

    Examples:
        >>> NearML(qam=16, second_stage=False)
        NearML(qam=16, adc_bits=1)
    """

    name = "nml"
    stops_alone = True

    def detect(self, problem: Problem) -> Detection:
        op, sigma, r_squared = problem.op, problem.sigma, squared_radius(problem)
        searches = neighbours.is_wanted(problem, self.second_stage)
        kappa = self.step * sigma / op.gram.norm_bound().amax(2, keepdim=True)
        start = onto_sphere(as_complex(matched_codes(op, sigma, problem.spread**2)), r_squared)
        recorder = Recorder(start) if problem.trace else None

        ascent = Ascent(op, sigma, kappa, r_squared, self.accelerated, self.tol)
        numbers = range(1, self.max_iterations + 1)
        iterations, x = iterate(ascent, State(start, start), numbers, recorder, op.sync_every)
        s = x = as_pairs(onto_sphere(x, r_squared))
        if searches:
            loss = partial(op.loss, sigma=sigma)
            s = neighbours.best_neighbour(problem, x, self._in_doubt, self.candidates, loss)
        result = decide(problem, s, iterations, rescale=False)
        result.estimate, result.trace = x, recorder.trace() if recorder else None
        return result

    def _in_doubt(self, squares: Tensor) -> Tensor:
        distance = squares.sum(3)
        return distance < self.reach**2 * distance.amin(2, keepdim=True)

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        step: float = 1.0,
        accelerated: bool = True,
        tol: float = 1e-4,
        max_iterations: int = 300,
        second_stage: bool | None = None,
        reach: float = 1.3,
        candidates: int = 64,
        **common: Any,
    ) -> None:
        super().__init__(qam, **common)
        self.step, self.tol = number("step", step, 0, above=True), number("tol", tol, 0)
        self.accelerated = flag("accelerated", accelerated)
        self.max_iterations = integer("max_iterations", max_iterations)
        self.second_stage = neighbours.check_option(second_stage)
        self.reach, self.candidates = number("reach", reach, 1), integer("candidates", candidates)
