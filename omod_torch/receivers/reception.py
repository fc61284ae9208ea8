"""The receiver's result, from the loop's last state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.ops import as_complex, as_pairs, both_parts, fused_by, response_of
from omod_torch.receivers.antennas import average, gains_by_snr
from omod_torch.receivers.joint import Joint, State
from omod_torch.receivers.layout import Slots
from omod_torch.runtime import Problem
from omod_torch.runtime.mismatch import NO_ANSWER
from omod_torch.runtime.result import Calibration, Detection, register
from omod_torch.steps import fit, lists
from omod_torch.steps.averaging import coupling
from omod_torch.steps.decisions import decide_softly, report, with_offset_error
from omod_torch.steps.phases import squares
from omod_torch.steps.symbols import Gaussian

_HABITS = fit.NEAR_BEST._replace(learns_noise=True)


@dataclass
class Reception(Detection):
    """A `Detection` `[B, T, ...]`, with the channel. Its calibration has `[B, 1, ...]`.

    Examples:
        >>> import torch, omod_torch as omod
        >>> generator = torch.Generator().manual_seed(0)
        >>> f = omod.System(32, 2, 64, 4).sample(1, 5.0, generator, pilots=1, symbols_per_channel=6)
        >>> result = omod.receiver(qam=4, taps=16, gain=16.0)(f.q, f.pilot_q, f.pilots)
        >>> result.h.shape, result.error_var.shape
        (torch.Size([1, 32, 2, 64]), torch.Size([1]))
    """

    h: Tensor | None = None
    """`[B, M, N, W]` complex. Of a channel that moves it is the mean over the data symbols."""
    error_var: Tensor | None = None
    """`[B]` the expected |error|² of an entry of the estimate, on the data tones."""
    h_by_symbol: Tensor | None = None
    """`[B, T, M, N, W]`, or `[B, 1, M, N, W]` where no slot was seen to move."""
    silent: Tensor | None = None
    """`[B, T, N]` bool: the user is not heard in this symbol, and its LLRs are 0 or close to it."""


@dataclass
class StreamReception(Reception):
    """A `Reception` with one row for each of the B slots that were found in a recording.

    Its `h` is the channel in the slot's middle data symbol.

    Examples:
        >>> import torch, omod_torch as omod
        >>> slot, generator = {"symbols": 8, "cyclic_prefix": 16}, torch.Generator().manual_seed(0)
        >>> air = omod.System(32, 2, 64, 4).sample_stream(1, 5.0, generator, pause=100, **slot)
        >>> result = omod.receiver(4, taps=16, gain=16.0).from_stream(air.q, air.pilots, **slot)
        >>> result.start.tolist(), result.carrier_offset.shape
        ([100], torch.Size([1, 2]))
    """

    start: Tensor | None = None
    """`[B]` the sample at which the slot's first prefix begins, on the earliest path."""
    carrier_offset: Tensor | None = None
    """`[B, N]` each user's, in tones."""
    clock_error_ppm: Tensor | None = None
    """`[B]` by how much the receiver's sampling period is too long."""
    snr_db: Tensor | None = None
    """`[B]` the users' summed power at an average antenna, over the noise's, in dB."""


register(Reception)
register(StreamReception)


class Answer(NamedTuple):
    result: Reception
    causes: Tensor
    """`[B, T]` why each data symbol is suspect: a key of `mismatch.CAUSES`, or 0."""
    offsets: Tensor | None = None
    """`[B, N + 1]` the users' carrier offsets, and the drift."""

    def rows(self, chosen: Sequence[int]) -> "Answer":
        if list(chosen) == list(range(len(self.causes))):
            return self
        at = list(chosen)
        offsets = None if self.offsets is None else self.offsets[at]
        return Answer(self.result.map(lambda x: x[at]), self.causes[at], offsets)


def joined(answers: Sequence[Answer], rows: Sequence[int] = ()) -> Answer:
    """One after the other; or with their slots, which have these numbers, put in order."""
    whole = answers[0]
    if len(answers) > 1:
        results, causes, offsets = zip(*answers, strict=True)
        longest = max(x.h_by_symbol.shape[1] for x in results)
        shape = -1, longest, -1, -1, -1
        results = tuple(replace(x, h_by_symbol=x.h_by_symbol.expand(shape)) for x in results)
        known = None if any(x is None for x in offsets) else torch.cat(offsets)
        whole = Answer(Reception.concatenate(results), torch.cat(causes), known)
    return whole.rows(sorted(range(len(rows)), key=rows.__getitem__)) if rows else whole


