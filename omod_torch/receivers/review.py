"""What the first iterations on a slot show that its model lacks.

The model grows in steps, and the loop starts again after each: tones that are not empty, offsets
and delays, then a channel that moves, then further taps.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.link.adc import centred
from omod_torch.ops import Math, Pair, Real, as_complex, both_parts, times
from omod_torch.receivers.joint import Joint, State, leaked
from omod_torch.receivers.layout import Alignment, Slots, unambiguous_delays
from omod_torch.receivers.linearised import DelayProfile, as_samples, fit_channel, spectra
from omod_torch.receivers.offsets import OffsetSearch
from omod_torch.receivers.reception import Reception
from omod_torch.receivers.taps import Window
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.steps.phases import FEWEST_TONES, harmonics, mistimings, squares
from omod_torch.steps.quantizer import signal

# Five standard errors, squared: once in two million users (`test_receiver_constants`).
_BY_CHANCE = 25.0
# What a turn adds to a symbol's noise, as a share: 0.1 dB (`test_receiver_constants`).
_WORTH_TRACKING = 0.02
# Symbols that come cut do not show their prefix. It is taken to be 5G's, and may be 1/4.
_UNKNOWN_PREFIX = 0.1


class Model(NamedTuple):
    """What the loop assumes of a slot."""

    delays: tuple[int, ...]
    """Those at which the channel has taps."""
    shifted: bool
    """Whether each user has a delay of its own."""
    turning: bool
    """Whether the users have carrier offsets."""
    moving: bool
    stray: tuple[int, ...] = ()
    """Tones that were called empty, and hold a signal."""


class Finding(NamedTuple):
    """What a slot's residual shows."""

    motion: bool
    missed: list[int]
    """Delays that hold a tap, the strongest first."""
    stray: list[int]
    displaced: bool
    """Whether the pilots arrive mostly outside the window of taps."""
    turned: bool
    """Whether a symbol lies off the constellation. An offset is one cause of that."""

    def grown(self, model: Model, room: int, may_move: bool) -> Model:
        """The next model to try, or `model` if it stands or cannot grow."""
        follow = (self.motion or (self.turned and not model.turning)) and may_move
        if self.stray and not model.stray:
            return model._replace(stray=tuple(self.stray))
        shift = (self.missed or self.displaced) and not model.shifted
        if shift or (follow and not model.turning):
            return model._replace(shifted=True, turning=follow)
        if follow:
            return model._replace(moving=True)
        more = self.missed[: max(room - len(model.delays), 0)]
        return model._replace(delays=(*model.delays, *more))


def _residual(xp: Math, z: Real, q: Real, t: Real | None, eta: Real, precision: Real) -> Pair:
    return (left := eta - precision * signal(z, t)), left


