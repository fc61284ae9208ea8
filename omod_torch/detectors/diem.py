"""Deep inexact EM: Algorithm 2 of the paper."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.guards import choice, flag, integer
from omod_torch.link import Constellation, System
from omod_torch.ops import PortableOperator, as_pairs
from omod_torch.runtime import Problem
from omod_torch.runtime.batch import Batch
from omod_torch.steps.averaging import unresolved
from omod_torch.steps.decisions import is_short
from omod_torch.steps.em import e_step, extrapolate, gradient, gradient_step
from omod_torch.steps.fit import NEAR_BEST
from omod_torch.steps.symbols import Gaussian
from omod_torch.steps.units import AtOneBitSlope, eta_unit, usual_units
from omod_torch.unfolding import Prepared, Unconditioned, Weights
from omod_torch.unfolding.network import MOST_LAYERS, Network, Readout

# A few dB above the last bit errors.
_HOLD_SNR_DB = {4: 17.0, 16: 22.0, 64: 27.0, 256: 32.0, 1024: 37.0}
_WRONG_SIGNS = 0.02  # that the floor shrugs off, so they make no frame suspect (`test_constants`)


class State(NamedTuple):
    s: Tensor
    previous: Tensor
    x: Tensor
    """The argument of Ω, from which the LLRs are made."""
    eta_unit: Tensor


class DIEM(Network[State]):
    """The paper's network. Each layer is an E-step, one gradient step and the soft slicer Ω.

    Like every `Detector`, it takes `q [..., M, W]`, `h [..., M, N, W]` and `noise_var`.

    What it adds to Algorithm 2:

    - A learned floor is added to Φ inside ψ. The authors' code has a fixed one.
    - Each antenna has a weight in G, and stuck ones and offsets are allowed for: see `Prepared`.
    - β is in units of the signal's standard deviation, and η in those of `units.eta_unit`. So a
      model fits any scale of h, any W, and users of unequal power. That unit also divides by
      the diagonal of G.
    - With several bits the score is scaled to the slope of one, and the floor is not used: see
      `units.AtOneBitSlope`.
    - σ is held: by default at an SNR at the antenna of 17 dB for 4-QAM, and 5 dB more for each
      larger order. A violated sign acts with the gain η ‖G‖ (σ + β) / σ, and if that is too high
      the layers diverge, and the whole frame is lost.

    Args:
        hold_snr_db: in dB; σ is held at its value for this SNR at the antenna.
        rescale: scale each frame's estimate to the mean power Es before slicing. `auto` does so
            unless the frame has too few symbols for their power to be near Es.
        fixed, tied: as for any `Network`. The scalars are `alpha`, `beta`, `gamma`, `eta` and
            `floor`.
        activation: `sigmoid` is Ω; `box` is the projection of Algorithm 1, and has no γ.
        m_steps: gradient steps on the target of a layer's one E-step. All but the last end in the
            box, since Ω applied again and again would settle on the first guess.
        as_printed: Algorithm 2 with none of these additions. β and η then have the units of h,
            so the weights fit only the size and the gain that they were trained for.

    Examples:
        >>> DIEM(qam=16, layers=10)
        DIEM(qam=16, adc_bits=1, layers=10)
    """

    name = "diem"
    revision = 2
    habits = NEAR_BEST
    constellation: Constellation
    activation, m_steps, as_printed = "sigmoid", 1, False

    def prepare(self, problem: Problem) -> Prepared:
        return (Unconditioned if self.as_printed else Prepared)(problem, self.noise_floor())

    def start(self, problem: Prepared) -> State:
        zero = problem.origin  # line 1
        if self.as_printed:  # the operator holds h over `unit`
            return State(s=zero, previous=zero, x=zero, eta_unit=problem.op.unit[..., 0].square())
        unit = eta_unit(problem.op, problem.weighted.matrices, 1 / problem.diagonal)
        return State(s=zero, previous=zero, x=zero, eta_unit=unit)

    def layer(self, problem: Prepared, state: State, weights: Weights) -> State:
        """`weights.beta` has its unit already. The first layer's α has no effect, as s⁰ = 0."""
        eta = as_pairs(weights.eta) * as_pairs(state.eta_unit)
        floor = getattr(weights, "floor", None)
        model = problem if self.adc_bits == 1 else AtOneBitSlope(problem)

        s_ex = extrapolate(state.s, state.previous, weights.alpha)  # line 10, of the layer before
        target = e_step(model, state.s, weights.beta, floor)  # lines 3 to 7
        for _ in range(self.m_steps - 1):  # none in the paper
            s_ex = problem.project(gradient_step(s_ex, gradient(model, s_ex, target), eta))
        g = gradient(model, s_ex, target)  # line 8
        x = gradient_step(s_ex, g, eta)  # line 9, inside Ω
        s = self.omega(problem, x, weights)  # line 9: Ω
        return state._replace(s=s, previous=state.s, x=x)

    def beta_unit(self, problem: Prepared) -> Tensor | float:
        return 1 / problem.op.unit[..., 0] if self.as_printed else problem.spread

    def weights_for(self, problem: Prepared, state: State) -> dict[str, Tensor]:
        table = super().weights_for(problem, state)
        return table | {"beta": table["beta"].view(-1, 1, 1, 1) * self.beta_unit(problem)}

    def omega(self, problem: Prepared, x: Tensor, weights: Weights) -> Tensor:
        if self.activation == "sigmoid":
            return problem.soft_slice(x, weights.gamma)
        return problem.project(x)

    def readout(self, problem: Prepared, state: State) -> Readout:
        variance = problem.variance
        if self.calibrated and not (self.training or self.as_printed):
            # `llr_scale` is not to shrink this part.
            excess = unresolved(problem.op, problem.weighted)
            variance = variance + (excess * self._llr_factor(problem.frames))[..., 0]
        return Readout(state.s, Gaussian(state.x, variance), self.rescales(problem))

    def rescales(self, problem: Prepared) -> bool:
        return not is_short(problem.frames) if self.rescale == "auto" else bool(self.rescale)

    # The parameters.

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        layers: int = 20,
        rescale: bool | str = "auto",
        activation: str | None = None,
        m_steps: int | None = None,
        as_printed: bool | None = None,
        **common: Any,
    ) -> None:
        super().__init__(qam, layers=layers, **common)
        if self.constellation.qam is None:
            raise ValueError(f"DIEM is for QAM: use deep_amp or ep for {self.constellation}")
        self.rescale = rescale if rescale == "auto" else flag("rescale", rescale)
        if activation is not None:
            self.activation = choice("activation", activation, ("sigmoid", "box"))
        if m_steps is not None:
            self.m_steps = integer("m_steps", m_steps)
            if self.m_steps * self.layers > MOST_LAYERS:
                raise ValueError(f"m_steps times layers must be at most {MOST_LAYERS}")
        if as_printed is not None:
            self.as_printed = flag("as_printed", as_printed)
        if self.as_printed and self.adc_bits > 1:
            raise ValueError("Algorithm 2 as printed needs adc_bits=1")
        if self.hold_snr_db is None and not self.as_printed:
            self.hold_snr_db = _HOLD_SNR_DB[self.constellation.qam]
        self.add_parameters(System(128, 10, 64, self.constellation.qam))  # the paper's link
        if self.fixed:
            self.table()  # which refuses a `fixed` that names no scalar

    def add_parameters(self, system: System) -> None:
        self.add_paper_scalars(system)
        if not self.as_printed:
            floors = 10 ** _schedule(self.layers, -6.0, (-6.0, -6.0, -5.5, -4.0))
            self.per_layer("floor", floors, "positive")
        self.compact = not self.as_printed
        self.habits = NEAR_BEST._replace(wrong_signs=_WRONG_SIGNS if self.adc_bits == 1 else 0.0)

    def add_paper_scalars(self, system: System) -> None:
        """At their starting values, which follow the `system` only for `as_printed`."""
        layers, hold = self.layers, self.hold_snr_db
        hold = _HOLD_SNR_DB[self.constellation.qam or 0] if hold is None else hold
        later = min(0.23, 5 * 10 ** (-hold / 20))  # keeps the gain (σ + β) / σ at 6 or less
        beta = _schedule(layers, 0.23, (later, later))
        eta = _schedule(layers, 5.5, (0.4, 1.3, 3.6, 3.6))
        if self.m_steps > 1:  # repeated steps longer than 1 diverge, so β takes over their length
            short = eta.clamp_max(1) / self.m_steps
            beta, eta = beta * eta / (1 - (1 - short) ** self.m_steps), short
        if self.as_printed:
            beta_unit, eta_unit = usual_units(system)
            beta, eta = beta * beta_unit, eta * eta_unit
        self.per_layer("alpha", _schedule(layers, 0.0, (0.85, 0.1, -0.05, -0.1)))
        self.per_layer("beta", beta, "positive")
        if self.activation == "sigmoid":
            self.per_layer("gamma", _schedule(layers, 2.0, (2.0, 2.3, 3.3, 7.0)), "positive")
        self.per_layer("eta", eta, "positive")

    def suit(self, system: System) -> None:
        """Untouched weights of `as_printed` start from the values for this link's size and gain."""
        if not self.as_printed or self.envelope is not None:
            return
        fresh = DIEM(**DIEM.structure(self)).to(self.llr_scale)
        pairs = [(self.get_parameter(name), start) for name, start in fresh.named_parameters()]
        if all(torch.equal(own, start) for own, start in pairs):
            fresh.add_paper_scalars(system)
            for name, start in fresh.named_parameters():
                self.get_parameter(name).data.copy_(start)

    def noise_floor(self) -> float:
        return 0.0 if self.as_printed and self.hold_snr_db is None else super().noise_floor()

    def in_paper_units(self, system: System, frames: int = 16) -> dict[str, Tensor]:
        """`table`, with β and η as Algorithm 2 would take them on this `system`'s h.

        The unit of η differs from frame to frame and from user to user. This takes its geometric
        mean over so many `frames`. The authors' own files are for h / √W: their β is this one over
        √W, and their η is W times this one.

        Examples:
            >>> sorted(DIEM(qam=16, layers=5).in_paper_units(System(32, 2, 16, 16)))
            ['alpha', 'beta', 'eta', 'floor', 'gamma']
        """
        if not isinstance(system, System):
            raise TypeError(f"in_paper_units takes an omod.System, got {system!r}")
        middle = sum(self.envelope.snr_range) / 2 if self.envelope else 0.0
        drawn = system.sample(integer("frames", frames), middle, torch.Generator().manual_seed(0))
        drawn = drawn.to(self.llr_scale.device)
        piece = Batch(drawn.q, drawn.h, drawn.noise_var, None).piece(0, frames, 0, 1)
        problem = self.pose(piece, PortableOperator)
        ready, unit = self.prepare(problem), problem.op.unit[..., 0]
        eta_unit = as_pairs(self.start(ready).eta_unit)[..., 0] / unit.square()
        if system.data_tones is not None and eta_unit.shape[2] > 1:
            eta_unit = eta_unit[..., system.data_tones.to(unit.device)]
        units = {"beta": self.beta_unit(ready) * unit, "eta": eta_unit}
        table = {name: row.detach().clone() for name, row in self.table().items()}
        return table | {name: table[name] * x.log().mean().exp() for name, x in units.items()}

    def ablations(self) -> dict[str, Any]:
        own = ("activation", "m_steps", "as_printed")
        changed = {name: x for name in own if (x := getattr(self, name)) != getattr(DIEM, name)}
        return super().ablations() | changed

    def structure(self) -> dict[str, Any]:
        kept = ("qam", "layers", "hold_snr_db", "rescale")
        return {name: getattr(self, name) for name in kept} | self.ablations()

    def llr_in_loss(self) -> bool:
        return type(self).readout is not DIEM.readout


