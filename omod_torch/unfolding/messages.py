"""The parts of expectation propagation. Variances are per real dimension."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.operator import Offset, Samples
from omod_torch.unfolding.m_steps import ridge

# A prior is never taken as more precise than this many times the observation, or rounding
# would swallow what the observation adds.
_MOST_PRECISE = 1e3


class Belief(NamedTuple):
    """The ADC's input, as the linear model sees it: p = A s + offset, with `variance`."""

    s: Tensor | None
    offset: Offset | None
    matched: Tensor
    """Aᴴ p."""
    variance: Tensor


class Observation(NamedTuple):
    """What q adds to a belief, as an unquantized observation r = p + gain · g = A s + noise."""

    matched: Tensor
    """Aᴴ r."""
    variance: Tensor
    samples: Samples
    gain: Tensor


def no_belief(op: OfdmOperator, variance: Tensor) -> Belief:
    return Belief(None, None, op.zeros(), variance)


def observe(op: OfdmOperator, belief: Belief, sigma: Tensor) -> Observation:
    """The likelihood step: the posterior of the ADC's input, with `belief` divided out."""
    total = belief.variance + sigma.square()
    deviation = total.sqrt()
    score, slope, samples = op.message(belief.s, deviation, belief.offset, with_p=True)
    slope = slope.clamp(1e-4, 1 - 1e-4)
    gain = deviation / slope
    matched = torch.addcmul(belief.matched, gain, score)
    return Observation(matched, total / slope - belief.variance, samples, gain)


def extrinsic_belief(seen: Observation, s: Tensor, residual: Tensor, share: Tensor) -> Belief:
    """The linear estimate A s, with the observation that it came from divided out.

    `residual` is Aᴴ (r - A s), and `share` the mean derivative of A s in r.
    """
    share = share.clamp(0, 0.98)
    boost = 1 / (1 - share)
    odds = share * boost
    offset = Offset(seen.samples, -odds, -odds * seen.gain)
    return Belief(
        s * boost, offset, torch.addcmul(seen.matched, residual, -boost), odds * seen.variance
    )


class Lmmse(NamedTuple):
    """The posterior mean is the prior's plus `move`."""

    move: Tensor
    shift: Tensor
    """The noise's variance over the prior's."""
    inverse_diagonal: Tensor
    """Of (G + shift)⁻¹."""


def shift_limits(op: OfdmOperator) -> tuple[Tensor, Tensor]:
    """Each user's range of shifts in which an LMMSE is accurate."""
    least = ridge(op.gram)
    return least, torch.maximum(
        _MOST_PRECISE * op.gram.diagonal().mean((2, 3), keepdim=True), least
    )


def lmmse(op: OfdmOperator, residual: Tensor, shift: Tensor, shared: bool = False) -> Lmmse:
    """One N×N estimate per subcarrier, from `residual` = Aᴴ (r - A · prior mean)."""
    inverse = op.gram.inverse(shift, shared=shared)
    return Lmmse(inverse @ residual, shift, inverse.diagonal())


def unbias(xp: Any, move: Any, shift: Any, inverse_diagonal: Any, mean: Any, noise: Any) -> Any:
    """An LMMSE estimate with its prior divided out, r = symbol + noise, and its variance."""
    scale = 1 / xp.clamp_min(1 - shift * inverse_diagonal, 1e-6)
    return mean + move * scale, noise * inverse_diagonal * scale
