"""An unfolded message-passing detector."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor, nn

from omod_torch.detectors import deep_amp_1
from omod_torch.link.constellation import Alphabet
from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.problem import Problem
from omod_torch.unfolding import faults, messages, symbols
from omod_torch.unfolding.faults import Faults
from omod_torch.unfolding.fit import Habits
from omod_torch.unfolding.messages import Coupling, Denoised, Feedback, Linear, Observation
from omod_torch.unfolding.network import Network, Readout, Weights
from omod_torch.unfolding.prepared import Prepared, Unconditioned
from omod_torch.unfolding.symbols import BitPriors, Gaussian

# Each parameter's starting value, and the map that keeps it in its range.
_PARAMETERS: dict[str, tuple[float, Callable[[Tensor], Tensor]]] = {
    "own": (-1.0, torch.sigmoid),
    "least": (-5.0, torch.sigmoid),
    "damping": (-2.5, torch.sigmoid),
    "step": (0.0, torch.exp),
    "noise": (0.0, torch.exp),
    "interference": (-2.5, torch.exp),
    "unrest": (-2.5, torch.exp),
    "precision": (0.0, torch.exp),
    "spread": (0.0, torch.exp),
}
# The others depend on the overlap alone: on an easy link training would trade honest LLRs for them.
_FREE = 7
# What the parameters start from, relative to that, where two users nearly coincide.
_COUPLED_START = {"own": 2.0, "least": 1.5, "damping": 1.0, "step": -0.15}


class State(NamedTuple):
    s: Tensor
    found: Denoised[Tensor] | None
    """The symbols' posterior."""
    prior: Gaussian[Tensor]
    """Of the linear estimate."""
    seen: Observation | None
    factor: Tensor | None
    faults: Faults[Tensor]
    coupling: Coupling
    heard: Tensor
    dimensions: Tensor


class _Doubt(NamedTuple, Generic[V]):
    """A symbol is seen with the variance noise · its own + excess · interference + unrest."""

    noise: V
    excess: V
    interference: V
    unrest: V


def _denoise(
    xp: Math,
    linear: Linear[Real],
    mean: Real,
    doubt: _Doubt[Real],
    before: Real,
    heard: Real,
    priors: BitPriors[Real],
    *,
    alphabet: Alphabet,
) -> Denoised[Real]:
    r, variance = messages.unbias(xp, linear, mean)
    seen = Gaussian(r, doubt.noise * variance + doubt.excess * doubt.interference + doubt.unrest)
    return messages.denoised(
        xp, seen, symbols.posterior(xp, seen, priors, alphabet=alphabet), before, heard
    )


