"""Deep inexact EM: Algorithm 2 of the paper."""

import math
from typing import Any, Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.link import Constellation
from omod_torch.ops.operator import per_frame
from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.problem import Problem
from omod_torch.unfolding import messages, symbols
from omod_torch.unfolding.fit import Habits
from omod_torch.unfolding.network import Network, Readout, Weights
from omod_torch.unfolding.prepared import Prepared, Unconditioned
from omod_torch.unfolding.symbols import Gaussian

_POWER_STEPS = 5
_HOLD_SNR_DB = {4: 17.0, 16: 22.0, 64: 27.0, 256: 32.0}


def _schedule(layers: int, first: float, knots: tuple[float, ...]) -> list[float]:
    """Starting values: `first`, then straight lines through `knots`.

    The start matters, because a frame that diverges gives no useful gradient. The first layer is
    the matched filter. The next ones break many signs, where ψ is steep, and so take short steps
    with momentum. Later ones take long steps and slice harder.
    """
    later = np.interp(np.linspace(0, 1, layers - 1), np.linspace(0, 1, len(knots)), knots)
    return [first, *later]


class State(NamedTuple, Generic[V]):
    s: V
    change: V
    """Since the layer before."""
    x: V
    """The input of Ω."""
    beta_unit: V | float
    eta_unit: V


class Step(NamedTuple, Generic[V]):
    alpha: V
    beta: V
    gamma: V
    eta: V


def _layer(
    xp: Math,
    old: State[Real],
    step: Step[Real],
    curved: Real,
    score: Real,
    sigma: Real,
    *,
    width: int,
) -> tuple[Real, Real, Real]:
    gradient = step.alpha * curved - (sigma + step.beta * old.beta_unit) * score
    x = old.s + step.alpha * old.change - (step.eta * old.eta_unit) * gradient
    s = symbols.multilevel_sigmoid(xp, x, step.gamma, width)
    return s, s - old.s, x


def _power_step(xp: Math, x: Real, product: Real, scale: Real) -> tuple[Real, Real, Real]:
    y = product * scale
    return y, xp.total(x * x), xp.total(y * y)


