"""Linear estimation of taps from known or estimated symbols."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.link.channels import ShortWindowWarning
from omod_torch.ops import OfdmOperator, Samples, response_of, times

# The unseen share of a user's channel that is told of: -17 dB (`test_receiver_constants`).
_UNRESOLVED = 0.02
# Standard errors of a delay's energy (`test_receiver_constants`).
_BY_CHANCE = 6.0
# Of the mean eigenvalue: 40 dB down, beyond any ADC here (`test_receiver_constants`).
_UNSEEN = 1e-4
EDGE_TAPS = 2
"""One for the jump of the response at the band's edge, and one for that of its slope."""


class AmbiguousPilotsWarning(UserWarning):
    """Within the window of taps, the pilots cannot tell the users' channels apart.

    Lower `taps`, or send more pilots or other ones.

    Examples:
        >>> import warnings, omod_torch as omod
        >>> warnings.simplefilter("error", omod.AmbiguousPilotsWarning)
    """


class Window:
    """The delays, in samples modulo W, at which a channel is taken to have taps.

    A path between two samples makes the response jump where the band's two edges meet, and no few
    whole delays can follow that. With `edge` there are `EDGE_TAPS` more, which lie halfway between
    samples, less what the others already hold of them.
    """

    def __init__(self, delays: Tensor, size: int, dtype: torch.dtype, edge: bool = False) -> None:
        count, fine = len(delays), 2 if edge else 1
        halves = delays[[count // 4, 3 * count // 4] if edge else []]
        self.delays, self.size = torch.cat((delays, halves)), size
        self._steps, self._mix = torch.cat((fine * delays, 2 * halves + 1)), None
        tones = (torch.arange(size, device=delays.device) + size // 2) % size - size // 2
        turns = (self._steps[:, None] * tones % (fine * size)).to(dtype.to_real())
        self.rows = torch.exp(turns * (-2j * math.pi / (fine * size)))
        """`[L, W]` each tap's frequency response."""
        if edge:  # Gram-Schmidt
            self._mix = torch.linalg.inv(torch.linalg.cholesky(self.rows @ self.rows.mH / size))
            self.rows = self._mix @ self.rows

    def gram(self, products: Tensor) -> Tensor:
        """`[..., N · L, N · L]`, from the sums `[..., N, N, W]` of conj(x_i) x_j on each tone."""
        if self._mix is not None:
            above, below = products.tensor_split([(self.size + 1) // 2], -1)
            products = torch.cat((above, torch.zeros_like(products), below), -1)
        lags = torch.fft.ifft(products, norm="forward")
        blocks = lags[..., (self._steps[:, None] - self._steps) % lags.shape[-1]]
        if self._mix is not None:
            blocks = self._mix.conj() @ blocks @ self._mix.T
        return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)

    def in_band(self, tones: Tensor) -> Tensor:
        """`[L, L]` the quadratic form that gives taps their mean power on the `tones [W]`."""
        return self.gram(tones[None, None].to(self.rows.dtype)) / tones.sum()

    def check_users(self, basis: "Basis", in_band: Tensor) -> None:
        """Warn if the pilots, of this `basis`, leave part of a channel unseen."""
        unseen = basis.values < _UNSEEN * basis.values.mean(-2, keepdim=True)
        if not unseen.any():
            return
        parts = basis.vectors.unflatten(-2, (-1, len(self.delays)))
        powers = (parts.conj() * (in_band @ parts)).real.sum(-2)
        share = ((powers * unseen.mT).sum(-1) / powers.sum(-1)).view(-1, powers.shape[-2]).amax(0)
        if users := (share > _UNRESOLVED).nonzero().flatten().tolist():
            warnings.warn(
                f"Within {len(self.delays)} taps the pilots of the users {users} cannot be told "
                "apart from each other or from a delayed copy, so their channels may be mixed up. "
                "Lower taps, or send more pilots or other ones.",
                AmbiguousPilotsWarning,
                stacklevel=8,
            )

    def _surplus(self, matched: Tensor) -> tuple[Tensor, Tensor, float]:
        """Each delay's energy over the usual one, less 1; which lie outside; and chance's share."""
        energy = torch.view_as_real(torch.fft.ifft(matched)).square_().flatten(3).flatten(1, 2)
        energy = (1 / (energy.sum(2)[:, None] + 1e-30)) @ energy
        energy = energy.view(len(energy), -1, 2).sum(2)
        outside = torch.ones_like(energy[0], dtype=torch.bool).index_fill(0, self.delays, False)
        usual = energy.where(outside, math.nan).nanmedian(1, keepdim=True).values
        chance = _BY_CHANCE * matched[0, ..., 0].numel() ** -0.5
        return energy / (usual.nan_to_num(math.inf) + 1e-30) - 1, outside, chance

    def missed(self, matched: Tensor, share: float = 1.0) -> list[list[int]]:
        """For each slot, the delays outside that hold a tap, the strongest first.

        Args:
            matched: `[B, M, N, W]` what a fit left over, times each user's conjugate symbols.
            share: of the array that those M antennas are.
        """
        surplus, outside, chance = self._surplus(matched)
        values, delays = (surplus * outside).cpu().sort(descending=True)
        strong = values > 2 * chance * share**0.5
        return [row[found].tolist() for row, found in zip(delays, strong, strict=True)]

    def holds_more(self, matched: Tensor) -> Tensor:
        """`[B]` whether `matched`, as in `missed`, stands out within the window."""
        surplus, outside, chance = self._surplus(matched)
        return (surplus * ~outside).sum(1) / (~outside).sum() > chance / len(self.delays) ** 0.5

    def advice(self, missed: list[int]) -> str:
        signed = [(delay + self.size // 4) % self.size - self.size // 4 for delay in missed]
        early = f" Some come {-min(signed)} samples early: start each symbol that much sooner."
        return (
            f"The channel has taps beyond the {len(self.delays)} that are estimated, and they act "
            f"as noise. Raise taps to {max(max(signed) + 1, len(self.delays))}, with more "
            f"pilots if need be.{early if min(signed) < 0 else ''}"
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


class PilotModel:
    """The P `pilots [B, P, N, W]`, as a linear map from each antenna's taps `[B, N · L, M]`."""

    def __init__(self, pilots: Tensor, taps: int) -> None:
        self.symbols, (_, self.count, self.users, size) = pilots.flatten(0, 1), pilots.shape
        self.taps, self.samples = taps, self.count * size
        powers = (pilots * pilots.conj()).sum(2).real
        on_dc = pilots[..., 0].sum(1).abs().square().sum(1) / powers.mean(2).sum(1)
        self.independent = 1 / on_dc.maximum(1 / powers.sign().mean((1, 2))).view(-1, 1, 1, 1)
        """The share of samples that count for an offset, which the pilots' DC tones hide."""
        self.tones = powers.sum((0, 1)) > 0
        self.window = Window(torch.arange(taps, device=pilots.device), size, pilots.dtype)
        self._by_tone = pilots.permute(0, 3, 1, 2).contiguous()
        self.gram = self.window.gram(times(self._by_tone.mH, self._by_tone).permute(0, 2, 3, 1))

    def project(self, op: OfdmOperator, samples: Samples) -> Tensor:
        """The adjoint of that map."""
        return op.correlate(samples, self._by_tone, self.window.rows)

    def check_users(self, basis: Basis) -> None:
        self.window.check_users(basis, self.window.in_band(self.tones))

    def leftover(self, op: OfdmOperator, samples: Samples, fit: Tensor) -> Tensor:
        """`[B, 8, N, W]` the `samples` less the taps' `fit` to them, matched to each user.

        A few antennas are enough to show a tap beyond the window.
        """
        spectra = op.on_tones(samples, 8).unflatten(0, (-1, self.count)).permute(0, 3, 1, 2)
        fitted = response_of(fit[..., :8], self.window.rows).permute(0, 3, 2, 1)
        return times(self._by_tone.mH, spectra - times(self._by_tone, fitted)).permute(0, 3, 2, 1)

    def check_window(self, leftovers: Tensor) -> None:
        for missed in filter(None, self.window.missed(leftovers)):
            warnings.warn(self.window.advice(missed), ShortWindowWarning, stacklevel=7)
