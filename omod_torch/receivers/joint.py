"""Channel and data of one slot, in one loop of `ep.iterate`.

z = Fᴴ H s is bilinear, and the likelihood's sites serve both of its factors, as in BiG-AMP (Parker,
Schniter and Cevher, 2014). The taps take them with the soft symbols as further pilots, and the
symbols take them on the channel that results. The error of either factor alone widens the cavity
of z, and the product of both errors counts as noise.

The slot's S symbols are the operator's frames, with the pilots last.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.detectors.propagation import FIRM, PATIENCE
from omod_torch.link.constellation import Alphabet
from omod_torch.ops.elementwise import as_complex, as_pairs, fused_by
from omod_torch.ops.fused.complex_matmul import times
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.operator import Grouping, Operator
from omod_torch.ops.steps import Math, Real
from omod_torch.receivers.alignment import Alignment
from omod_torch.receivers.antennas import LEAST_NOISE, AntennaLearner, learner
from omod_torch.receivers.slot_channel import Likelihood, SlotChannel
from omod_torch.runtime.problem import BitPriors
from omod_torch.steps import ep
from omod_torch.steps.averaging import delay_spread
from omod_torch.steps.coupling import coupling
from omod_torch.steps.lists import CLOSE
from omod_torch.steps.lmmse import ToneLmmse, WeightedGram
from omod_torch.steps.sites import Cavity, Damping, LikelihoodSite, widened
from omod_torch.steps.symbols import Denoiser, Gaussian
from omod_torch.steps.thresholds import signal

# Twice the detector's, since two unknowns must settle (`test_receiver_constants`).
_PATIENCE = 2 * PATIENCE


class Slot(NamedTuple):
    """In units in which the channel's gain is 1."""

    q: Tensor
    """`[S, M, W, 2]`."""
    pilots: Tensor
    """`[P, N, W]` complex."""
    noise: Tensor
    """Per real dimension; a first guess will do."""
    step: Tensor
    priors: BitPriors[Tensor]
    alphabet: Alphabet
    adc_bits: int
    tones: Tensor
    """`[W]` bool."""
    alignment: Alignment | None = None
    thresholds: Tensor | None = None
    """`[S, M, W or 1, 2]`."""

    def operator(self, kind: type[OfdmOperator], channels: int) -> OfdmOperator:
        """For S `channels` or one, which are yet unknown. All symbols share the comparators."""
        q, (count, antennas, size, _) = self.q.unflatten(0, (channels, -1)), self.q.shape
        unknown, used = q.new_zeros(channels, antennas, 1, size, 2), int(self.tones.sum())
        op = kind(q, unknown, used, self.adc_bits, 0.0, self.tones, True)
        if self.alignment is not None and self.alignment.common:
            op.turn(self.q.new_full((channels,), self.alignment.common))
        op.step = self.step.expand_as(op.unit)
        op.set_thresholds(self.thresholds)
        op.wiring = Grouping(
            lambda x: x.sum(0, keepdim=True), lambda x: x.expand(count, -1, -1, -1)
        )
        return op


def _for_comparators(x: Tensor) -> Tensor:
    """`[S, M]` as `[S, 1, M, 2]`."""
    return x[:, None, :, None].expand(-1, -1, -1, 2).contiguous()


def _unchanged(xp: Math, z: Real, q: Real, eta: Real) -> tuple[Real]:
    return (eta,)


def _left(
    xp: Math, z: Real, q: Real, t: Real | None, eta: Real, precision: Real
) -> tuple[None, Real]:
    return None, eta - precision * signal(z, t)


