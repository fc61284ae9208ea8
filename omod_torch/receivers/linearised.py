"""The codes taken for a scaled signal plus noise (Bussgang, 1952).

Only in this model can the samples be turned back by a carrier offset. It loses what the signs say
beyond their correlations, which leaves enough to synchronise on, and too little to detect with.
"""

import math

import torch
from torch import Tensor

from omod_torch.receivers.layout import SlotLayout
from omod_torch.receivers.taps import Window
from omod_torch.steps.phases import squares

# The noise, as a share of the signal, by which a symbol's signs get their amplitude back: 10 dB.
_USUAL_NOISE = 0.1


def spectra(samples: Tensor, offset: Tensor | float) -> Tensor:
    """The tones of `samples [..., W]`, once an `offset` in tones is turned back."""
    time = torch.arange(size := samples.shape[-1], device=samples.device)
    if offset:
        samples = samples * torch.exp(time * (-2j * math.pi * offset / size))
    return torch.fft.fft(samples, norm="ortho")


def as_samples(q: Tensor, known: Tensor, layout: SlotLayout, one_bit: bool) -> Tensor:
    """The codes `q [S, M, W]` of a slot without the comparators' offsets. Signs also get the
    amplitude that was sent: in a preamble for each user it is less than in the data."""
    y = q - q.mean((0, 2), keepdim=True)
    shares = (squares(known) + layout.alphabet.energy * layout.data).mean(2).sum(1) / layout.power
    return (
        y * ((shares + _USUAL_NOISE) / (1 + _USUAL_NOISE)).sqrt()[:, None, None] if one_bit else y
    )


def noise_level(y: Tensor, pilots: Tensor, left: float, one_bit: bool) -> float:
    """The noise's variance for a channel of unit gain, if a fit leaves so much of the samples `y`.

    Signs keep 2 / π of the signal's share. They hardly show a high SNR, so it is taken as usual.
    """
    share = (1 - left / (float(squares(y).mean()) + 1e-20)) * (math.pi / 2 if one_bit else 1)
    power = float(squares(pilots).sum(1).mean())
    return power * max(1 / max(share, 0.01) - 1, _USUAL_NOISE)


def fit_channel(
    y: Tensor, x: Tensor, window: Window, profile: Tensor, noise: float
) -> tuple[Tensor, Tensor, float]:
    """The LMMSE estimate of all users' channels, taps = (Xᴴ X + noise / profile)⁻¹ Xᴴ y.

    Args:
        y: `[P, M, W]` the received tones.
        x: `[P, N, W]` the pilots, as they arrive.
        profile: `[N, L]` the taps' prior variances.

    Returns:
        `h [M, N, W]`, what it leaves of `y`, and the variance of the noise that this shows.
    """
    by_tone = x.permute(2, 0, 1)
    gram = window.gram((by_tone.mH @ by_tone).permute(1, 2, 0))
    matched = (by_tone.mH @ y.permute(2, 0, 1)).permute(2, 1, 0) @ window.rows.mH
    inverse = torch.linalg.inv(gram + torch.diag(noise / profile.flatten()))
    h = (matched.flatten(1) @ inverse.mT).view_as(matched) @ window.rows
    left, sounded = y - (by_tone @ h.permute(2, 1, 0)).permute(1, 2, 0), (x != 0).any(1)
    free = (sounded.sum() - (inverse * gram.mT).sum().real).clamp_min(1)
    return h, left, float((squares(left).mean(1) * sounded).sum() / free)
