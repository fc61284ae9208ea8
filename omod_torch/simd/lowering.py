"""Torch's basic operations as loop nests, so that a tape holds nothing but launches of kernels.

Each function here takes the result, already allocated, and then ATen's arguments. A nest computes
in integers if all operands are integers, and otherwise in float32.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from omod_torch.simd import functions, jit
from omod_torch.simd.functions import COMPLEX, FLOATS, INTEGERS, Form
from omod_torch.simd.nests import CannotReplay, Nest

_TYPES = {torch.complex64, torch.float32, torch.float64, torch.bool, torch.uint8}
_TYPES |= {torch.int64, torch.int32, torch.int16, torch.int8}
_WORKING = {"int": torch.int32, "long": torch.int64}
_LAYOUT_OPTIONS = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}
_FOLDS = {"sum": "add", "mean": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
_FOLDS |= {"any": "maximum", "all": "minimum"}
_FILLS = {"zeros": 0, "ones": 1, "zero_": 0, "full": None, "scalar_tensor": None, "fill_": None}


def _operand(value: Any, whole: bool) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if not isinstance(value, int | float | complex):
        raise CannotReplay(f"has the operand {value!r}")
    dtype = torch.complex64 if isinstance(value, complex) else torch.float32
    if whole and isinstance(value, int):
        dtype = torch.int32 if abs(value) < 2**31 else torch.int64
    return torch.tensor(value, dtype=dtype, device=jit.redirection().target.device)


def _domain(name: str, operands: Sequence[Tensor]) -> str:
    types = {x.dtype for x in operands}
    if torch.complex64 in types:
        domain = "complex"
    elif any(kind.is_floating_point for kind in types):
        domain = "float"
    else:
        domain = "long" if torch.int64 in types else "int"
    # float64 is only ever read, where torch too would round it to float32.
    wide = [k for k, x in enumerate(operands) if x.dtype == torch.float64]
    rounded = operands[0].dtype in (torch.float32, torch.complex64) and 0 not in wide
    if not (types <= _TYPES and (rounded or not wide) and functions.is_known(name, domain)):
        raise CannotReplay(f"uses {name} on {' and '.join(sorted(map(str, types)))}")
    return domain


def _start(name: str, operands: Sequence[Tensor], layouts: Sequence[Any], fold: str = "") -> None:
    domain = _domain(name, operands)
    forms = [Form(x.is_complex(), x.is_conj(), x.is_neg()) for x in operands]
    expression, working = functions.expression(name, domain, *forms), _WORKING.get(domain)
    nest = Nest(expression, operands, layouts, working or torch.float32, fold)
    jit.redirection().target.run(nest)


def launch(name: str, out: Tensor, *values: Any, fold: str = "") -> None:
    """`out = name(*values)`; with a `fold`, folded along the axes where `out` has the size 1."""
    whole = not any(x.is_floating_point() for x in (out, *values) if isinstance(x, Tensor))
    operands = torch.broadcast_tensors(out, *[_operand(x, whole) for x in values])
    if fold and (not operands[0].numel() or (out.is_complex() and fold != "add")):
        raise CannotReplay(f"folds {out.dtype} {list(operands[0].shape)} with {fold}")
    if operands[0].numel():
        _start(name, operands, [x.stride() for x in operands], fold)


def _flip(out: Tensor, x: Tensor, axes: Sequence[int]) -> None:
    """A copy with negative strides, which no tensor can have."""
    strides = list(x.stride())
    for axis in axes if x.ndim else ():
        x, strides[axis] = x.narrow(axis, x.shape[axis] - 1, 1), -strides[axis]
    _start("clone", (out, x), [out.stride(), strides])


def _reduce(name: str, out: Tensor, x: Tensor, axes: Any = None, keep: bool = False) -> None:
    axes = [axes] if isinstance(axes, int) else axes or range(x.ndim)
    axes = {axis % max(x.ndim, 1) for axis in axes}
    shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    launch("clone", out.view(shape), x, fold=_FOLDS[name])
    if name == "mean":
        launch("div", out, out, x.numel() // out.numel())


def _join(out: Tensor, parts: Sequence[Tensor], axis: int = 0, *, stack: bool) -> None:
    parts = [x for x in parts if x.numel()]
    places = out.unbind(axis) if stack else out.split([x.shape[axis] for x in parts], axis)
    for place, part in zip(places, parts, strict=True):
        launch("clone", place, part)


def _pad(out: Tensor, x: Tensor, pads: Sequence[int], value: float = 0) -> None:
    if min(pads) < 0:
        raise CannotReplay("uses a negative padding")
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
    launch("mul", out[..., None, :], a[..., None], b[..., None, :, :], fold="add")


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
        raise CannotReplay(f"uses {name} by a tensor, 0, -1 or Inf")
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
    "flip": _flip,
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
