"""A learned prior for one user's taps across a linear array."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from omod_torch.guards import integer, require_memory
from omod_torch.ops import matmul
from omod_torch.steps.phases import squares

# Components mix the delays, whose angles a prior tells apart (`test_receiver_constants`).
_WORTH_TURNING = 0.8
# Standard scores of the beams' unevenness where the net fades in; the stored one trained so.
_SIGNIFICANT = (3.0, 7.0)


class Denoised(NamedTuple):
    taps: Tensor
    """`[U, M, L]` the posterior mean."""
    error_var: Tensor
    """`[U, L]` the expected |error|² of an entry."""


def by_delay(taps: Tensor, error_var: Tensor) -> Denoised:
    """The posterior for independent taps, whose power in each delay the antennas show."""
    gain = _wiener(squares(taps).mean(1) / error_var, taps.shape[1])
    return Denoised(taps * gain[:, None], gain * error_var)


def _wiener(ratio: Tensor, antennas: int) -> Tensor:
    """The gain of a tap whose power is `ratio` times the noise's. It is never quite 0.

    The stored prior was trained with these numbers.
    """
    chance = 0.5 / math.sqrt(antennas)
    snr = 0.5 * (ratio - 1 + ((ratio - 1).square() + chance**2).sqrt()) + 1e-4
    return (snr / (1 + snr)).clamp_max(1 - 1e-6)


class ChannelPrior(nn.Module):
    """Sets a gain for every cell of angle and delay, from the power around it.

    It takes any number of antennas and taps, and any scale. The network only corrects the gains of
    the delay profile, and only for a user whose beams are more uneven than chance makes them. So a
    channel without structure in angle gets the delay profile's estimate.

    Args:
        width: features in each hidden layer.

    Examples:
        >>> noisy = torch.ones(2, 16, 5, dtype=torch.complex64)
        >>> ChannelPrior()(noisy, torch.ones(2, 5)).taps.shape
        torch.Size([2, 16, 5])
    """

    name = "channel_prior"

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = integer("width", width)
        require_memory(24 * self.width**2, f"A channel prior of width {width}", "Lower its width.")
        self.net = nn.Sequential(
            nn.Conv2d(4, width, (5, 3), padding=(0, 1)),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, width, (3, 1), dilation=(2, 1)),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, width, (3, 1), dilation=(4, 1)),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, 2, 1),
        )

    def forward(self, taps: Tensor, error_var: Tensor) -> Denoised:
        """Denoise `taps [U, M, L]`, which hold white noise of the variance `error_var [U, L]`."""
        antennas = taps.shape[1]
        beams = torch.fft.fft(taps, 2 * antennas, dim=1)
        power = squares(beams) / (antennas * error_var[:, None])
        ratio = power.mean(1, keepdim=True) + 1e-12
        wiener, shape = _wiener(ratio, antennas), power / ratio
        weights = wiener.square()
        excess = shape.square().mean(1, keepdim=True) - 2 * antennas / (antennas + 1)
        chance = (4 * weights.square().sum(2, True) / antennas).sqrt()
        score = (weights * excess).sum(2, True) / chance
        trust = ((score - _SIGNIFICANT[0]) / (_SIGNIFICANT[1] - _SIGNIFICANT[0])).clamp(0, 1)

        level = power.log1p()
        by_angle = (shape * weights).sum(2, True) / weights.sum(2, True)
        views = (level, ratio.log1p(), level.mean(1, True), (by_angle + 0.01).log())
        features = torch.stack([view.expand_as(level) for view in views], 3) / 2
        around = torch.arange(-8, 2 * antennas + 8, device=taps.device) % (2 * antennas)
        own = next(self.parameters()).dtype
        found = matmul.run(self.net, features.index_select(1, around).to(own)).to(level.dtype)
        gain = (wiener.logit() + trust * found[..., 0]).sigmoid()
        share = (gain.detach() * (trust * found[..., 1].clamp(-4, 4)).exp()).mean(1)
        return Denoised(torch.fft.ifft(beams * gain, dim=1)[:, :antennas], share * error_var)


def decorrelated(
    prior: Callable[[Tensor, Tensor], Denoised], taps: Tensor, error_var: Tensor
) -> Denoised:
    """`prior`, on each user's principal components over the delays where those are fewer than its
    taps.

    A path between two samples leaks into many taps, all in proportion. Components below the edge
    (1 + √(L / M))² of the noise's own eigenvalues (Marchenko and Pastur, 1967) are dropped. Each of
    the r others is found with an error of (L - r) / M times the noise.
    """
    antennas, count = taps.shape[1:]
    white = taps * error_var.rsqrt()[:, None]
    covariance = white.mH @ white / antennas
    values, vectors = torch.linalg.eigh(covariance)
    kept = values > (1 + math.sqrt(count / antennas)) ** 2
    rank = kept.sum(1)
    misfit = rank * (count - rank) / antennas
    dropped = ((values - 1) * ~kept).sum(1).clamp_min(0)
    by_component = (_wiener(values, antennas) * kept).sum(1) + misfit + dropped
    by_tap = _wiener(covariance.diagonal(0, 1, 2).real, antennas).sum(1)
    if not (turned := (by_component < _WORTH_TURNING * by_tap) & (rank > 0)).any():
        return prior(taps, error_var)
    eye = torch.eye(count, dtype=taps.dtype, device=taps.device)
    vectors, kept = torch.where(turned[:, None, None], vectors, eye), kept | ~turned[:, None]
    found, error = prior(white @ vectors * kept[:, None], torch.ones_like(error_var))
    error = (squares(vectors) @ (error * kept)[..., None])[..., 0]
    error = error + (turned * misfit / count)[:, None]
    return Denoised(found @ vectors.mH * error_var.sqrt()[:, None], error * error_var)
