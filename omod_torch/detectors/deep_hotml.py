"""DeepHOTML: Shao and Ma (2021), "Binary MIMO Detection via Homotopy Optimization and Its Deep
Adaptation"."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.guards import integer, number, require_memory
from omod_torch.ops import Math, Real
from omod_torch.ops.elementwise import as_complex, linear
from omod_torch.runtime import Problem
from omod_torch.steps.em import extrapolate
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding import Network, Prepared, Readout, Unconditioned, Weights

# The unit of what is learned for single comparators. Adam moves every parameter at one pace, and
# these many see little but noise where all antennas are alike.
_FINE = 0.03
# Where training starts: straight lines through these values, from the first layer to the last.
# They are rounded from one fit to 18×4, 64×16 and 128×24 at 5 to 22 dB (`test_competitors`).
_SCHEDULE = {
    "alpha": ("free", (0.2, 0.0, -0.2, -0.3, -0.2)),
    "beta": ("positive", (0.31, 0.35, 0.47, 0.33, 0.27)),
    "gamma": ("free", (0.17, 0.11, 0.22, 0.27, 0.55)),
    "w": ("positive", (0.85, 1.0, 1.7, 1.3, 0.8)),
    "b": ("free", (0.2, 0.1, -0.15, 0.15, 0.5)),
}


class State(NamedTuple):
    x: Tensor
    previous: Tensor
    v: Tensor
    """What γ pushes along: 0 at first, and then x."""


def _signs(xp: Math, z: Real, q: Real) -> tuple[None, Real]:
    return None, xp.total(q)


def _score(xp: Math, z: Real, q: Real, sigma: Real, w: Real, b: Real) -> Real:
    return q * xp.tail(w * q * z / sigma + b)[0]


@linear
def _ascent(xp: Math, z: Real, score: Real, v: Real, beta: Real, gamma: Real) -> Real:
    return z + beta * score + gamma * v


class DeepHOTML(Network[State]):
    """Projected gradient with momentum, and a learned push towards the corners of the box.

    Like every `Detector`, it takes `q [..., M, W]`, `h [..., M, N, W]` and `noise_var`.

    With Π the projection on the box and σ' = σ + σ₀, it starts from x = Π(W₀ q + b₀). A layer is

        z = x + α (x - previous)
        x ← Π(z + β Aᴴ (q ⊙ ψ(w ⊙ q ⊙ A z / σ' + b)) / σ' + γ x)

    The first layer has no γ x. α, β and γ are scalars, and w and b have an entry for each
    comparator. So a model fits only its own numbers of antennas and users.

    Beyond the paper, which has one tone:

    - A = Fᴴ H at any W, with unit gain. A comparator's samples share their w and b, and the start
      is made from their mean.
    - β is in units of N / M. w and b are each a scalar of the layer, plus what a comparator adds.
      Training starts from a schedule that works, and not from random values.
    - σ is held at the top of the trained range.

    The equations are those of the authors' code, github.com/shaomingjie/DeepHOTML, and it was
    checked against a dense transcription of them. Like that network it gives no LLRs, and is for
    one-bit ADCs and one bit in each real part: QPSK, or BPSK.

    Args:
        qam: 4, which is the default, or `bpsk`.
        noise_loading: σ₀, in units of the root mean square of h.

    Examples:
        >>> DeepHOTML(antennas=18, users=4, layers=20).exported()["w"].shape
        torch.Size([20, 18, 2])
    """

    name = "deep_hotml"
    revision = 2
    soft_output = False
    default_loss = "mse"

    def start(self, problem: Prepared) -> State:
        op, (w_0, b_0) = problem.op, (x.to(problem.sigma) for x in self._first_map())
        signs = op.sweep(_signs, None)[1].flatten(1) / op.subcarriers
        x = op.zeros() + (signs @ w_0 + b_0).unflatten(1, (-1, 1, 2))
        x = problem.project(as_complex(x))
        return State(x, x, problem.origin)

    def layer(self, problem: Prepared, state: State, weights: Weights) -> State:
        sigma = problem.sigma + self.noise_loading
        z = extrapolate(state.x, state.previous, weights.alpha)
        score = problem.sweep(_score, z, sigma, weights.w, weights.b)
        beta = weights.beta * (self.users / self.antennas) / sigma
        x = problem.project(_ascent(z, score, state.v, beta, weights.gamma))
        return State(x, state.x, x)

    def readout(self, problem: Prepared, state: State) -> Readout:
        return Readout(state.x, Gaussian(state.x, problem.sigma), rescale=False)

    def prepare(self, problem: Problem) -> Prepared:
        own = self.antennas, self.users
        if (size := (problem.op.antennas, problem.op.users)) != own:
            raise ValueError(f"This DeepHOTML has weights for (M, N) = {own}, and h has {size}")
        return Unconditioned(problem, self.noise_floor())

    # The parameters.

    def __init__(
        self,
        antennas: int,
        users: int,
        *,
        qam: int | str | None = None,
        modulation: str | None = None,
        layers: int = 20,
        noise_loading: float = 0.5,
        **common: Any,
    ) -> None:
        qam = 4 if qam is None and modulation is None else qam
        super().__init__(qam, modulation=modulation, layers=layers, **common)
        if self.constellation.bits_per_symbol > 2 or self.adc_bits != 1:
            link = f"{self.constellation} with adc_bits={self.adc_bits}"
            raise ValueError(f"DeepHOTML is for QPSK or BPSK and one-bit ADCs, not {link}")
        self.antennas, self.users = integer("antennas", antennas), integer("users", users)
        require_memory(16 * antennas * (users + layers), "DeepHOTML's weights", "Lower its sizes.")
        self.noise_loading = number("noise_loading", noise_loading, 0)
        for name, (constraint, knots) in _SCHEDULE.items():
            places = np.linspace(0, 1, self.layers), np.linspace(0, 1, len(knots))
            self.per_layer(name, np.interp(*places, knots).tolist(), constraint)
        self.first_map = nn.Parameter(torch.zeros(2 * self.antennas + 1, 2 * self.users))
        shape = (self.antennas, 2, 1 if self.tied else self.layers)
        learned = [name for name in ("w", "b") if name not in self.fixed]
        self.by_comparator = nn.ParameterDict({name: torch.zeros(shape) for name in learned})

    def _first_map(self) -> tuple[Tensor, Tensor]:
        """W₀ `[2 M, 2 N]` and b₀, with the real and the imaginary parts in turn."""
        return self.first_map[:-1] * (_FINE / self.antennas**0.5), self.first_map[-1] * _FINE

    def _with_comparators(self, table: dict[str, Tensor]) -> dict[str, Tensor]:
        """`table`, with w and b as `[layers, M, 2]`."""
        own = {name: _FINE * x.to(table[name]) for name, x in self.by_comparator.items()}
        return table | {name: (table[name] + x).permute(2, 0, 1) for name, x in own.items()}

    def weights_for(self, problem: Prepared, state: State) -> dict[str, Tensor]:
        table = self._with_comparators(super().weights_for(problem, state))
        return {name: x[:, None, None] if x.ndim > 1 else x for name, x in table.items()}

    def rows_of(self, name: str) -> list[tuple[nn.Parameter, int]]:
        own = self.by_comparator.get(name)
        return [] if own is None else [(own, antenna) for antenna in range(self.antennas)]

    def exported(self) -> dict[str, Tensor]:
        w_0, b_0 = self._first_map()
        return self._with_comparators(self.table()) | {"w_0": w_0, "b_0": b_0}
