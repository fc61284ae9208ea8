"""Linear receivers."""

from typing import Any

from torch import Tensor

from omod_torch.guards import flag
from omod_torch.runtime import Detection, Problem
from omod_torch.steps.decisions import decide, decide_softly
from omod_torch.steps.em import ridge
from omod_torch.steps.lmmse import shift_limits, unbiased
from omod_torch.steps.quantizer import bussgang, matched_codes
from omod_torch.unfolding import Detector


class ZeroForcing(Detector):
    """G⁻¹ Hᴴ F q, as if there were no ADC.

    q has lost the signal's scale, so without `rescale` only 4-QAM is decided correctly. With
    thresholds, q gives way to the samples that `bussgang` takes it for.
    """

    name = "zf"

    def __init__(
        self, qam: int | str | None = None, *, rescale: bool = True, **common: Any
    ) -> None:
        super().__init__(qam, **common)
        self.rescale = flag("rescale", rescale)

    def detect(self, problem: Problem) -> Detection:
        op = problem.op
        if op.users > op.antennas:
            text = f"zf cannot separate {op.users} users with {op.antennas} antennas."
            raise ValueError(f"{text} Check that h is [..., M, N, W], or use 'ep'.")
        matched = matched_codes(op, problem.sigma, problem.spread**2)
        estimate = op.gram.inverse(ridge(op.gram), shared=True) @ matched
        estimate = estimate / op.unit if op.thresholds is None else estimate
        return decide(problem, estimate, 1, self.rescale)


def unbiased_lmmse(problem: Problem, matched: Tensor, noise: Tensor) -> Detection:
    """Detect from `matched` = Aᴴ (A s + white noise of variance `noise`)."""
    op = problem.op
    limits = shift_limits(op.gram, op.gram.diagonal().mean((2, 3), keepdim=True))
    shift = (noise / (problem.alphabet.energy / 2)).clamp(*limits)
    cavity = unbiased(op.zeros(), op.gram.solve(shift, matched), shift, 1 / noise)
    return decide_softly(problem, cavity.mean, 1, cavity)


class Bussgang(Detector):
    """The LMMSE receiver that takes the ADC for a gain and white distortion.

    All antennas are given the same input power.
    """

    name = "bussgang"
    soft_output = True

    def detect(self, problem: Problem) -> Detection:
        return unbiased_lmmse(problem, *bussgang(problem.op, problem.sigma, problem.spread**2))
