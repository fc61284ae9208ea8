"""Linear receivers."""

from typing import Any

import torch
from torch import Tensor

from omod_torch.link import Constellation
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.unfolding import messages
from omod_torch.unfolding.detector import Detector, Problem
from omod_torch.unfolding.m_steps import ridge
from omod_torch.unfolding.result import Detection
from omod_torch.unfolding.symbols import decide, decide_softly


class ZeroForcing(Detector):
    """G⁻¹ Hᴴ F q, as if there were no ADC.

    q has lost the signal's scale, so without `rescale` only 4-QAM is decided correctly.
    """

    name = "zf"

    def __init__(self, qam: int, *, rescale: bool = True, **common: Any) -> None:
        super().__init__(qam, **common)
        self.rescale = rescale

    def detect(self, problem: Problem) -> Detection:
        op = problem.op
        if op.users > op.antennas:
            raise ValueError(
                f"zf cannot separate {op.users} users with {op.antennas} antennas. Check that h "
                "is [..., M, N, W], or use 'ep'."
            )
        estimate = op.gram.inverse(ridge(op.gram), shared=True) @ op.matched() / op.unit
        return decide(op, self.constellation, estimate, 1, self.rescale)


def unbiased_lmmse(
    op: OfdmOperator, constellation: Constellation, matched: Tensor, noise: Tensor
) -> Detection:
    """Detect from `matched` = Aᴴ (A s + white noise of variance `noise`)."""
    shift = (noise / (constellation.energy / 2)).clamp(*messages.shift_limits(op))
    r, variance = op.map(messages.unbias, *messages.lmmse(op, matched, shift), 0.0, noise)
    return decide_softly(op, constellation, r, 1, r, variance)


class Bussgang(Detector):
    """The LMMSE receiver that takes the ADC for a gain and white distortion.

    All antennas are given the same input power. This is also the first half-step of `ep`.
    """

    name = "bussgang"
    soft_output = True

    def detect(self, problem: Problem) -> Detection:
        op, sigma = problem.op, problem.sigma
        seen = messages.observe(
            op, messages.no_belief(op, torch.full_like(sigma, problem.spread**2)), sigma
        )
        return unbiased_lmmse(op, self.constellation, seen.matched, seen.variance)
