"""Call an elementwise step on complex tensors, as one loop where the operator can fuse it."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from omod_torch.ops.compiled.gradients import needs_grad
from omod_torch.ops.steps import ON_TENSORS, is_record

_local = threading.local()


def as_pairs(x: Any) -> Any:
    """A complex tensor as real pairs, and a real one `[B, N, W]` as `[B, N, W, 1]`.

    A record is taken field by field, and all else is left as it is.
    """
    if isinstance(x, Tensor):
        if x.is_complex():
            return torch.view_as_real(x if torch.compiler.is_compiling() else x.resolve_conj())
        return x[..., None] if x.ndim == 3 else x
    return type(x)(*[as_pairs(part) for part in x]) if is_record(x) else x


def as_complex(pairs: Tensor) -> Tensor:
    """Without a copy, where the layout allows that."""
    if torch.compiler.is_compiling() or not _are_adjacent(pairs):
        pairs = pairs.contiguous()
    return torch.view_as_complex(pairs)


def _are_adjacent(pairs: Tensor) -> bool:
    *others, last = pairs.stride()
    return last == 1 and not any(stride % 2 for stride in (*others, pairs.storage_offset()))


def both_parts(pairs: Tensor) -> Tensor:
    """`pairs.sum(-1)`, which takes torch seven times as long."""
    return torch.add(*pairs.unbind(-1))


def like(result: Tensor, given: Tensor | None) -> Tensor:
    """The pairs `result`, as a complex tensor if `given` is one."""
    return as_complex(result) if given is not None and given.is_complex() else result


@contextmanager
def fused_by(op: Any) -> Iterator[None]:
    """Within the block, this thread's `elementwise` steps run through `op.map`."""
    if torch.compiler.is_compiling():
        yield
        return
    before, _local.op = getattr(_local, "op", None), op
    try:
        yield
    finally:
        _local.op = before


def run(step: Callable[..., Any], *values: Any, **constants: Any) -> Any:
    """`step(xp, *values, **constants)`, on the real and the imaginary parts one by one.

    The first value, or its first field, has the full shape. If it is complex, so is the result, or
    its first field. Further results are real, with the parts along their last axis.
    """
    op = None if torch.compiler.is_compiling() else getattr(_local, "op", None)
    pairs = [as_pairs(x) for x in values]
    found = op.map(step, *pairs, **constants) if op else step(ON_TENSORS, *pairs, **constants)
    first = values[0][0] if isinstance(values[0], tuple) else values[0]
    if not first.is_complex():
        return found
    if not isinstance(found, tuple):
        return as_complex(found) if found.shape[-1] == 2 else found
    parts = [as_complex(found[0]) if found[0].shape[-1] == 2 else found[0], *found[1:]]
    return type(found)(*parts) if is_record(found) else tuple(parts)


def elementwise(step: Callable[..., Any]) -> Callable[..., Any]:
    """Turns `step(xp, *values, **constants)` into a function of the values, through `run`."""

    @functools.wraps(step)
    def call(*values: Any, **constants: Any) -> Any:
        return run(step, *values, **constants)

    return call


def linear(step: Callable[..., Any]) -> Callable[..., Any]:
    """`elementwise`, for a step that only adds complex values and scales them by real ones.

    For its gradient, torch's own few operations on the complex tensors cost less than a kernel's
    call.
    """

    @functools.wraps(step)
    def call(*values: Any) -> Any:
        if not (values[0].is_complex() and needs_grad(values)):
            return run(step, *values)
        return step(None, *[x[..., 0] if getattr(x, "ndim", 0) == 4 else x for x in values])

    return call
