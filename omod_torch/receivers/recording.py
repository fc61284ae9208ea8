"""An unbroken stream of the ADC's codes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import tensor
from omod_torch.link.adc import UNIT_STEP
from omod_torch.link.random import random_bits
from omod_torch.link.thresholds import centred, constant
from omod_torch.receivers.inputs import check_codes

NO_MASK = (
    "The pilots leave a band of tones empty, and all tones are taken to carry data. If that is a "
    "guard band, pass data_tones."
)
NO_SLOT = (
    "No slot was found, and the cause is not known. The search needs the pilots as they were sent "
    "(DC first), their pilot_symbols and cyclic_prefix, W samples a symbol, I and Q in that order, "
    "and a carrier that is off by no more than max_offset."
)


class StreamWarning(UserWarning):
    """A recording holds no slot, or one that is cut off, or does not fit what was said of it.

    Examples:
        >>> import warnings, omod_torch as omod
        >>> warnings.simplefilter("error", omod.StreamWarning)
    """


class Recording:
    """Reads `signs [M, samples]` in pieces, and makes up noise beyond their ends.

    They may be anything that has a `shape` and takes slices, such as a `numpy.memmap`. If they
    are a part of a file, their attribute `first_in_file` lets a warning count as the file does.
    `thresholds [M, period]` are read in the same way, and repeat from the first sample on.
    `levels` are the ADC's input power and step, by which `centred` allows for them.

    Attributes:
        skews: `[M]` by how many samples each antenna lags, which reading undoes; None if none does.
    """

    def __init__(
        self, signs: Any, adc_bits: int, like: Tensor, thresholds: Any, levels: tuple[float, float]
    ) -> None:
        self.signs, self.adc_bits, self.like, self.levels = signs, adc_bits, like, levels
        self.skews: Tensor | None = None
        self.antennas, self.samples = signs.shape
        self.first_in_file = getattr(signs, "first_in_file", 0)
        self._thresholds, shape = thresholds, list(getattr(thresholds, "shape", []))
        if thresholds is not None and (len(shape) != 2 or shape[0] != self.antennas or 0 in shape):
            raise ValueError(
                f"thresholds must be [{self.antennas}, samples] like the signs, or with fewer "
                f"samples a pattern that repeats, such as [{self.antennas}, 1]; got {shape}"
            )
        self.thresholds(0, 1)  # for its checks

    def __call__(self, first: int, stop: int) -> Tensor:
        return self._aligned(self._codes, first, stop)

    def thresholds(self, first: int, stop: int) -> Tensor | None:
        return None if self._thresholds is None else self._aligned(self._pattern, first, stop)

    def centred(self, first: int, stop: int) -> Tensor:
        """The codes, less what the thresholds alone would give."""
        return centred(self(first, stop), self.thresholds(first, stop), *self.levels, self.adc_bits)

    def _aligned(self, read: Callable[[int, int], Tensor], first: int, stop: int) -> Tensor:
        if self.skews is None:
            return read(first, stop)
        least, time = int(self.skews.min()), torch.arange(stop - first, device=self.like.device)
        x = read(first + least, stop + int(self.skews.max()))
        return x.gather(1, (self.skews - least)[:, None] + time)

    def _pattern(self, first: int, stop: int) -> Tensor:
        at = torch.arange(first, stop) % self._thresholds.shape[1]
        low = int(at.min())
        read = tensor("thresholds", self._thresholds[:, low : int(at.max()) + 1])
        return constant("thresholds", read[:, at - low], (self.antennas, len(at)), self.like)

    def _codes(self, first: int, stop: int) -> Tensor:
        low, high = (min(max(at, 0), self.samples) for at in (first, stop))
        q = self.like.new_zeros(self.antennas, 0)
        if low < high:
            q = tensor("signs", self.signs[:, low:high]).detach()
            check_codes("signs", q, self.adc_bits)
            q = q.to(self.like).resolve_conj()
        if high - low == stop - first:
            return q
        bits = random_bits((self.antennas, stop - first, 2), torch.Generator().manual_seed(0))
        padded = torch.view_as_complex(1 - 2 * bits.float()).to(self.like)
        padded[:, max(low - first, 0) :][:, : high - low] = q
        return padded


def relative_step(q: Tensor, adc_bits: int) -> float:
    """The ADC's step, over the best one for the Gaussian input that gave the codes `q`.

    With the step Δ in standard deviations, E|code| = 1 + 4 Σ_k Q(k Δ) over the thresholds k Δ > 0.
    """
    if adc_bits == 1:
        return 1.0
    ratios = torch.logspace(-1.5, 1, 500)
    thresholds = UNIT_STEP[adc_bits] * ratios[:, None] * torch.arange(1, 2 ** (adc_bits - 1))
    expected = 1 + 4 * torch.special.ndtr(-thresholds).sum(1)
    return float(ratios[(expected - float(torch.view_as_real(q).abs().mean())).abs().argmin()])
