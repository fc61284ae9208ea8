"""Scales: of the antennas, of the units that let DIEM's weights serve any link, and of nML."""

import math
from typing import Any, Generic, NamedTuple, cast

import torch
from torch import Tensor

from omod_torch.link import System
from omod_torch.ops import Matrices, Operator, likelihood, per_frame
from omod_torch.ops.elementwise import as_complex, as_pairs, run
from omod_torch.ops.steps import ON_TENSORS, Math, Real, V
from omod_torch.runtime import Problem
from omod_torch.steps.decisions import scaled_energy
from omod_torch.steps.faults import Faults

_POWER_STEPS = 5  # stored networks were trained with this many


def eta_unit(op: Operator, gram: Matrices, scale: Tensor | float) -> Tensor:
    """`scale` / λ, where λ estimates the largest eigenvalues of `scale` · G by power iteration.

    In this unit, a rare correlated channel does not raise the gain of a gradient step.
    """
    x = op.zeros() + 1
    for _ in range(_POWER_STEPS - 1):
        x = op.map(_scaled, gram.apply(x), scale)
    before, after = (per_frame(x) + 1e-20 for x in op.map(_energies, x, gram.apply(x), scale))
    return scale * (before / after).sqrt()


def usual_units(system: System) -> tuple[float, float]:
    """What the units of β and of η come to, on a link of independent Rayleigh channels.

    The largest eigenvalue of G is then about M · gain · (1 + √(N / M))² (Marchenko and Pastur).
    """
    gain, load = system.channel.gain, system.users / system.antennas
    power = gain * system.transmit_power / 2
    return power**0.5, 1 / (system.antennas * gain * (1 + load**0.5) ** 2)


def _scaled(xp: Math, x: Real, scale: Real) -> Real:
    return x * scale


def _energies(xp: Math, x: Real, product: Real, scale: Real) -> tuple[Real, Real]:
    return xp.total(x * x), xp.total((product * scale) * (product * scale))


class AtOneBitSlope(NamedTuple):
    """A prepared problem of several bits, with its score scaled back to the slope of one bit.

    More bits steepen the score, and DIEM's steps are sized for one. It takes no floor, since codes
    that are far from the estimate would stop counting too soon.
    """

    problem: Any

    @property
    def sigma(self) -> Tensor:
        return self.problem.sigma

    def gram(self, s: Tensor) -> Tensor:
        return self.problem.gram(s)

    def score(self, s: Tensor, floor: Any = None) -> Tensor:
        score, slope = self.problem.message(s)
        one_bit = one_bit_slope(self.sigma[..., None], self.problem.spread)
        return as_complex(score * (one_bit / torch.maximum(slope, one_bit)))


def squared_radius(problem: Problem) -> Tensor:
    """`[B, 1, 1, 1]` the mean of ‖s‖². Unused tones, and users without a channel, send nothing."""
    op = problem.op
    heard = op.gains.detach().sum(2, keepdim=True).sign()
    return heard.sum(1, keepdim=True) * (op.used * problem.alphabet.energy)


def onto_sphere(x: Tensor, squared_radius: Tensor) -> Tensor:
    """radius · x / ‖x‖, for each frame. 0 stays 0."""
    return run(_scaled, x, _ratio(x, squared_radius))


def into_ball(x: Tensor, squared_radius: Tensor) -> Tensor:
    """`onto_sphere` for the frames that lie outside it."""
    return run(_scaled, x, _ratio(x, squared_radius).clamp_max(1))


def _ratio(x: Tensor, squared_radius: Tensor) -> Tensor:
    least = torch.finfo(as_pairs(x).dtype).tiny ** 0.5  # the derivative takes its power -3/2
    return squared_radius.sqrt() * per_frame(run(scaled_energy, x, 1.0)).clamp_min(least).rsqrt()


# The error of a good estimate of an antenna's signal, over its power. It bounds the weight of a
# strong antenna. Stored networks were trained with it.
_USUAL_ERROR = 0.02


def mean_slope(xp: Math, deviation: Real, power: Real, step: Real, *, top: int) -> Real:
    """The mean of -ψ', for a signal of this `power` in noise of this `deviation`.

    For one bit it is 2/π without a signal, and 0.72 `deviation` / √`power` for a strong one; the
    form joins both. Each of the `top` thresholds within 2.5 deviations of the signal adds one bit's
    slope, up to 1. Stored networks were trained with these numbers.
    """
    precision = 1 / (deviation * deviation)
    slope = (2 / math.pi) / xp.sqrt(1 + 0.78 * power * precision)
    if top == 1:
        return slope
    in_range = xp.clamp_max(top * step / (2.5 * xp.sqrt(power + 1e-20)), 1.0)
    return xp.maximum(slope, in_range / xp.sqrt(1 + 0.3 * step * step * precision))


def one_bit_slope(deviation: Tensor, spread: Tensor | float) -> Tensor:
    """`mean_slope` of one bit, where the signal has the standard deviation `spread`."""
    power: Any = spread**2
    return cast(Tensor, mean_slope(ON_TENSORS, deviation, power, deviation, top=1))


def antenna_weights(
    xp: Math, power: Real, noise: Real, usual_power: Real, step: Real, *, top: int
) -> Real:
    """Each antenna's mean curvature of the log-likelihood, over that of one with the `usual_power`.

    The paper takes G = Hᴴ H. With these weights in G, a gradient step suits an uneven array too.
    """

    def curvature(power: Real) -> Real:
        variance = noise + _USUAL_ERROR * power
        return mean_slope(xp, xp.sqrt(variance), power, step, top=top) / variance

    return curvature(power) / curvature(0 * noise + usual_power)


class Comparators(NamedTuple, Generic[V]):
    """Each comparator, in units of its own noise."""

    scale: V
    offset: V
    half_step: V
    weight: V
    """Of its term in the score: σ over its own noise, or 0 if it is stuck."""


def comparators(
    xp: Math, power: Real, noise: Real, faults: Faults[Real], sigma: Real, step: Real, floor: Real
) -> Comparators[Real]:
    """The `noise` is held at `floor` times the signal's deviation."""
    scale = 1 / xp.sqrt(xp.maximum(noise, floor * floor * power))
    weight = faults.working * sigma * scale
    return Comparators(scale, faults.offset * scale, 0.5 * step * scale, weight)


def score(
    xp: Math, z: Real, q: Real, at: Comparators[Real], floor: Real | None, *, top: int
) -> tuple[Real]:
    """For a sweep: weight · q ψ(q (z + offset) / noise), where ψ = φ / (Φ + `floor`)."""
    u = z * at.scale + at.offset
    return (at.weight * likelihood.gradient(xp, q, u, at.half_step, top, floor),)


def score_and_slope(
    xp: Math, z: Real, q: Real, at: Comparators[Real], floor: Real | None, *, top: int
) -> tuple[Real, Real]:
    """`score`, and each comparator's sum of -ψ'."""
    g, slope = likelihood.moments(xp, q, z * at.scale + at.offset, at.half_step, top, floor)
    return at.weight * g, xp.total(slope)
