"""The channel's half of joint estimation: a linear estimate of the taps, and their prior.

The channel has unit gain, and variances are those of complex numbers. S symbols make the slot. A
channel that moves is a straight line in time. Offsets and delays turn it, as `alignment.py` says.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.fused.complex_matmul import times
from omod_torch.ops.ofdm import OfdmOperator, response_of
from omod_torch.ops.operator import Samples
from omod_torch.receivers.alignment import Alignment
from omod_torch.receivers.channel_prior import Denoised, decorrelated
from omod_torch.receivers.taps import Basis, Window

TapPrior = Callable[[Tensor, Tensor], Denoised]
# The channel's expected relative change in a symbol (`test_receiver_constants`).
_DRIFT = 0.07
# Taps noisier than this many first priors teach the prior nothing (`test_receiver_constants`).
_NOISIEST = 4.0


def _squares(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square()


class Likelihood(NamedTuple):
    """Its sites `eta`, whose precision per real dimension is `scale [S]` · `weights [M]`."""

    op: OfdmOperator
    eta: Samples
    scale: Tensor
    weights: Tensor


class SlotChannel:
    """Holds the prior's sites, which are a mean and a variance for every tap.

    Args:
        instants: `[S]` in symbols, from the middle of the pilots; None for a channel at rest.
        tones: `[W]` 1 for those in use, and otherwise 0.
    """

    def __init__(
        self,
        window: Window,
        antennas: int,
        pilots: Tensor,
        instants: Tensor | None,
        tones: Tensor,
        prior: TapPrior,
        alignment: Alignment | None = None,
    ) -> None:
        users, self.updates = pilots.shape[1], 0
        self.window, self.users, self.prior = window, users, prior
        self.shapes = (
            tones.new_ones(1, 1)
            if instants is None
            else torch.stack((1 + 0 * instants, _DRIFT * instants))
        )
        """`[K, S or 1]` the functions of time. Their weights all start with the same prior."""
        self.alignment, self.turns = alignment, alignment is not None and alignment.turns
        self.phases: Tensor | None = None
        """`[S or 1, N, W]` by which the `alignment` turned the taps' response, in `h`."""
        self._in_band = window.in_band(tones)
        self._first = 1 / len(window.delays)
        count = len(self.shapes) * users * len(window.delays)
        self._mean, self._variance = (
            window.rows.new_zeros(count, antennas),
            tones.new_full((count, 1), self._first),
        )
        self._last = self._mean
        self._cavity: tuple[Tensor, Tensor]
        self.count = len(alignment.times) if alignment and self.turns else self.shapes.shape[1]
        """Of the channels in the slot: S or 1."""
        self._taps = window.rows.new_zeros(
            self.shapes.shape[1], count // len(self.shapes), antennas
        )
        self.error = tones.new_ones(1, users, antennas)
        """`[S or 1, N, M]` the expected |error|² of an entry of `h`."""

    @property
    def h(self) -> Tensor:
        """`[S or 1, M, N, W]`."""
        return response_of(self._taps, self.window.rows, self.phases)

    @property
    def response(self) -> Tensor:
        """`h` before the `phases`."""
        return response_of(self._taps, self.window.rows)

    def applied(self, op: OfdmOperator) -> OfdmOperator:
        """`op`, with `h` as its channel."""
        return op.with_taps(self._taps.expand(self.count, -1, -1), self.window.rows, self.phases)

    def update(self, likelihood: Likelihood, mean: Tensor, variance: Tensor, damped: bool) -> None:
        """Renews the prior's sites from the last cavity, and makes the taps' LMMSE under them.

        Args:
            mean: `[S, N, W]` of the symbols, with their `variance`.
            damped: take Onsager's term at the new taps, as EM does. That shortens the step.
        """
        if self.updates:
            self._renew_site(*self._cavity)
        op, eta, scale, weights = likelihood
        scale, self.updates = scale / 2, self.updates + 1
        window, users, shapes = self.window, self.users, self.shapes.expand(-1, len(mean))
        if self.alignment is not None:
            self.phases = self.alignment.phases()[: len(mean) if self.turns else 1]
            mean = mean * self.phases
        x = (shapes.T[:, :, None, None] * mean[:, None]).flatten(1, 2).permute(2, 0, 1).contiguous()
        spread = torch.einsum("is,js,snw->ijwn", shapes * scale, shapes, variance)
        spread = spread.diag_embed().permute(0, 3, 1, 4, 2).flatten(2, 3).flatten(0, 1)
        gram = window.gram(times(x.mH, x * scale[:, None]).permute(1, 2, 0))
        matched = 0.5 * op.correlate(eta, x[None], window.rows)[0]

        # The symbols' means have followed the same noise: Onsager's term takes that out.
        if damped:
            gram = gram + window.gram(spread)
        else:
            matched = matched - weights * times(window.gram(spread), self._last)
        vectors, values = Basis.of(gram, self._variance)
        if self.updates == 1 and len(shapes) == 1:
            window.check_users(Basis(vectors, values), self._in_band)
        left = 1 / (1 + values * weights)
        move = times(vectors, left * times(vectors.mH, matched - weights * times(gram, self._mean)))
        self._last = self._mean + move
        self._set_response(self._last.view(len(shapes), users, -1, len(weights)), vectors, left)
        share = _squares(vectors) @ (1 - left).mean(1, keepdim=True) / self._variance
        self._cavity = move, share.clamp(1e-6, 1 - 1e-6)

    def _set_response(self, taps: Tensor, vectors: Tensor, left: Tensor) -> None:
        self._taps = torch.einsum("ks,kjm->sjm", self.shapes.to(taps.dtype), taps.flatten(1, 2))
        parts = vectors.unflatten(0, taps.shape[:3])
        sizes = (parts.conj()[:, None] * times(self._in_band, parts)).real.sum(3)
        sizes = torch.einsum("is,ks,iknj->snj", self.shapes, self.shapes, sizes)
        self.error = sizes.clamp_min(0) @ left

    def _renew_site(self, move: Tensor, share: Tensor) -> None:
        """The taps' cavity, the prior's posterior from it, and that over the cavity."""
        taps = len(self.window.delays)
        noisy = (self._mean + move / share).unflatten(0, (-1, taps))
        noise = (self._variance * (1 - share) / share).view(-1, taps, 1)
        found, error = decorrelated(self.prior, noisy.mT, noise[..., 0])
        slope = (error[..., None] / noise).clamp(1e-4, 1 - 1e-4)
        # The site's mean is (found - slope · noisy) / (1 - slope), and is damped by 1 - slope. What
        # a guard band hides of the taps comes back as it went, and would grow without that.
        mean = found.mT - slope * (noisy - self._mean.view_as(noisy))
        variance = noise * slope / (1 - slope)
        usable = (
            (noise.median(1, keepdim=True).values < _NOISIEST * self._first)
            .expand_as(noise)
            .flatten(0, 1)
        )
        self._mean = torch.where(usable, mean.flatten(0, 1), self._mean)
        self._variance = torch.where(
            usable, variance.flatten(0, 1).clamp_max(self.users), self._variance
        )
