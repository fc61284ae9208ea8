"""From slots to their results. Each runs under the simplest model that it does not refute.

A flat channel with few users gets `estimate_channel` and `ep` in place of the joint loop.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.detectors.ep import EP
from omod_torch.link.channels import ShortWindowWarning
from omod_torch.ops import as_complex
from omod_torch.ops.select import operator_class
from omod_torch.receivers import review
from omod_torch.receivers.antennas import average
from omod_torch.receivers.estimation import estimate_channel
from omod_torch.receivers.joint import Joint, State
from omod_torch.receivers.layout import Slots
from omod_torch.receivers.reception import (
    Answer,
    Reception,
    joined,
    no_reception,
    reception,
    silent_users,
)
from omod_torch.receivers.review import Finding, Model, mark_mistimed
from omod_torch.receivers.slot_channel import SlotChannel, TapDenoiser
from omod_torch.receivers.taps import EDGE_TAPS, Window
from omod_torch.runtime import Problem, mismatch
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.runtime.pieces import no_gradient
from omod_torch.steps import averaging
from omod_torch.steps.ep import unsettled

# Iterations, before which the residual tests no model (`test_receiver_constants`).
_REVIEW = 5
_MOVES = (
    "The channel moves within the slot, by Doppler or a frequency offset, and the receiver was "
    "told moving=False. Leave `moving` out, so that it follows."
)
_STRAY = (
    "The tones {} were called empty, and hold a signal. It is taken for unknown symbols of the "
    "users. If they are pilots, list them in an omod.ResourceGrid."
)


class Solver(NamedTuple):
    """The receiver's options for one call."""

    taps: int
    gain: float
    prior: TapDenoiser
    moving: bool | None
    tol: float
    max_iterations: int
    backend: str
    stated: bool
    """Whether the first guess of the noise is the user's."""

    def __call__(self, slots: Slots) -> Answer:
        turning = slots.alignment is not None or bool(self.moving)
        model = Model(tuple(range(self.taps)), turning, turning, moving=bool(self.moving))
        if turning and slots.alignment is None:
            slots = review.aligned(slots, self.taps, turning)
        with no_gradient(slots.q):
            answer = self._guarded(slots, model)
        return answer._replace(result=answer.result.map(torch.clone))

    def _guarded(self, slots: Slots, model: Model) -> Answer:
        """A slot that fails is marked, and does not cost the others their answers."""
        try:
            rows, answers = zip(*self._parts(slots, model), strict=True)
        except (FloatingPointError, torch.linalg.LinAlgError):
            if len(slots.q) == 1:
                return no_reception(slots, self.gain)
            return joined([self._guarded(slots.rows([b]), model) for b in range(len(slots.q))])
        return joined(answers, [row for part in rows for row in part])

    def _parts(self, slots: Slots, model: Model) -> Iterator[tuple[list[int], Answer]]:
        """The answers of the slots that leave `model` for another, and then those of the rest."""
        joint, layout = self._joint(slots, model), slots.layout
        first, done = min(_REVIEW, self.max_iterations), joint.start.iterations > 0
        state, done = joint.run(joint.start, range(1, first + 1), self.tol, done, first)
        values = review.cavity_harmonics(joint, state)
        found = review.findings(joint, state, model, values)
        models = [x.grown(model, layout.room, self.moving is None) for x in found]
        for other in dict.fromkeys(x for x in models if x != model):
            part = slots.rows(rows := [b for b, x in enumerate(models) if x == other])
            if (other.shifted, other.turning) != (model.shifted, model.turning):
                part = review.aligned(part, self.taps, other.turning)
            yield rows, self._guarded(part, other)

        rows = [b for b, x in enumerate(models) if x == model]
        for b in rows:
            _tell(found[b], model, joint.channel.window)
        if easy := sorted(set(rows) & set(needing_ep(joint, state))):
            yield easy, from_pilots(joint, state, easy, self)
        if rows := [b for b in rows if b not in easy]:
            done = done | done.new_tensor([b not in rows for b in range(len(done))])
            if not done.all():
                rest = range(first + 1, self.max_iterations + 1)
                state, done = joint.run(state, rest, self.tol, done)
                cavity = unsettled(state.cavity, state.trail, slots.by_frame(~done))
                values = review.cavity_harmonics(joint, state := state._replace(cavity=cavity))
            answer = reception(joint, state, self.gain, self.stated)
            mark_mistimed(joint, state, answer.result, rows, values)
            yield rows, answer.rows(rows)

    def _joint(self, slots: Slots, model: Model) -> Joint:
        layout, times = slots.layout, slots.layout.times
        stray = layout.tones.new_tensor([k in model.stray for k in range(layout.size)])
        edge = model.shifted and _has_edge(layout.tones, len(model.delays), layout.room)
        window = Window(times.new_tensor(model.delays).long(), layout.size, slots.known.dtype, edge)
        instants = times - times[layout.sounding].mean() if model.moving else None
        channel = SlotChannel(window, layout.users, instants, layout.tones.to(times), self.prior)
        joint = Joint(slots, channel, operator_class(self.backend, slots.q), stray)
        if not joint.learner.working.any(2).all():
            raise FloatingPointError("No antenna works")
        return joint