def _schedule(layers: int, first: float, knots: tuple[float, ...]) -> Tensor:
    """Starting values for training: `first`, then straight lines through `knots`.

    The start matters, because a frame that diverges gives no useful gradient. The first layer is
    the matched filter. The next ones break many signs, where ψ is steep, and so take short steps
    with momentum. Later ones take long steps and slice harder.
    """
    later = np.interp(np.linspace(0, 1, layers - 1), np.linspace(0, 1, len(knots)), knots)
    return torch.tensor([first, *later], dtype=torch.float64)


class PublishedDIEM(DIEM):
    """Algorithm 2 as its authors ran it: on h / √W, with 1e-10 added to Φ, and no soft output.

    The weights fit only the size, the W and the scale of h that they were trained for.
    """

    name = "published_diem"
    soft_output = False
    floor = 1e-10
    compact = False
    revision = 1

    def __init__(self, qam: int, *, hold_snr_db: None = None, **options: Any) -> None:
        super().__init__(qam, **options)
        if ablations := self.ablations():
            raise ValueError(f"The published weights take no {next(iter(ablations))}: train a DIEM")
        if self.adc_bits != 1:
            raise ValueError("The published weights are for one-bit ADCs only")
        self.hold_snr_db = None

    def add_parameters(self, system: System) -> None:
        del self.llr_scale
        self.weights = nn.Parameter(torch.zeros(4, self.layers, dtype=torch.float64))

    def table(self) -> dict[str, Tensor]:
        return dict(zip(("alpha", "beta", "gamma", "eta"), self.weights.unbind(), strict=True))

    def exported(self) -> dict[str, Tensor]:
        return self.table()

    def prepare(self, problem: Problem) -> Prepared:
        return Unconditioned(problem)

    def start(self, problem: Prepared) -> State:
        return State(problem.origin, problem.origin, problem.origin, self.beta_unit(problem) ** -2)

    def readout(self, problem: Prepared, state: State) -> Readout:
        return Readout(state.s, Gaussian(state.x, problem.sigma), self.rescales(problem))

    def beta_unit(self, problem: Prepared) -> Tensor:
        return math.sqrt(problem.op.subcarriers) / problem.op.unit[..., 0]
