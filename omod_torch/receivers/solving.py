"""From slots to their results. Each runs under the simplest model that it does not refute."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.link.channels import ShortWindowWarning
from omod_torch.ops.select import operator_class
from omod_torch.receivers import flat, review
from omod_torch.receivers.joint import Joint
from omod_torch.receivers.mistiming import mark_mistimed
from omod_torch.receivers.reception import Answer, joined, no_reception, reception
from omod_torch.receivers.review import Finding, Model
from omod_torch.receivers.slot_channel import SlotChannel, TapPrior
from omod_torch.receivers.slots import Slots
from omod_torch.receivers.taps import EDGE_TAPS, Window
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.runtime.pieces import no_gradient
from omod_torch.steps.settling import unsettled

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
    prior: TapPrior
    moving: bool | None
    tol: float
    max_iterations: int
    backend: str
    stated: bool
    """Whether the first guess of the noise is the user's."""

    def __call__(self, slots: Slots) -> Answer:
        turning = slots.alignment is not None or bool(self.moving)
        model = Model(tuple(range(self.taps)), turning, turning, bool(self.moving))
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
        found = review.findings(
            joint, state, model, values := review.cavity_harmonics(joint, state)
        )
        models = [x.grown(model, layout.room, self.moving is None) for x in found]
        for other in dict.fromkeys(x for x in models if x != model):
            part = slots.rows(rows := [b for b, x in enumerate(models) if x == other])
            if (other.shifted, other.turning) != (model.shifted, model.turning):
                part = review.aligned(part, self.taps, other.turning)
            yield rows, self._guarded(part, other)

        rows = [b for b, x in enumerate(models) if x == model]
        for b in rows:
            _tell(found[b], model, joint.channel.window)
        if easy := sorted(set(rows) & set(flat.needing_ep(joint, state))):
            yield easy, flat.from_pilots(joint, state, easy, self.gain, self.backend)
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