def findings(joint: Joint, state: State, model: Model, values: Tensor) -> list[Finding]:
    """For each slot, whose `cavity_harmonics` are these `values`.

    The residual is matched to the symbols, and to them times a line in time.
    """
    slots, op, window, layout = joint.slots, state.op, joint.channel.window, joint.slots.layout
    mean, (_, site, precision, _) = leaked(state.symbols.mean, state.leak), state.equaliser
    by_user, left = op.sweep(_residual, mean, op.thresholds, site.eta, precision)
    # A tap that stands out by 12 standard errors on all antennas does so by 6 on a quarter.
    left = slots.by_slot(op.on_tones(left, max(op.antennas // 4, 32)))
    x = slots.by_slot(mean) if state.phases is None else slots.by_slot(mean) * state.phases
    x = torch.cat((x, x * (line := layout.times[:, None, None])), 2).permute(0, 3, 2, 1)
    matched = times(x.conj().flatten(0, 1), left.permute(0, 3, 1, 2).flatten(0, 1))
    steady, growing = matched.view(len(x), layout.size, 2, op.users, -1).permute(2, 0, 4, 3, 1)
    motion = torch.zeros_like(state.close)
    if not model.moving:
        # A frequency offset turns all of a user's taps alike, and wrong decisions hide most of
        # that. So the residual is also summed along the turn, where little is enough to show it.
        turns = slots.by_slot(mean.conj() * by_user).imag * line
        motion = _stands_out(turns, layout.symbols * layout.used) | window.holds_more(growing)
    if not model.turning:
        motion = motion | _shows_offset(joint, state, values)
    missed = window.missed(steady, steady.shape[1] / op.antennas)
    columns = motion.tolist(), missed, _stray_tones(left, joint.tones)
    turned = {b for b, _ in mistimings(values, layout.alphabet, layout.tones)}
    rows = enumerate(zip(*columns, _displaced(slots, window), strict=True))
    return [Finding(*row, turned=b in turned and layout.size >= FEWEST_TONES) for b, row in rows]


def _displaced(slots: Slots, window: Window) -> list[bool]:
    """Whether the pilots' correlation has over twice the energy in some other window. The loop then
    decides wrongly, and its residual shows nothing. A few antennas are enough."""
    pilots = slots.layout.sounding
    y = torch.fft.fft(as_complex(slots.q[:, pilots, :8]))
    matched = y[:, :, :, None] * slots.known[:, pilots, None].conj()
    energy = squares(torch.fft.ifft(matched)).sum((1, 2, 3))
    starts = torch.arange(window.size).to(window.delays)[:, None]
    held = energy[:, (starts + window.delays) % window.size].sum(2)
    return (held.amax(1) > 2 * held[:, 0]).tolist()


def _stray_tones(left: Tensor, tones: Tensor) -> list[list[int]]:
    """The empty tones on which what is `left [B, S, M, W]` is over twice as strong as on most."""
    if tones.all():
        return [[] for _ in left]
    energy, chance = squares(left).mean((1, 2)), (_BY_CHANCE / left[0, ..., 0].numel()) ** 0.5
    usual = energy.median(1, keepdim=True).values.maximum(energy[:, ~tones].amin(1, keepdim=True))
    stray = ~tones & (energy > (2 + chance) * usual)
    return [row.nonzero()[:, 0].tolist() for row in stray.cpu()]


def _stands_out(terms: Tensor, symbols: float) -> Tensor:
    """`[B]` whether a user's sum of `terms [B, S, N, W]`, or that of all, is beyond chance, and
    matters."""
    sums, variances = terms.sum((1, 3)), terms.square().sum((1, 3)) + 1e-30
    worth = _WORTH_TRACKING * symbols
    common = sums.sum(1).square() / variances.sum(1) > max(_BY_CHANCE, worth * terms.shape[2])
    return common | ((sums.square() / variances).amax(1) > max(_BY_CHANCE, worth))


def cavity_harmonics(joint: Joint, state: State) -> Tensor:
    """`[B, T, N, tones in use]`: those of the data symbols, as the loop has equalised them."""
    slots, layout = joint.slots, joint.slots.layout

    def by_user(x: Tensor) -> Tensor:
        """`[T, B · N, tones]`."""
        return slots.by_slot(x)[:, layout.carrying][..., layout.tones].transpose(0, 1).flatten(1, 2)

    cells = by_user(layout.cells[0].mask.repeat(len(slots.q), 1, 1))
    symbols, variance = by_user(state.cavity.mean), by_user(both_parts(state.cavity.variance))
    values = harmonics(symbols, variance, layout.alphabet, cells)
    return values.unflatten(1, (len(slots.q), -1)).transpose(0, 1)


def _shows_offset(joint: Joint, state: State, values: Tensor) -> Tensor:
    """Whether a user turns so fast that the decisions follow it, and the residual shows nothing.

    Its pilots, or the harmonics of its symbols, then have their periodogram's peak away from 0. And
    where each symbol turns onto the constellation again, the ramp within it leaks between tones.
    """
    slots, layout = joint.slots, joint.slots.layout
    given = state.cavity.mean, both_parts(state.cavity.variance), state.symbols.mean
    cavity, variance, mean = map(slots.by_slot, given)
    by_pilots = (2 * slots.known.conj() * cavity / variance).sum(3)
    by_data = torch.zeros_like(by_pilots)
    by_data[:, layout.carrying] = values.sum(3)
    logs = torch.fft.fft(torch.cat((by_data, by_pilots), 2), 4 * layout.symbols, dim=1).abs()
    size = layout.size
    ramp = 2j * math.pi * (torch.arange(size, device=mean.device) - (size - 1) / 2) / size
    slopes = (torch.fft.fft(torch.fft.ifft(mean) * ramp).conj() * (cavity - mean) / variance).real
    leaks = _stands_out(slopes * layout.data, len(layout.carrying) * layout.used)
    return leaks | ((logs.amax(1) - logs[:, 0]).amax(1) > _BY_CHANCE / 2)


def aligned(slots: Slots, taps: int, turning: bool) -> Slots:
    """`slots` that came cut, with the users' delays and, if they are `turning`, their offsets."""
    layout, found = slots.layout, []
    for b, known in enumerate(slots.known):
        t = None if slots.thresholds is None else as_complex(slots.thresholds[b])
        total = layout.power + 2 * slots.noise[b]
        q = centred(as_complex(slots.q[b]), t, total, slots.step[b], slots.adc_bits)
        y, pilots = as_samples(q, known, layout, slots.adc_bits == 1), known[layout.sounding]
        span = min(taps + layout.size // 2, unambiguous_delays(pilots))
        profile = DelayProfile(spectra(y[layout.sounding], 0), pilots, (taps - span) // 2, span)
        windows = _best_windows(spectra(y[layout.sounding], 0), pilots, profile, taps)
        found.append(Alignment.at_rest(layout.times, windows.to(layout.times), layout.size))
        if turning:
            slack = _UNKNOWN_PREFIX * (layout.grid.cyclic_prefix is None)
            search = OffsetSearch(y, pilots, layout, profile.within(windows, taps), slack)
            found[-1] = search.by_data(search.by_pilots(found[-1]), layout.symbols)
    return slots._replace(alignment=Alignment.stack(found))


def _best_windows(y: Tensor, pilots: Tensor, profile: DelayProfile, taps: int) -> Tensor:
    """`[N]` each user's first delay: its own, or one for all if that leaves much less of `y`.

    On few tones the users' pilots correlate, and a user's own profile misleads.
    """
    own, size = profile.windows(taps, preferred=0), pilots.shape[2]
    window = Window(torch.arange(taps, device=y.device), size, y.dtype)
    frequencies = torch.fft.fftfreq(size).to(y.real)
    flat = y.real.new_full((len(own), taps), 1 / taps)

    def left(windows: Tensor) -> float:
        shifted = pilots * torch.exp(-2j * math.pi * windows[:, None] * frequencies)
        return fit_channel(y, shifted, window, flat, float(squares(y).mean()) / 10)[2]

    resolution = size // int((pilots != 0).any(1).any(0).sum())
    starts = [profile.strongest(taps) + k for k in range(-resolution, resolution + 1)]
    common = min((0 * own + start for start in starts), key=left)
    return common if left(common) < 0.9 * left(own) else own


# A share of the noise that counts: 1 dB.
_NOTICED = 0.2
# The probability of a wrong offset that is told of. The prior's heavy tails alone give up to 1%.
_IN_DOUBT = 0.05
_LATE = (
    "The symbols are cut about {0} samples late, so that each runs into the next, and their slot "
    "is marked in result.suspect. Start each symbol {0} samples sooner, or use from_stream."
)
_OUT_OF_STEP = (
    "Beside the pilots, data symbol {} is {}, and its slot is marked in result.suspect. Check the "
    "length of each cyclic prefix, and whether samples were lost."
)
_TURNED = (
    "Data symbol {} is cut rightly, but lies {}° off the constellation, and is marked in "
    "result.suspect. It may carry another constellation, as a header in BPSK does, which an "
    "omod.ResourceGrid can describe; or its phase has jumped."
)
_UNSURE = (
    "The slot does not settle the carrier offsets of the users {}, or the phase between symbols. "
    "So their symbols may be turned, and it is marked in result.suspect. A further pilot symbol "
    "would settle the first, and symbol_phase the second."
)


def late_by(joint: Joint, state: State, h: Tensor, row: int) -> int:
    """By how many samples a slot on `h [M, N, W]` was cut too late, if that costs 1 dB; or else 0.

    A path that comes d samples before the cut ends in d samples of the next symbol. That differs
    from the model by 2 d / W of its power.
    """
    layout, size = joint.slots.layout, h.shape[2]
    numbers = torch.fft.fftfreq(size, 1 / size).to(h.real)
    low, high = numbers[layout.tones].aminmax()
    taper = (math.pi * (numbers - low) / (high - low + 1)).sin().square()  # against sidelobes
    blur = 2 * size / (high - low + 1) - 1
    power = squares(torch.fft.ifft(h * taper * layout.tones)).sum(0)
    power = power / (power.sum(1, keepdim=True) + 1e-30)
    early = torch.arange(size // 4 + 1, device=h.device)
    spilt = power[:, -early] * (2 * (early - blur).clamp_min(0) / size)
    variance = joint.slots.by_slot(state.cavity.variance)[row].sum(3)
    noise = (variance * layout.data).sum((0, 2)) / layout.data.sum((0, 2)).clamp_min(1)
    if not (spilt.sum(1) > _NOTICED * noise / layout.alphabet.energy).any():
        return 0
    return int(early[(spilt > _NOTICED * spilt.max()).any(0)].max())


def mark_mistimed(
    joint: Joint, state: State, result: Reception, rows: list[int], values: Tensor
) -> None:
    """Mark these `rows` of the `result`, and shrink the LLRs that their timing puts in doubt.

    `values` are the `cavity_harmonics` of the `state`.
    """
    assert result.llr is not None and result.suspect is not None
    assert result.silent is not None and result.h_by_symbol is not None
    layout, alignment = joint.slots.layout, state.alignment
    told: list[tuple[int, int | slice, str]] = []
    if alignment is not None and layout.grid.cyclic_prefix is None:
        lates = {b: late_by(joint, state, result.h_by_symbol[b, 0], b) for b in rows}
        told += [(b, slice(None), _LATE.format(late)) for b, late in lates.items() if late]
    if layout.size >= FEWEST_TONES:
        values = values * ~result.silent[..., None]
        for (b, symbol), error in mistimings(values, layout.alphabet, layout.tones).items():
            result.llr[b, symbol] *= error.sound[:, None]
            if abs(error.early) < 0.25:
                degrees = abs(round(math.degrees(error.turn)))
                told.append((b, symbol, _TURNED.format(symbol, degrees)))
            elif not any(x[0] == b and x[1] == slice(None) for x in told):
                told.append((b, slice(None), _OUT_OF_STEP.format(symbol, error)))
    if alignment is not None and alignment.doubt is not None:
        doubt = alignment.doubt * (alignment.doubt > _IN_DOUBT) * ~result.silent.all(1)
        for b in doubt.any(1).nonzero()[:, 0].tolist():
            told.append((b, slice(None), _UNSURE.format(doubt[b].nonzero()[:, 0].tolist())))
            # A wrong offset spoils the further half of the symbols, and half of their bits.
            most = -(doubt[b] / 4).logit()[:, None, None]
            result.llr[b] = result.llr[b].clamp(-most, most)
    for b, symbols, text in (x for x in told if x[0] in rows):
        result.suspect[b, symbols] = True
        warnings.warn(text, MismatchWarning, stacklevel=2)
