"""Slots on a flat channel with few users, where the joint loop's averaged variances mislead it.

There `ep`, with a precision for every sample, makes far fewer errors than the loop can. And the
data would add little to the channel's estimate, which has one tap and many pilots for it.
"""

import math

import torch

from omod_torch.detectors.ep import EP
from omod_torch.ops.elementwise import as_complex
from omod_torch.receivers.antennas import average
from omod_torch.receivers.estimation import estimate_channel
from omod_torch.receivers.joint import Joint, State
from omod_torch.receivers.reception import Answer, Reception, silent_users
from omod_torch.runtime import mismatch
from omod_torch.runtime.problem import Problem
from omod_torch.steps import averaging

# Samples a user: the estimate's error then adds under 0.6 dB (`test_receiver_constants`).
_MANY_PILOTS = 8


def needing_ep(joint: Joint, state: State) -> list[int]:
    """The rows of such slots."""
    layout = joint.slots.layout
    flat = len(joint.channel.window.delays) == 1 and state.alignment is None
    if not (flat and layout.plain and joint.stray is None) or layout.room < _MANY_PILOTS:
        return []
    sigma = average(state.noise.variance, joint.learner.working).sqrt()[..., None]
    problem = Problem(state.op, sigma, math.sqrt(layout.power / 2), layout.alphabet)
    return averaging.misleads(problem, torch.zeros_like(sigma)).nonzero()[:, 0].tolist()


def from_pilots(joint: Joint, state: State, rows: list[int], gain: float, backend: str) -> Answer:
    """As `reception`, for these `rows`: the channel from the pilots alone, and then `ep`."""
    slots, layout = joint.slots.rows(rows), joint.slots.layout
    learned = average(state.noise.variance, joint.learner.working).flatten()[rows]
    q, step = as_complex(slots.q), slots.step * gain**0.5
    t = None if slots.thresholds is None else as_complex(slots.thresholds) * gain**0.5
    pilots, data, bits = layout.sounding, layout.carrying, slots.adc_bits
    h, error_var, noise_var = estimate_channel(
        q[:, pilots],
        slots.known[:, pilots],
        2 * gain * learned.minimum(slots.noise),
        taps=1,
        gain=gain,
        adc_step=step,
        adc_bits=bits,
        thresholds=None if t is None else t[:, pilots],
    )
    qam = layout.alphabet.qam or layout.alphabet.name
    ep = EP(qam, data_tones=layout.tones, adc_bits=bits, backend=backend).eval()
    prior, t = (None if x is None else x[:, data] for x in (slots.prior_llr, t))
    with mismatch.collected() as causes:
        known = {"adc_step": step[:, None], "thresholds": t, "prior_llr": prior}
        found = ep(q[:, data], h[:, None], noise_var[:, None], **known)
    found.calibration = found.calibration.map(lambda x: x[:, :1])
    result = Reception(*found)
    result.h, result.error_var, result.h_by_symbol = h, error_var, h[:, None]
    result.silent = silent_users(joint, state)[rows]
    return Answer(result, found.suspect * max(causes, key=causes.__getitem__, default=0))
