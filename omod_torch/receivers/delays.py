"""When each user's signal arrives, from the power of the pilots' correlation at each delay:

profile[n, l] = Σ_{m, p} |Σ_w Y_pm[w] conj(x_pn[w]) exp(2πj w l / W)|²
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.steps.phases import squares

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
