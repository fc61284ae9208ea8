"""Frames as an algorithm sees them."""

from typing import Generic, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.link import Alphabet
from omod_torch.ops import OfdmOperator, V
from omod_torch.runtime.loops import take


class BitPriors(NamedTuple, Generic[V]):
    """Prior LLRs, as pairs of bits. None stands for no knowledge, or no such bits."""

    first: V | None = None
    second: V | None = None
    third: V | None = None
    fourth: V | None = None
    fifth: V | None = None


NO_PRIORS: BitPriors = BitPriors()
_SURE = 60.0  # a prior LLR beyond this is as good as infinite


def bit_priors(llr: Tensor) -> BitPriors[Tensor]:
    """From LLRs `[B, N, W, bits]`."""
    even = pad(llr.clamp(-_SURE, _SURE), (0, llr.shape[-1] % 2))
    return BitPriors(*[pair.contiguous() for pair in even.split(2, dim=-1)])


class Problem(NamedTuple):
    """B frames, with the channel at unit gain.

    It is what `Detector.detect` and `Network.prepare` get.

    Examples:
        >>> import omod_torch as omod
        >>> from omod_torch import unfolding
        >>> class Loaded(omod.DIEM):  # adds to the noise level that it is told
        ...     def prepare(self, problem: unfolding.Problem):
        ...         return super().prepare(problem._replace(sigma=problem.sigma + 0.5))
    """

    op: OfdmOperator
    sigma: Tensor
    """`[B, 1, 1, 1]` the noise's standard deviation per real dimension."""
    spread: float
    """The signal's, at an antenna of average gain."""
    alphabet: Alphabet
    priors: BitPriors[Tensor] = NO_PRIORS
    trace: bool = False
    known: Tensor | None = None
    """For `genie`, the sent symbols `[B, N, W, 2]`; for `unquantized`, the ADC's input."""

    def frames(self, keep: Tensor) -> "Problem":
        priors = take(self.priors, keep)
        return self._replace(op=self.op[keep], sigma=self.sigma[keep], priors=priors)

    def prior_llr(self) -> Tensor:
        """`[B, N, W, bits]`, which are 0 where none were given."""
        bits, given = self.alphabet.bits_per_symbol, [x for x in self.priors if x is not None]
        return torch.cat(given or [self.op.zeros()] * (bits // 2 + 1), -1)[..., :bits]

    def power(self) -> Tensor:
        """`[B, 1, M, 2]` the signal's variance at each comparator."""
        power = self.op.gains.sum(1, keepdim=True) * (self.alphabet.energy / 2)
        return power.expand(-1, -1, -1, 2).contiguous()
