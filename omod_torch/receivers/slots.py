"""A batch of slots, as the receiver's loop takes them."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from omod_torch.ops.ofdm import OfdmOperator, for_frames
from omod_torch.ops.operator import Grouping
from omod_torch.receivers.alignment import Alignment
from omod_torch.receivers.layout import SlotLayout
from omod_torch.runtime.problem import NO_PRIORS, BitPriors, bit_priors
from omod_torch.runtime.states import take


class Slots(NamedTuple):
    """B slots of S symbols, in units in which the channel's gain is 1.

    The operator's frames are their B · S symbols, in the order of time.
    """

    layout: SlotLayout
    adc_bits: int
    q: Tensor
    """`[B, S, M, W, 2]`."""
    known: Tensor
    """`[B, S, N, W]` complex."""
    noise: Tensor
    """`[B]` a first guess of its variance per real dimension."""
    step: Tensor
    """`[B]` the ADC's."""
    thresholds: Tensor | None = None
    """`[B, S, M, W or 1, 2]`."""
    prior_llr: Tensor | None = None
    """`[B, S, N, W, bits]`."""
    alignment: Alignment | None = None

    def rows(self, chosen: Sequence[int]) -> "Slots":
        return self if len(chosen) == len(self.q) else take(self, self.q.new_tensor(chosen).long())

    def by_slot(self, x: Tensor) -> Tensor:
        """`[B · S, ...]` as `[B, S, ...]`."""
        return x.view(self.q.shape[0], -1, *x.shape[1:])

    def by_frame(self, x: Tensor) -> Tensor:
        """`[B, ...]` as `[B · S, ...]`. What already has that shape stays."""
        return for_frames(x, self.q.shape[:2].numel() // len(x))

    def priors(self, bits: int) -> BitPriors[Tensor]:
        given = self.prior_llr
        return NO_PRIORS if given is None else bit_priors(given.flatten(0, 1)[..., :bits])

    def operator(self, kind: type[OfdmOperator], channels: int, tones: Tensor) -> OfdmOperator:
        """For S `channels` a slot or one, which are yet unknown. A slot has one set of faults."""
        count, symbols, antennas, size, _ = self.q.shape
        q = self.q.reshape(count * channels, symbols // channels, antennas, size, 2)
        unknown = q.new_zeros(()).expand(len(q), antennas, 1, size, 2)
        op = kind(q, unknown, int(tones.sum()), self.adc_bits, 0.0, tones, True)
        if self.alignment is not None and self.alignment.turns:
            op.turn(for_frames(self.alignment.common, channels))
        op.step = self.by_frame(self.step.view(-1, 1, 1, 1))
        op.set_thresholds(None if self.thresholds is None else self.thresholds.flatten(0, 1))
        op.wiring = Grouping(lambda x: self.by_slot(x).sum(1), self.by_frame)
        return op
