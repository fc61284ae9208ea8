"""Expectation propagation, unfolded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from omod_torch.ops import Math, Operator, Real
from omod_torch.ops.elementwise import elementwise
from omod_torch.runtime import Problem
from omod_torch.steps import averaging, ep
from omod_torch.steps.averaging import Coupling, coupling
from omod_torch.steps.faults import Learner
from omod_torch.steps.fit import NEAR_BEST
from omod_torch.steps.lmmse import Scaled
from omod_torch.steps.sites import Damping, LikelihoodSite
from omod_torch.steps.symbols import Belief, Gaussian
from omod_torch.unfolding import Network, Prepared, Readout, ep_layers
from omod_torch.unfolding.scalars import Weights, fixed_row


class Scalar(NamedTuple):
    """A layer's scalar is limit(base + slope · noise share + overlap · users' overlap)."""

    base: float
    limit: Callable[[Tensor], Tensor]
    overlap: float = 0.0
    free: bool = True
    """Whether base and slope count."""


# Where training starts. The last two follow the overlap alone: on an easy link, training would use
# them to trade calibrated LLRs away.
_SCALARS = {
    "own": Scalar(-1.0, torch.sigmoid, 2.0),
    "least": Scalar(-5.0, torch.sigmoid, 1.5),
    "damping": Scalar(-2.5, torch.sigmoid, 1.0),
    "step": Scalar(0.0, torch.exp, -0.15),
    "noise": Scalar(0.0, torch.exp),
    "interference": Scalar(-2.5, torch.exp),
    "unrest": Scalar(-2.5, torch.exp),
    "precision": Scalar(0.0, torch.exp, free=False),
    "spread": Scalar(0.0, torch.exp, free=False),
}


class State(NamedTuple):
    s: Tensor
    previous: Tensor
    messages: ep.State
    factors: ep.Factors
    coupling: Coupling


class DeepAMP(Network[State]):
    """A few iterations of `ep`, with nine learned scalars in each.

    Like every `Detector`, it takes `q [..., M, W]`, `h [..., M, N, W]` and `noise_var`.

    | scalar | sets |
    | --- | --- |
    | `own`, `least`, `damping` | `Damping.locality`, `.least` and `.prior` |
    | `step` | 1 - `Damping.likelihood` |
    | `spread`, `precision` | factors on the variance of z's cavity, and on its sites' precision |
    | `noise`, `interference`, `unrest` | the variance of the symbols' cavity; see `_Corrected` |

    Before its map to a valid range, each scalar is an affine function of two features of the
    frame: the noise's share of the received amplitude, and how far its closest users overlap.
    So one model spans a wide range of SNRs and of channels. Its cost is fixed: it averages its
    variances on every link but a narrow one, and searches no list of symbol vectors.

    Args:
        hold_snr_db: in dB; σ is held at its value for this SNR at the antenna.
        fixed, tied: as for any `Network`. A fixed scalar no longer follows the features.

    Examples:
        >>> DeepAMP(qam=16, layers=5)
        DeepAMP(qam=16, adc_bits=1, layers=5)
    """

    name = "deep_amp"
    revision = 3
    habits = NEAR_BEST._replace(learns_noise=True)
    scalars = _SCALARS
    tables: tuple[str, ...] = ("base", "slope", "overlap")
    """The parameters, each `[scalars, layers]`."""

    def __init__(self, qam: int | str | None = None, *, layers: int = 5, **common: Any) -> None:
        super().__init__(qam, layers=layers, **common)
        for name in self.tables:
            starts = [getattr(scalar, name, 0.0) for scalar in self.scalars.values()]
            column = torch.tensor(starts, dtype=torch.float32)[:, None]
            setattr(self, name, nn.Parameter(column.repeat(1, 1 if self.tied else self.layers)))
        self.check_ablations(self.scalars)
        for name, value in self.fixed.items():
            kind = "fraction" if self.scalars[name].limit is torch.sigmoid else "positive"
            row = fixed_row(name, value, kind, self.layers)
            self.register_buffer(f"fixed_{name}", row, persistent=False)

    def prepare(self, problem: Problem) -> Prepared:
        held = problem.sigma.clamp_min(self.noise_floor() * problem.spread)
        return Prepared(problem._replace(sigma=held))

    def start(self, problem: Prepared) -> State:
        narrow = averaging.is_narrow(problem.op)
        model, messages = ep_layers.full(problem) if narrow else ep_layers.averaged(problem, False)
        zero = problem.origin
        return State(zero, zero, messages, model, coupling(problem.op, problem.weighted))

    def layer(self, problem: Prepared, state: State, weights: Weights) -> State:
        k, w = weights.index, weights
        linear = _Corrected(state.messages.linear, w.spread, w.precision, w, state)
        damping = Damping(likelihood=1 - w.step, prior=w.damping, locality=w.own, least=w.least)
        learn = Learner(problem.screening) if 0 < k < max(self.layers - 1, 2) else None
        new = ep.iterate(state.factors, state.messages._replace(linear=linear), damping, learn)
        new = new._replace(linear=new.linear.model)
        return state._replace(s=new.posterior.mean, previous=state.s, messages=new)

    def readout(self, problem: Prepared, state: State) -> Readout:
        return Readout(state.s, state.messages.cavity, faults=state.messages.faults)

    # The scalars.

    def table(self, share: Any = 0.0, overlap: Any = 0.0) -> dict[str, Tensor]:
        """The scalars `[..., layers]`, at features that are numbers or `[..., 1, 1]`."""
        scalars = self.scalars
        rows: dict[str, Any] = dict(self._parameters)
        raw = rows["base"] + rows["slope"] * share
        if (free := sum([scalar.free for scalar in scalars.values()])) < len(scalars):
            counts = torch.arange(len(scalars), device=raw.device)[:, None] < free
            raw = torch.where(counts, raw, 0.0)
        raw = raw + rows["overlap"] * overlap if "overlap" in rows else raw
        raw = raw.to(share.dtype) if isinstance(share, Tensor) else raw
        raw = raw.expand(*raw.shape[:-1], self.layers)
        pairs = zip(scalars.items(), raw.unbind(-2), strict=True)
        table = {name: scalar.limit(row) for (name, scalar), row in pairs}
        for name in self.fixed:
            table[name] = getattr(self, f"fixed_{name}").to(raw).expand_as(table[name])
        return table

    def overlap_of(self, state: Any) -> Tensor | float:
        return state.coupling.strongest.square()

    def weights_for(self, problem: Prepared, state: State) -> dict[str, Tensor]:
        sigma = problem.sigma[..., None]
        share = sigma * (sigma.square() + problem.spread**2).rsqrt()
        table = self.table(share, self.overlap_of(state))
        return {name: x.permute(2, 0, 1)[..., None, None].contiguous() for name, x in table.items()}

    def structure(self) -> dict[str, Any]:
        kept = ("qam", "layers", "hold_snr_db")
        return {name: getattr(self, name) for name in kept} | self.ablations()

    def rows_of(self, name: str) -> list[tuple[nn.Parameter, int]]:
        names = list(self.scalars)
        return [(table, names.index(name)) for table in self.parameters() if name in names]

    def exported(self) -> dict[str, Tensor]:
        rows = torch.stack(list(self.parameters()), dim=1).expand(-1, -1, self.layers)
        return dict(zip(self.scalars, rows.unbind(), strict=True))


@dataclass
class _Corrected(Scaled):
    """A linear model whose variances one layer's scalars correct."""

    weights: Weights
    state: State

    def cavity_of_s(self, op: Operator, site: LikelihoodSite, prior: Belief) -> Belief:
        """Its variance v becomes (`noise` + `interference` c) v + `unrest` m.

        c is the `crosstalk` from the other users, and m the mean square of the estimate's last
        move.
        """
        cavity, w, state = self.model.cavity_of_s(op, site, prior), self.weights, self.state
        change = w.unrest * (mean_square_move(state) if w.index > 1 else 0)
        terms = w.noise, w.interference, state.coupling.crosstalk, change
        return Gaussian(cavity.mean, _raised(cavity.variance, *terms))


@elementwise
def _raised(xp: Math, v: Real, noise: Real, weight: Real, crosstalk: Real, change: Real) -> Real:
    return v * (noise + weight * crosstalk) + change


def mean_square_move(state: State) -> Tensor:
    """Of each user's estimate, in the last layer."""
    moved, count = _move(state.factors.active, state.s, state.previous)
    return moved / count.clamp_min(1)


@elementwise
def _move(xp: Math, active: Real, s: Real, previous: Real) -> tuple[Real, Real]:
    return xp.total((s - previous) * (s - previous) * active), xp.total(active)