class DeepAMP(Network[State | deep_amp_1.State]):
    """A few rounds of message passing, with nine learned scalars a layer.

    A layer is one iteration of `ep`, on antenna weights that are fixed at the start:

    1. The symbols' posterior becomes the linear estimate's prior (`own`, `least`, `damping`).
    2. That estimate gives the ADC's input, with a variance (`spread`).
    3. The likelihood answers (`step`, `precision`), and the hardware's faults are learned.
    4. A linear estimate shows each symbol.
    5. Its posterior takes that for an observation, whose variance is raised by `noise`, by
       `interference` where users overlap, and by `unrest` where the estimate still moves.

    Before its map to a valid range, each scalar is an affine function of two features of the
    frame: the noise's share of the received amplitude, and how far its closest users overlap.
    So one model spans a wide range of SNRs and of channels.

    Args:
        revision: 1 is the network of format-1 files; see `deep_amp_1.py`.

    Examples:
        >>> DeepAMP(qam=16, layers=5)
        DeepAMP(qam=16, adc_bits=1, layers=5)
    """

    name = "deep_amp"

    def __init__(
        self,
        qam: int | str | None = None,
        *,
        layers: int = 5,
        hold_snr_db: float | None = None,
        revision: int = 2,
        **common: Any,
    ) -> None:
        super().__init__(qam, layers=layers, hold_snr_db=hold_snr_db, **common)
        self.revise(revision)

    def revise(self, revision: int) -> None:
        if revision not in (1, 2):
            raise ValueError(f"This release has the revisions 1 and 2 of deep_amp, not {revision}")
        self.revision, self.habits = revision, Habits(error=0.6, learns_noise=revision > 1)
        self.compact = revision > 1
        self.forget("overlap")

        def rows(values: list[float]) -> nn.Parameter:
            column = torch.tensor(values, dtype=torch.float32, device=self.llr_scale.device)
            return nn.Parameter(column[:, None].repeat(1, self.layers))

        self.base = rows([value for value, _ in self._limits().values()])
        self.slope = rows([0.0] * len(self.base))
        if revision == 2:
            self.overlap = rows([_COUPLED_START.get(name, 0.0) for name in _PARAMETERS])

    def _limits(self) -> dict[str, tuple[float, Callable[[Tensor], Tensor]]]:
        return _PARAMETERS if self.revision == 2 else deep_amp_1.PARAMETERS

    def structure(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("qam", "layers", "hold_snr_db", "revision")}

    def table(
        self, share: Tensor | float = 0.0, overlap: Tensor | float = 0.0
    ) -> dict[str, Tensor]:
        """The parameters `[..., layers]` at features that are numbers or `[..., 1, 1]`."""
        raw = self.base + self.slope * share
        if self.revision == 2:
            free = torch.arange(len(_PARAMETERS), device=raw.device)[:, None]
            raw = torch.where(free < _FREE, raw, 0.0) + self.overlap * overlap
        raw = raw.to(share.dtype) if isinstance(share, Tensor) else raw
        limits = self._limits().items()
        return {
            name: limit(row) for (name, (_, limit)), row in zip(limits, raw.unbind(-2), strict=True)
        }

    def rows_of(self, name: str) -> list[tuple[nn.Parameter, int]]:
        names = list(self._limits())
        return [(table, names.index(name)) for table in self.parameters() if name in names]

    def weights_for(self, problem: Prepared, state: State | deep_amp_1.State) -> dict[str, Tensor]:
        sigma = problem.sigma[..., None]
        share = sigma * (sigma.square() + problem.spread**2).rsqrt()
        overlap = state.coupling.strongest.square() if isinstance(state, State) else 0.0
        table = self.table(share, overlap)
        return {name: x.permute(2, 0, 1)[..., None, None].contiguous() for name, x in table.items()}

    def exported(self) -> dict[str, Tensor]:
        rows = torch.stack(list(self.parameters()), dim=1)
        return dict(zip(self._limits(), rows.unbind(), strict=True))

    def prepare(self, problem: Problem) -> Prepared:
        if self.revision == 1:
            return Unconditioned(problem, self.noise_floor())
        return Prepared(
            problem._replace(sigma=problem.sigma.clamp_min(self.noise_floor() * problem.spread))
        )

    def start(self, problem: Prepared) -> State | deep_amp_1.State:
        if self.revision == 1:
            return deep_amp_1.start(problem)
        op, s = problem.op, problem.op.zeros()
        prior, coupling = (
            Gaussian(s, s + problem.alphabet.energy / 2),
            messages.coupling(op, problem.metric),
        )
        return State(
            s,
            None,
            prior,
            None,
            None,
            problem.survey.faults,
            coupling,
            *messages.heard(problem.metric),
        )

    def layer(
        self, problem: Prepared, state: State | deep_amp_1.State, weights: Weights
    ) -> State | deep_amp_1.State:
        if not isinstance(state, State):
            return deep_amp_1.layer(problem, state, weights)
        op, held, prior, known = problem.op, problem.metric, state.prior, state.faults
        if state.found is None or state.seen is None or state.factor is None:
            belief = messages.first_belief(problem.power, problem.survey.curvature)
        else:
            how = Feedback(weights.own, weights.least, weights.damping)
            prior = op.map(messages.next_prior, state.found, prior, state.dimensions, how)
            linear = messages.lmmse(op, state.seen, held, state.factor, prior)
            belief = messages.believe(op, state.seen, held, linear)

            belief = belief._replace(variance=belief.variance * weights.spread)
        learning = 0 < weights.index < max(self.layers - 1, 2)
        last = weights.index == self.depth - 1
        seen = messages.observe(
            op, belief, known, problem.power, weights.step, learning, lean=True, last=last
        )
        if learning:
            groups = faults.by_antenna(op)
            known = faults.learn(op, seen.evidence, belief.variance, known, problem.survey, groups)
        factor = messages.factor(op, seen.precision, held, problem.power) * weights.precision

        linear, priors = messages.lmmse(op, seen, held, factor, prior), problem.frames.priors
        noise, unrest = weights.noise, weights.unrest * 0
        if weights.index > 1 and state.found is not None:
            unrest = weights.unrest * state.found.change / state.dimensions
        if last:  # the LLRs take the variance that the symbols show
            shown = op.map(messages.unbias, linear, prior.mean)
            noise = noise * messages.scatter(op, shown, state.heard, priors, problem.alphabet)
        doubt = _Doubt(noise, state.coupling.excess, weights.interference / factor, unrest)
        found = op.map(
            _denoise,
            linear,
            prior.mean,
            doubt,
            state.s,
            state.heard,
            priors,
            alphabet=problem.alphabet,
        )
        return State(found.mean, found, prior, seen, factor, known, *state[6:])

    def readout(self, problem: Prepared, state: State | deep_amp_1.State) -> Readout:
        if not isinstance(state, State):
            return Readout(state.s, state.seen)
        assert state.found is not None
        return Readout(state.s, Gaussian(state.found.seen, state.found.noise), faults=state.faults)
