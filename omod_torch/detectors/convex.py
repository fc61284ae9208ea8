"""The detectors that solve a convex relaxation: the paper's five, and 1BOX."""

from typing import Any

from torch import Tensor

from omod_torch.detectors import aiem
from omod_torch.guards import flag, integer, number
from omod_torch.ops import as_complex, per_frame
from omod_torch.ops.likelihood import log_mass
from omod_torch.runtime import Detection, Problem, Recorder
from omod_torch.steps.decisions import decide, is_short
from omod_torch.steps.em import MStep, PaperModel, ProximalGradientStep
from omod_torch.steps.priors import BoxPrior, GaussianPrior, HullPrior, Prior
from omod_torch.unfolding import Detector

# The paper's σ₀ = 3, on its channel whose entries have a root mean square of 4.
_RELATIVE_LOADING = 3 / 4


class Relaxation(Detector):
    """Minimises -log p(q | s) + h(s), for a Gaussian prior (`gmap`) or the convex hull (`box`).

    Args:
        noise_loading: σ₀, added to σ. By default 0.75 times the root mean square of h: the
            paper's 3 on the paper's channel, and the same effect on a channel of any scale.
        tol: a frame stops once its estimate changes by less than this fraction.
        max_iterations: or after this many iterations.
        rescale: scale each frame's estimate to the mean power Es before slicing. A few symbols
            seldom have that power, so in a short frame `auto` slices with and without it, and
            keeps the likelier decisions.
    """

    stops_alone = True

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        noise_loading: float | None = None,
        tol: float = 5e-4,
        max_iterations: int = 1000,
        rescale: bool | str = "auto",
        **common: Any,
    ) -> None:
        super().__init__(qam, **common)
        given = noise_loading is not None
        self.noise_loading = number("noise_loading", noise_loading, 0) if given else None
        self.tol = number("tol", tol, 0)
        self.max_iterations = integer("max_iterations", max_iterations)
        self.rescale = rescale if rescale == "auto" else flag("rescale", rescale)
        family, _, self.method = self.name.partition("_")
        points = self.constellation
        self.prior: Prior = BoxPrior(points.bound) if points.qam else HullPrior(points)
        if family == "gmap":
            self.prior = GaussianPrior(2 / self.constellation.energy)

    def sigma(self, problem: Problem) -> Tensor:
        """σ + σ₀, `[B, 1, 1, 1]`."""
        if self.noise_loading is None:
            return problem.sigma + _RELATIVE_LOADING
        return problem.sigma + self.noise_loading / problem.op.unit

    def m_step(self, problem: Problem, model: PaperModel) -> MStep:
        accuracy = aiem.paper_accuracy(self.method, 2 * problem.op.users * problem.op.used)
        return aiem.m_step_for(self.method, model, self.prior, accuracy)

    def detect(self, problem: Problem) -> Detection:
        model = PaperModel(problem.op, self.sigma(problem)[..., 0])
        start = as_complex(problem.op.zeros())
        accelerated = self.method in aiem.ACCELERATED
        method = aiem.Method(model, self.prior, self.m_step(problem, model), accelerated, self.tol)
        recorder = Recorder(start) if problem.trace else None
        estimate, iterations = method.minimise(start, self.max_iterations, recorder)
        result = decide(problem, estimate, iterations, bool(self.rescale))
        if self.rescale == "auto" and is_short(problem):
            both = result.symbols, decide(problem, estimate, iterations, False).symbols
            op, given = problem.op, (problem.sigma, problem.op.step)
            sums = (op.sweep(log_mass, s, *given, top=op.adc.top)[1] for s in both)
            scaled, plain = map(per_frame, sums)
            likelier = decide(problem, both[0].where(scaled > plain, both[1]), iterations, False)
            result.symbols, result.bits = likelier.symbols, likelier.bits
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
        rescale: bool | str = "auto",
        **common: Any,
    ) -> None:
        super().__init__(qam, tol=0.0, max_iterations=max_iterations, rescale=rescale, **common)
        self.step = number("step", step, 0, above=True)
        self.hold_snr_db = number("hold_snr_db", hold_snr_db)

    def sigma(self, problem: Problem) -> Tensor:
        return problem.sigma.clamp_min(problem.spread * 10 ** (-self.hold_snr_db / 20))

    def m_step(self, problem: Problem, model: PaperModel) -> MStep:
        eta = (self.step * problem.spread / problem.op.antennas) / self.sigma(problem)
        if self.adc_bits > 1:  # more bits bend the likelihood more: keep to the step that is safe
            eta = eta.minimum(1 / problem.op.gram.norm_bound().amax(2, keepdim=True))
        return ProximalGradientStep(self.prior, eta)


ALL = GmapEM, GmapAEM, BoxPG, BoxEM, BoxAIEM, OneBox
