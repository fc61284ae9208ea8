"""Loops in which each frame stops on its own, and the records of a trace.

A loop's body is a function from a state to the next one. A state is a tensor with the frames along
its first axis, samples, matrices, or a named tuple of such. The same body runs in Python, which
drops the finished frames, or inside a recording.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from omod_torch.runtime.result import Trace
from omod_torch.simd import recording
from omod_torch.simd.lowering import Unrecordable, look_up

Given = TypeVar("Given")
State = TypeVar("State")
_LONGEST_TABLE = 20_000
_FIRST_BUDGET = 6


def take(state: Any, keep: Tensor) -> Any:
    """The frames `keep` of a tensor, an operator, an M-step, or a named tuple of such."""
    if isinstance(state, Tensor):
        return state.index_select(0, keep)
    if isinstance(state, tuple):
        return type(state)(*(take(part, keep) for part in state))
    return None if state is None else state[keep]


def _tensors(state: Any) -> Iterator[Tensor]:
    if isinstance(state, Tensor):
        yield state
    elif hasattr(state, "data"):
        yield state.data
    elif state is not None:
        for part in state:
            yield from _tensors(part)


def _rebuilt(state: Any, tensors: Iterator[Tensor]) -> Any:
    if isinstance(state, tuple):
        return type(state)(*[_rebuilt(part, tensors) for part in state])
    if state is None or isinstance(state, Tensor):
        return state if state is None else next(tensors)
    state = copy.copy(state)
    state.data = next(tensors)
    return state


def overwrite(old: Any, new: Any) -> None:
    """Put the values of the state `new` in the memory of `old`."""
    pairs = [(a, b) for a, b in zip(_tensors(old), _tensors(new), strict=True) if a is not b]
    targets = {a.untyped_storage().data_ptr() for a, _ in pairs}
    # A value that merely moves to another field is copied before anything can replace it.
    pairs.sort(key=lambda pair: pair[1].untyped_storage().data_ptr() not in targets)
    for target, value in pairs:
        target.copy_(value)


class Turn:
    """The number of an iteration: a Python int, or in a recording a tensor with its limit."""

    def __init__(self, number: int | Tensor, limit: int = 0, budget: int | None = None) -> None:
        self.number, self._limit, self._budget = number, limit, budget
        self.needed: Tensor | int = 0
        """With a `budget`: each frame's inner iterations, or one more if they did not suffice."""

    def __call__(self, function: Callable[[int], float]) -> Tensor | float:
        """`function` of this number."""
        if isinstance(self.number, int):
            return function(self.number)
        return look_up([0.0, *map(function, range(1, self._limit + 1))], self.number)

    def repeat(
        self, body: Callable[[State, "Turn"], tuple[State, Tensor]], state: State, limit: int
    ) -> State:
        """An inner loop. `body` also says which frames are still busy, and holds the others."""
        if recording.active() is not None:
            return _recorded(body, state, 1, limit)[1]
        for k in range(1, min(self._budget or limit, limit) + 1):
            state, busy = body(state, Turn(k))
            if self._budget is not None:
                self.needed = self.needed + (k == 1) + (busy.flatten() & (k < limit)).long()
            elif not busy.any():
                break
        return state


def _recorded(
    body: Callable[[State, Turn], tuple[State, Tensor]], state: State, first: int, limit: int
) -> tuple[Tensor, State]:
    made = recording.active()
    if made is None or limit > _LONGEST_TABLE:
        raise Unrecordable("a loop with no practical limit")
    number = torch.full((), first - 1, dtype=torch.int64, device="cpu")
    state = _rebuilt(
        state, (x.clone(memory_format=torch.contiguous_format) for x in _tensors(state))
    )
    with made.loop() as again:
        number.copy_(number + 1)
        new, busy = body(state, Turn(number, limit))
        overwrite(state, new)
        again(busy & (number < limit))
    return number, state


