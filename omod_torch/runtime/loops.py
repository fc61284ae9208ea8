"""Loops in which each frame stops on its own, and branches on values.

A loop's body is a function from a state to the next one, and to which frames are done. The same
body runs in Python, which drops the finished frames, or on a tape.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor

from omod_torch.runtime.states import State, overwrite, rebuilt, take, tensors_of, where
from omod_torch.runtime.trace import Recorder
from omod_torch.simd import taping
from omod_torch.simd.nests import CannotReplay

Given = TypeVar("Given")
_LONGEST_TABLE = 20_000
_FIRST_BUDGET = 6


def is_taped() -> bool:
    """Whether a tape is being written, for one channel and with no values."""
    return taping.active() is not None


def leave_if(condition: Tensor) -> None:
    """On a tape, leave a channel to ordinary Python now, if it would be left later anyway."""
    if (writer := taping.active()) is not None:
        writer.leave_if(condition)


def happens(condition: Tensor) -> bool:
    """Whether any of `condition` holds. A tape leaves such a channel to ordinary Python."""
    leave_if(condition)
    return not is_taped() and bool(condition.any())


def only_if(condition: Tensor) -> AbstractContextManager[None]:
    """On a tape, a block that is skipped unless any of `condition` holds."""
    writer = taping.active()
    assert writer is not None
    return writer.only_if(condition)


class Turn:
    """The number of an iteration: a Python int, or on a tape a tensor with its limit."""

    def __init__(self, number: int | Tensor, limit: int = 0, budget: int | None = None) -> None:
        self.number, self._limit, self._budget = number, limit, budget
        self.needed: Tensor | int = 0
        """With a `budget`: each frame's inner iterations, or one more if they did not suffice."""

    def __call__(self, function: Callable[[int], float]) -> Tensor | float:
        """`function` of this number."""
        if isinstance(self.number, int):
            return function(self.number)
        values, writer = [0.0, *map(function, range(1, self._limit + 1))], taping.active()
        assert writer is not None
        table = torch.tensor(values, dtype=torch.float32, device=self.number.device)
        writer.target.look_up(found := table.new_empty(()), table, self.number)
        return found

    def repeat(
        self, body: Callable[[State, "Turn"], tuple[State, Tensor]], state: State, limit: int
    ) -> tuple[Tensor, State]:
        """An inner loop, with the results of `iterate`. A tape must hold one frame.

        Frames end within a turn or two of each other, so holding one beats dropping it.
        """
        if taping.active() is not None:
            number, state = _taped(body, state, 1, limit)
            return number.expand(1), state
        state, done = body(state, Turn(1))
        turns = torch.ones_like(done := done.flatten(), dtype=torch.int64)
        for k in range(2, min(self._budget or limit, limit) + 1):
            if self._budget is None and done.all():
                break
            new, ending = body(state, Turn(k))
            state, turns, done = where(done, state, new), turns + ~done, done | ending.flatten()
        self.needed = turns + (~done & (turns < limit))
        return turns, state


def _taped(
    body: Callable[[State, Turn], tuple[State, Tensor]], state: State, first: int, limit: int
) -> tuple[Tensor, State]:
    made = taping.active()
    if made is None or limit > _LONGEST_TABLE:
        raise CannotReplay("has a loop with no practical limit")
    number = torch.full((), first - 1, dtype=torch.int64, device=made.target.device)
    state = rebuilt(
        state, (x.clone(memory_format=torch.contiguous_format) for x in tensors_of(state))
    )
    with made.loop() as again:
        number.copy_(number + 1)
        new, done = body(state, Turn(number, limit))
        overwrite(state, new)
        again(~done & (number < limit))
    return number, state


def iterate(
    body: Callable[[Given, State, Turn], tuple[State, Tensor]],
    given: Given,
    state: State,
    turns: range,
    *,
    result: Callable[[State], Any] = lambda state: state,
    recorder: Recorder | None = None,
    record: Callable[[Given, State], tuple[Any, ...]] = lambda *_: (),
    patience: int = 1,
) -> tuple[Tensor, Any]:
    """Repeat `state, done = body(given, state, turn)` for each frame, until it is `done`.

    Returns each frame's last turn, and the `result` of its last state.

    Args:
        record: what the `recorder` gets of each state, and of the first if a turn has made that.
        patience: turns between two waits for the device. Finished frames' results are held.
    """
    like = next(tensors_of(state))
    index = torch.arange(len(like), device=like.device)
    if recorder and turns.start > 1:
        recorder.add(slice(None), *record(given, state))
    if not turns:
        return torch.full_like(index, turns.start - 1), result(state)
    if taping.active() is not None:
        number, state = _taped(
            lambda old, turn: body(given, old, turn), state, turns.start, turns[-1]
        )
        return number.expand(len(like)), result(state)

    finished, budget, patience = [], _FIRST_BUDGET, 1 if recorder else patience
    for start in turns[::patience]:
        if patience == 1:
            state, done = body(given, state, Turn(start))
            last, count = torch.full_like(index, start), int(done.count_nonzero())
            found = result(state)
        else:
            stretch = range(start, min(start + patience, turns.stop))
            state, found, done, last, count, budget = _unwatched(
                body, given, state, stretch, budget, result
            )
        if recorder:
            recorder.add(index, *record(given, state))
        columns = [index, last, *tensors_of(found)]
        if count == len(index) or start + patience >= turns.stop:
            finished.append(columns)
            break
        if count:
            keep, leaving = done.flatten().argsort(stable=True).split([len(index) - count, count])
            finished.append([column.index_select(0, leaving) for column in columns])
            given, state, index = (take(x, keep) for x in (given, state, index))
    if len(finished) > 1:
        columns = [torch.cat(parts) for parts in zip(*finished, strict=True)]
        order = columns[0].argsort()
        columns = [column.index_select(0, order) for column in columns]
    return columns[1], rebuilt(found, iter(columns[2:]))


def _unwatched(
    body: Callable[[Given, State, Turn], tuple[State, Tensor]],
    given: Given,
    start: State,
    turns: range,
    budget: int,
    result: Callable[[State], Any],
) -> tuple[State, Any, Tensor, Tensor, int, int]:
    """`turns` with one wait. Inner loops get `budget` turns; if that was too few, all is redone.

    Returns the state; each frame's result, held since it was done; which frames are done, their
    last turns, and how many they are; and a new budget.
    """
    like = next(tensors_of(start))
    zeros = torch.zeros(len(like), dtype=torch.int64, device=like.device)
    while True:
        state, found, done, last, needed = start, None, zeros > 0, zeros, zeros
        for k in turns:
            state, ending = body(given, state, turn := Turn(k, budget=budget))
            found = result(state) if found is None else where(done, found, result(state))
            last = torch.where(done, last, k)
            needed, done = needed.maximum(~done * turn.needed), done | ending.flatten()
        most, count = divmod(int(needed.max() * (len(done) + 1) + done.sum()), len(done) + 1)
        if most <= budget:
            return state, found, done, last, count, most + most // 2 + 1
        budget *= 3
