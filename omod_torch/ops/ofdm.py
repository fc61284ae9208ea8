"""What the back ends of the MIMO-OFDM operator A = Fᴴ H have in common."""

import copy
from abc import abstractmethod
from typing import ClassVar, Self

import torch
from torch import Tensor

from omod_torch.ops.operator import Matrices, Message, Offset, Operator

# Squarings in the eigenvalue bound. It exceeds the eigenvalue by a factor N^(1/16) at worst.
_SQUARINGS = 4


class SubcarrierMatrices(Matrices):
    """Matrices of C channels, serving B = C · `repeats` frames."""

    def __init__(self, data: Tensor, repeats: int) -> None:
        self.data, self.repeats = data, repeats

    @classmethod
    @abstractmethod
    def gram_of(cls, h: Tensor, repeats: int) -> Self:
        """Hᴴ H for channels in the back end's layout."""

    @abstractmethod
    def channel_diagonal(self) -> Tensor:
        """The real diagonals `[C, N, W]`."""

    @abstractmethod
    def divided(self, divisor: Tensor) -> Self:
        """These matrices over `divisor [C, W or 1]`. It may work in place."""

    @abstractmethod
    def _invert(self, shift: Tensor, repeats: int) -> Self:
        """The inverses for `shift [B / repeats, N]`."""

    def __getitem__(self, keep: Tensor) -> Self:
        return type(self)(self.data[keep // self.repeats], 1)

    def for_frames(self, x: Tensor) -> Tensor:
        """`x [C, ...]` as `[B, ...]`."""
        return x if self.repeats == 1 else x.repeat_interleave(self.repeats, dim=0)

    def diagonal(self) -> Tensor:
        diagonal = self.channel_diagonal()
        return self.for_frames(torch.stack((diagonal, diagonal), dim=-1))

    def inverse(self, shift: Tensor, *, shared: bool = False) -> Self:
        repeats = self.repeats if shared else 1
        return self._invert(shift[::repeats, :, 0, 0].expand(-1, self.data.shape[2]), repeats)

    def norm_bound(self) -> Tensor:
        """trace(G^k)^(1/k), by squaring: far cheaper than an eigenvalue solve."""
        power, bound = self, torch.ones((), device=self.data.device)
        for squarings in range(1, _SQUARINGS + 1):
            power = self.gram_of(power.data, self.repeats)
            trace = power.channel_diagonal().sum(1).clamp_min(1e-24)
            bound = bound * trace ** (0.5**squarings)
            if squarings < _SQUARINGS:
                power = power.divided(trace)
        return self.for_frames(bound[:, None, :, None])


class OfdmOperator(Operator):
    """C channels `h [C, M, N, W, 2]` with T observations `q [C, T, M, W, 2]` each: B = C · T.

    A is h over `unit`, its root mean square on the `used` tones, so that no algorithm depends
    on the scale of h. Noise levels and `step` are in that unit too. Unused tones must be zero
    in h. `floor` is added to Φ inside a one-bit ψ.
    """

    matrices: ClassVar[type[SubcarrierMatrices]]
    gram: SubcarrierMatrices

    def __init__(
        self, q: Tensor, h: Tensor, used: int, adc_bits: int = 1, floor: float = 0.0
    ) -> None:
        self.repeats = q.shape[1]
        self.antennas, self.users, self.subcarriers = h.shape[1:4]
        self.used, self.top, self.floor = used, 2**adc_bits - 1, floor
        self.h = self._hold(q, h)
        gram = self.matrices.gram_of(self.h, self.repeats)
        power = gram.channel_diagonal().sum((1, 2)) / (self.antennas * self.users * used)
        safe_power = torch.where(power == 0, 1.0, power)
        self.gram = gram.divided(safe_power[:, None])
        self.power = gram.for_frames(power[:, None, None, None])
        """The mean of |h|² on the used tones, per frame; not finite if h is not."""
        self.unit = gram.for_frames(safe_power.sqrt()[:, None, None, None])
        self.step = torch.ones_like(self.unit)
        """The ADC's step, to be set by the caller where there is more than one bit."""

    @abstractmethod
    def _hold(self, q: Tensor, h: Tensor) -> Tensor:
        """Store the inputs, and return the channels in the layout of `matrices`."""

    @abstractmethod
    def _keep(self, keep: Tensor) -> None:
        """Drop the stored inputs of all frames but `keep`."""

    @abstractmethod
    def codes_are_valid(self) -> bool:
        """Whether every entry of q is an output of the ADC."""

    @abstractmethod
    def matched(self) -> Tensor:
        """Aᴴ q."""

    @abstractmethod
    def message(
        self, s: Tensor | None, sigma: Tensor, offset: Offset | None = None, with_p: bool = False
    ) -> Message:
        """`score` at p = A s + offset, with the mean slope and the samples behind it.

        Ask `with_p` if a later offset is to have a `p_weight`.
        """

    def __getitem__(self, keep: Tensor) -> Self:
        kept = copy.copy(self)
        kept._keep(keep)
        kept.gram, kept.repeats = self.gram[keep], 1
        kept.power, kept.unit, kept.step = self.power[keep], self.unit[keep], self.step[keep]
        return kept

    def underflows(self) -> bool:
        """Whether a channel that is not zero is too faint for its squares to be held."""
        faint = self.power.flatten()[:: self.repeats] < 1e4 * torch.finfo(self.power.dtype).tiny
        return bool(faint.any() and self.h[faint].any())

    def zeros(self) -> Tensor:
        return self.unit.new_zeros(self.unit.shape[0], self.users, self.subcarriers, 2)