def iterate(
    body: Callable[[Given, State, Turn], tuple[State, Tensor]],
    given: Given,
    state: State,
    turns: range,
    *,
    result: Callable[[State], Any] = lambda state: state,
    watch: Callable[[Given, State, Tensor], None] | None = None,
    patience: int = 1,
) -> tuple[Tensor, Any]:
    """Repeat `state, done = body(given, state, turn)` for each frame, until it is `done`.

    Returns each frame's last turn, and the `result` of its last state.

    Args:
        watch: is called after each turn, with the numbers of the frames that ran.
        patience: turns between two waits for the device. Meanwhile finished frames are held.
    """
    like = next(_tensors(state))
    index = torch.arange(len(like), device=like.device)
    if not turns:
        return torch.full_like(index, turns.start - 1), result(state)
    if recording.active() is not None:

        def turned(old: State, turn: Turn) -> tuple[State, Tensor]:
            new, done = body(given, old, turn)
            return new, ~done

        number, state = _recorded(turned, state, turns.start, turns[-1])
        return number.expand(len(like)), result(state)

    finished, budget, patience = [], _FIRST_BUDGET, 1 if watch else patience
    for start in turns[::patience]:
        if patience == 1:
            state, done = body(given, state, Turn(start))
            last, count = torch.full_like(index, start), int(done.count_nonzero())
        else:
            stretch = range(start, min(start + patience, turns.stop))
            state, done, last, count, budget = _unwatched(body, given, state, stretch, budget)
        if watch is not None:
            watch(given, state, index)
        columns = [index, last, *_tensors(found := result(state))]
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
    return columns[1], _rebuilt(found, iter(columns[2:]))


def _unwatched(
    body: Callable[[Given, State, Turn], tuple[State, Tensor]],
    given: Given,
    start: State,
    turns: range,
    budget: int,
) -> tuple[State, Tensor, Tensor, int, int]:
    """`turns` with one wait. Inner loops get `budget` turns; if that was too few, all is redone.

    Returns the state, which frames are done, their last turns, how many they are, and a new budget.
    """
    like = next(_tensors(start))
    zeros = torch.zeros(len(like), dtype=torch.int64, device=like.device)
    while True:
        state, done, last, needed = start, zeros > 0, zeros, zeros
        for k in turns:
            new, ending = body(given, state, turn := Turn(k, budget=budget))
            pairs = zip(_tensors(state), _tensors(new), strict=True)
            held = (torch.where(done.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs)
            state, last = _rebuilt(state, held), torch.where(done, last, k)
            needed, done = needed.maximum(~done * turn.needed), done | ending.flatten()
        most, count = divmod(int(needed.max() * (len(done) + 1) + done.sum()), len(done) + 1)
        if most <= budget:
            return state, done, last, count, most + most // 2 + 1
        budget *= 3


class Recorder:
    """Builds a `Trace`."""

    def __init__(self, start: Tensor, keep_iterates: bool = False) -> None:
        self.state, self.objective = start.detach(), start.new_zeros(len(start))
        self.rows: list[tuple[Tensor, Tensor, Tensor]] = []
        self.iterates: list[Tensor] | None = [] if keep_iterates else None

    def add(
        self, s: Tensor, objective: Tensor, inner: Tensor | int = 0, index: Any = slice(None)
    ) -> None:
        """Record the iterate `s` of the frames in `index`."""
        previous, self.state, self.objective = (
            self.state,
            self.state.clone(),
            self.objective.clone(),
        )
        self.state[index], self.objective[index] = s.detach(), objective.detach()
        counts = torch.zeros_like(self.objective, dtype=torch.int64)
        counts[index] = inner
        self.rows.append((self.objective, (self.state - previous).flatten(1).norm(dim=1), counts))
        if self.iterates is not None:
            self.iterates.append(self.state)

    def trace(self) -> Trace:
        return Trace(*(torch.stack(column, dim=-1) for column in zip(*self.rows, strict=True)))