class BilinearModel:
    """A `LinearModel` that fits the channel anew each time that it is asked for the symbols.

    The precisions are a `scale [S]` for each symbol, times `weights [M]` for the antennas.

    Attributes:
        symbols: their posterior, which the caller keeps up to date.
        working: `[M]` 0 for a stuck antenna, and otherwise 1; the caller sets it.
        close: whether two users are hard to tell apart; likewise.
        density: see `thresholds.density`; likewise.
        leak: what the users' own carrier offsets add to the symbols that the channel sees.
    """

    def __init__(self, slot: Slot, channel: SlotChannel, kind: type[OfdmOperator]) -> None:
        self.slot, self.channel = slot, channel
        self.op = channel.applied(slot.operator(kind, channel.count))
        self.data = len(slot.q) - len(slot.pilots)
        self.is_data = (
            (torch.arange(len(slot.q), device=slot.q.device) < self.data)
            .to(slot.q)
            .view(-1, 1, 1, 1)
        )
        self.active = (
            (self.is_data * slot.tones[:, None]).expand(-1, self.op.users, -1, 2).contiguous()
        )
        self.pilots = torch.cat((as_complex(self.op.zeros()[: self.data]), slot.pilots))
        self.symbols = Gaussian(
            self.pilots, 0 * self.active
        )  # so that only the pilots count at first
        sent = as_pairs(self.pilots).square() + self.active * (slot.alphabet.energy / 2)
        self.power = _for_comparators(
            sent.mean((2, 3)).sum(1, keepdim=True).expand(-1, self.op.antennas)
        )
        self.working, self.close = slot.q.new_ones(()), False
        self.density: Tensor | None = None
        self.leak: Tensor | None = None

    def with_precision(self, op: Operator, precision: Tensor) -> "BilinearModel":
        precision = precision[:, 0, :, 0] * self.working + 1e-20
        self.scale = precision.mean(1)
        self.weights = precision.sum(0) / self.scale.sum()
        self.precision = _for_comparators(self.scale[:, None] * self.weights)
        return self

    def cavity_of_s(
        self, op: Operator, site: LikelihoodSite, prior: Gaussian[Tensor]
    ) -> Gaussian[Tensor]:
        assert site.eta is not None
        mean, variance = self.symbols
        if self.slot.alignment is not None and self.slot.alignment.turns:
            self.leak = self.slot.alignment.leak(mean) * self.slot.tones
        mean, prior = self._leaked(mean), prior._replace(mean=self._leaked(prior.mean))
        # EM's short step would shrink the taps to 0 where symbols are more unknown than known.
        damped = self.close and bool(variance.sum() < as_pairs(mean - self.pilots).square().sum())
        likelihood = Likelihood(self.op, site.eta, self.scale, self.weights)
        self.channel.update(likelihood, mean, variance[..., 0] + variance[..., 1], damped)
        self.op = op = self.channel.applied(self.op)
        self.channel_variance, unfitted = self._channel_error()

        # The taps were fitted to these sites at the symbols' `mean`. That took up part of the
        # residual, and their error adds to the Gram matrix.
        gram = WeightedGram.of(op, _for_comparators(self.weights.expand(len(self.scale), -1)))
        scale, error = self.scale.view(-1, 1, 1), (self.channel.error @ self.weights)[..., None]
        fitted = scale * ((1 - unfitted) * gram.matrices.times(mean) + error * mean)
        self.site = LikelihoodSite(
            site.eta, op.sweep(_unchanged, None, site.eta)[0] - as_pairs(fitted)
        )
        self.linear = ToneLmmse(
            gram,
            as_pairs(scale * unfitted),
            self.power,
            delay_spread(op),
            self.density,
        )
        cavity = self.linear.cavity_of_s(op, self.site, prior)
        cavity = cavity._replace(mean=self._leaked(cavity.mean, -1))
        # The channel's error is not white where users are close, and so is worse than it counts.
        posterior = Denoiser(self.slot.alphabet, self.slot.priors)(cavity)
        return widened(cavity, cavity.mean, posterior, self.active)

    def _leaked(self, symbols: Tensor, sign: int = 1) -> Tensor:
        return symbols if self.leak is None else torch.add(symbols, self.leak, alpha=sign)

    def cavity_of_z(self, op: Operator, site: LikelihoodSite, prior: Gaussian[Tensor]) -> Cavity:
        prior = prior._replace(mean=self._leaked(prior.mean))
        s, variance, _ = self.linear.cavity_of_z(op, self.site, prior)
        assert s is not None
        return Cavity(
            as_complex(s * self.active) + self._leaked(self.pilots) * (1 - self.is_data[..., 0]),
            self.is_data * variance + self.channel_variance,
            self.precision,
        )

    def error_times(self, x: Tensor) -> Tensor:
        """The variance that the channel's error gives each sample, at the symbols' power `x`."""
        return _for_comparators((self.channel.error * x.mean((2, 3))[..., None]).sum(1))

    def _channel_error(self) -> tuple[Tensor, Tensor]:
        """The variance that the taps' errors give a sample which they were not fitted to; and the
        share `[S, 1, 1]` of a sample's deviation that the fit leaves.

        A sample's leverage is v λ / (1 + v λ).
        """
        variance = self.error_times(as_pairs(self.symbols.mean).square())
        return variance, (1 / (1 + variance * self.precision)).mean((2, 3))[..., None]

    def residuals(self, shapes: Tensor) -> Tensor:
        """`[K, M, N, W]` what the estimates miss, matched to the symbols times `shapes [K, S]`."""
        mean, phases = self._leaked(self.symbols.mean), self.channel.phases
        op = self.op
        left = op.on_tones(op.sweep(_left, mean, op.thresholds, self.site.eta, self.precision)[1])
        x = (mean if phases is None else mean * phases)[:, None] * shapes.T[..., None, None]
        matched = times(x.flatten(1, 2).permute(2, 1, 0).conj(), left.permute(2, 0, 1))
        return matched.unflatten(1, (len(shapes), -1)).permute(1, 3, 2, 0)


