"""Each antenna's own noise level and gain, as values `[B, 1, M]`."""

import torch
from torch import Tensor


def average(x: Tensor, weights: Tensor) -> Tensor:
    """Over the antennas."""
    return (x * weights).sum(2, keepdim=True) / (
        weights.sum(2, keepdim=True) + 1e-30
    ) + torch.finfo(x.dtype).tiny


def pooled(raw: Tensor, variance: Tensor, sound: Tensor) -> tuple[Tensor, Tensor]:
    """Estimates, moved toward their mean by as much as the antennas are alike; and their errors."""
    weights = sound / (variance + 0.1)
    centre = average(raw, weights)
    unevenness = average((raw - centre).square() - variance, weights * weights).clamp_min(0)
    share = unevenness / (unevenness + variance)
    return centre + (raw - centre) * share, variance * share


def disturbance(
    noise: Tensor, error: Tensor, excess: Tensor, information: Tensor, sound: Tensor
) -> Tensor:
    """A step of Fisher scoring for the sum of the noise and of the `error` in p.

    The two cannot be told apart, and the error is known only roughly.
    """
    total, information = noise + error, information + 1e-30
    raw = (total + excess / information).clamp(total / 2, 8 * total)
    variance = (1 / information + (0.3 * error).square()) / torch.maximum(raw, total).square()
    return pooled(raw.log(), variance, sound)[0].exp()


def new_gains(pull: Tensor, information: Tensor, gains: Tensor, sound: Tensor) -> Tensor:
    """A step of Fisher scoring, from what the pilots show along each vector of the basis."""
    weight = 1 / (1 + gains * information).square()
    fisher = (information.square() * weight).sum(1, keepdim=True) + 1e-12
    squares = (pull.real.square() + pull.imag.square()) / 2
    raw = ((squares - information) * weight).sum(1, keepdim=True) / fisher
    raw = raw.clamp(gains / 4 + 1e-4, 2 * gains + 1e-4)
    gains = pooled(raw.log(), 1 / (fisher * raw.square()), sound)[0].exp()
    return sound * gains / average(gains, sound)
