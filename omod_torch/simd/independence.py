"""Check that a function treats the items along its first axis apart, as a tape does.

It is run without values, on one item and on several. The user's code must make the same calls of
torch in both runs. Each call is then tried on random tensors: its result for several items must be
its results for each, side by side.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_unflatten

from omod_torch.simd import jit
from omod_torch.simd.loops import Unrecordable
from omod_torch.simd.watching import Watch, alone

# The functions whose numbers may follow the count of items, since they are sizes.
_SIZED = frozenset(
    {"view", "reshape", "unflatten", "expand", "broadcast_to", "repeat", "tile", "narrow"}
    | {"zeros", "ones", "full", "empty", "new_zeros", "new_ones", "new_full", "new_empty"}
    | {"__getitem__", "__setitem__"}
)
_TOLERANCE = 1e-4  # of one operation's rounding, relative to its largest result


class _Nowhere:
    """Stands in for a `Recording`, and keeps nothing."""

    def launch(self, *_: Any) -> None: ...

    leave_if = launch

    @contextmanager
    def only_if(self, *_: Any) -> Iterator[Callable[..., None]]:
        yield self.launch

    loop = only_if


class _Call(NamedTuple):
    function: Any
    leaves: list[Any]
    """The arguments, with the shape in place of each tensor."""
    structure: TreeSpec

    def on(self, leaves: list[Any]) -> list[Tensor]:
        leaves = [x.clone() if isinstance(x, Tensor) else x for x in leaves]
        given, options = tree_unflatten(leaves, self.structure)
        result = self.function(*given, **options)
        found = tree_leaves(leaves[:1] if result is None else result)
        return [x for x in found if isinstance(x, Tensor)]


class _Shape(NamedTuple):
    sizes: tuple[int, ...]
    dtype: torch.dtype


def _call(function: Any, given: Any, options: dict[str, Any]) -> tuple[_Call, list[Any]]:
    leaves, structure = tree_flatten((given, options))
    shapes = [_Shape(tuple(x.shape), x.dtype) if isinstance(x, Tensor) else x for x in leaves]
    return _Call(function, shapes, structure), leaves


def _name(function: Any) -> str:
    name = getattr(function, "__name__", "")
    return function.__self__.__name__ if name == "__get__" else name


def _item(x: Tensor, sizes: Sequence[int], item: int, count: int) -> Tensor:
    """The part of `x` for one of `count` items, which has the `sizes`."""
    axes = [k for k, (a, b) in enumerate(zip(x.shape, sizes, strict=True)) if a != b]
    if not axes:
        return x
    (axis,) = axes
    return x.unflatten(axis, (count, sizes[axis])).select(axis, item)


def _drawn(x: Tensor, one: _Shape, count: int, trial: int) -> Tensor:
    """Values for `x` that differ clearly from item to item."""
    inexact, shared = x.is_floating_point() or x.is_complex(), x.shape == one.sizes
    if not inexact and shared:
        return x
    values = torch.zeros(x.shape, dtype=x.dtype, device=jit.CPU)
    if inexact:
        values.uniform_(0.2, 0.5, generator=torch.Generator().manual_seed(trial))
    for item in range(0 if shared else count):
        part, raised = _item(values, one.sizes, item, count), bool(item) != bool(trial)
        part.mul_(1 + raised) if inexact else part.fill_(raised)
    return values


def _close(a: Tensor, b: Tensor) -> bool:
    if not (a.is_floating_point() or a.is_complex()) or not a.numel():
        return torch.equal(a, b)
    scale = float(b.abs().nan_to_num(0, 0).max())
    return torch.allclose(a, b, _TOLERANCE, _TOLERANCE * scale, equal_nan=True)


def _agrees(one: _Call, many: _Call, leaves: list[Any], count: int) -> bool:
    name = _name(many.function)
    if name != _name(one.function) or one.structure != many.structure:
        return False
    pairs = list(zip(one.leaves, leaves, strict=True))
    if name not in _SIZED and any(repr(a) != repr(b) for a, b in pairs if type(a) is not _Shape):
        return False
    for trial in range(0 if "empty" in name else 2):
        drawn = [_drawn(b, a, count, trial) if type(a) is _Shape else b for a, b in pairs]
        together = many.on(drawn)
        for item in (0, count - 1):
            own = [
                _item(b, a.sizes, item, count).contiguous() if type(a) is _Shape else a
                for a, b in zip(one.leaves, drawn, strict=True)
            ]
            for whole, part in zip(together, one.on(own), strict=True):
                if not _close(_item(whole, part.shape, item, count), part):
                    return False
    return True


def check(function: Callable[..., Any], inputs: Sequence[Tensor], count: int) -> None:
    """Raise `Unrecordable` if `function` on `count` items is not `function` on each."""
    calls: list[_Call] = []
    passed: set[str] = set()

    def compare(*arguments: Any) -> None:
        (many, leaves), one = _call(*arguments), calls.pop(0) if calls else None
        if (key := repr((one, many))) in passed:
            return
        try:
            agrees = one is not None and _agrees(one, many, leaves, count)
        except (ValueError, RuntimeError, IndexError, TypeError, AttributeError):
            agrees = False
        if not agrees:
            raise Unrecordable(f"depends on the batch axis, in {_name(many.function).strip('_')}")
        passed.add(key)

    for items, see in ((1, lambda *call: calls.append(_call(*call)[0])), (count, compare)):
        with alone():
            given = [jit.empty(items, *x.shape[1:]) for x in inputs]
            with Watch(see).over(_Nowhere()):
                function(*given)
    if calls:
        raise Unrecordable("depends on the batch axis: it does less for several channels")
