"""What the learned detectors share: their training envelope, and warnings outside it."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import integer, interval, number
from omod_torch.unfolding.detector import Detector, Problem

_KNOTS = 12
MOST_LAYERS = 10_000
FAR_DB = 6.0
"""An SNR this far outside the trained range is warned about."""
FAR_LOAD = 1.4
"""So is a number of users per antenna that differs from the trained one by this factor."""


class OutsideTrainingWarning(UserWarning):
    """A model is used far from the conditions that it was trained for."""


@dataclass(frozen=True)
class Envelope:
    """The conditions of a model's training."""

    snr_range: tuple[float, float]
    gain: float
    """The channel's mean |h|², which turns the SNR at the antenna into the SNR of `snr_range`."""
    load: float
    """Users per antenna."""
    adc_bits: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "snr_range", interval("snr_range", self.snr_range))
        number("gain", self.gain, 0, above=True)
        number("load", self.load, 0, above=True)

    def snr_db(self, problem: Problem) -> Tensor:
        """Each frame's SNR `[B]`, were its channel scaled to the trained gain."""
        return (
            20 * (problem.spread / math.sqrt(self.gain) / problem.sigma.detach().flatten()).log10()
        )

    def margin_db(self, problem: Problem) -> Tensor:
        """Each frame's distance `[B]` from the nearer end of the range; negative outside."""
        snr = self.snr_db(problem)
        return (snr - self.snr_range[0]).minimum(self.snr_range[1] - snr)


class Unfolded(Detector):
    """A network of `layers` layers with a few learned scalars each.

    Args:
        hold_snr_db: above this SNR at the antenna, the channel's gain included, σ is held at its
            value there. It is held at the top of the trained range in any case.
    """

    soft_output = True
    llr_scale: Tensor
    """A factor on the LLRs, at evenly spaced SNRs across the trained range."""

    def __init__(
        self, qam: int, *, layers: int, hold_snr_db: float | None = None, **common: Any
    ) -> None:
        super().__init__(qam, **common)
        self.layers = integer("layers", layers)
        if layers > MOST_LAYERS:
            raise ValueError(f"layers must be at most {MOST_LAYERS}, got {layers}")
        self.hold_snr_db = None if hold_snr_db is None else number("hold_snr_db", hold_snr_db)
        self.envelope: Envelope | None = None
        self._warned = False
        self.register_buffer("llr_scale", torch.ones(_KNOTS))

    def structure(self) -> dict[str, Any]:
        """The arguments that a model file needs in order to rebuild this network."""
        return {"qam": self.qam, "layers": self.layers, "hold_snr_db": self.hold_snr_db}

    def table(self) -> dict[str, Tensor]:
        """The parameters `[layers]`, by name, as the layers use them."""
        raise NotImplementedError

    def exported(self) -> dict[str, Tensor]:
        """Every number that a port of this network needs; `docs/deployment.md` defines them."""
        return self.table()

    def restraint(self) -> Tensor | None:
        """A scalar of the weights that training lowers when a frame diverges, if there is one."""
        return None

    def noise_floor(self) -> float:
        """The least σ, as a fraction of the signal's standard deviation at an antenna."""
        floor = 0.0 if self.hold_snr_db is None else 10 ** (-self.hold_snr_db / 20)
        if self.envelope is None:
            return floor
        return max(floor, 10 ** (-self.envelope.snr_range[1] / 20) / math.sqrt(self.envelope.gain))

    def held_sigma(self, problem: Problem) -> Tensor:
        """σ for the layers. Also warns, once, about use outside the envelope."""
        if not self.training and not self._warned and self.checks(problem.sigma):
            self._warn(problem)
        return problem.sigma.clamp_min(self.noise_floor() * problem.spread)

    def calibrated(self, problem: Problem, llr: Tensor) -> Tensor:
        """`llr` times `llr_scale`, interpolated at each frame's SNR."""
        if self.envelope is None or self.training:
            return llr
        low, high = self.envelope.snr_range
        place = (self.envelope.snr_db(problem) - low) * ((_KNOTS - 1) / max(high - low, 1e-6))
        distance = place.clamp(0, _KNOTS - 1)[:, None] - torch.arange(_KNOTS, device=llr.device)
        scale = ((1 - distance.abs()).clamp_min(0) * self.llr_scale.to(llr)).sum(1)
        return llr * scale[:, None, None, None]

    def _warn(self, problem: Problem) -> None:
        if (trained := self.envelope) is None:
            return
        load, margin, causes = (
            problem.op.users / problem.op.antennas,
            trained.margin_db(problem),
            [],
        )
        if margin.min() < -FAR_DB:
            snr = trained.snr_db(problem)[margin.argmin()]
            low, high = trained.snr_range
            causes.append(
                f"an SNR of {low:g} to {high:g} dB, and a frame here has the equivalent of "
                f"{snr:.0f} dB"
            )
        if not 1 / FAR_LOAD <= load / trained.load <= FAR_LOAD:
            causes.append(
                f"a load of {trained.load:.3g} users per antenna, and here it is {load:.3g}"
            )
        if self.adc_bits != trained.adc_bits:
            causes.append(f"adc_bits={trained.adc_bits}, and here it is {self.adc_bits}")
        if causes:
            self._warned = True
            cause = "; for ".join(causes)
            message = f"This {self.name} model was trained for {cause}. Retrain it, or use 'ep'."
            warnings.warn(message, OutsideTrainingWarning, stacklevel=2)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, layers={self.layers}"
