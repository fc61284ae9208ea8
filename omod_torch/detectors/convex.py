"""The detectors that solve a convex relaxation: the paper's five, and 1BOX."""

from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import integer, number
from omod_torch.runtime.problem import Problem
from omod_torch.runtime.result import Detection
from omod_torch.runtime.stopping import Recorder
from omod_torch.unfolding import em
from omod_torch.unfolding.decisions import decide
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.m_steps import GradientStep, MStep
from omod_torch.unfolding.priors import BoxPrior, GaussianPrior, HullPrior, Prior

# The paper's σ₀ = 3, on its channel whose entries have a root mean square of 4.
_RELATIVE_LOADING = 3 / 4


class Relaxation(Detector):
    """Minimises -log p(q | s) + h(s), for a Gaussian prior (`gmap`) or the convex hull (`box`).

    Args:
        noise_loading: σ₀, added to σ. By default 0.75 times the root mean square of h: the
            paper's 3 on the paper's channel, and the same effect on a channel of any scale.
        tol: a frame stops once its estimate changes by less than this fraction.
        max_iterations: or after this many iterations.
        rescale: scale each frame's estimate to the mean power Es before slicing.
    """

    stops_alone = True

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        noise_loading: float | None = None,
        tol: float = 5e-4,
        max_iterations: int = 1000,
        rescale: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(qam, **common)
        self.noise_loading = (
            None if noise_loading is None else number("noise_loading", noise_loading, 0)
        )
        self.tol, self.max_iterations = (
            number("tol", tol, 0),
            integer("max_iterations", max_iterations),
        )
        self.rescale = rescale
        family, _, self.method = self.name.partition("_")
        self.prior: Prior = (
            HullPrior(self.constellation)
            if self.constellation.qam is None
            else BoxPrior(self.constellation.bound)
        )
        if family == "gmap":
            self.prior = GaussianPrior(2 / self.constellation.energy)

    def m_step(self, problem: Problem) -> MStep:
        op = problem.op
        loading = _RELATIVE_LOADING if self.noise_loading is None else self.noise_loading / op.unit
        accuracy = em.paper_accuracy(self.method, 2 * op.users * op.used)
        return em.m_step_for(self.method, op, problem.sigma + loading, self.prior, accuracy)

    def detect(self, problem: Problem) -> Detection:
        start = problem.op.zeros()
        recorder = Recorder(start) if problem.trace else None
        estimate, iterations = em.minimise(
            problem.op,
            self.m_step(problem),
            start,
            accelerate=self.method in em.ACCELERATED,
            tol=self.tol,
            max_iterations=self.max_iterations,
            recorder=recorder,
        )
        result = decide(problem, estimate, iterations, self.rescale)
        result.trace = recorder.trace() if recorder else None
        return result


class GmapEM(Relaxation):
    name = "gmap_em"


class GmapAEM(Relaxation):
    name = "gmap_aem"


class BoxPG(Relaxation):
    name = "box_pg"


class BoxEM(Relaxation):
    name = "box_em"


class BoxAIEM(Relaxation):
    name = "box_aiem"


class OneBox(Relaxation):
    """1BOX (Mirfarshbafan et al., 2020): a few projected gradient steps, with a floor on σ.

    The defaults are those of the authors' simulator on its 128×8 set-up, in this package's units.

    Args:
        step: each step adds step · spread / M times the score, where spread is the signal's
            standard deviation at one antenna.
        hold_snr_db: σ is held at its value for this SNR at the antenna.
    """

    name = "1box"

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        step: float = 1.6,
        hold_snr_db: float = 8.9,
        max_iterations: int = 3,
        rescale: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(qam, tol=0.0, max_iterations=max_iterations, rescale=rescale, **common)
        self.step = number("step", step, 0, above=True)
        self.hold_snr_db = number("hold_snr_db", hold_snr_db)

    def m_step(self, problem: Problem) -> MStep:
        op, spread = problem.op, problem.spread
        sigma = problem.sigma.clamp_min(spread * 10 ** (-self.hold_snr_db / 20))
        curvature: Tensor = sigma * (op.antennas / (self.step * spread))
        if self.adc_bits > 1:  # more bits bend the likelihood more: keep to the step that is safe
            curvature = torch.maximum(curvature, op.gram.norm_bound().amax(2, keepdim=True))
        return GradientStep(op, sigma, self.prior, curvature)
