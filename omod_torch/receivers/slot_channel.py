"""The channel's half of joint estimation: a linear estimate of the taps, and their prior.

The channel has unit gain, and variances are those of complex numbers. A channel that moves is a
straight line in time, so each antenna has J = K · N · L unknowns, for K = 1 or 2 functions of time.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.matmul import times
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.operator import Samples
from omod_torch.receivers.channel_prior import Denoised, decorrelated
from omod_torch.receivers.taps import Basis, Window
from omod_torch.steps.phases import squares
from omod_torch.steps.symbols import Gaussian

TapPrior = Callable[[Tensor, Tensor], Denoised]
# The channel's expected relative change in W samples (`test_receiver_constants`).
_DRIFT = 0.065
# Taps noisier than this many first priors teach the prior nothing (`test_receiver_constants`).
_NOISIEST = 4.0


class Precision(NamedTuple):
    """Of the likelihood's sites, per real dimension: each symbol's `scale` times `weights`."""

    scale: Tensor
    """`[B, S]`."""
    weights: Tensor
    """`[B, M]`."""


class Taps(NamedTuple):
    """Their posterior, under the likelihood's sites and the prior's."""

    site: Gaussian[Tensor]
    """The prior's: a mean `[B, J, M]`, and a variance `[B, J, 1]`."""
    mean: Tensor
    share: Tensor
    """`[B, J, 1]` of the site's variance that the likelihood takes away."""
    error: Tensor
    """`[B, S or 1, N, M]` the expected |error|² of an entry of h."""
    basis: Basis


class SlotChannel:
    """The taps' model.

    Args:
        instants: `[S]` the symbols' times from the pilots' middle; None for a channel at rest.
        tones: `[W]` 1 for those in use, and otherwise 0.
    """

    def __init__(
        self, window: Window, users: int, instants: Tensor | None, tones: Tensor, prior: TapPrior
    ) -> None:
        self.window, self.users, self.prior = window, users, prior
        self.in_band, self.first_variance = window.in_band(tones), 1 / len(window.delays)
        self.shapes = tones.new_ones(1, 1)
        """`[K, S or 1]` the functions of time. Their weights all start with the same prior."""
        if instants is not None:
            self.shapes = torch.stack((1 + 0 * instants, _DRIFT * instants))

    def first_site(self, slots: int, antennas: int) -> Gaussian[Tensor]:
        count = len(self.shapes) * self.users * len(self.window.delays)
        variance = self.shapes.new_full((slots, count, 1), self.first_variance)
        return Gaussian(self.window.rows.new_zeros(slots, count, antennas), variance)

    def by_symbol(self, mean: Tensor, channels: int) -> Tensor:
        """`[B · channels, N · L, M]`, for S `channels` a slot or one."""
        taps = mean.unflatten(1, (len(self.shapes), -1))
        if len(self.shapes) > 1:
            taps = torch.einsum("ks,bkjm->bsjm", self.shapes.to(taps.dtype), taps)
        return taps.expand(-1, channels, -1, -1).flatten(0, 1)

    def lmmse(
        self,
        op: OfdmOperator,
        eta: Samples,
        precision: Precision,
        symbols: Gaussian[Tensor],
        site: Gaussian[Tensor],
        last: Tensor,
        damped: Tensor,
    ) -> Taps:
        """taps = (Xᴴ λ X + 1 / site's variance)⁻¹ (Xᴴ η + site's mean / its variance).

        X holds the means of the `symbols [B, S, N, W]`. These have followed the same noise as η,
        and Onsager's term takes that out: their variances, times the `last` taps. For the slots
        that are `damped [B]` it is taken at the new taps, as EM does, which shortens the step.
        """
        window, shapes = self.window, self.shapes.expand(-1, symbols.mean.shape[1])
        scale, weights = precision.scale / 2, precision.weights[:, None]
        x = (shapes.T[:, :, None, None] * symbols.mean[:, :, None]).flatten(2, 3)
        x = x.permute(0, 3, 1, 2).contiguous()
        gram = window.gram(times(x.mH, x * scale[:, None, :, None]).permute(0, 2, 3, 1))
        onsager = self._onsager(shapes * scale[:, None], shapes, symbols.variance)
        at_new = onsager * damped[:, None, None]
        gram = gram + at_new
        residual = 0.5 * op.correlate(eta, x, window.rows)
        residual -= weights * (times(gram, site.mean) + times(onsager - at_new, last))

        vectors, values = basis = Basis.of(gram, site.variance)
        left = 1 / (1 + values * weights)
        mean = site.mean + times(vectors, left * times(vectors.mH, residual))
        share = squares(vectors) @ (1 - left).mean(2, keepdim=True) / site.variance
        return Taps(site, mean, share.clamp(1e-6, 1 - 1e-6), self._error(vectors, left), basis)

    def _onsager(self, weighted: Tensor, shapes: Tensor, variance: Tensor) -> Tensor:
        """`[B, J, J]` the Gram matrix of the symbols' errors, which are independent among users."""
        sums = torch.einsum("bis,js,bsnw->bnijw", weighted, shapes, variance)
        blocks = self.window.gram(sums).movedim(1, -1).diag_embed()
        blocks = blocks.unflatten(2, (len(shapes), -1)).unflatten(1, (len(shapes), -1))
        return blocks.permute(0, 1, 5, 2, 3, 6, 4).flatten(4).flatten(1, 3)

    def _error(self, vectors: Tensor, left: Tensor) -> Tensor:
        parts = vectors.unflatten(1, (len(self.shapes), self.users, -1))
        shaped = times(self.in_band, parts.flatten(0, 2)).view_as(parts)
        sizes = (parts.conj()[:, :, None] * shaped[:, None]).real.sum(4)
        sizes = torch.einsum("is,ks,biknj->bsnj", self.shapes, self.shapes, sizes)
        return sizes.clamp_min(0) @ left[:, None]

    def prior_site(self, taps: Taps) -> Gaussian[Tensor]:
        """The taps' cavity, the prior's posterior from it, and that over the cavity."""
        old, share, count = taps.site, taps.share, len(self.window.delays)
        noisy = (old.mean + (taps.mean - old.mean) / share).view(-1, count, old.mean.shape[2])
        noise = (old.variance * (1 - share) / share).view(-1, count, 1)
        found, error = decorrelated(self.prior, noisy.mT, noise[..., 0])
        slope = (error[..., None] / noise).clamp(1e-4, 1 - 1e-4)
        # The site's mean is (found - slope · noisy) / (1 - slope), and is damped by 1 - slope. What
        # a guard band hides of the taps comes back as it went, and would grow without that.
        mean = found.mT - slope * (noisy - old.mean.view_as(noisy))
        variance = (noise * slope / (1 - slope)).clamp_max(self.users)
        usable = noise.median(1, keepdim=True).values < _NOISIEST * self.first_variance
        pairs = zip((mean, variance), old, strict=True)
        return Gaussian(
            *[new.where(usable, x.view(new.shape)).reshape(x.shape) for new, x in pairs]
        )
