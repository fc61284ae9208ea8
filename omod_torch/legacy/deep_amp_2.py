"""Revision 2 of deep_amp, which format-2 files and the shipped models hold.

Its likelihood's sites are made in one pass, for the precisions of the layer before; and it averages
its variances over time on every link.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from omod_torch.detectors.deep_amp import DeepAMP, Scalar
from omod_torch.legacy import faults, messages
from omod_torch.legacy.faults import Faults
from omod_torch.legacy.messages import Coupling, Denoised, Feedback, Linear, Observation
from omod_torch.legacy.revisions import revision_of
from omod_torch.link.constellation import Alphabet
from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.problem import BitPriors
from omod_torch.steps import symbols
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding.network import Readout, Weights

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
_FREE = 7  # the others depend on the overlap alone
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


@revision_of(DeepAMP, 2)
class Second:
    def scalars(self: Any) -> dict[str, Scalar]:
        return {
            name: Scalar(start, limit, _COUPLED_START.get(name, 0.0), row < _FREE)
            for row, (name, (start, limit)) in enumerate(_PARAMETERS.items())
        }

    def start(self: Any, problem: Any) -> State:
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

    def layer(self: Any, problem: Any, state: State, weights: Weights) -> State:
        op, held, prior, known = problem.op, problem.metric, state.prior, state.faults
        if state.found is None or state.seen is None or state.factor is None:
            belief = messages.first_belief(problem.power, problem.survey.curvature)
        else:
            how = Feedback(weights.own, weights.least, weights.damping)
            prior = op.map(messages.next_prior, state.found, prior, state.dimensions, how)
            linear = messages.circular_lmmse(op, state.seen, held, state.factor, prior)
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

        linear, priors = (
            messages.circular_lmmse(op, seen, held, factor, prior),
            problem.frames.priors,
        )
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

    def readout(self: Any, problem: Any, state: State) -> Readout:
        assert state.found is not None
        return Readout(state.s, Gaussian(state.found.seen, state.found.noise), faults=state.faults)  # type: ignore[arg-type]
