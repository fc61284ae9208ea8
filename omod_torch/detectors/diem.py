"""Deep inexact EM: Algorithm 2 of the paper."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from omod_torch.link import Constellation
from omod_torch.steps.em import e_step, extrapolate, gradient, gradient_step
from omod_torch.steps.fit import Habits
from omod_torch.steps.symbols import Gaussian
from omod_torch.steps.units import AtOneBitSlope, eta_unit
from omod_torch.unfolding.network import Network, Readout, Weights
from omod_torch.unfolding.prepared import Prepared

_HOLD_SNR_DB = {4: 17.0, 16: 22.0, 64: 27.0, 256: 32.0}  # a few dB above the last bit errors


class State(NamedTuple):
    s: Tensor
    previous: Tensor
    x: Tensor
    """The argument of Ω, from which the LLRs are made."""
    beta_unit: Tensor | float
    eta_unit: Tensor


class DIEM(Network[State]):
    """The paper's network. Each layer is an E-step, one gradient step and the soft slicer Ω.

    What it adds to Algorithm 2:

    - A learned floor is added to Φ inside ψ. The authors' code has a fixed one.
    - Each antenna has a weight in G, and stuck ones and offsets are allowed for: see `Prepared`.
    - β is in units of the signal's standard deviation, and η in those of `units.eta_unit`. So a
      model fits any scale of h, any W, and users of unequal power. That unit also divides by
      the diagonal of G.
    - With several bits the score is scaled to the slope of one: see `units.AtOneBitSlope`.
    - σ is held: by default at an SNR at the antenna of 17, 22, 27 and 32 dB for 4-, 16-, 64- and
      256-QAM. A violated sign acts with the gain η ‖G‖ (σ + β) / σ, and if that is too high the
      layers diverge, and the whole frame is lost.

    Args:
        rescale: scale each frame's estimate to the mean power Es before slicing.
        revision: 1 is the network of format-1 files; see `legacy/diem_1.py`.

    Examples:
        >>> DIEM(qam=16, layers=10)
        DIEM(qam=16, adc_bits=1, layers=10)
    """

    name = "diem"
    revision = 2
    constellation: Constellation

    def start(self, problem: Prepared) -> State:
        zero = problem.origin  # line 1
        unit = eta_unit(problem.op, problem.weighted.matrices, 1 / problem.diagonal)
        return State(s=zero, previous=zero, x=zero, beta_unit=problem.spread, eta_unit=unit)

    def layer(self, problem: Prepared, state: State, weights: Weights) -> State:
        alpha, gamma, floor = weights.alpha, weights.gamma, getattr(weights, "floor", None)
        beta, eta = weights.beta * state.beta_unit, weights.eta * state.eta_unit
        model = problem if self.adc_bits == 1 else AtOneBitSlope(problem)

        s_ex = extrapolate(state.s, state.previous, alpha)  # line 10, of the layer before
        target = e_step(model, state.s, beta, floor)  # lines 3 to 7
        g = gradient(model, s_ex, target)  # line 8
        x = gradient_step(s_ex, g, eta)  # line 9, inside Ω
        s = problem.soft_slice(x, gamma)  # line 9: Ω
        return state._replace(s=s, previous=state.s, x=x)

    def readout(self, problem: Prepared, state: State) -> Readout:
        return Readout(state.s, Gaussian(state.x, problem.variance), self.rescale)

    # The parameters.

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

    def declare(self) -> None:
        self.forget("floor", "calibration")
        floors = [10**x for x in _schedule(self.layers, -6.0, (-6.0, -6.0, -5.5, -4.0))]
        self.per_layer("floor", floors, "positive")
        self.compact = True
        self.habits = Habits(error=0.6, wrong_signs=0.02 if self.adc_bits == 1 else 0.0)

    def structure(self) -> dict[str, Any]:
        kept = ("qam", "layers", "hold_snr_db", "rescale", "revision")
        return {name: getattr(self, name) for name in kept}

    def llr_in_loss(self) -> bool:
        return type(self).readout is not DIEM.readout

    def restraint(self) -> Tensor:
        return (self.get_parameter("log_eta") + self.get_parameter("log_beta"))[1:].sum()


def _schedule(layers: int, first: float, knots: tuple[float, ...]) -> list[float]:
    """Starting values for training: `first`, then straight lines through `knots`.

    The start matters, because a frame that diverges gives no useful gradient. The first layer is
    the matched filter. The next ones break many signs, where ψ is steep, and so take short steps
    with momentum. Later ones take long steps and slice harder.
    """
    later = np.interp(np.linspace(0, 1, layers - 1), np.linspace(0, 1, len(knots)), knots)
    return [first, *later]
