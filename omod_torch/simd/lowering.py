"""Torch's basic operations as launches of kernels, so that a recording holds nothing else.

Each function here takes the result, already allocated, and then ATen's arguments.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from omod_torch.simd import loops
from omod_torch.simd.code import INT, Code
from omod_torch.simd.functions import COMPLEX, FLOATS, INTEGERS
from omod_torch.simd.jit import kernel
from omod_torch.simd.loops import Unrecordable, launch

__all__ = ["Unrecordable", "look_up", "lowered"]

_LAYOUT_OPTIONS = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}
_FOLDS = {"sum": "add", "mean": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
_FOLDS |= {"any": "maximum", "all": "minimum"}
_FILLS = {"zeros": 0, "ones": 1, "zero_": 0, "full": None, "scalar_tensor": None, "fill_": None}


def _reduce(name: str, out: Tensor, x: Tensor, axes: Any = None, keep: bool = False) -> None:
    axes = [axes] if isinstance(axes, int) else axes or range(x.ndim)
    axes = {axis % max(x.ndim, 1) for axis in axes}
    shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    loops.reduce(_FOLDS[name], out.view(shape), x)
    if name == "mean":
        launch("div", out, out, x.numel() // out.numel())


def _join(out: Tensor, parts: Sequence[Tensor], axis: int = 0, *, stack: bool) -> None:
    parts = [x for x in parts if x.numel()]
    places = out.unbind(axis) if stack else out.split([x.shape[axis] for x in parts], axis)
    for place, part in zip(places, parts, strict=True):
        launch("clone", place, part)


def _pad(out: Tensor, x: Tensor, pads: Sequence[int], value: float = 0) -> None:
    if min(pads) < 0:
        raise Unrecordable("uses a negative padding")
    if any(pads):
        launch("clone", out, value)
    for axis, before in enumerate(pads[::2], start=1):
        out = out.narrow(-axis, before, x.shape[-axis])
    launch("clone", out, x)


def _repeat(out: Tensor, x: Tensor, counts: Sequence[int]) -> None:
    sizes = (1,) * (len(counts) - x.ndim) + tuple(x.shape)
    tiles = out.view([n for pair in zip(counts, sizes, strict=True) for n in pair])
    launch("clone", tiles, x.view([n for size in sizes for n in (1, size)]))


def _product(out: Tensor, a: Tensor, b: Tensor) -> None:
    launch("clone", out, 0)
    launch("mul", out[..., None, :], a[..., None], b[..., None, :, :], fold="add")


@kernel
def _entry(code: Code) -> None:
    out, table, index = code.pointer(), code.pointer(), code.pointer(INT)
    out[0] = table.scalar(index.scalar(0))


def look_up(table: Sequence[float], index: Tensor) -> Tensor:
    """`table[index]` for one int64 `index`, which the caller keeps within the table."""
    out = torch.empty((), dtype=torch.float32, device="cpu")
    _entry()(1, out, torch.tensor(table, dtype=torch.float32, device="cpu"), index)
    return out


def _clamp(out: Tensor, x: Tensor, low: Any = None, high: Any = None) -> None:
    if low is None:
        launch("clamp_max", out, x, high)
    elif high is None:
        launch("clamp_min", out, x, low)
    else:
        launch("clamp", out, x, low, high)


def _divide(name: str, out: Tensor, x: Tensor, divisor: Any) -> None:
    """A division of integers by 0, or of the least by -1, would end the process."""
    if isinstance(divisor, Tensor) or divisor in (0, -1) or not math.isfinite(divisor):
        raise Unrecordable(f"uses {name} by a tensor, 0, -1 or Inf")
    launch(name, out, x, divisor)


def _not(out: Tensor, x: Tensor) -> None:
    launch("logical_not" if out.dtype == torch.bool else "bitwise_not", out, x)


_SPECIAL: dict[str, Callable[..., None]] = {
    "_to_copy": lambda out, x: launch("clone", out, x),
    "copy_": lambda out, _, x, *rest: launch("clone", out, x),
    "cat": partial(_join, stack=False),
    "stack": partial(_join, stack=True),
    "constant_pad_nd": _pad,
    "repeat": _repeat,
    "flip": loops.flip,
    "mm": _product,
    "bmm": _product,
    "clamp": _clamp,
    "floor_divide": partial(_divide, "floor_divide"),
    "remainder": partial(_divide, "remainder"),
    "bitwise_not": _not,
    **{name: partial(_reduce, name) for name in _FOLDS},
}


def lowered(name: str, options: dict[str, Any]) -> Callable[..., None] | None:
    """The function that launches ATen's operation `name`, if there is one."""
    if options.keys() - _LAYOUT_OPTIONS:
        return None
    if (fill := name.removeprefix("new_").removesuffix("_like")) in _FILLS:
        value = _FILLS[fill]
        return lambda out, *given: launch("clone", out, given[-1] if value is None else value)
    if name in _SPECIAL:
        return _SPECIAL[name]
    return partial(launch, name) if name in FLOATS or name in INTEGERS or name in COMPLEX else None