class DIEM(Network[State[Tensor]]):
    """The paper's network. Each layer is an E-step, one gradient step and a soft slicer:

        s_ex = s + α (s - s_before)
        s    = Ω_γ(s_ex - η (G (s_ex - s) - (σ + β) score(s)))

    As in its authors' code a floor is added to Φ inside ψ, and here each layer learns its own.
    β is in units of the signal's standard deviation. η is in units of 1 / (λ diag(G)), where λ
    estimates the largest eigenvalues of diag(G)⁻¹ G. So a model fits any scale of h, any W, and
    users of unequal power. LLRs take the last input of Ω for a Gaussian observation.

    A broken sign pulls with the gain η λ (σ + β) / σ. If that is too high the layers diverge,
    and the whole frame is lost. The unit of η keeps a rare correlated channel from raising it.
    And σ is held, so that the SNR cannot: by default at an SNR at the antenna of 17, 22, 27 and
    32 dB for 4-, 16-, 64- and 256-QAM.

    Args:
        rescale: scale each frame's estimate to the mean power Es before slicing.
        revision: 1 is the network of format-1 files. It takes all antennas and users as equal,
            has no floor, and learns a gain and a variance for its LLRs.

    Examples:
        >>> DIEM(qam=16, layers=10)
        DIEM(qam=16, adc_bits=1, layers=10)
    """

    name = "diem"
    constellation: Constellation

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        layers: int = 20,
        hold_snr_db: float | None = None,
        rescale: bool = True,
        revision: int = 2,
        **common: Any,
    ) -> None:
        super().__init__(qam, layers=layers, hold_snr_db=hold_snr_db, **common)
        if self.constellation.qam is None:
            raise ValueError(
                f"DIEM's slicer is for QAM: use deep_amp or ep for {self.constellation}"
            )
        if hold_snr_db is None:
            self.hold_snr_db = _HOLD_SNR_DB[self.constellation.qam]
        self.rescale = rescale
        beta = min(0.23, 5 * self.noise_floor())  # keeps the gain (σ + β) / σ at 6 or less
        self.per_layer("alpha", _schedule(self.layers, 0.0, (0.85, 0.1, -0.05, -0.1)))
        self.per_layer("beta", _schedule(self.layers, 0.23, (beta, beta)), "positive")
        self.per_layer("gamma", _schedule(self.layers, 2.0, (2.0, 2.3, 3.3, 7.0)), "positive")
        self.per_layer("eta", _schedule(self.layers, 5.5, (0.4, 1.3, 3.6, 3.6)), "positive")
        self.revise(revision)

    def revise(self, revision: int) -> None:
        if revision not in (1, 2):
            raise ValueError(f"This release has the revisions 1 and 2 of DIEM, not {revision}")
        self.forget("floor", "calibration")
        self.revision, floored = revision, revision > 1 and self.adc_bits == 1
        self.compact = revision > 1
        self.habits = Habits(error=0.6, wrong_signs=0.02 if floored else 0.0)
        if revision == 1:
            self.calibration = nn.Parameter(torch.zeros(2, 3, dtype=torch.float32))
        else:
            floors = [10**x for x in _schedule(self.layers, -6.0, (-6.0, -6.0, -5.5, -4.0))]
            self.per_layer("floor", floors, "positive")
        self.to(self.llr_scale.device)

    def structure(self) -> dict[str, Any]:
        kept = ("qam", "layers", "hold_snr_db", "rescale", "revision")
        return {name: getattr(self, name) for name in kept}

    def restraint(self) -> Tensor:
        return (self.get_parameter("log_eta") + self.get_parameter("log_beta"))[1:].sum()

    def exported(self) -> dict[str, Tensor]:
        if self.revision > 1 or not self.soft_output:
            return self.table()
        return self.table() | dict(zip(("llr_gain", "llr_variance"), self.calibration, strict=True))

    def prepare(self, problem: Problem) -> Prepared:
        return (Unconditioned if self.revision == 1 else Prepared)(problem, self.noise_floor())

    def start(self, problem: Prepared) -> State[Tensor]:
        op, gram = problem.op, problem.metric.gram
        scale = 1 / op.antennas if self.revision == 1 else 1 / problem.diagonal
        x = op.zeros() + 1
        for _ in range(_POWER_STEPS):
            x, before, after = op.map(_power_step, x, gram.apply(x), scale)
        shrinkage = ((per_frame(before) + 1e-20) / (per_frame(after) + 1e-20)).sqrt()
        zero = op.zeros()
        return State(zero, zero, zero, problem.spread, scale * shrinkage)

    def layer(self, problem: Prepared, state: State[Tensor], weights: Weights) -> State[Tensor]:
        score = self._score(
            problem, state.s if weights.index else None, getattr(weights, "floor", None)
        )
        curved = problem.metric.gram.apply(state.change) if weights.index else state.change
        step = Step(weights.alpha, weights.beta, weights.gamma, weights.eta)
        s, change, x = problem.map(
            _layer,
            state,
            step,
            curved,
            score,
            problem.sigma[..., None],
            width=self.constellation.width,
        )
        return State(s, change, x, state.beta_unit, state.eta_unit)

    def _score(self, problem: Prepared, s: Tensor | None, floor: Tensor | None) -> Tensor:
        if self.adc_bits == 1:
            return problem.score(s, floor)
        # More bits steepen the score. Bring its slope back to that of one bit, for which the
        # steps are sized. A floor is for signs: far codes would lose their pull too soon.
        score, slope = problem.message(s)
        one_bit = messages.one_bit_slope(problem.sigma[..., None], problem.spread)
        return score * (one_bit / torch.maximum(slope, one_bit))

    def readout(self, problem: Prepared, state: State[Tensor]) -> Readout:
        x = state.x.detach()
        if self.revision > 1:
            return Readout(state.s, Gaussian(x, problem.variance), self.rescale)
        sigma, c = problem.sigma[..., None], self.calibration.to(x)
        total = (sigma.square() + problem.spread**2).sqrt()
        share = sigma / total
        gain, excess = (c[:, 0] + share * (c[:, 1] + share * c[:, 2])).exp().split(1, dim=-1)
        seen = Gaussian(x * gain, excess * sigma * total / problem.op.antennas)
        return Readout(state.s, seen, self.rescale)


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
        super().__init__(qam, layers=layers, rescale=rescale, revision=1, **common)
        if self.adc_bits != 1:
            raise ValueError("The published weights are for one-bit ADCs only")
        self.hold_snr_db = None
        self.forget("alpha", "beta", "gamma", "eta", "calibration", "llr_scale")
        self.weights = nn.Parameter(torch.zeros(4, layers, dtype=torch.float64))

    def table(self) -> dict[str, Tensor]:
        return dict(zip(Step._fields, self.weights.unbind(), strict=True))

    def start(self, problem: Prepared) -> State[Tensor]:
        unit = problem.op.unit / math.sqrt(problem.op.subcarriers)
        zero = problem.op.zeros()
        return State(zero, zero, zero, 1 / unit, unit.square())

    def readout(self, problem: Prepared, state: State[Tensor]) -> Readout:
        return Readout(state.s, Gaussian(state.x, problem.sigma), self.rescale)