def reception(joint: Joint, state: State, gain: float, stated: bool) -> Answer:
    """`stated` says whether the first guess of the noise is the user's."""
    slots, layout, working = joint.slots, joint.slots.layout, joint.learner.working
    with fused_by(state.op):
        found, causes = _decided(joint, state, stated)
    assert found.calibration is not None
    calibration = found.calibration.map(lambda x: slots.by_slot(x)[:, :1])
    found = replace(found, calibration=None).map(lambda x: slots.by_slot(x)[:, layout.carrying])
    (scales, error), (taps, rows, phases) = _scales(joint, state, gain), joint.response(state)
    calibration.offset = as_complex(calibration.offset) * scales.sqrt()
    calibration.noise_var = 2 * average(state.noise.variance * scales, working)[:, 0]

    taps = slots.by_slot(taps) * scales.sqrt()[:, None]
    if joint.rotates:  # the phase in each symbol's middle
        common = math.pi * (1 - 1 / layout.size) * state.alignment.common  # type: ignore[union-attr]
        taps = taps * torch.exp(1j * common).view(-1, 1, 1, 1)
    h = slots.by_slot(response_of(taps.flatten(0, 1), rows, phases))
    h = h[:, layout.carrying] if joint.channels > 1 else h
    silent, cells = silent_users(joint, state), layout.data[layout.carrying, ..., None]
    assert found.llr is not None
    estimate, symbols = (as_complex(x * cells) for x in (found.estimate, found.symbols))
    result = Reception(estimate, symbols, found.bits * cells, found.iterations)
    result.llr = found.llr * (cells & ~_absent(joint, state)[..., None, None])
    result.suspect, result.calibration, result.silent = causes > 0, calibration, silent
    result.h, result.h_by_symbol = h.mean(1) if joint.channels > 1 else h[:, 0], h
    result.error_var = average(error, working).flatten()
    return Answer(result, causes, _offsets(state.alignment))


def _offsets(alignment: Any) -> Tensor | None:
    return alignment and torch.cat((alignment.offsets, alignment.drift[:, None]), 1)


def _in_data(joint: Joint, x: Tensor) -> Tensor:
    """`[B, T, N]` the sums of `x [B · S, N, W]` over the data cells."""
    layout = joint.slots.layout
    return (joint.slots.by_slot(x) * layout.data).sum(3)[:, layout.carrying]


def _absent(joint: Joint, state: State) -> Tensor:
    """`[B, T, N]` whether a symbol's cavities are far likelier from 0 than from data."""
    variance, energy = both_parts(state.cavity.variance), joint.slots.layout.alphabet.energy
    shown = squares(state.cavity.mean) * energy / (variance * (variance + energy))
    return _in_data(joint, (energy / variance).log1p() - shown) > -2 * math.log(fit.FALSE_ALARMS)


def silent_users(joint: Joint, state: State) -> Tensor:
    """`[B, T, N]`: those that are absent, or that have no channel beside the others'."""
    layout, energy = joint.slots.layout, joint.slots.layout.alphabet.energy
    snr = _in_data(joint, energy / both_parts(state.cavity.variance)).sum(1, keepdim=True)
    snr = snr / layout.data.sum((0, 2)).clamp_min(1)
    unheard = (snr < 1) & (snr < snr.amax(2, keepdim=True) / 10)  # below 0 dB, and 10 dB down
    return _absent(joint, state) | unheard & layout.data.any(2).any(0)


