"""Channel and data of one slot, in one loop of message passing.

The likelihood's message on the ADC's input serves both unknowns. The symbols take it as in `ep`, on
the channel's latest estimate; the taps take it with the soft symbols as further pilots. The product
of both errors counts as noise, and each one alone as doubt about the ADC's input.

The channel has unit gain at every antenna, and each antenna its own noise level: signs show a gain
only through the SNR. The slot's S symbols are the operator's frames, with the pilots last.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.link.constellation import Alphabet
from omod_torch.ops.ofdm import OfdmOperator
from omod_torch.ops.operator import Samples
from omod_torch.ops.steps import Math, Real
from omod_torch.receivers.antennas import disturbance
from omod_torch.receivers.slot_channel import SlotChannel
from omod_torch.unfolding import faults, messages, propagation, symbols
from omod_torch.unfolding.messages import Belief, Denoised, Linear, Observation, Site
from omod_torch.unfolding.symbols import BitPriors, Gaussian

_DAMPING = 0.1
_ADVANCE = 0.6  # symbols an iteration, by which the fit to a moving channel spreads from the pilots
_BY_CHANCE = 25.0  # a squared distance from 0, in variances
_WORTH_TRACKING = 0.02  # what a turn adds to a symbol's noise, as a share of it


class Slot(NamedTuple):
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


def _denoise(
    xp: Math,
    linear: Linear[Real],
    mean: Real,
    scatter: Real,
    before: Real,
    heard: Real,
    priors: BitPriors[Real],
    *,
    alphabet: Alphabet,
) -> Denoised[Real]:
    r, variance = messages.unbias(xp, linear, mean)
    seen = Gaussian(r, variance * scatter)
    return messages.denoised(
        xp, seen, symbols.posterior(xp, seen, priors, alphabet=alphabet), before, heard
    )


def _weighted(xp: Math, _: Real, q: Real, site: Site[Real]) -> tuple[None, Real]:
    return None, 0.5 * (site.precision * site.z + site.pull)


def _for_comparators(x: Tensor) -> Tensor:
    """`[S, M]` as `[S, 1, M, 2]`."""
    return x[:, None, :, None].expand(-1, -1, -1, 2).contiguous()


class Loop:
    """The messages of one slot. Each call of `iterate` renews them all."""

    def __init__(self, slot: Slot, channel: SlotChannel, operator: type[OfdmOperator]) -> None:
        self.slot, self.channel, self._kind, self.turns = slot, channel, operator, 0
        count, self.used = len(slot.q), int(slot.tones.sum())
        self.data, self.op = count - len(slot.pilots), self._operator()
        op, real = self.op, slot.q.dtype
        self.is_data = (
            (torch.arange(count, device=slot.q.device) < self.data).to(real).view(-1, 1, 1, 1)
        )
        self.heard = (self.is_data * slot.tones[:, None]).expand(-1, op.users, -1, 2).contiguous()
        self.known = torch.cat((op.zeros()[: self.data], torch.view_as_real(slot.pilots)))
        self.symbols = Gaussian(self.known, self.heard * (slot.alphabet.energy / 2))
        """Their posterior."""
        self.prior = Gaussian(op.zeros(), op.zeros() + slot.alphabet.energy / 2)
        sent = (self.known.square() + self.symbols.variance).mean((2, 3)).sum(1, keepdim=True)
        self.power = _for_comparators(sent.expand(-1, op.antennas))

        self.groups = faults.Grouping(
            lambda x: x.sum(0, keepdim=True), lambda x: x.expand(count, -1, -1, -1)
        )
        self.survey = faults.survey(
            op, self.power, slot.noise, self.groups, self.used / op.subcarriers
        )
        self.faults, self.sound = self.survey.faults, self.survey.faults.trust.amax(3)
        self.noise = (slot.noise[0] + faults.LEAST_NOISE * sent.mean()).expand(1, 1, op.antennas)
        """`[1, 1, M]`."""
        self.belief, self.blur = (
            messages.first_belief(self.power, self.survey.curvature),
            0 * self.power,
        )
        self.care, self.change = 0 * self.is_data, float("inf")

    def _operator(self) -> OfdmOperator:
        slot, h = self.slot, torch.view_as_real(self.channel.h)
        op = self._kind(
            slot.q.unflatten(0, (len(h), -1)), h, self.used, slot.adc_bits, 0.0, slot.tones, True
        )
        op.in_units_of_h()
        op.step = slot.step.expand_as(op.unit)
        return op

    def iterate(self) -> None:
        op, first = self.op, self.turns == 0
        step, how = propagation.caution(self.care, _DAMPING)
        noise = self.noise[..., None] + self.blur
        known = self.groups.handed_back(self.faults)._replace(noise=noise)
        # At first there is no channel to see the data through, and their message stays at 0.
        self.seen = seen = messages.observe(
            op, self.belief, known, self.power, 1 - self.is_data if first else step
        )
        precision = torch.lerp(self.belief.site.precision, seen.precision, step)[:, 0, :, 0]
        precision = precision * self.sound[0] + 1e-20
        weights = precision.sum(0) / precision.mean(1).sum()
        factor = precision.mean(1)
        site = seen.site._replace(precision=_for_comparators(factor[:, None] * weights))
        if first:
            belief = Belief(self.known, self.power, site)
        else:
            self._learn(seen)
            belief = self._estimate_symbols(seen, weights, factor, how)
        self._estimate_channel(site, weights, factor)
        self.op, self.turns = self._operator(), self.turns + 1
        of_symbols = (
            self.op.gains.sum(1, keepdim=True) * (self.slot.alphabet.energy / 2)
            if first
            else belief.variance
        )
        variance = self.is_data * of_symbols + self._doubt_of_channel(site.precision)
        self.belief = Belief(belief.s, variance, site)

    def _learn(self, seen: Observation) -> None:
        error = self.belief.variance + self.blur
        self.faults = faults.learn(
            self.op, seen.evidence, error, self.faults, self.survey, self.groups, 0.0
        )
        evidence = (
            seen.evidence.excess,
            seen.evidence.excess_squared,
            seen.evidence.excess_squared * error,
        )
        excess, information, doubt = (x.sum((0, 3))[None].double() for x in evidence)
        doubt = doubt / (information + 1e-30)
        self.noise_error = (
            ((1 / (information + 1e-30) + (0.2 * doubt).square()) / self.noise.square())
            .clamp_max(10)
            .to(self.noise)
        )
        """`[1, 1, M]` the variance of the logarithm of each antenna's SNR."""
        total = disturbance(self.noise.double(), doubt, excess, information, self.sound.double())
        least = faults.LEAST_NOISE * self.power.mean()
        self.noise = (
            torch.maximum(total - doubt, torch.minimum(total, self.noise) / 2)
            .to(least)
            .maximum(least)
        )

    def _estimate_symbols(
        self, seen: Observation, weights: Tensor, factor: Tensor, how: messages.Feedback[Tensor]
    ) -> Belief:
        op, slot, factor = self.op, self.slot, factor.view(-1, 1, 1, 1)
        held = messages.metric(op, _for_comparators(weights.expand(len(factor), -1)))
        if self.turns in (1, 3):
            self.care = propagation.care_for(messages.coupling(op, held).strongest)
        # The taps were fitted to the same noise, so they lean toward the symbols they were given.
        lean = factor * (self.channel.error @ weights)[..., None, None]
        seen = seen._replace(gradient=seen.gradient - lean * self.symbols.mean)
        factor = factor * self.unfitted
        linear = messages.lmmse(op, seen, held, factor, self.prior)
        shown = op.map(messages.unbias, linear, self.prior.mean)
        scatter = messages.scatter(op, shown, self.heard, slot.priors, slot.alphabet).clamp_min(1)
        found = op.map(
            _denoise,
            linear,
            self.prior.mean,
            scatter,
            self.symbols.mean,
            self.heard,
            slot.priors,
            alphabet=slot.alphabet,
        )
        shown, known = Gaussian(found.seen, found.noise), self.groups.handed_back(self.faults)
        last = (self.prior, seen.s, seen.gradient, factor * held.weights)
        self.outcome = op, propagation.Outcome(factor, found.mean, shown, known, *last)
        """The symbols' last estimate, and the operator that it was made on."""
        self.change = (
            float(found.change.sum() / (self.heard.sum() * slot.alphabet.energy / 2)) ** 0.5
        )
        self.symbols = Gaussian(found.mean * self.heard + self.known, found.slope * found.noise)
        self.prior = op.map(messages.next_prior, found, self.prior, 2.0 * self.used, how)
        belief = messages.believe(
            op, seen, held, messages.lmmse(op, seen, held, factor, self.prior)
        )
        assert belief.s is not None
        return belief._replace(s=belief.s * self.heard + self.known)

    def _in_frequency(self, samples: Samples) -> Tensor:
        return torch.fft.fft(torch.view_as_complex(self.op.in_time(samples)), norm="ortho")

    def _estimate_channel(self, site: Site[Tensor], weights: Tensor, factor: Tensor) -> None:
        seen = self._in_frequency(self.op.sweep(_weighted, None, site)[1])
        channel, (mean, variance) = self.channel, self.symbols
        if self.turns == 0:
            variance = 0 * variance
            if channel.times is not None:
                channel.find_offsets(
                    seen[self.data :], self.slot.pilots, channel.times[self.data :]
                )
        if channel.times is not None:  # the phase is known only near what has been decided
            gaps = (channel.times[:, None] - channel.times[self.data :]).abs().amin(1)
            near = gaps <= _ADVANCE * self.turns
            seen, factor = seen * near[:, None, None], factor * near
            self.change = self.change if near.all() else float("inf")
        channel.update(seen, factor / 2, weights, torch.view_as_complex(mean), variance.sum(3))

    def _doubt_of_channel(self, precision: Tensor) -> Tensor:
        """The variance that the taps' errors give a sample which they were not fitted to.

        Its scale makes the samples' leverages add up to the fit's. This also sets `blur`, the
        product of both errors, and `unfitted`, the share of a deviation that the taps leave.
        """
        error, (mean, variance) = self.channel.error, self.symbols
        self.blur, doubt = (
            _for_comparators((error * x.mean((2, 3))[..., None]).sum(1))
            for x in (variance, mean.square())
        )
        odds, scale = (doubt * precision)[:, 0, :, 0], torch.ones_like(self.channel.fitted)
        for _ in range(3):
            used = self.op.subcarriers * (odds * scale / (1 + odds * scale)).sum(0)
            scale = (scale * (self.channel.fitted + 1e-9) / (used + 1e-9)).clamp(0.5, 10)
        self.unfitted = (1 / (1 + odds * scale)).mean(1).view(-1, 1, 1, 1)
        return doubt * scale[:, None]

    def shows_motion(self, times: Tensor) -> bool:
        """Whether what a channel at rest leaves over grows with `times [S]`, whose mean is 0.

        A frequency offset turns all of a user's taps alike, and wrong decisions hide most of that.
        So the leftovers are also summed along the turn, where little is enough to show it.
        """
        left = self.leftovers(times)
        turns = (self.channel.h[0].conj() * left).imag
        strength = turns.sum((0, 2)).square() / (turns.square().sum((0, 2)) + 1e-30)
        limit = max(_BY_CHANCE, _WORTH_TRACKING * len(times) * self.used)
        return bool(strength.max() > limit) or self.channel.window.holds_more(left)

    def leftovers(self, shape: Tensor | float) -> Tensor:
        """`[M, N, W]` what the estimates miss, matched to the symbols times their `shape [S]`."""
        assert isinstance(self.seen.site.pull, Samples)
        x = torch.view_as_complex(self.symbols.mean).permute(2, 1, 0).conj() * shape
        return (x @ self._in_frequency(self.seen.site.pull).permute(2, 0, 1)).permute(2, 1, 0)
