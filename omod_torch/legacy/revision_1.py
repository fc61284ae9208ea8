"""Revision 1 of the networks, which files of earlier releases hold.

`deep_amp` is AMP with a preconditioner. With v the symbols' posterior variance, per real dimension:

    v_p = spread · mean(variance that v gives to A s);  c = √(v_p + σ²)
    p   = A s - onsager · v_p g_before;  g = q ψ(q p / c) / c;  τ = mean(-ψ') / c²
    d   = ((1 - mix) / diag(G) + mix · G⁻¹) Aᴴ g / τ
    r   = s + step · d + momentum · (s - s_before) + memory · (r_before - s)
    s, v = the posterior given r, with the variance
           ((1 - mix) / diag(G) + mix · diag(G⁻¹)) (noise / τ + interference · v_p)
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from omod_torch.detectors.deep_amp import DeepAMP, Scalar
from omod_torch.detectors.deep_hotml import DeepHOTML
from omod_torch.detectors.diem import DIEM, State
from omod_torch.link import System
from omod_torch.ops import Math, Matrices, Real, Samples, as_complex, as_pairs, per_frame
from omod_torch.ops.likelihood import Adc, at_noise
from omod_torch.runtime import Problem
from omod_torch.steps.fit import NEAR_BEST
from omod_torch.steps.symbols import Denoiser, Gaussian
from omod_torch.steps.units import eta_unit
from omod_torch.unfolding import Prepared, Readout, Unconditioned, Weights

_POSITIVE, _REAL = Scalar(0.0, torch.exp), Scalar(0.0, torch.clone)
_SCALARS = dict.fromkeys(("spread", "onsager", "step"), _POSITIVE)
_SCALARS |= {"momentum": _REAL, "memory": _REAL, "noise": _POSITIVE}
_SCALARS |= {"mix": Scalar(1.4, torch.sigmoid), "interference": Scalar(-3.0, torch.exp)}


class AmpState(NamedTuple):
    s: Tensor
    before: Tensor
    seen: Gaussian[Tensor]
    v_p: Tensor
    """Before `spread`."""
    g: Samples | None
    """The last pass's, times its c."""
    c: Tensor
    ridge: Tensor
    """Added to G before it is inverted: a hundredth of each user's mean diagonal."""
    inverse: Matrices


def _observe(
    xp: Math, z: Real, q: Real, old: Real | None, onsager: Real, c: Real, step: Real, *, adc: Adc
) -> tuple[Real, Real, Real]:
    g, slope = at_noise(xp, z if old is None else z - onsager * old, q, c, step, adc)
    return g, g, xp.total(slope)


class DeepAMP1(DeepAMP):
    revision = 1
    compact, habits = False, NEAR_BEST
    scalars, tables = _SCALARS, ("base", "slope")

    def prepare(self, problem: Problem) -> Prepared:
        return Unconditioned(problem, self.noise_floor())

    def overlap_of(self, state: Any) -> float:
        return 0.0

    def start(self, problem: Prepared) -> Any:
        op, gram, zeros = problem.op, problem.weighted.matrices, problem.op.zeros()
        ridge = 0.01 * gram.diagonal().sum((2, 3), keepdim=True) / (2 * op.used) + 1e-9
        inverse = gram.inverse(ridge, shared=True)
        power = torch.full_like(op.unit, problem.spread**2)
        return AmpState(zeros, zeros, Gaussian(zeros, zeros), power, None, power, ridge, inverse)

    def layer(self, problem: Prepared, old: Any, w: Weights) -> Any:
        op, sigma, v_p = problem.op, problem.sigma[..., None], w.spread * old.v_p
        c, s = torch.addcmul(v_p, sigma, sigma).sqrt(), None if old.g is None else old.s
        given = s, old.g, w.onsager * v_p / old.c, c, op.step
        score, g, slopes = op.sweep(_observe, *given, adc=op.adc)
        gain = c / (per_frame(slopes) / op.samples).clamp_min(1e-4)
        diagonal = problem.weighted.matrices.diagonal()
        direct = (1 - w.mix) / (diagonal + old.ridge)
        r = old.s + w.step * gain * (direct * score + w.mix * old.inverse.apply(score))
        r = r + w.momentum * (old.s - old.before) + w.memory * (old.seen.mean - old.s)
        noise = w.noise * c * gain + w.interference * v_p
        seen = Gaussian(r, (direct + w.mix * old.inverse.diagonal()) * noise)
        s, variance = Denoiser(problem.alphabet, problem.frames.priors)(seen)
        return AmpState(
            s, old.s, seen, per_frame(diagonal * variance) / op.samples, g, c, *old[-2:]
        )

    def readout(self, problem: Prepared, state: Any) -> Readout:
        return Readout(state.s, state.seen)


class DIEM1(DIEM):
    """All antennas and users are equal, there is no floor, and LLRs have a learned scale."""

    revision = 1
    compact = False

    def add_parameters(self, system: System) -> None:
        self.add_paper_scalars(system)
        self.calibration = nn.Parameter(torch.zeros(2, 3, dtype=torch.float32))

    def llr_in_loss(self) -> bool:
        return True

    def exported(self) -> dict[str, Tensor]:
        return self.table() | dict(zip(("llr_gain", "llr_variance"), self.calibration, strict=True))

    def prepare(self, problem: Problem) -> Prepared:
        return Unconditioned(problem, self.noise_floor())

    def start(self, problem: Prepared) -> State:
        op, zero = problem.op, problem.origin
        unit = eta_unit(op, problem.weighted.matrices, 1 / op.antennas)
        return State(zero, zero, zero, unit)

    def readout(self, problem: Prepared, state: State) -> Readout:
        sigma, c = problem.sigma, self.calibration.to(problem.sigma)
        total = (sigma.square() + problem.spread**2).sqrt()
        share = sigma / total
        gain, excess = (c[:, 0] + share * (c[:, 1] + share * c[:, 2])).exp().split(1, dim=-1)
        x = as_complex(as_pairs(state.x).detach())  # ONNX cannot detach a complex tensor
        seen = Gaussian(x * gain, excess * sigma * total / problem.op.antennas)
        return Readout(state.s, seen, self.rescales(problem))


class DeepHOTML1(DeepHOTML):
    """Its first layer has the term γ x too."""

    revision = 1

    def start(self, problem: Prepared) -> Any:
        first = super().start(problem)
        return first._replace(v=first.x)
