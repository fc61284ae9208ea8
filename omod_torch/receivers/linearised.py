"""The ADC outputs as a scaled signal plus noise (Bussgang, 1952), and the users' delays that they
show."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    """The ADC outputs `q [S, M, W]` of a slot without the comparators' offsets. Signs also get the
    amplitude that was sent: in a preamble for each user it is less than in the data."""
    y = q - q.mean((0, 2), keepdim=True)
    shares = (squares(known) + layout.alphabet.energy * layout.data).mean(2).sum(1) / layout.power
    amplitudes = ((shares + _USUAL_NOISE) / (1 + _USUAL_NOISE)).sqrt()
    return y * amplitudes[:, None, None] if one_bit else y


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


# Windows that hold all but this share of the best one's power are as good: -20 dB.
_AS_GOOD = 0.01
# Of a user's strongest path: above the -13 dB of a path's own sidelobes, and the noise on them.
_FIRST_PATH = 0.25


class DelayProfile:
    """For the tones `y [P, M, W]` of the `pilots [P, N, W]`, at `count` delays from `first` on.

    Attributes:
        power: `[N, count]` above the noise, in the units of a tap's.
        error: `[N, 1]` the standard deviation of the noise on that.
    """

    def __init__(self, y: Tensor, pilots: Tensor, first: int, count: int) -> None:
        energy, self.first = squares(pilots).sum(2), first
        power = pilots.real.new_zeros(pilots.shape[1:])
        for received, x, own in zip(y, pilots, energy > 0, strict=True):
            matched = torch.fft.ifft(received[:, None] * x[own].conj(), norm="forward")
            power[own] += squares(matched).mean(0)
        power = power / energy.square().sum(0)[:, None]
        floor = power.median(1, keepdim=True).values
        # The pilots' own sidelobes do not average out over the antennas, so the spread is measured.
        below = floor - power.quantile(0.16, 1, keepdim=True)
        self.error = below.maximum(floor / (y.shape[1] * (energy > 0).sum(0)[:, None]).sqrt())
        self.power = (power - floor)[:, (first + torch.arange(count)) % power.shape[1]]

    def _significant(self) -> Tensor:
        return self.power * (self.power > 3 * self.error)

    def _best(self, power: Tensor, length: int, preferred: int | None = None) -> Tensor:
        """Where a window of `length` begins that holds each row's power: at the `preferred` delay
        if that does, and otherwise with equal margins."""
        held = pad(power, (length - 1, length - 1)).unfold(1, length, 1).sum(2)
        good = (held >= (1 - _AS_GOOD) * held.amax(1, keepdim=True)).float()
        starts = torch.arange(good.shape[1], device=good.device) + self.first - (length - 1)
        middle = (good @ starts.float() / good.sum(1)).round().long()
        if preferred is None:
            return middle
        return torch.where((good * (starts == preferred)).any(1), preferred, middle)

    def windows(self, taps: int, preferred: int | None = None) -> Tensor:
        """`[N]` the first of each user's `taps` delays."""
        return self._best(self._significant(), taps, preferred)

    def strongest(self, taps: int) -> int:
        """The first of the `taps` delays that hold most of all users' power."""
        return int(self._best(self.power.sum(0, keepdim=True).clamp_min(0), taps))

    def cut(self, prefix: int) -> int:
        """By how much a later cut would leave all paths within the `prefix`."""
        return int(self._best(self._significant().sum(0, keepdim=True), prefix + 1))

    def first_path(self, spread: int) -> int:
        """The delay of the earliest, if all lie within `spread` samples."""
        power, first = self._significant(), max(self.cut(spread), self.first)
        strong = power > _FIRST_PATH * power.amax(1, keepdim=True)
        paths = strong[:, first - self.first :].any(0).nonzero()
        return first + (int(paths[0]) if len(paths) else spread // 2)

    def within(self, windows: Tensor, taps: int) -> Tensor:
        """`[N, taps]` a prior variance for each tap of each user's window."""
        at = windows[:, None] - self.first + taps + torch.arange(taps, device=windows.device)
        return pad(self.power, (taps, taps)).gather(1, at).maximum(self.error) + 1e-20
