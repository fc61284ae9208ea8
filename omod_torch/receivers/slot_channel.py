"""The channel's half of joint estimation: a linear estimate of the taps, and their prior.

The channel has unit gain, and variances are those of complex numbers. A channel that moves is a
straight line in time, so each antenna has J = K · N · L unknowns, for K = 1 or 2 functions of time.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops import OfdmOperator, Samples, times
from omod_torch.receivers.channel_prior import Denoised, decorrelated
from omod_torch.receivers.taps import Basis, Window
from omod_torch.steps.phases import squares
from omod_torch.steps.symbols import Belief, Gaussian

TapDenoiser = Callable[[Tensor, Tensor], Denoised]
# The channel's expected relative change in W samples (`test_receiver_constants`).
_DRIFT = 0.065


class Precision(NamedTuple):
    """Of the likelihood's sites, per real dimension: each symbol's `scale` times `weights`."""

    scale: Tensor
    """`[B, S]`."""
    weights: Tensor
    """`[B, M]`."""


class Taps(NamedTuple):
    """Their posterior, and the prior's sites for the next one."""

    site: Belief
    """A mean `[B, J, M]`, and a variance `[B, J, 1]`."""
    mean: Tensor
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
        self, window: Window, users: int, instants: Tensor | None, tones: Tensor, prior: TapDenoiser
    ) -> None:
        self.window, self.users, self.prior = window, users, prior
        self.in_band, self.first_variance = window.in_band(tones), 1 / len(window.delays)
        self.shapes = tones.new_ones(1, 1)
        """`[K, S or 1]` the functions of time. Their weights all start with the same prior."""
        if instants is not None:
            self.shapes = torch.stack((1 + 0 * instants, _DRIFT * instants))

    def first(self, slots: int, antennas: int) -> Taps:
        """Before the first estimate. Their `error` and `basis` are not read."""
        count = len(self.shapes) * self.users * len(self.window.delays)
        variance = self.shapes.new_full((slots, count, 1), self.first_variance)
        zeros = self.window.rows.new_zeros(slots, count, antennas)
        return Taps(Gaussian(zeros, variance), zeros, variance, Basis(zeros, variance))

    def by_symbol(self, mean: Tensor, channels: int) -> Tensor:
        """`[B · channels, N · L, M]`, for S `channels` a slot or one."""
        taps = mean.unflatten(1, (len(self.shapes), -1))
        if len(self.shapes) > 1:
            taps = torch.einsum("ks,bkjm->bsjm", self.shapes.to(taps.dtype), taps)
        return taps.expand(-1, channels, -1, -1).flatten(0, 1)

    def estimate(
        self,
        op: OfdmOperator,
        eta: Samples,
        precision: Precision,
        symbols: Belief,
        old: Taps,
        em_step: Tensor,
        damping: Tensor,
    ) -> Taps:
        """taps = (Xᴴ λ X + 1 / site's variance)⁻¹ (Xᴴ η + site's mean / its variance).

        X holds the means of the `symbols [B, S, N, W]`. These have followed the same noise as η,
        and Onsager's term takes that out: their variances, times the `old` taps. For the slots
        with `em_step [B]` it is taken at the new taps, as EM does, which shortens the step.

        The prior's sites are renewed from that, with `damping [B, 1, 1]`, and it is solved again.
        For that, their variances all change by one factor, so that the same eigenvectors serve.
        A moving channel's means and slopes change too differently for that, and get new ones.
        """
        window, shapes, site = self.window, self.shapes.expand(-1, symbols.mean.shape[1]), old.site
        scale, weights = precision.scale / 2, precision.weights[:, None]
        x = (shapes.T[:, :, None, None] * symbols.mean[:, :, None]).flatten(2, 3)
        x = x.permute(0, 3, 1, 2).contiguous()
        products = times(x.mH, x * scale[:, None, :, None]).permute(0, 2, 3, 1)
        scaled = shapes * scale[:, None]
        errors = torch.einsum("bis,js,bsnw->bijwn", scaled, shapes, symbols.variance)
        errors = errors.diag_embed(0, 2, 4).reshape(products.shape)  # users' are independent
        gram, whole = (window.gram(products + errors * x) for x in (em_step.view(-1, 1, 1, 1), 1))
        vectors, values = basis = Basis.of(gram, site.variance)
        residual = 0.5 * op.correlate(eta, x, window.rows) - weights * times(whole, old.mean)
        residual = times(vectors.mH, residual + (site.mean - old.mean) * (1 / site.variance))
        left = 1 / (1 + (shown := values * weights))
        mean = old.mean + times(vectors, left * residual)
        share = squares(vectors) @ (1 - left).mean(2, keepdim=True) / site.variance
        new = self._prior_site(site, mean, share.clamp(1e-6, 1 - 1e-6), damping)
        factor = (site.variance / new.variance).log().mean(1, keepdim=True).exp()
        variance = site.variance
        if len(shapes) > 1:
            vectors, values = Basis.of(gram, variance := new.variance)
            factor, shown = torch.ones_like(factor), values * weights
        pull = (new.mean - mean) * (factor / variance) - (site.mean - mean) * (1 / site.variance)
        left = 1 / (factor + shown)
        mean = mean + times(vectors, left * times(vectors.mH, pull))
        return Taps(new, mean, self._error(vectors, left), basis)

    def _error(self, vectors: Tensor, left: Tensor) -> Tensor:
        parts = vectors.unflatten(1, (len(self.shapes), self.users, -1))
        shaped = times(self.in_band, parts.flatten(0, 2)).view_as(parts)
        sizes = (parts.conj()[:, :, None] * shaped[:, None]).sum(4).real
        sizes = torch.einsum("is,ks,biknj->bsnj", self.shapes, self.shapes, sizes)
        return sizes.clamp_min(0) @ left[:, None]

    def _prior_site(self, old: Belief, mean: Tensor, share: Tensor, damping: Tensor) -> Belief:
        """The taps' cavity, the prior's posterior from it, and that over the cavity.

        The likelihood has moved the taps to `mean`, and taken this `share` of the site's variance.
        """
        count, move = len(self.window.delays), (mean - old.mean) * (1 / share)
        noise = (old.variance * (1 - share) / share).view(-1, count)
        noisy = (old.mean + move).view(len(noise), count, -1)
        found, error = decorrelated(self.prior, noisy.mT, noise)
        slope = (error / noise).clamp(1e-4, 1 - 1e-4)
        # The site's mean is (found - slope · noisy) / (1 - slope), and is damped by 1 - slope. What
        # a guard band hides of the taps comes back as it went, and would grow without that.
        mean = found.mT.reshape(move.shape) - slope.view_as(share) * move
        variance = (noise * slope / (1 - slope)).clamp_max(self.users).view_as(share)
        pairs = zip(old, (mean, variance), strict=True)
        return Gaussian(*[b + damping * (a - b) for a, b in pairs])
