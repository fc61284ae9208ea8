"""The channel's half of joint estimation: a linear estimate of the taps, and their prior.

The channel has unit gain, and variances are those of complex numbers. S symbols make the slot. A
channel that moves is a straight line in time, turned by each user's frequency offset.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from omod_torch.receivers.channel_prior import Denoised, decorrelated
from omod_torch.receivers.taps import Basis, Window

TapPrior = Callable[[Tensor, Tensor], Denoised]
# The channel's expected relative change in a symbol (`test_receiver_constants`).
_DRIFT = 0.07
# Symbols an iteration by which a moving fit spreads from pilots (`test_receiver_constants`).
_ADVANCE = 0.6
# Taps noisier than this many first priors teach the prior nothing (`test_receiver_constants`).
_NOISIEST = 4.0


def _squares(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square()


class SlotChannel:
    """Holds the prior's sites, which are a mean and a variance for every tap.

    Args:
        times: `[S]` in symbols, from the middle of the pilots; None for a channel at rest.
        tones: `[W]` 1 for those in use, and otherwise 0.
    """

    def __init__(
        self,
        window: Window,
        antennas: int,
        pilots: Tensor,
        times: Tensor | None,
        tones: Tensor,
        prior: TapPrior,
    ) -> None:
        users, self.pilots, self.updates = pilots.shape[1], pilots, 0
        self.window, self.users, self.times, self.prior = window, users, times, prior
        self.has_reached_all = times is None
        """Whether the fit has taken in every symbol."""
        self.shapes = (
            tones.new_ones(1, 1) if times is None else torch.stack((1 + 0 * times, _DRIFT * times))
        )
        """`[K, S or 1]` the functions of time. Their weights all start with the same prior."""
        self.turn = tones.new_zeros(users)
        """Each user's frequency offset, in radians a symbol."""
        self._in_band = window.in_band(tones)
        self._first = 1 / len(window.delays)
        count = len(self.shapes) * users * len(window.delays)
        self._mean, self._variance = (
            window.rows.new_zeros(count, antennas),
            tones.new_full((count, 1), self._first),
        )
        self._last = self._mean
        self.h = window.rows.new_zeros(self.shapes.shape[1], antennas, users, window.size)
        """`[S or 1, M, N, W]`."""
        self.error = tones.new_ones(1, users, antennas)
        """`[S or 1, N, M]` the expected |error|² of an entry of `h`."""
        self.fitted = tones.new_zeros(antennas)
        """`[M]` how many of each antenna's samples the fit has used up."""

    def _phases(self) -> Tensor | int:
        """`[S, N, 1]`."""
        return (
            1 if self.times is None else torch.exp(1j * self.times[:, None] * self.turn)[..., None]
        )

    def _find_offsets(self, eta: Tensor, pilots: Tensor, times: Tensor) -> None:
        """Start from how each user's taps turn between the pilots, whose sites are `eta`."""
        order = times.argsort()
        taps = ((eta[:, :, None] * pilots[:, None].conj()) @ self.window.rows.mH)[order]
        steps, gaps = (taps[1:] * taps[:-1].conj()).sum((1, 3)), times[order].diff()[:, None]
        self.turn = (steps.angle() * gaps).sum(0) / gaps.square().sum().clamp_min(1)

    def _within_reach(self, eta: Tensor) -> Tensor:
        """`[S]`: the phase is known only near what is decided, so the fit spreads from pilots."""
        assert self.times is not None
        at_pilots = self.times[-len(self.pilots) :]
        if not self.updates:
            self._find_offsets(eta[-len(self.pilots) :], self.pilots, at_pilots)
        near = (self.times[:, None] - at_pilots).abs().amin(1) <= _ADVANCE * self.updates
        self.has_reached_all = bool(near.all())
        return near

    def update(
        self,
        eta: Tensor,
        scale: Tensor,
        weights: Tensor,
        mean: Tensor,
        variance: Tensor,
        damped: bool,
    ) -> None:
        """The taps' LMMSE, under the prior's sites; then those are renewed.

        Args:
            eta: `[S, M, W]` the likelihood's sites on the tones, of the precision `scale [S]` ·
                `weights [M]`
                per real dimension.
            mean: `[S, N, W]` of the symbols, with their `variance`.
            damped: take Onsager's term at the new taps, as EM does. That shortens the step.
        """
        if self.times is not None:
            near = self._within_reach(eta)
            eta, scale = eta * near[:, None, None], scale * near
        scale, self.updates = scale / 2, self.updates + 1
        window, users, shapes = self.window, self.users, self.shapes.expand(-1, len(eta))
        x = (shapes.T[:, :, None, None] * (mean * self._phases())[:, None]).flatten(1, 2)
        rows = x.permute(2, 1, 0).conj().resolve_conj().contiguous()
        spread = torch.einsum("is,js,snw->ijwn", shapes * scale, shapes, variance)
        spread = spread.diag_embed().permute(0, 3, 1, 4, 2).flatten(2, 3).flatten(0, 1)
        gram = window.gram(((rows * scale) @ rows.mH).permute(1, 2, 0))
        matched = 0.5 * window.rows.conj() @ (rows @ eta.permute(2, 0, 1).contiguous()).flatten(1)
        matched = matched.unflatten(1, (-1, len(weights))).transpose(0, 1).flatten(0, 1)

        # The symbols' means have followed the same noise: Onsager's term takes that out.
        if damped:
            gram = gram + window.gram(spread)
        else:
            matched = matched - weights * (window.gram(spread) @ self._last)
        vectors, values = Basis.of(gram, self._variance)
        if self.updates == 1 and len(shapes) == 1:
            window.check_users(Basis(vectors, values), self._in_band)
        left = 1 / (1 + values * weights)
        move = vectors @ (left * (vectors.mH @ (matched - weights * (gram @ self._mean))))
        taps = (self._mean + move).view(len(shapes), users, -1, len(weights))
        self._last = self._mean + move
        self._set_response(taps, vectors, left)
        if self.times is not None:  # what the slope shares with the mean is an offset
            slope = (taps[0].conj() * taps[1]).sum((1, 2)).imag
            self.turn = self.turn + _DRIFT * slope / (_squares(taps[0]).sum((1, 2)) + 1e-20)
        share = _squares(vectors) @ (1 - left).mean(1, keepdim=True) / self._variance
        self._renew_site(move, share.clamp(1e-6, 1 - 1e-6))

    def _set_response(self, taps: Tensor, vectors: Tensor, left: Tensor) -> None:
        at_times = torch.einsum("ks,knlm->smnl", self.shapes.to(taps.dtype), taps)
        phases = self._phases()
        at_times = at_times if isinstance(phases, int) else at_times * phases[:, None]
        self.h = at_times.contiguous() @ self.window.rows
        parts = vectors.unflatten(0, taps.shape[:3])
        sizes = (parts.conj()[:, None] * (self._in_band @ parts)).real.sum(3)
        sizes = torch.einsum("is,ks,iknj->snj", self.shapes, self.shapes, sizes)
        self.error, self.fitted = sizes.clamp_min(0) @ left, (1 - left).sum(0)

    def _renew_site(self, move: Tensor, share: Tensor) -> None:
        """The taps' cavity, the prior's posterior from it, and that over the cavity."""
        taps = len(self.window.delays)
        noisy = (self._mean + move / share).unflatten(0, (-1, taps))
        noise = (self._variance * (1 - share) / share).view(-1, taps, 1)
        found, error = decorrelated(self.prior, noisy.mT, noise[..., 0])
        slope = (error[..., None] / noise).clamp(1e-4, 1 - 1e-4)
        mean, variance = (found.mT - slope * noisy) / (1 - slope), noise * slope / (1 - slope)
        usable = (
            (noise.median(1, keepdim=True).values < _NOISIEST * self._first)
            .expand_as(noise)
            .flatten(0, 1)
        )
        self._mean = torch.where(usable, mean.flatten(0, 1), self._mean)
        self._variance = torch.where(
            usable, variance.flatten(0, 1).clamp_max(self.users), self._variance
        )
