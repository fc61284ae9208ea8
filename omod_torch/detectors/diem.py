"""Deep inexact EM: Algorithm 2 of the paper."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.ops.operator import per_frame
from omod_torch.unfolding import symbols
from omod_torch.unfolding.detector import Problem
from omod_torch.unfolding.network import Unfolded
from omod_torch.unfolding.result import Detection
from omod_torch.unfolding.stopping import Recorder

_POWER_STEPS = 5
_HOLD_SNR_DB = {4: 17.0, 16: 22.0, 64: 27.0, 256: 32.0}


def _schedule(layers: int, first: float, knots: tuple[float, ...]) -> Tensor:
    """Starting values: `first`, then straight lines through `knots`.

    The start matters, because a frame that diverges gives no useful gradient. The first layer is
    the matched filter. The next ones break many signs, where ψ is steep, and so take short steps
    with momentum. Later ones take long steps and slice harder.
    """
    later = np.interp(np.linspace(0, 1, layers - 1), np.linspace(0, 1, len(knots)), knots)
    return torch.tensor([first, *later], dtype=torch.float32)


class DIEM(Unfolded):
    """Each layer is an E-step, one gradient step and a soft slicer:

        s_ex = s + α (s - s_before)
        s    = Ω_γ(s_ex - η (G (s_ex - s) - (σ + β) score(s)))

    β is learned in units of the signal's standard deviation, and η in units of 1 / λ, where
    λ = ‖G⁵ 1‖ / ‖G⁴ 1‖ estimates the frame's largest eigenvalues. So a model fits any scale of h
    and any W. LLRs take the last input of Ω for a Gaussian observation, with a gain and a
    variance that are learned functions of the SNR.

    A broken sign pulls with the gain η λ (σ + β) / σ. If that is too high the layers diverge,
    and the whole frame is lost. The unit of η keeps a rare correlated channel from raising it.
    And σ is held, so that the SNR cannot: by default at an SNR at the antenna of 17, 22, 27 and
    32 dB for 4-, 16-, 64- and 256-QAM.
    """

    name = "diem"

    def __init__(
        self,
        qam: int,
        *,
        layers: int = 20,
        hold_snr_db: float | None = None,
        rescale: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(qam, layers=layers, hold_snr_db=hold_snr_db, **common)
        if hold_snr_db is None:
            self.hold_snr_db = _HOLD_SNR_DB[qam]
        self.rescale = rescale
        beta = min(0.23, 5 * self.noise_floor())  # keeps the gain (σ + β) / σ at 6 or less
        self.alpha = nn.Parameter(_schedule(layers, 0.0, (0.85, 0.1, -0.05, -0.1)))
        self.log_beta = nn.Parameter(_schedule(layers, 0.23, (beta, beta)).log())
        self.log_gamma = nn.Parameter(_schedule(layers, 2.0, (2.0, 2.3, 3.3, 7.0)).log())
        self.log_eta = nn.Parameter(_schedule(layers, 5.5, (0.4, 1.3, 3.6, 3.6)).log())
        self.calibration = nn.Parameter(torch.zeros(2, 3))

    def structure(self) -> dict[str, Any]:
        return {**super().structure(), "rescale": self.rescale}

    def table(self) -> dict[str, Tensor]:
        logs = {"beta": self.log_beta, "gamma": self.log_gamma, "eta": self.log_eta}
        return {"alpha": self.alpha, **{name: value.exp() for name, value in logs.items()}}

    def restraint(self) -> Tensor:
        return (self.log_eta + self.log_beta)[1:].sum()

    def exported(self) -> dict[str, Tensor]:
        if not self.soft_output:
            return self.table()
        return {
            **self.table(),
            "llr_gain": self.calibration[0],
            "llr_variance": self.calibration[1],
        }

    def units(self, problem: Problem) -> tuple[Tensor | float, Tensor | float]:
        """The units of β and η, for a channel at unit gain."""
        op = problem.op
        x = op.zeros() + op.antennas ** (-_POWER_STEPS / 2)  # keeps the squares in range
        for _ in range(_POWER_STEPS):
            before, x = x, op.gram.apply(x)
        small, large = (per_frame(total) for total in op.map(_powers, before, x))
        return problem.spread, ((small + 1e-20) / (large + 1e-20)).sqrt()

    def detect(self, problem: Problem) -> Detection:
        op, sigma, width = problem.op, self.held_sigma(problem), self.constellation.width
        units = self.units(problem)
        s = x = change = op.zeros()
        recorder = Recorder(s) if problem.trace else None
        for k, layer in enumerate(
            zip(*(op.scalars(p.to(s)) for p in self.table().values()), strict=True)
        ):
            score = self._score(problem, s if k else None, sigma)
            curved = op.gram.times(change) if k else change
            s, change, x = op.map(
                _layer, s, change, curved, score, sigma, *layer, *units, width=width
            )
            if recorder is not None:
                recorder.add(s, op.loss(s, sigma))
        result = symbols.decide(op, self.constellation, s, self.layers, self.rescale)
        if self.soft_output:
            result.llr = self.calibrated(problem, self._llr(problem, x.detach(), sigma))
        result.trace = recorder.trace() if recorder else None
        return result

    def _score(self, problem: Problem, s: Tensor | None, sigma: Tensor) -> Tensor:
        if self.adc_bits == 1:
            return problem.op.score(s, sigma)
        # More bits steepen the score. Bring its slope back to that of one bit, for which the
        # steps are sized: 2/π in pure noise, and 0.72 σ / spread at high SNR.
        score, slope, _ = problem.op.message(s, sigma)
        one_bit = (2 / math.pi) * (1 + 0.78 * (problem.spread / sigma).square()).rsqrt()
        return score * (one_bit / torch.maximum(slope, one_bit))

    def _llr(self, problem: Problem, x: Tensor, sigma: Tensor) -> Tensor:
        total = (sigma.square() + problem.spread**2).sqrt()
        share, c = sigma / total, self.calibration.to(x)
        gain, excess = (c[:, 0] + share * (c[:, 1] + share * c[:, 2])).exp().split(1, dim=-1)
        variance = excess * sigma * total / problem.op.antennas
        return problem.op.map(symbols.llr, x * gain, variance, width=self.constellation.width)


def _powers(xp: Any, a: Any, b: Any) -> Any:
    return xp.total(a * a), xp.total(b * b)


def _layer(
    xp: Any, s: Any, change: Any, curved: Any, score: Any, sigma: Any, *parameters: Any, width: int
) -> Any:
    alpha, beta, gamma, eta, beta_unit, eta_unit = parameters
    gradient = alpha * curved - (sigma + beta * beta_unit) * score
    x = s + alpha * change - (eta * eta_unit) * gradient
    new = symbols.multilevel_sigmoid(xp, x, gamma, width)
    return new, new - s, x


class PublishedDIEM(DIEM):
    """DIEM as its authors ran it: on h / √W, with 1e-10 added to Φ, and with no soft output.

    The weights fit only the size, the W and the scale of h that they were trained for.
    """

    name = "published_diem"
    soft_output = False
    floor = 1e-10

    def __init__(
        self,
        qam: int,
        *,
        layers: int = 20,
        hold_snr_db: None = None,
        rescale: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(qam, layers=layers, rescale=rescale, **common)
        if self.adc_bits != 1:
            raise ValueError("The published weights are for one-bit ADCs only")
        self.hold_snr_db = None
        del self.llr_scale
        del self.alpha, self.log_beta, self.log_gamma, self.log_eta, self.calibration
        self.weights = nn.Parameter(torch.zeros(4, layers, dtype=torch.float64))

    def table(self) -> dict[str, Tensor]:
        return dict(zip(("alpha", "beta", "gamma", "eta"), self.weights.unbind(), strict=True))

    def units(self, problem: Problem) -> tuple[Tensor, Tensor]:
        unit = problem.op.unit / math.sqrt(problem.op.subcarriers)
        return 1 / unit, unit.square()
