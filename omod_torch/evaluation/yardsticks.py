"""What results are measured against: receivers that know more, noise alone, published figures."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from omod_torch.detectors.linear import unbiased_lmmse
from omod_torch.evaluation.points import Row
from omod_torch.guards.arguments import choice, number, series
from omod_torch.link import Frames, adc, stream
from omod_torch.ops import PortableOperator
from omod_torch.ops.select import plainly
from omod_torch.runtime import Detection, Problem
from omod_torch.runtime.batch import Batch
from omod_torch.simulation import Scenario
from omod_torch.simulation.tally import LOST_FRAME_BER
from omod_torch.steps.decisions import decide_softly
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding import Detector


class Yardstick(Detector):
    """Sees the true channel, through sound hardware, and the field of `Frames` named in `knows`."""

    soft_output = True
    knows = ""

    def solve(self, problem: Problem) -> tuple[Detection, Tensor]:
        """A yardstick's answer rests on more than q, and so is not judged by it."""
        result = self.on_data_tones(self.detect(problem))
        return result, torch.zeros_like(result.iterations)

    def measure(self, frames: Frames) -> Detection:
        q, noise_var, known = frames.q, frames.noise_var, getattr(frames, self.knows)
        t, step = frames.thresholds, frames.adc_step
        if frames.true_noise_var is not None:
            seen = frames.received if t is None else frames.received - t
            q, noise_var = adc.quantize(seen, self.adc_bits, step), frames.true_noise_var
        return self._run(Batch(q, frames.h, noise_var, step, known, thresholds=t), False)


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
        score, slope = op.message(sent, sigma)
        curvature = (slope * op.gram.diagonal()).clamp_min(1e-12)
        r = sent + sigma * score / curvature
        return decide_softly(problem, r, 1, Gaussian(r, sigma.square() / curvature))


class Unquantized(Yardstick):
    """LMMSE on the ADC's input."""

    name, knows = "unquantized", "received"

    def __init__(self, qam: int | str | None = None, **common: Any) -> None:
        super().__init__(qam, **common)
        self.backend = "portable"  # the fused path holds samples as bytes

    def detect(self, problem: Problem) -> Detection:
        op = problem.op
        assert isinstance(op, PortableOperator) and problem.known is not None
        matched = op.adjoint(problem.known.mT) / op.unit
        return unbiased_lmmse(problem, matched, torch.square(problem.sigma))


YARDSTICKS: dict[str, type[Yardstick]] = {kind.name: kind for kind in (Genie, Unquantized)}


_LOOSENESS = 1.5
"""At low SNR the best detectors make up to about this many times the genie's errors."""
_MOST_FRAMES, _MOST_BITS = 1024, 50_000


@torch.no_grad()
def lost_to_noise(scenario: Scenario, snr_db: float, seed: int) -> float:
    """For independent errors at the rate that the genie's LLRs give, on a few further frames."""
    from scipy import special

    system = scenario.system
    bits = system.users * system.used_tones * system.constellation.bits_per_symbol
    count = Scenario(system).frames_per_draw(min(_MOST_FRAMES, _MOST_BITS // bits))
    frames = system.sample(count, snr_db, stream("other", seed, 0, snr_db))
    genie = Genie(**scenario.detector_options(), check_inputs=False).eval()
    with plainly():  # so few frames are not worth a kernel
        llr = genie.measure(frames).llr
    assert llr is not None
    rates = (-scenario.on_data_tones(llr).abs()).sigmoid().flatten(1).mean(1)
    bits *= scenario.symbols_per_channel
    allowed = math.floor(LOST_FRAME_BER * bits)
    best = (_LOOSENESS * rates.double()).clamp(0, 0.5).numpy()
    return round(float(special.betainc(allowed + 1, bits - allowed, best).mean()), 6)


_KEYS = ("column", "snr_db", "values")


def add(rows: Sequence[Row], paper: Mapping[str, Any]) -> str:
    """Give `rows` the figures of `paper`, as in `configs/study`, and return their column."""
    if not isinstance(paper, Mapping) or set(paper) != set(_KEYS):
        raise ValueError(f"paper must be a dict of {', '.join(_KEYS)}, got {paper!r}")
    if not isinstance(paper["values"], Mapping):
        raise TypeError("paper.values must be a dict with a list of figures for each detector")
    column = f"paper_{choice('paper.column', paper['column'], rows[0])}"
    snrs, figures = series("paper.snr_db", paper["snr_db"]), {}
    for name, values in paper["values"].items():
        if not hasattr(values, "__len__") or len(values) != len(snrs):
            raise ValueError(f"paper.values.{name} must list one figure for each of paper.snr_db")
        for snr, value in zip(snrs, values, strict=True):
            figures[str(name), snr] = None if value is None else number("paper.values", value)
    for row in rows:
        row[column] = figures.get((row["detector"], row["snr_db"]))
    return column