class Loop:
    """EP on one slot. Each call of `iterate` renews all sites."""

    def __init__(self, slot: Slot, channel: SlotChannel, kind: type[OfdmOperator]) -> None:
        self.slot, self.model, self.iterations = slot, BilinearModel(slot, channel, kind), 0
        model, op, energy = self.model, self.model.op, slot.alphabet.energy / 2
        faults = learner(op, model.power, slot.noise, op.used / op.subcarriers)
        screening = faults.screening
        self.learner = AntennaLearner(faults, LEAST_NOISE * model.power.mean())
        model.working, model.density = self.learner.working[0], screening.density
        prior = Gaussian(as_complex(op.zeros()), op.zeros() + energy)
        self.state = ep.State(model, prior, screening.first_faults(slot.tones[0]))
        self.change = float("inf")
        """The root mean square of the symbols' last move, over their prior's."""

    def iterate(self) -> None:
        model, slot, first = self.model, self.slot, self.iterations == 0
        product_of_errors = 0 if first else model.error_times(model.symbols.variance)
        noise = self.learner.noise[..., None] + product_of_errors
        old = self.state._replace(faults=self.state.faults._replace(noise=noise))
        denoise = Denoiser(slot.alphabet, slot.priors, model.active)
        factors = ep.Factors(model.op, model.power, denoise, model.active, known_channel=False)
        damping = FIRM if model.close or self.iterations > _PATIENCE else Damping()
        with fused_by(model.op):
            self.state = ep.iterate(factors, old, damping, None if first else self.learner)
        mean, variance = self.state.posterior
        before, model.symbols = model.symbols.mean, Gaussian(mean + model.pilots, variance)
        moved = as_pairs(model.symbols.mean - before).square().sum() / model.active.sum()
        self.change = float(moved / (slot.alphabet.energy / 2)) ** 0.5 / damping.stride
        if slot.alignment is not None and slot.alignment.turns and not first:
            cavity = self.state.cavity
            slot.alignment.refine(cavity.mean, cavity.variance.sum(3), model.symbols.mean)
        if self.iterations in (0, 2):
            model.close = bool(coupling(model.op, model.linear.gram).strongest.max() > CLOSE)
        self.iterations += 1
