"""Channel and data of a slot, in one loop of expectation propagation.

z = Fᴴ H s is bilinear, and the likelihood's sites serve both of its factors, as in BiG-AMP (Parker,
Schniter and Cevher, 2014). The taps take them with the soft symbols as further pilots, and the
symbols take them on the channel that results. The error of either factor alone widens the cavity
of z, and the product of both errors counts as noise.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.link import Alphabet
from omod_torch.ops import Math, OfdmOperator, Real, Samples
from omod_torch.ops.elementwise import as_complex, as_pairs, both_parts, elementwise, fused_by
from omod_torch.receivers import antennas
from omod_torch.receivers.layout import Alignment, Slots
from omod_torch.receivers.slot_channel import Precision, SlotChannel, Taps
from omod_torch.runtime.loops import where
from omod_torch.runtime.problem import BitPriors
from omod_torch.steps import ep, sites
from omod_torch.steps.averaging import coupling, delay_spread
from omod_torch.steps.faults import Faults
from omod_torch.steps.lists import CLOSE
from omod_torch.steps.lmmse import ToneLmmse, WeightedGram
from omod_torch.steps.sites import FIRM, PATIENCE, Cavity, Damping, LikelihoodSite
from omod_torch.steps.symbols import Gaussian, posterior

# Twice the detector's, since two unknowns must settle (`test_receiver_constants`).
_PATIENCE = 2 * PATIENCE
_CERTAIN = 1e-9  # the variance of a known value's site; the LMMSE limits it


class Equaliser(NamedTuple):
    """The symbols' linear model, on the channel's estimate."""

    linear: ToneLmmse
    site: LikelihoodSite
    precision: Tensor
    """λ, for each comparator."""
    channel_variance: Tensor
    """What the channel's error gives a sample that it was not fitted to."""


class State(NamedTuple):
    """The fields that are None come with the first iteration."""

    op: OfdmOperator
    """With the channel's estimate."""
    prior: Gaussian[Tensor]
    """The sites of the symbols' prior."""
    symbols: Gaussian[Tensor]
    """Their posterior, with the known values."""
    faults: Faults[Tensor]
    noise: antennas.Noise
    alignment: Alignment | None
    close: Tensor
    """`[B]` whether two users are hard to tell apart."""
    change: Tensor
    """`[B]` the root mean square of the symbols' last move, over their prior's."""
    oscillating: Tensor
    """`[B]` whether such a move has grown. The taps' sites are then damped."""
    iterations: Tensor
    """`[B]`."""
    unwidened: Tensor | float = 1.0
    """The cavities' variance before it was widened, over that after."""
    leak: Tensor | None = None
    """What the users' own carrier offsets add to the symbols that the channel sees."""
    phases: Tensor | None = None
    """`[B, S, N, W]` by which the alignment has turned the taps' response."""
    taps: Taps = None  # type: ignore[assignment]
    equaliser: Equaliser = None  # type: ignore[assignment]
    cavity: Gaussian[Tensor] = None  # type: ignore[assignment]
    """Each symbol as the ADC's output and the other symbols show it."""
    trail: Gaussian[Tensor] = None  # type: ignore[assignment]
    """See `steps/ep.py`."""


def _unchanged(xp: Math, z: Real, q: Real, eta: Real) -> tuple[Real]:
    return (eta,)


def _for_comparators(x: Tensor) -> Tensor:
    """`[B, S, M]` as `[B · S, 1, M, 2]`."""
    return x.flatten(0, 1)[:, None, :, None].expand(-1, -1, -1, 2).contiguous()


@elementwise
def _with_data(
    xp: Math,
    cavity: Gaussian[Real],
    priors: BitPriors[Real],
    mask: Real,
    others: Gaussian[Real],
    *,
    alphabet: Alphabet,
    scale: float,
) -> Gaussian[Real]:
    """The posterior in the cells of the `mask`, which hold `alphabet` times `scale`."""
    seen = Gaussian(cavity.mean / scale, cavity.variance / scale**2)
    mean, variance = posterior(xp, seen, priors, alphabet=alphabet)
    return Gaussian(others.mean + mask * scale * mean, others.variance + mask * scale**2 * variance)


