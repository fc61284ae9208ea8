"""The first iterations on a slot, and what they show that its model lacks.

The model grows in steps, and the loop starts again after each: offsets and delays, then a channel
that moves, then further taps.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from omod_torch.link.channels import ShortWindowWarning
from omod_torch.link.motion import SYMBOL_PERIOD
from omod_torch.link.pilots import places
from omod_torch.link.thresholds import centred
from omod_torch.ops.elementwise import as_complex
from omod_torch.ops.select import operator_class
from omod_torch.receivers.alignment import Alignment
from omod_torch.receivers.channel_prior import by_delay
from omod_torch.receivers.delays import DelayProfile
from omod_torch.receivers.joint import Loop, Slot
from omod_torch.receivers.layout import unambiguous_delays
from omod_torch.receivers.linearised import as_samples, spectra
from omod_torch.receivers.motion import shows_motion, shows_offset
from omod_torch.receivers.offsets import OffsetSearch
from omod_torch.receivers.slot_channel import SlotChannel
from omod_torch.receivers.taps import EDGE_TAPS, Window
from omod_torch.runtime import mismatch

# Iterations, before which the residual tests no model (`test_receiver_constants`).
_REVIEW = 5
# Symbols that come cut do not show their prefix. It is taken to be 5G's, and may be 1/4.
_UNKNOWN_PREFIX = 0.1
_MOVES = (
    "The channel moves within the slot, by Doppler or a frequency offset, and the receiver was "
    "told moving=False. Leave `moving` out, so that it follows."
)


def advance(receiver: Any, loop: Loop, limit: int) -> None:
    if not loop.learner.working.any():
        raise FloatingPointError("No antenna works")
    while loop.iterations < min(limit, receiver.max_iterations) and (
        loop.change > receiver.tol or loop.iterations < _REVIEW
    ):
        loop.iterate()
        if math.isnan(loop.change):
            raise FloatingPointError("The symbols' estimate is not finite")


def aligned(slot: Slot, times: Tensor, taps: int, turning: bool) -> Slot:
    """`slot`, which came cut, with the users' delays and, if it may be `turning`, their offsets."""
    (count, users, size), pilots = slot.pilots.shape, slot.pilots
    power = users * slot.alphabet.energy * float(slot.tones.float().mean())
    t, total = slot.thresholds, power + 2 * float(slot.noise)
    q = centred(
        as_complex(slot.q), t if t is None else as_complex(t), total, slot.step, slot.adc_bits
    )
    y = as_samples(q, pilots, power, slot.adc_bits == 1)
    span = min(taps + size // 2, unambiguous_delays(pilots))
    profile = DelayProfile(spectra(y[-count:], 0), pilots, (taps - span) // 2, span)
    windows = profile.windows(taps, preferred=0)
    found = Alignment.at_rest(SYMBOL_PERIOD * (times - times.mean()), windows.to(times), size)
    if turning:
        search = OffsetSearch(y, pilots, profile.within(windows, taps), _UNKNOWN_PREFIX)
        found = search.run(found, slot.alphabet, slot.tones)
    return slot._replace(alignment=found)


def _has_edge(tones: Tensor, taps: int, room: int) -> bool:
    """Whether the guard band is too narrow for the response of so many `taps` to turn around in."""
    size = len(tones)
    reach = size // (2 * taps) + 1
    near = tones[max(size // 2 - reach, 0) : size // 2 + reach]
    return 2 <= taps <= min(room, size // 2) - EDGE_TAPS and bool(near.any())


def reviewed(receiver: Any, slot: Slot, taps: int) -> Loop:
    """The loop after its first iterations, on a model that the residual does not refute."""
    (pilots, users, size), device = slot.pilots.shape, slot.q.device
    times = torch.tensor(places(pilots, len(slot.q) - pilots, receiver.pilot_symbols)).to(slot.q)
    room = int((slot.pilots != 0).any(1).sum()) // users
    delays, moving = torch.arange(taps, device=device), bool(receiver.moving)
    if moving and slot.alignment is None:
        slot = aligned(slot, times, taps, True)
    while True:
        edge = slot.alignment is not None and _has_edge(slot.tones, len(delays), room)
        window = Window(delays, size, slot.pilots.dtype, edge)
        channel = SlotChannel(
            window,
            slot.q.shape[1],
            slot.pilots,
            times - times[-pilots:].mean() if moving else None,
            slot.tones.to(slot.q),
            receiver.prior or by_delay,
            slot.alignment,
        )
        loop = Loop(slot, channel, operator_class(receiver.backend, slot.q))
        advance(receiver, loop, _REVIEW)
        steady, growing = loop.model.residuals(torch.stack((1 + 0 * times, times - times.mean())))
        unfollowed = not moving and shows_motion(loop, growing)
        unfollowed = unfollowed or (not channel.turns and shows_offset(loop, times.long()))
        missed = window.missed(steady)
        turning = unfollowed and receiver.moving is None
        if (slot.alignment is None and len(missed)) or (turning and not channel.turns):
            slot = aligned(slot, times, taps, turning)
        elif turning:
            moving = True
        elif len(missed) and len(delays) < room:
            delays = torch.cat((delays, missed[: room - len(delays)]))
        else:
            break
    if len(missed):
        warnings.warn(window.advice(missed), ShortWindowWarning, stacklevel=6)
    if unfollowed:
        warnings.warn(_MOVES, mismatch.MismatchWarning, stacklevel=6)
    return loop
