"""Linear estimation of taps from known or estimated symbols."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_WORTH_A_TAP = 0.5  # a delay's energy, over that which noise alone shows at any delay


class Window:
    """The delays, in samples modulo W, at which a channel is taken to have taps."""

    def __init__(self, delays: Tensor, size: int, dtype: torch.dtype) -> None:
        self.delays, self.size = delays, size
        turns = (delays[:, None] * torch.arange(size, device=delays.device) % size).to(
            dtype.to_real()
        )
        self.rows = torch.exp(turns * (-2j * math.pi / size))
        """`[L, W]` each tap's frequency response."""

    def gram(self, products: Tensor) -> Tensor:
        """`[..., N · L, N · L]`, from the sums `[..., N, N, W]` of conj(x_i) x_j on each tone."""
        lags = torch.fft.ifft(products, norm="forward")
        blocks = lags[..., (self.delays[:, None] - self.delays) % self.size]
        return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)

    def _surplus(self, matched: Tensor) -> tuple[Tensor, Tensor, float]:
        """Each delay's energy over the usual one, less 1; which lie outside; and chance's share."""
        energy = torch.view_as_real(torch.fft.ifft(matched)).square().sum(-1).flatten(0, -2)
        energy = (energy / (energy.mean(1, keepdim=True) + 1e-30)).mean(0)
        outside = torch.ones_like(energy, dtype=torch.bool).index_fill(0, self.delays, False)
        usual = energy[outside].median() if outside.any() else energy.new_tensor(math.inf)
        return energy / (usual + 1e-30) - 1, outside, 6 * (matched.numel() / self.size) ** -0.5

    def missed(self, matched: Tensor) -> Tensor:
        """The delays outside that hold a tap, strongest first.

        Args:
            matched: `[..., W]` what a fit left over, times each user's conjugate symbols.
        """
        surplus, outside, chance = self._surplus(matched)
        found = (outside & (surplus > _WORTH_A_TAP + 2 * chance)).nonzero()[:, 0]
        return found[surplus[found].argsort(descending=True)]

    def holds_more(self, matched: Tensor) -> bool:
        """Whether `matched`, as in `missed`, stands out within the window."""
        surplus, outside, chance = self._surplus(matched)
        return bool(surplus[~outside].mean() > _WORTH_A_TAP / 2 + chance / len(self.delays) ** 0.5)

    def advice(self, missed: Tensor) -> str:
        signed = (missed + self.size // 4) % self.size - self.size // 4
        early = (
            f" Some come {-int(signed.min())} samples early: start each symbol that much sooner."
        )
        return (
            f"The channel has taps beyond the {len(self.delays)} that are estimated, and they act "
            f"as noise. Raise taps to {max(int(signed.max()) + 1, len(self.delays))}, with more "
            f"pilots if need be.{early if signed.min() < 0 else ''}"
        )


class Basis(NamedTuple):
    """With taps = `vectors` · z, the prior of z is white and its Gram matrix is diag(`values`)."""

    vectors: Tensor
    values: Tensor

    @staticmethod
    def of(gram: Tensor, profile: Tensor) -> "Basis":
        """For the prior variances `profile [..., N · L, 1]`."""
        root = profile.sqrt()
        values, vectors = torch.linalg.eigh(root * gram * root.mT)
        return Basis(root * vectors, values.clamp_min(0)[..., None])
