"""Receivers that know more than a real one can, to measure the real ones against."""

from typing import Any

import torch

from omod_torch.detectors.linear import unbiased_lmmse
from omod_torch.link import Frames
from omod_torch.ops.portable import PortableOperator
from omod_torch.unfolding.batch import Batch
from omod_torch.unfolding.detector import Detector, Problem
from omod_torch.unfolding.result import Detection
from omod_torch.unfolding.symbols import decide_softly


class Yardstick(Detector):
    """Sees the true channel, and the field of `Frames` that `knows` names."""

    soft_output = True
    knows = ""

    def measure(self, frames: Frames) -> Detection:
        known = getattr(frames, self.knows)
        return self._run(Batch(frames.q, frames.h, frames.noise_var, frames.adc_step, known), False)


class Genie(Yardstick):
    """Decides each symbol with all the others known.

    One symbol moves each of the M W samples only a little, so its log-likelihood is taken as the
    parabola through the sent value. That is close to a lower bound for any detector's BER, though
    not a tight one at low SNR.
    """

    name, knows = "genie", "symbols"

    def detect(self, problem: Problem) -> Detection:
        op, sigma, sent = problem.op, problem.sigma, problem.known
        assert sent is not None
        score, slope, _ = op.message(sent, sigma)
        curvature = (slope * op.gram.diagonal()).clamp_min(1e-12)
        r = sent + sigma * score / curvature
        return decide_softly(op, self.constellation, r, 1, r, sigma.square() / curvature)


class Unquantized(Yardstick):
    """LMMSE on the ADC's input."""

    name, knows = "unquantized", "received"

    def __init__(self, qam: int, **common: Any) -> None:
        super().__init__(qam, **common)
        self.backend = "portable"  # the fused path holds samples as bytes

    def detect(self, problem: Problem) -> Detection:
        op = problem.op
        assert isinstance(op, PortableOperator) and problem.known is not None
        matched = op.adjoint(problem.known) / op.unit
        return unbiased_lmmse(op, self.constellation, matched, torch.square(problem.sigma))


YARDSTICKS: dict[str, type[Yardstick]] = {kind.name: kind for kind in (Genie, Unquantized)}
