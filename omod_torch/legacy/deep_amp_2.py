"""Revision 2 of deep_amp, which format-2 files hold.

Its likelihood's sites are made in one pass, for the precisions of the layer before; and it averages
its variances over time on every link.
"""

from typing import Any, Generic, NamedTuple

from torch import Tensor

from omod_torch.detectors.deep_amp import DeepAMP
from omod_torch.legacy import deep_amp_2_faults as faults
from omod_torch.legacy import deep_amp_2_messages as messages
from omod_torch.legacy.deep_amp_2_faults import Faults
from omod_torch.legacy.deep_amp_2_messages import Coupling, Denoised, Feedback, Linear, Observation
from omod_torch.link.constellation import Alphabet
from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.problem import BitPriors
from omod_torch.steps import symbols
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding.network import Readout
from omod_torch.unfolding.scalars import Weights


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


class DeepAMP2(DeepAMP):
    revision = 2

    def start(self, problem: Any) -> Any:
        s, active = problem.op.zeros(), problem.weighted.active()
        prior = Gaussian(s, s + problem.alphabet.energy / 2)
        known = Faults(*problem.screening.faults)
        close = messages.coupling(problem.op, problem.weighted)
        dimensions = active.sum((2, 3), keepdim=True).clamp_min(1)
        return State(s, None, prior, None, None, known, close, active, dimensions)

    def layer(self, problem: Any, state: Any, weights: Weights) -> Any:
        op, held, prior, known = problem.op, problem.weighted, state.prior, state.faults
        survey = faults.Survey(*problem.screening[:5])
        if state.found is None or state.seen is None or state.factor is None:
            belief = messages.first_belief(problem.power, survey.curvature)
        else:
            how = Feedback(weights.own, weights.least, weights.damping)
            prior = op.map(messages.next_prior, state.found, prior, state.dimensions, how)
            linear = messages.lmmse(op, state.seen, held, state.factor, prior)
            belief = messages.believe(op, state.seen, held, linear)

            belief = belief._replace(variance=belief.variance * weights.spread)
        learning = 0 < weights.index < max(self.layers - 1, 2)
        last = weights.index == self.depth - 1
        seen = messages.observe(op, belief, known, problem.power, weights.step, learning, last=last)
        if learning:
            known = faults.learn(op, seen.evidence, belief.variance, known, survey)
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

    def readout(self, problem: Any, state: Any) -> Readout:
        assert state.found is not None
        return Readout(state.s, Gaussian(state.found.seen, state.found.noise), faults=state.faults)
