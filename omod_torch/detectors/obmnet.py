"""OBMNet: Nguyen, Swindlehurst and Nguyen (2021), "Linear and Deep Neural Network-Based Receivers
for Massive MIMO Systems with One-Bit ADCs"."""

import math
from typing import Any

from torch import Tensor

from omod_torch.guards import integer, number
from omod_torch.link import Psk
from omod_torch.ops import Math, Real, per_frame
from omod_torch.runtime import Detection, Problem
from omod_torch.steps import neighbours
from omod_torch.steps.decisions import decide
from omod_torch.steps.em import gradient_step
from omod_torch.steps.symbols import Gaussian
from omod_torch.steps.units import onto_sphere, squared_radius
from omod_torch.unfolding import Network, Prepared, Readout, Unconditioned, Weights

_LOGISTIC_SLOPE = 1.702  # the paper's c: sigmoid(c t) is within 0.01 of Φ(t)


def _gradient(xp: Math, z: Real, q: Real) -> Real:
    """Of ln(1 + exp(-q z))."""
    return -q * xp.sigmoid(-q * z)


def _robust_loss(xp: Math, z: Real, q: Real, sigma: Real) -> tuple[None, Real]:
    t = -_LOGISTIC_SLOPE * q * z / sigma
    return None, xp.total(xp.clamp_min(t, 0.0) + xp.log(1 + xp.exp(-abs(t))))


class OBMNet(Network[Tensor]):
    """Gradient descent on a logistic likelihood without σ, with a learned step for each layer.

    Like every `Detector`, it takes `q [..., M, W]`, `h [..., M, N, W]` and `noise_var`. A layer is

        x ← x + α Aᴴ (q ⊙ sigmoid(-q ⊙ A x)),  from x = 0

    `estimate` is the last x, scaled to ‖x‖² = Es N W. In the second stage, a real part that lies
    within γ of a decision threshold keeps the levels on both sides. Of the `candidates` nearest
    vectors that can be made of them, it decides for the least Σ ln(1 + exp(-1.702 q ⊙ A s / σ)).

    Beyond the paper, which has one tone and QAM:

    - A = Fᴴ H at any W, with unit gain, and α is in units of 1 / M. So a model fits any scale of
      h, and any size of a similar load.
    - A point of PSK is kept if the estimate is within γ of the line that parts it from the nearest.
    - The second stage needs N W <= 64. A training step leaves it out.

    It was checked against a dense transcription of these equations, and not against the paper's
    figures. Like the paper's network it gives no LLRs, and is for one-bit ADCs only.

    Args:
        second_stage: None runs it where the link allows it. True refuses other links.
        gamma: the paper's γ, as a fraction of the way from a threshold to a point.
        candidates: the paper's M.

    Examples:
        >>> OBMNet(qam=16, layers=15)
        OBMNet(qam=16, adc_bits=1, layers=15)
    """

    name = "obmnet"
    soft_output = False
    default_loss = "mse"

    def layer(self, problem: Prepared, x: Tensor, weights: Weights) -> Tensor:
        return gradient_step(x, problem.sweep(_gradient, x), weights.alpha / problem.op.antennas)

    def readout(self, problem: Prepared, x: Tensor) -> Readout:
        x = onto_sphere(x, squared_radius(problem.frames))
        return Readout(x, Gaussian(x, problem.sigma), rescale=False)

    def detect(self, problem: Problem) -> Detection:
        searches = neighbours.is_wanted(problem, self.second_stage) and not self.training
        result = super().detect(problem)
        if searches:

            def loss(s: Tensor) -> Tensor:
                return per_frame(problem.op.sweep(_robust_loss, s, problem.sigma)[1]).flatten()

            x = result.estimate
            s = neighbours.best_neighbour(problem, x, self._in_doubt, self.candidates, loss)
            found = decide(problem, s, self.depth, rescale=False)
            result.symbols, result.bits = found.symbols, found.bits
        return result

    def _in_doubt(self, squares: Tensor) -> Tensor:
        """At e from the threshold between points 2 d apart, the squares differ by 4 d e."""
        d = 1.0
        if isinstance(self.constellation, Psk):
            squares, d = squares.sum(3, keepdim=True), math.sin(math.pi / self.constellation.order)
        return (squares - squares.amin(2, keepdim=True)).amax(3) <= 4 * d * (self.gamma * d)

    # The parameters.

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        layers: int = 15,
        second_stage: bool | None = None,
        gamma: float = 0.5,
        candidates: int = 16,
        **common: Any,
    ) -> None:
        super().__init__(qam, layers=layers, **common)
        if self.adc_bits != 1:
            raise ValueError("OBMNet is for one-bit ADCs: use nml, gamp, diem or ep for more bits")
        if self.hold_snr_db is not None:
            raise ValueError("OBMNet's layers use no σ, so there is none to hold: drop hold_snr_db")
        self.second_stage = neighbours.check_option(second_stage)
        self.gamma, self.candidates = number("gamma", gamma, 0), integer("candidates", candidates)
        self.per_layer("alpha", 6.0, "positive")

    def prepare(self, problem: Problem) -> Prepared:
        return Unconditioned(problem)
