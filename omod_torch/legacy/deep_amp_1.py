"""Revision 1 of deep_amp, which format-1 files hold: AMP with a preconditioner.

With v the symbols' posterior variance, per real dimension:

    v_p = spread · mean(variance that v gives to A s);  c = √(v_p + σ²)
    p   = A s - onsager · v_p g_before;  g = q ψ(q p / c) / c;  τ = mean(-ψ') / c²
    d   = ((1 - mix) / diag(G) + mix · G⁻¹) Aᴴ g / τ
    r   = s + step · d + momentum · (s - s_before) + memory · (r_before - s)
    s, v = the posterior given r, with the variance
           ((1 - mix) / diag(G) + mix · diag(G⁻¹)) (noise / τ + interference · v_p)
"""

from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from omod_torch.detectors.deep_amp import DeepAMP, Scalar
from omod_torch.link.constellation import Alphabet
from omod_torch.ops import likelihood
from omod_torch.ops.operator import Matrices, Samples, per_frame
from omod_torch.ops.steps import Math, Real, V
from omod_torch.runtime.problem import Problem
from omod_torch.steps import symbols
from omod_torch.steps.fit import NEAR_BEST
from omod_torch.steps.symbols import BitPriors, Gaussian
from omod_torch.unfolding.network import Readout, Weights
from omod_torch.unfolding.prepared import Prepared, Unconditioned

_SCALARS = {
    "spread": Scalar(0.0, torch.exp),
    "onsager": Scalar(0.0, torch.exp),
    "step": Scalar(0.0, torch.exp),
    "momentum": Scalar(0.0, torch.clone),
    "memory": Scalar(0.0, torch.clone),
    "noise": Scalar(0.0, torch.exp),
    "mix": Scalar(1.4, torch.sigmoid),
    "interference": Scalar(-3.0, torch.exp),
}
_RIDGE = 0.01
"""Added to G before it is inverted, as a fraction of each user's mean diagonal."""


class _Channel(NamedTuple, Generic[V]):
    diagonal: V
    inverse_diagonal: V
    ridge: V


class _Estimates(NamedTuple, Generic[V]):
    s: V
    before: V
    r: V


class _Answer(NamedTuple, Generic[V]):
    score: V
    solved: V
    slope: V
    c: V
    v_p: V


class _Step(NamedTuple, Generic[V]):
    step: V
    momentum: V
    memory: V
    noise: V
    mix: V
    interference: V


class State(NamedTuple):
    s: Tensor
    before: Tensor
    seen: Gaussian[Tensor]
    uncertainty: Tensor
    g: Samples | None
    """The last pass's, times its c."""
    c: Tensor
    channel: _Channel[Tensor]
    inverse: Matrices


def _observe(
    xp: Math,
    z: Real,
    q: Real,
    before: Real | None,
    onsager: Real,
    c: Real,
    step: Real,
    *,
    adc: likelihood.Adc,
) -> tuple[Real, Real, Real]:
    g, slope = likelihood.at_noise(
        xp, z if before is None else z - onsager * before, q, c, step, adc
    )
    return g, g, xp.total(slope)


def _update(
    xp: Math,
    old: _Estimates[Real],
    answer: _Answer[Real],
    channel: _Channel[Real],
    w: _Step[Real],
    priors: BitPriors[Real],
    *,
    alphabet: Alphabet,
) -> tuple[Real, Gaussian[Real], Real]:
    gain = answer.c / xp.clamp_min(answer.slope, 1e-4)
    direct = (1 - w.mix) / (channel.diagonal + channel.ridge)
    r = (
        old.s
        + (w.step * gain) * (direct * answer.score + w.mix * answer.solved)
        + w.momentum * (old.s - old.before)
        + w.memory * (old.r - old.s)
    )
    noise = w.noise * answer.c * gain + w.interference * answer.v_p
    seen = Gaussian(r, (direct + w.mix * channel.inverse_diagonal) * noise)
    s, variance = symbols.posterior(xp, seen, priors, alphabet=alphabet)
    return s, seen, xp.total(channel.diagonal * variance)


class DeepAMP1(DeepAMP):
    revision = 1
    compact, habits = False, NEAR_BEST
    scalars, tables = _SCALARS, ("base", "slope")

    def prepare(self, problem: Problem) -> Prepared:
        return Unconditioned(problem, self.noise_floor())

    def overlap_of(self, state: Any) -> float:
        return 0.0

    def start(self, problem: Prepared) -> Any:
        op, gram = problem.op, problem.weighted.matrices
        diagonal, zeros = gram.diagonal(), op.zeros()
        ridge = _RIDGE * diagonal.sum((2, 3), keepdim=True) / (2 * op.used) + 1e-9
        inverse = gram.inverse(ridge, shared=True)
        power = torch.full_like(op.unit, problem.spread**2)
        channel = _Channel(diagonal, inverse.diagonal(), ridge)
        return State(zeros, zeros, Gaussian(zeros, zeros), power, None, power, channel, inverse)

    def layer(self, problem: Prepared, old: Any, weights: Weights) -> Any:
        op, sigma, v_p = problem.op, problem.sigma[..., None], weights.spread * old.uncertainty
        c, s = torch.addcmul(v_p, sigma, sigma).sqrt(), None if old.g is None else old.s
        onsager = weights.onsager * v_p / old.c
        score, g, slopes = op.sweep(_observe, s, old.g, onsager, c, op.step, adc=op.adc)
        answer = _Answer(score, old.inverse.apply(score), per_frame(slopes) / op.samples, c, v_p)
        s, seen, power = op.map(
            _update,
            _Estimates(old.s, old.before, old.seen.mean),
            answer,
            old.channel,
            _Step(*[getattr(weights, name) for name in _Step._fields]),
            problem.frames.priors,
            alphabet=problem.alphabet,
        )
        return State(s, old.s, seen, per_frame(power) / op.samples, g, c, old.channel, old.inverse)

    def readout(self, problem: Prepared, state: Any) -> Readout:
        return Readout(state.s, state.seen)
