"""How the users and the receiver are out of step, as the receiver's model holds it.

Signs cannot be turned back, so the model turns. An offset common to all users is a ramp of phase
within each symbol, which the operator applies. All else is a phase on the channel: in a symbol at
the time t, in W samples, user n's tone of the frequency f, in cycles a sample, is turned by

    exp(2πj ((offset_n + turn) t - f (delay_n + drift t - slip)))

The `turn` acts only between symbols, as when the carrier starts anew in each (TS 38.211, 5.4). The
cut `slip`s by whole samples as the delays drift. What a user's offset has beyond the common one
also leaks between its tones (Moose, 1994), and `leak` predicts that from the symbols.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.steps.phases import squares


class Alignment(NamedTuple):
    """Of one slot; or of several, with a leading axis on every tensor."""

    size: int
    times: Tensor
    """`[S]` of each symbol."""
    slips: Tensor
    """`[S]` by how many samples each symbol was cut late."""
    delays: Tensor
    """`[N]` in samples."""
    offsets: Tensor
    """`[N]` in tones."""
    common: Tensor
    """The offset within each symbol."""
    turn: Tensor
    """In tones."""
    drift: Tensor
    """By how many samples the delays grow in W samples."""
    doubt: Tensor | None = None
    """`[N]` the probability that an offset is so wrong that it turns symbols into others."""

    @property
    def turns(self) -> bool:
        """Whether the offsets were estimated, so that the phases change from symbol to symbol."""
        return self.doubt is not None

    @staticmethod
    def at_rest(times: Tensor, delays: Tensor, size: int, common: float = 0.0) -> "Alignment":
        zero = times.new_zeros(())
        return Alignment(size, times, 0 * times, delays, 0 * delays, zero + common, zero, zero)

    @staticmethod
    def stack(each: Sequence["Alignment"]) -> "Alignment":
        fields = zip(*each, strict=True)
        return Alignment._make(torch.stack(x) if isinstance(x[0], Tensor) else x[0] for x in fields)

    def _frequencies(self) -> Tensor:
        return torch.fft.fftfreq(self.size, dtype=self.times.dtype, device=self.times.device)

    def phases(self) -> Tensor:
        """`[S, N, W]`."""
        lags = self.drift[..., None] * self.times - self.slips
        delays = lags[..., None] + self.delays[..., None, :]
        turns = self.times[..., None] * (self.offsets + self.turn[..., None])[..., None, :]
        angle = 2 * math.pi * (turns.frac()[..., None] - delays[..., None] * self._frequencies())
        return torch.complex(angle.cos(), angle.sin())

    def leak(self, symbols: Tensor, phases: Tensor) -> Tensor:
        """What `symbols [S, N, W]` gain from a ramp of each user's own offset: F D Fᴴ s - s."""
        time = (torch.arange(self.size, device=symbols.device) - (self.size - 1) / 2) / self.size
        own = self.offsets - self.offsets.mean(-1, keepdim=True)
        ramps = torch.exp(2j * math.pi * own[..., None, :, None] * time)
        return torch.fft.fft(torch.fft.ifft(symbols * phases) * (ramps - 1)) * phases.conj()

    def refined(self, cavity: Tensor, variance: Tensor, mean: Tensor) -> "Alignment":
        """After a step of EM for the offsets and the drift, from values `[S, N, W]`.

        A symbol whose cavity is r, of that `variance`, and whose posterior has the `mean` μ, shows
        the phase error Im(conj(μ) r) / |μ|² with the precision |μ|² / variance. Straight lines in t
        and in t f are fitted to these errors.
        """
        errors, weights = (mean.conj() * cavity).imag / variance, squares(mean) / variance

        def slope(along: Tensor, axes: tuple[int, ...]) -> Tensor:
            return (errors * along).sum(axes) / ((weights * along.square()).sum(axes) + 1e-20)

        by_offset = 2 * math.pi * self.times[..., None, None]
        return self._replace(
            offsets=self.offsets + slope(by_offset, (-3, -1)),
            drift=self.drift - slope(by_offset * self._frequencies(), (-3, -2, -1)),
        )