def _decided(joint: Joint, state: State, stated: bool) -> tuple[Detection, Tensor]:
    """For every symbol, with the known values among the decisions; and the causes `[B, T]`."""
    slots, layout, op = joint.slots, joint.slots.layout, state.op
    noise = average(state.noise.variance, joint.learner.working)[..., None]
    faults = op.grouping.handed_back(state.faults._replace(noise=noise))
    sigma = (slots.by_frame(slots.noise.view_as(noise)) if stated else faults.noise).sqrt()
    width, spread = layout.alphabet.bits_per_symbol, math.sqrt(layout.power / 2)
    problem = Problem(op, sigma.clamp_min(1e-5), spread, layout.alphabet, slots.priors(width))
    cavity = with_offset_error(problem, state.cavity, faults)
    iterations = slots.by_frame(state.iterations)
    found = decide_softly(problem, state.symbols.mean, iterations, cavity)

    def take(other: Detection, cells: Tensor) -> None:
        cells = cells.expand_as(layout.data).repeat(len(slots.q), 1, 1)[..., None]
        found.symbols = other.symbols.where(cells, found.symbols)
        for name in ("bits", "llr"):
            own = pad(getattr(other, name), (0, width - other.bits.shape[3]))
            setattr(found, name, own.where(cells, getattr(found, name)))

    if (close := coupling(op, state.equaliser.linear.gram).strongest > lists.CLOSE).any():
        searched, (_, site, precision, _) = found.map(torch.clone), state.equaliser
        lists.decide_by_tone(problem, precision, site.matched, cavity, close, searched)
        take(searched, layout.cells[0].mask.all(1, keepdim=True))
    for alphabet, scale, cells in layout.cells[1:]:
        own = problem._replace(alphabet=alphabet, priors=slots.priors(alphabet.bits_per_symbol))
        seen = Gaussian(cavity.mean / scale, cavity.variance / scale**2)
        other = decide_softly(own, found.estimate, 0, seen)
        take(replace(other, symbols=other.symbols * scale), cells)
    found.symbols = found.symbols.where(joint.active > 0, as_pairs(state.symbols.mean))
    found.calibration = report(problem, faults)

    # If the pilots do not fit, the data may fit any of the users.
    causes, most = map(slots.by_slot, fit.assess(problem, found, _HABITS))
    most = most.minimum(most[:, layout.sounding].amin(1, keepdim=True)).view(-1, 1, 1, 1).to(sigma)
    assert found.llr is not None
    found.llr = found.llr.clamp(-most, most)
    of_pilots = causes[:, layout.sounding].amax(1, keepdim=True)
    return found, causes[:, layout.carrying].maximum(of_pilots)


def _scales(joint: Joint, state: State, gain: float) -> tuple[Tensor, Tensor]:
    """`[B, 1, M]` what turns each antenna's power into the units of h, and its channel's error.

    Signs show each antenna's gain through its SNR, and the gain of all through nothing.
    """
    op, working, error = state.op, joint.learner.working, state.taps.error
    error = error[:, joint.slots.layout.carrying] if error.shape[1] > 1 else error
    error = error.mean((1, 2))[:, None]
    if op.shows_amplitude:
        return gain * working, gain * working * error
    found = joint.powers(op)
    gains, unsure = gains_by_snr(state.noise, found, error, state.taps.mean, working)
    # An estimate that knows nothing, at the channel's power, is off by twice that power.
    return gain * gains / found, gain * gains * (error / found + unsure).clamp_max(2)


def no_reception(slots: Slots, gain: float) -> Answer:
    """For slots that tell nothing: every LLR is 0, and every symbol suspect."""
    layout, (count, _, antennas, size, _) = slots.layout, slots.q.shape
    zeros = slots.known.new_zeros(count, len(layout.carrying), layout.users, size)
    blank = Detection.from_estimate(zeros, layout.alphabet.qam or layout.alphabet.name, 0)
    h, cells = zeros.new_zeros(count, antennas, layout.users, size), layout.data[layout.carrying]
    rates, bits = slots.q.new_full((count, 1, antennas), 0.5), blank.bits * cells[..., None]
    result = Reception(zeros, blank.symbols * cells, bits, blank.iterations, (0 * bits).to(rates))
    result.calibration = Calibration(rates, 0j * rates, 2 * gain * slots.noise[:, None])
    result.h, result.h_by_symbol, result.suspect = h, h[:, None], blank.iterations == 0
    result.error_var, result.silent = slots.q.new_full((count,), gain), zeros[..., 0] != 0
    return Answer(result, blank.iterations + NO_ANSWER, _offsets(slots.alignment))