@elementwise
def _less_fitted(
    xp: Math, matched: Real, product: Real, share: Real, mean: Real, error: Real
) -> Real:
    return matched - share * product - error * mean


def leaked(symbols: Tensor, leak: Tensor | None, sign: int = 1) -> Tensor:
    return symbols if leak is None else torch.add(symbols, leak, alpha=sign)


class Joint:
    """EP on `slots`, whose `stray [W]` tones were called empty and hold an unknown signal."""

    def __init__(
        self, slots: Slots, channel: SlotChannel, kind: type[OfdmOperator], stray: Tensor
    ) -> None:
        layout, count = slots.layout, len(slots.q)
        self.slots, self.channel, self.tones = slots, channel, layout.tones | stray
        self.rotates = slots.alignment is not None and slots.alignment.rotates
        """Whether carrier offsets rotate the channel from symbol to symbol."""
        self.channels = layout.symbols if self.rotates else channel.shapes.shape[1]
        """In a slot: S or 1."""

        def cells(mask: Tensor) -> Tensor:
            return mask.to(slots.q).expand_as(layout.data)[..., None].repeat(count, 1, 1, 2)

        self.active, self.stray = cells(layout.data), cells(stray) if stray.any() else None
        self.known, self.energy = slots.known.flatten(0, 1), layout.alphabet.energy / 2
        self._data = [
            (slots.priors(x.alphabet.bits_per_symbol), cells(x.mask)) for x in layout.cells
        ]
        variance = self.energy * (self.active if self.stray is None else self.active + self.stray)
        sent = slots.by_slot(as_pairs(self.known).square() + variance).mean((3, 4)).sum(2)
        self.power = _for_comparators(sent[..., None].expand(-1, -1, slots.q.shape[2]))

        op = slots.operator(kind, self.channels, self.tones)
        # From a guess above the signal's power the symbols hardly move, and would seem settled.
        # But where the ADC shows the amplitude, too little noise would be taken for huge taps.
        guess = slots.noise if op.shows_amplitude else slots.noise.minimum(sent.amax(1))
        guess = guess.view(-1, 1, 1, 1)
        independent = op.used / layout.size
        self.learner = antennas.Learner(op, self.power, slots.by_frame(guess), independent)
        prior = Gaussian(self.known, variance + _CERTAIN)
        symbols = Gaussian(self.known, 0 * variance)  # so that only the pilots count at first
        hardware = self.learner.screening.first_faults(self.tones[0]), self.learner.first_noise
        never, far = sent.new_zeros(count, dtype=torch.bool), sent.new_full((count,), torch.inf)
        progress = never, far, never, never.long()
        self.start = State(op, prior, symbols, *hardware, slots.alignment, *progress)

    def iterate(self, old: State, k: int) -> tuple[State, Tensor]:
        """Iteration number `k`, from 1; and how far each slot's symbols have yet to move."""
        slots, op, first = self.slots, old.op, k == 1
        hard = slots.by_frame((old.close | (k > _PATIENCE)).to(slots.q).view(-1, 1, 1, 1))
        damping = Damping().toward(FIRM, hard)

        # 1. The symbols' sites, and through the equaliser the cavity of z.
        prior, z, both_errors = old.prior, Cavity(None, self.power, 0 * self.power), 0 * self.power
        if not first:
            prior = sites.prior_site(
                old.symbols, old.cavity, prior, self.active, damping, circular=True
            )
            z = self._cavity_of_z(old, prior)
            both_errors = self._error_times(old.taps, old.symbols.variance)

        # 2. The likelihood's sites, and from the same pass the faults and each antenna's noise.
        noise = slots.by_frame(old.noise.variance[..., None]) + both_errors
        site, assumed = None if first else old.equaliser.site, old.faults._replace(noise=noise)
        tilted = sites.tilt(op, z, site, assumed, damping.likelihood, learning=not first)
        precision, by_comparator = self._factorised(tilted.precision)
        eta: Any = sites.likelihood_site(op, tilted, by_comparator, match=False).eta
        new = old._replace(prior=prior, iterations=old.iterations + 1)
        if not first:
            seen = op, tilted.statistics, z.variance + both_errors
            faults, levels = self.learner(*seen, old.faults, old.noise, self.powers(op))
            new = new._replace(faults=faults, noise=levels)

        # 3. The taps, with the soft symbols as further pilots.
        new = self._with_channel(new, eta, precision)
        if first and len(self.channel.shapes) == 1:
            self.channel.window.check_users(new.taps.basis, self.channel.in_band)
        # 4. On that channel the symbols' cavity, their posterior, and what it shows of the offsets.
        equaliser = self._equaliser(new, eta, precision, by_comparator)
        cavity, unwidened = self._cavity_of_s(new, equaliser)
        trail = cavity if k <= PATIENCE else ep.trailed(cavity, old.trail, ep.weight(k))
        new = new._replace(equaliser=equaliser, unwidened=unwidened, cavity=cavity, trail=trail)
        new = new._replace(symbols=self.posterior(cavity))
        if self.rotates and not first:
            new = new._replace(alignment=self._realigned(new))
        if k in (1, 3):
            strongest = slots.by_slot(coupling(new.op, equaliser.linear.gram).strongest)
            new = new._replace(close=strongest.flatten(1).amax(1) > CLOSE)

        moved = slots.by_slot(as_pairs(new.symbols.mean - old.symbols.mean) / damping.stride)
        whole = self.energy * self.active.sum() / len(moved)
        change = (moved.square().flatten(1).sum(1) / whole).sqrt()
        # Moves that shrink by the factor r < 1/2 add up to r / (1 - r) of the last one.
        ahead = change * change / (old.change - change).maximum(change + 1e-30)
        oscillating = old.oscillating | (change > old.change)
        return new._replace(change=change, oscillating=oscillating), ahead

    def run(
        self, state: State, iterations: range, tol: float, done: Tensor, least: int = 0
    ) -> tuple[State, Tensor]:
        """Iterate, and hold each slot that is `done [B]`. From iteration `least` on, one that is
        within `tol` of its end is done too."""
        held, finished = False, done.tolist()
        for k in iterations:
            if all(finished):
                break
            with fused_by(state.op):
                new, change = self.iterate(state, k)
            held = any(finished)
            state = where(done, state._replace(op=new.op), new) if held else new
            done = done | (change <= tol) & (k >= least)
            *finished, failed = torch.cat((done, change.isnan().any()[None])).tolist()
            if failed:
                raise FloatingPointError("The symbols' estimate is not finite")
        return state._replace(op=self._operator(state.op, state)) if held else state, done

    def posterior(self, cavity: Gaussian[Tensor]) -> Gaussian[Tensor]:
        """Of each cell, under its own constellation."""
        found: Gaussian[Any] = Gaussian(self.known, 0.0)
        if self.stray is not None:
            gain = self.stray * self.energy / (self.energy + cavity.variance)
            mean = self.known + as_complex(gain * as_pairs(cavity.mean))
            found = Gaussian(mean, gain * cavity.variance)
        for (alphabet, scale, _), data in zip(self.slots.layout.cells, self._data, strict=True):
            found = _with_data(cavity, *data, found, alphabet=alphabet, scale=scale)
        return found

    def _factorised(self, precision: Tensor) -> tuple[Precision, Tensor]:
        """The nearest product of a factor for each symbol and one for each antenna."""
        precision = self.slots.by_slot(precision[:, 0, :, 0]) * self.learner.working + 1e-20
        scale = precision.mean(2)
        weights = precision.sum(1) / scale.sum(1, keepdim=True)
        return Precision(scale, weights), _for_comparators(scale[..., None] * weights[:, None])

    def _with_channel(self, state: State, eta: Samples, precision: Precision) -> State:
        slots, channel = self.slots, self.channel
        mean = slots.by_slot(state.symbols.mean)
        variance = slots.by_slot(both_parts(state.symbols.variance * state.unwidened))
        # EM's short step would shrink the taps to 0 where symbols are more unknown than known.
        learned = as_pairs(state.symbols.mean - self.known).square().view(len(mean), -1).sum(1)
        em_step = state.close & (variance.flatten(1).sum(1) < learned)
        if (alignment := state.alignment) is not None:
            state = state._replace(phases=(phases := alignment.phases()))
            if self.rotates:
                leak = alignment.leak(mean, phases) * self.tones
                mean, state = mean + leak, state._replace(leak=leak.flatten(0, 1))
            mean = mean * phases
        old = state.taps or channel.first(len(mean), slots.q.shape[2])
        given = (
            Gaussian(mean, variance),
            old,
            em_step,
            FIRM.prior * state.oscillating.view(-1, 1, 1),
        )
        taps = channel.estimate(state.op, eta, precision, *given)
        state = state._replace(taps=taps)
        return state._replace(op=self._operator(state.op, state))

    def powers(self, op: OfdmOperator) -> Tensor:
        """`[B, 1, M]` the mean of |h|² at each antenna."""
        return self.slots.by_slot(op.gains).mean((1, 2)).mT * (op.subcarriers / op.used) + 1e-6

    def response(self, state: State) -> tuple[Tensor, Tensor, Tensor | None]:
        """The channel's estimate, as `response_of` takes it."""
        phases = None if state.phases is None else state.phases[:, : self.channels].flatten(0, 1)
        taps = self.channel.by_symbol(state.taps.mean, self.channels)
        return taps, self.channel.window.rows, phases

    def _operator(self, op: OfdmOperator, state: State) -> OfdmOperator:
        return op.with_taps(*self.response(state))

    def _error_times(self, taps: Taps, power: Tensor) -> Tensor:
        """The variance that the channel's error gives each sample, at the symbols' `power`."""
        power = self.slots.by_slot(power.mean((2, 3)))
        return _for_comparators((taps.error * power[..., None]).sum(2))

    def _equaliser(
        self, state: State, eta: Samples, precision: Precision, by_comparator: Tensor
    ) -> Equaliser:
        """The taps were fitted to these sites at the symbols' last mean. That took up a share
        v λ / (1 + v λ) of the residual, and their error v adds to the Gram matrix."""
        op, (scale, weights), mean = state.op, precision, leaked(state.symbols.mean, state.leak)
        variance = self._error_times(state.taps, as_pairs(state.symbols.mean).square())
        unfitted = (1 / (1 + variance * by_comparator)).mean((2, 3))[..., None]
        gram = WeightedGram.of(op, _for_comparators(weights[:, None].expand(*scale.shape, -1)))
        error = state.taps.error @ weights[:, None, :, None] * scale[..., None, None]
        error = error.flatten(0, 1)
        scale, pairs = scale.view(-1, 1, 1), as_pairs(mean)
        fitted = gram.matrices.apply(pairs), scale * (1 - unfitted), pairs, error
        site = LikelihoodSite(eta, _less_fitted(op.sweep(_unchanged, None, eta)[0], *fitted))
        density = self.learner.screening.density
        density = None if density is None else self.slots.by_frame(density)
        linear = ToneLmmse(gram, as_pairs(scale * unfitted), self.power, delay_spread(op), density)
        return Equaliser(linear, site, by_comparator, variance)

    def _cavity_of_s(self, state: State, equaliser: Equaliser) -> tuple[Gaussian[Tensor], Tensor]:
        prior = state.prior._replace(mean=leaked(state.prior.mean, state.leak))
        cavity = equaliser.linear.cavity_of_s(state.op, equaliser.site, prior)
        cavity = cavity._replace(mean=leaked(cavity.mean, state.leak, -1))
        # The channel's error is not white where users are close, and so is worse than it counts.
        wide = sites.widened(cavity, cavity.mean, self.posterior(cavity), self.active)
        return wide, cavity.variance[:, :1, :1, :1] / wide.variance[:, :1, :1, :1]

    def _cavity_of_z(self, state: State, prior: Gaussian[Tensor]) -> Cavity:
        linear, site, precision, channel_variance = state.equaliser
        z = linear.cavity_of_z(state.op, site, prior._replace(mean=leaked(prior.mean, state.leak)))
        return Cavity(z.s, z.variance + channel_variance, precision)

    def _realigned(self, state: State) -> Alignment:
        assert state.alignment is not None
        given = state.cavity.mean, both_parts(state.cavity.variance), state.symbols.mean
        return state.alignment.refined(*map(self.slots.by_slot, given))
