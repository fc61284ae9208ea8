"""Frames as an algorithm sees them."""

from typing import NamedTuple

from torch import Tensor

from omod_torch.link.constellation import Alphabet
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.unfolding.stopping import take
from omod_torch.unfolding.symbols import NO_PRIORS, BitPriors


class Problem(NamedTuple):
    """B frames, with the channel at unit gain."""

    op: OfdmOperator
    sigma: Tensor
    """`[B, 1, 1, 1]` the noise's standard deviation per real dimension."""
    spread: float
    """The signal's, at an antenna of average gain."""
    alphabet: Alphabet
    priors: BitPriors[Tensor] = NO_PRIORS
    trace: bool = False
    known: Tensor | None = None
    """What a yardstick knows beyond q."""

    def frames(self, keep: Tensor) -> "Problem":
        return self._replace(
            op=self.op[keep], sigma=self.sigma[keep], priors=take(self.priors, keep)
        )

    def power(self) -> Tensor:
        """`[B, 1, M, 2]` the signal's variance at each comparator."""
        power = self.op.gains.sum(1, keepdim=True) * (self.alphabet.energy / 2)
        return power.expand(-1, -1, -1, 2).contiguous()
