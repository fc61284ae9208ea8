"""Revision 2 of deep_amp, which format-2 files hold.

Its likelihood's sites are made in one pass, for the precisions of the layer before, and held as a
gradient at the last samples. It averages its variances over time on every link, and has rules of
its own for the hardware's faults. The numbers here are those that it was trained with.
"""

from typing import Any

import torch
from torch import Tensor

from omod_torch.detectors.deep_amp import DeepAMP, State, mean_square_move
from omod_torch.ops import Math, Operator, Real, as_pairs, per_frame
from omod_torch.steps import ep, faults
from omod_torch.steps.averaging import coupling
from omod_torch.steps.faults import Estimate, Faults, Screening, Statistics, flip_rate
from omod_torch.steps.sites import Cavity, Damping, LikelihoodSite
from omod_torch.steps.symbols import Gaussian
from omod_torch.unfolding import Prepared, Weights, ep_layers

_LEAST_NOISE = 1e-4  # of the signal's power at an antenna


class DeepAMP2(DeepAMP):
    revision = 2

    def start(self, problem: Prepared) -> State:
        model, messages = ep_layers.averaged(problem, few_taps=False)
        messages, zero = messages._replace(faults=problem.screening.faults), problem.origin
        return State(zero, zero, messages, model, coupling(problem.op, problem.weighted))

    def layer(self, problem: Prepared, state: State, w: Weights) -> State:
        op, old, active = problem.op, state.messages, state.factors.active
        known = old.faults
        # The prior's sites, and the cavity of z.
        if old.site is None:
            prior, curvature = old.prior, problem.screening.curvature
            precision = curvature / (1 - curvature * problem.power).clamp_min(1e-4)
            z = Cavity(None, problem.power, precision)
        else:
            prior = state.factors.prior_site(old, Damping(0.0, w.damping, w.own, w.least))
            s, v, precision = old.linear.cavity_of_z(op, old.site, prior)
            z = Cavity(s, w.spread * v.minimum(50 * v / (1 + precision * v)), precision)
        # The likelihood's sites, and the faults.
        total = z.variance + known.noise + _LEAST_NOISE * problem.power
        before: Any = (None, None) if old.site is None else old.site.eta
        given = *before, z._replace(s=None), known, total.sqrt(), op.step, w.step
        gradient, at, slope, sums = op.sweep(_observe, z.s, *given, top=op.adc.top)
        curvature = (sums.curvature / op.subcarriers).maximum(1e-4 * known.working / total)
        precision = (curvature / (1 - curvature * z.variance).clamp_min(1e-4)).mean(3, keepdim=True)
        precision = (w.precision * precision).expand_as(total).contiguous()
        linear = old.linear.with_precision(op, precision)
        if 0 < w.index < max(self.layers - 1, 2):
            known = _learned(op, sums, z.variance, known, problem.screening)
        # The symbols' cavity, and their posterior.
        matched = gradient if z.s is None else gradient + linear.scale * problem.gram(z.s)
        site = LikelihoodSite((at, slope), matched)  # type: ignore[arg-type]
        r, v = cavity = linear.cavity_of_s(op, site, prior)
        if w.index == self.depth - 1:  # the LLRs take the variance that the symbols show
            mean, variance = as_pairs(state.factors.denoise(cavity))
            shown = per_frame(((as_pairs(r) - mean).square() + variance) * active / v)
            v = v * (shown + 100) / (per_frame(active) + 100)
        excess = state.coupling.crosstalk / problem.weighted.matrices.diagonal().clamp_min(1e-12)
        v = w.noise * v + excess * (w.interference / linear.scale)
        if w.index > 1:
            v = v + w.unrest * mean_square_move(state)
        seen = Gaussian(r, v)
        new = ep.State(linear, prior, known, site, seen, state.factors.denoise(seen))
        return state._replace(s=new.posterior.mean, previous=state.s, messages=new)


def _observe(
    xp: Math, z: Real, q: Real, at: Real | None, slope: Real | None, cavity: Cavity,
    known: Faults[Real], deviation: Real, step: Real, share: Real, *, top: int,
) -> tuple[Real, Real, Real, Statistics[Real]]:  # fmt: skip
    """The old site has the gradient `slope` at the samples `at`, and moves by a `share`."""
    old = 0 * z if at is None or slope is None else slope - cavity.precision * (z - at)
    found = faults.statistics(xp, z - cavity.variance * old, q, known, deviation, step, top)
    new = old + (share * (1 + cavity.precision * cavity.variance)) * (found.gradient - old)
    return new, z + 0 * q, new, Statistics._make(xp.total(x) for x in found)


def _learned(
    op: Operator, sums: Statistics[Tensor], variance: Tensor, old: Faults[Tensor], first: Screening
) -> Faults[Tensor]:
    """One step of EM for the flip rates, and of Fisher scoring for offsets and noise."""
    sums, count, scale = Statistics(*map(op.pooled, sums)), first.samples, first.power + old.noise
    error = 1 / (sums.curvature + 2 * sums.noise_score.clamp_min(0)).maximum(1 / scale)
    move = (sums.gradient * error).minimum(0.5 * scale.sqrt()).maximum(-0.5 * scale.sqrt())
    moved = Estimate((old.offset + move) * old.working, error)
    offset, _ = faults.shrunk_offsets(op, moved, scale, 1.4)

    rate, weight = sums.flips / count, sums.agreement_squared + 1e-6
    moment = (0.5 - 0.5 * sums.agreement / weight).clamp(0, 1)
    rate = torch.where((moment - rate).square() > 0.09 + 4 / weight, moment, rate) * old.working
    usual = rate.minimum(2 * old.usual_flip_rate + 2 / count).mean((2, 3), keepdim=True)
    usual = usual.clamp_min(1e-6)
    rate = op.map(flip_rate, rate, usual, count).clamp_max(1 - 1e-4)

    level = old.noise + _LEAST_NOISE * first.power.mean((2, 3), keepdim=True)
    score, information = per_frame(sums.noise_score), per_frame(sums.noise_information)
    slack = per_frame(sums.noise_information * op.pooled(variance) * op.subcarriers / count)
    score = score.maximum((score + 0.5 * slack).clamp_max(0))
    noise = old.noise + level * (score * level / (information * level.square() + 10)).clamp_max(7)
    return Faults(rate, offset, old.working, noise.maximum(old.noise / 3), usual)
