"""GAMP: Rangan (2011), "Generalized Approximate Message Passing for Estimation with Random Linear
Mixing", with the ADC's likelihood and the constellation's prior, as in Wen et al. (2016)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.guards import integer, number
from omod_torch.ops import Math, OfdmOperator, Real, Samples, likelihood
from omod_torch.runtime import Detection, Problem, Recorder, iterate
from omod_torch.runtime.loops import Iteration
from omod_torch.steps.decisions import decide_softly
from omod_torch.steps.em import has_converged
from omod_torch.steps.symbols import Denoiser, Gaussian
from omod_torch.unfolding import Detector

_LEAST_PRECISION = 1e-9  # 1 / τ_r of a symbol that no antenna hears
# Of the damping. With none, QAM oscillates at high SNR; with all of it, two users settle on outer
# points too often (`test_gamp_damps_tau_p_a_little`).
_SHARE_OF_TAU_P = 1 / 3


class Squares(NamedTuple):
    """|A|², entry by entry, which carries the variances.

    On one tone A is the real matrix. On more it is the complex one, whose entries have the
    squares |h|² / W at every instant, and the two parts of a number share their variance.
    """

    matrix: Tensor
    """`[B, M parts, N W parts]`."""
    parts: int

    @staticmethod
    def of(op: OfdmOperator) -> "Squares":
        h = (op.response() / op.unit[:: op.repeats, ..., None]).square()
        if op.subcarriers > 1:
            return Squares(op.for_frames(h.sum(4).flatten(2) / op.subcarriers), 1)
        rows = torch.stack((h, h.flip(4)), 2)
        return Squares(op.for_frames(rows.flatten(3).flatten(1, 2)), 2)

    def times(self, variance: Tensor) -> Tensor:
        """From each unknown `[B, N, W, 2]` to each comparator `[B, 1, M, parts]`."""
        return (self.matrix @ self._column(variance)).view(len(variance), 1, -1, self.parts)

    def transposed_times(self, total: Tensor, like: Tensor) -> Tensor:
        """From each comparator's sum over time `[B, 1, M, 2]` to each unknown."""
        return (self._column(total).mT @ self.matrix).view(*like.shape[:3], self.parts)

    def _column(self, x: Tensor) -> Tensor:
        return (x if self.parts == 2 else x.mean(3)).flatten(1)[..., None]


class State(NamedTuple):
    x: Tensor
    tau_x: Tensor
    r: Tensor
    tau_r: Tensor
    x_bar: Tensor
    """x, damped."""
    tau_p: Tensor | float
    s: Samples | float
    tau_s: Tensor | float
    """Summed over each comparator's samples."""


def _output(
    xp: Math, z: Real, q: Real, old: Real, tau_p: Real, noise: Real, step: Real, damping: Real, *,
    adc: likelihood.Adc,
) -> tuple[Real, Real, Real]:  # fmt: skip
    """s and τ_s: the first derivative of ln P(q | p), and minus the second."""
    p, deviation = z - tau_p * old, xp.sqrt(tau_p + noise)
    g, slope = likelihood.at_noise(xp, p, q, deviation, step, adc)
    s = _damped(g / deviation, old, damping)
    return s, s, xp.total(slope / (tau_p + noise))


def _damped(new: Any, old: Any, damping: Any) -> Any:
    return new + damping * (old - new)


class Passing(NamedTuple):
    """GAMP on one problem. Complex numbers are real pairs."""

    op: OfdmOperator
    sigma: Tensor
    squares: Squares
    denoise: Denoiser
    damping: float
    tol: float

    def iteration(self, old: State, k: Iteration | None = None) -> tuple[State, Tensor]:
        """The next state, and which frames are done."""
        op, damping = self.op, self.damping
        tau_p = _damped(self.squares.times(old.tau_x), old.tau_p, _SHARE_OF_TAU_P * damping)
        given = old.s, tau_p, self.sigma.square(), op.step, damping
        pull, s, tau_s = op.sweep(_output, old.x, *given, adc=op.adc)
        tau_s, x_bar = _damped(tau_s, old.tau_s, damping), _damped(old.x, old.x_bar, damping)
        tau_r = 1 / self.squares.transposed_times(tau_s, old.x).clamp_min(_LEAST_PRECISION)
        r = x_bar + tau_r * pull
        x, tau_x = self.denoise(Gaussian(r, tau_r))
        return State(x, tau_x, r, tau_r, x_bar, tau_p, s, tau_s), has_converged(r, old.r, self.tol)

    def result(self, state: State) -> State:
        return state._replace(s=0.0)

    def record(self, state: State) -> tuple[Tensor, Tensor]:
        return state.x, self.op.loss(state.x, self.sigma)


class GAMP(Detector):
    """Sum-product GAMP. From x = 0, τ_x = Es / 2 and s = 0, an iteration is

        τ_p = |A|² τ_x                  p = A x - τ_p s
        s = ∂ ln P(q | p) / ∂p          τ_s = -∂s / ∂p,   for a noise variance of σ² + τ_p
        τ_r = 1 / (|A|²ᵀ τ_s)           r = x + τ_r Aᴴ s
        x, τ_x = the mean and the variance of a symbol that was seen as r, in noise of variance τ_r

    The LLRs come from the last r and τ_r, and `estimate` is the last x.

    Beyond those papers:

    - s, τ_s and the x in r are damped, as by Vila et al. (2015), and τ_p a third as much. GAMP is
      derived for large matrices of independent entries, and on others it can diverge even so.
    - A = Fᴴ H at any W; see `Squares`.

    It was checked against a dense transcription of these equations, and not against the papers'
    figures.

    Args:
        damping: the weight, from 0 to below 1, of the old values. 0 is the plain algorithm.
        tol: a frame stops once r changes by less than this fraction.
        max_iterations: or after this many iterations.

    Examples:
        >>> GAMP(qam=16, damping=0.0)
        GAMP(qam=16, adc_bits=1)
    """

    name = "gamp"
    soft_output = stops_alone = True

    def detect(self, problem: Problem) -> Detection:
        op, zero = problem.op, problem.op.zeros()
        denoise = Denoiser(problem.alphabet, problem.priors)
        passing = Passing(op, problem.sigma, Squares.of(op), denoise, self.damping, self.tol)
        x, tau_x = denoise(Gaussian(zero, zero + 1 / _LEAST_PRECISION))  # the prior
        start = State(x, tau_x, zero, zero, x, 0.0, 0.0, 0.0)
        first, _ = passing._replace(damping=0.0).iteration(start)
        recorder = Recorder(zero) if problem.trace else None

        numbers = range(2, self.max_iterations + 1)
        iterations, last = iterate(passing, first, numbers, recorder, op.sync_every)
        result = decide_softly(problem, last.x, iterations, Gaussian(last.r, last.tau_r))
        result.trace = recorder.trace() if recorder else None
        return result

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        damping: float = 0.75,
        tol: float = 1e-3,
        max_iterations: int = 60,
        **common: Any,
    ) -> None:
        super().__init__(qam, **common)
        self.damping, self.tol = number("damping", damping, 0, below=1), number("tol", tol, 0)
        self.max_iterations = integer("max_iterations", max_iterations)