def _has_edge(tones: Tensor, taps: int, room: int) -> bool:
    """Whether the guard band is too narrow for the response of so many `taps` to turn around in."""
    size = len(tones)
    reach = size // (2 * taps) + 1
    near = tones[max(size // 2 - reach, 0) : size // 2 + reach]
    return 2 <= taps <= min(room, size // 2) - EDGE_TAPS and bool(near.any())


def _tell(finding: Finding, model: Model, window: Window) -> None:
    """Of what the last model still lacks."""
    if finding.missed:
        warnings.warn(window.advice(finding.missed), ShortWindowWarning, stacklevel=2)
    if finding.motion:
        warnings.warn(_MOVES, MismatchWarning, stacklevel=2)
    if stray := {*model.stray, *finding.stray}:
        signed = sorted((k + window.size // 2) % window.size - window.size // 2 for k in stray)
        warnings.warn(_STRAY.format(signed), MismatchWarning, stacklevel=2)


# Slots on a flat channel with few users, where the joint loop's averaged variances mislead it.
#
# There `ep`, with a precision for every sample, makes far fewer errors than the loop can. And the
# data would add little to the channel's estimate, which has one tap and many pilots for it.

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


def from_pilots(joint: Joint, state: State, rows: list[int], options: Solver) -> Answer:
    """As `reception`, for these `rows`: the channel from the pilots alone, and then `ep`."""
    slots, layout, gain = joint.slots.rows(rows), joint.slots.layout, options.gain
    learned = average(state.noise.variance, joint.learner.working).flatten()[rows]
    q, step = as_complex(slots.q), slots.step * gain**0.5
    t = None if slots.thresholds is None else as_complex(slots.thresholds) * gain**0.5
    pilots, data, bits = layout.sounding, layout.carrying, slots.adc_bits
    sounded = q[:, pilots], slots.known[:, pilots], 2 * gain * learned.minimum(slots.noise)
    adc: Any = {"adc_step": step, "adc_bits": bits, "thresholds": t if t is None else t[:, pilots]}
    h, error_var, noise_var = estimate_channel(*sounded, taps=1, gain=gain, **adc)
    qam = layout.alphabet.qam or layout.alphabet.name
    ep = EP(qam, data_tones=layout.tones, adc_bits=bits, backend=options.backend).eval()
    ep.max_iterations = min(ep.max_iterations, options.max_iterations)
    prior, t = (None if x is None else x[:, data] for x in (slots.prior_llr, t))
    with mismatch.collected() as causes:
        known = {"adc_step": step[:, None], "thresholds": t, "prior_llr": prior}
        found = ep(q[:, data], h[:, None], noise_var[:, None], **known)
    found.calibration = found.calibration.map(lambda x: x[:, :1])
    result = Reception(*found)
    result.h, result.error_var, result.h_by_symbol = h, error_var, h[:, None]
    result.silent = silent_users(joint, state)[rows]
    return Answer(result, found.suspect * max(causes, key=causes.__getitem__, default=0))
