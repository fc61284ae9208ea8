"""States of many frames: tensors with the frames first, samples, matrices, or named tuples of such.

Any other field of a tuple is a constant.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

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
        each = len(x) // len(chosen)
        return (chosen.repeat_interleave(each) if each > 1 else chosen).view(
            -1, *[1] * (x.ndim - 1)
        )

    pairs = zip(tensors_of(a), tensors_of(b), strict=True)
    return rebuilt(
        a,
        (x if x is y else torch.where(rows(x), x, y) for x, y in pairs),
    )
