"""Loops in which each frame stops on its own, and branches on values.

A loop's body is a function from a state to the next one, and to which frames are done. The same
body runs in Python, which drops the finished frames, or on a tape.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor

from omod_torch.runtime.result import Recorder
from omod_torch.simd import taping
from omod_torch.simd.nests import CannotReplay

# States of many frames: tensors with the frames first, samples, matrices, or named tuples of such.
#
# A number, None or a function among a tuple's fields is a constant.

State = TypeVar("State")


def take(state: Any, keep: Tensor) -> Any:
    """The frames `keep` of a state, or of an operator."""
    if isinstance(state, Tensor):
        return state.index_select(0, keep)
    if isinstance(state, tuple):
        return type(state)(*(take(part, keep) for part in state))
    return state[keep] if hasattr(state, "__getitem__") else state


def tensors_of(state: Any) -> Iterator[Tensor]:
    if isinstance(state, Tensor):
        yield state
    elif hasattr(state, "data"):
        yield state.data
    elif isinstance(state, Iterable):
        for part in state:
            yield from tensors_of(part)


def rebuilt(state: Any, tensors: Iterator[Tensor]) -> Any:
    if isinstance(state, tuple):
        return type(state)(*[rebuilt(part, tensors) for part in state])
    if isinstance(state, Tensor):
        return next(tensors)
    if not hasattr(state, "data"):
        return state
    state = copy.copy(state)
    state.data = next(tensors)
    return state


def detached(state: State) -> State:
    """Without a gradient."""
    return rebuilt(state, (x.detach() for x in tensors_of(state)))


def overwrite(old: Any, new: Any) -> None:
    """Put the values of the state `new` in the memory of `old`."""
    pairs = [(a, b) for a, b in zip(tensors_of(old), tensors_of(new), strict=True) if a is not b]
    targets = {a.untyped_storage().data_ptr() for a, _ in pairs}
    # A value that merely moves to another field is copied before anything can replace it.
    pairs.sort(key=lambda pair: pair[1].untyped_storage().data_ptr() not in targets)
    for target, value in pairs:
        target.copy_(value)


def where(chosen: Tensor, a: State, b: State) -> State:
    """The state `a` for the `chosen` frames, or groups of them, and `b` for the others."""

    def rows(x: Tensor) -> Tensor:
        wanted = chosen.repeat_interleave(each) if (each := len(x) // len(chosen)) > 1 else chosen
        return wanted.view(-1, *[1] * (x.ndim - 1))

    pairs = zip(tensors_of(a), tensors_of(b), strict=True)
    return rebuilt(a, (x if x is y else torch.where(rows(x), x, y) for x, y in pairs))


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


class Iteration:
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
        self, body: Callable[[State, "Iteration"], tuple[State, Tensor]], state: State, limit: int
    ) -> tuple[Tensor, State]:
        """An inner loop, with the results of `iterate`. A tape must hold one frame.

        Frames end within an iteration or two of each other, so holding one beats dropping it.
        """
        if taping.active() is not None:
            number, state = _taped(body, state, 1, limit)
            return number.expand(1), state
        state, done = body(state, Iteration(1))
        taken = torch.ones_like(done := done.flatten(), dtype=torch.int64)
        for k in range(2, min(self._budget or limit, limit) + 1):
            if self._budget is None and done.all():
                break
            new, ending = body(state, Iteration(k))
            state, taken, done = where(done, state, new), taken + ~done, done | ending.flatten()
        self.needed = taken + (~done & (taken < limit))
        return taken, state


def _taped(
    body: Callable[[State, Iteration], tuple[State, Tensor]], state: State, first: int, limit: int
) -> tuple[Tensor, State]:
    made = taping.active()
    if made is None or limit > _LONGEST_TABLE:
        raise CannotReplay("has a loop with no practical limit")
    number = torch.full((), first - 1, dtype=torch.int64, device=made.target.device)
    copies = (x.clone(memory_format=torch.contiguous_format) for x in tensors_of(state))
    state = rebuilt(state, copies)
    with made.loop() as again:
        number.copy_(number + 1)
        new, done = body(state, Iteration(number, limit))
        overwrite(state, new)
        again(~done & (number < limit))
    return number, state


def iterate(
    algorithm: Any, state: State, numbers: range, recorder: Recorder | None, sync_every: int = 1
) -> tuple[Tensor, Any]:
    """Repeat `state, done = algorithm.iteration(state, k)` for each frame, until it is `done`.

    Returns each frame's last k, and `algorithm.result` of its last state. The `algorithm` is a
    named tuple, which loses its finished frames as the state does.

    Args:
        recorder: gets `algorithm.record` of each state, and of the first if `numbers` begin at 2.
        sync_every: iterations between two waits for the device. Finished frames' results are held.
    """
    like, result = next(tensors_of(state)), algorithm.result
    index = torch.arange(len(like), device=like.device)
    if recorder and numbers.start > 1:
        recorder.add(slice(None), *algorithm.record(state))
    if not numbers:
        return torch.full_like(index, numbers.start - 1), result(state)
    if taping.active() is not None:
        number, state = _taped(algorithm.iteration, state, numbers.start, numbers[-1])
        return number.expand(len(like)), result(state)

    finished, budget, sync_every = [], _FIRST_BUDGET, 1 if recorder else sync_every
    for start in numbers[::sync_every]:
        if sync_every == 1:
            state, done = algorithm.iteration(state, Iteration(start))
            last, count = torch.full_like(index, start), int(done.count_nonzero())
            found = result(state)
        else:
            stretch = range(start, min(start + sync_every, numbers.stop))
            outcome = _unwatched(algorithm.iteration, state, stretch, budget, result)
            state, found, done, last, count, budget = outcome
        if recorder:
            recorder.add(index, *algorithm.record(state))
        columns = [index, last, *tensors_of(found)]
        if count == len(index) or start + sync_every >= numbers.stop:
            finished.append(columns)
            break
        if count:
            keep, leaving = done.flatten().argsort(stable=True).split([len(index) - count, count])
            finished.append([column.index_select(0, leaving) for column in columns])
            algorithm, state, index = (take(x, keep) for x in (algorithm, state, index))
    if len(finished) > 1:
        columns = [torch.cat(parts) for parts in zip(*finished, strict=True)]
        order = columns[0].argsort()
        columns = [column.index_select(0, order) for column in columns]
    return columns[1], rebuilt(found, iter(columns[2:]))


def _unwatched(
    body: Callable[..., Any], start: State, numbers: range, budget: int, result: Callable[..., Any]
) -> tuple[State, Any, Tensor, Tensor, int, int]:
    """Iterate with one wait. Inner loops get `budget` iterations; if too few, all is redone.

    Returns the state; each frame's result, held since it was done; which frames are done, their
    last iterations, and how many they are; and a new budget.
    """
    like = next(tensors_of(start))
    zeros = torch.zeros(len(like), dtype=torch.int64, device=like.device)
    while True:
        state, found, done, last, needed = start, None, zeros > 0, zeros, zeros
        for k in numbers:
            state, ending = body(state, iteration := Iteration(k, budget=budget))
            found = result(state) if found is None else where(done, found, result(state))
            last = torch.where(done, last, k)
            needed, done = needed.maximum(~done * iteration.needed), done | ending.flatten()
        most, count = divmod(int(needed.max() * (len(done) + 1) + done.sum()), len(done) + 1)
        if most <= budget:
            return state, found, done, last, count, most + most // 2 + 1
        budget *= 3
