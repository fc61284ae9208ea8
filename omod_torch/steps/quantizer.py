"""The ADC as a linear system (Bussgang, 1952), and what its known thresholds t change."""

from torch import Tensor

from omod_torch.ops import Math, Operator, Real


def bussgang(op: Operator, sigma: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """The ADC as a gain and white distortion, for a signal of this `power` at every antenna.

    Returns Aᴴ r and the variance of the noise, for r = A s + noise.
    """
    total = sigma.square() + power
    score, slope = op.message(None, total.sqrt())
    gain, noise = linearised(slope, total, power)
    return score * gain, noise


def matched_codes(op: Operator, sigma: Tensor, power: float) -> Tensor:
    """Aᴴ q. Thresholds would pass for signal in it, so with them it is the Aᴴ r of `bussgang`."""
    return op.matched() if op.thresholds is None else bussgang(op, sigma, power)[0]


def linearised(slope: Tensor, total: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """What turns the score at 0 into r, and the noise in r, for an input of variance `total`."""
    slope = slope.clamp(1e-4, 1 - 1e-4)
    return total.sqrt() / slope, total / slope - power


def signal(z: Real, t: Real | None) -> Real:
    """A s, from the z of a pass and `op.thresholds`."""
    return z if t is None else z + t


def density(op: Operator, variance: Tensor, top: int) -> Tensor | None:
    """For each comparator: the density of a Gaussian input of this `variance` at its thresholds,
    over that at 0. It is None without thresholds, and 1 / √(1 + level²) for Gaussian ones.

    Args:
        top: the largest code. Of the ADC's several thresholds, the one nearest to 0 counts.
    """
    if op.thresholds is None:
        return None
    reach = op.step * ((top - 1) / 2)
    return op.sweep(_density, None, reach, -0.5 / variance)[1] / op.subcarriers


def _density(xp: Math, z: Real, q: Real, reach: Real, factor: Real) -> tuple[None, Real]:
    distance = xp.clamp_min(abs(z) - reach, 0.0)
    return None, xp.total(xp.exp(xp.clamp_min(distance * distance * factor, -20.0)))
