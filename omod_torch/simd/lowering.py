"""Torch's small operations as launches of kernels, so that a recording holds nothing else.

Every operation here is one loop nest, `out[i] = f(x[i], y[i], ...)`, over operands with any
strides. Where `out` is broadcast, the loop folds its values. Arithmetic is in float32: the integers
that a detector keeps are counts, far below 2^24.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

from omod_torch.simd.code import BYTE, FLOAT, INT, Code, Pointer, Value
from omod_torch.simd.jit import kernel

_OUTER = 4  # axes around the innermost one
_ELEMENTS = {
    torch.float32: FLOAT,
    torch.float64: ir.DoubleType(),
    torch.int64: INT,
    torch.int8: BYTE,
    torch.bool: BYTE,
}
_LAYOUT_OPTIONS = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}


class Unrecordable(Exception):
    """The function does something that a recording cannot repeat."""


def _truth(c: Code, condition: Value) -> Value:
    return c.where(condition, 1.0, 0.0)


def _exp2(c: Code, x: Value) -> Value:
    within = c.exp2(c.minimum(c.maximum(x, -125.0), 125.0))
    return c.where(x < -125.0, 0.0, c.where(x <= 125.0, within, x * math.inf))


def _log2(c: Code, x: Value) -> Value:
    return c.where((x > 0) & (x < math.inf), c.log2(x), c.where(x.equals(0), -math.inf, c.sqrt(x)))


def _maximum(c: Code, a: Value, b: Value) -> Value:
    return c.where(b.equals(b), c.maximum(a, b), b)


def _minimum(c: Code, a: Value, b: Value) -> Value:
    return c.where(b.equals(b), c.minimum(a, b), b)


_LOG2_E = 1 / math.log(2)
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "clone": lambda c, a: a,
    "add": lambda c, a, b: a + b,
    "sub": lambda c, a, b: a - b,
    "rsub": lambda c, a, b: b - a,
    "mul": lambda c, a, b: a * b,
    "div": lambda c, a, b: a / b,
    "floor_divide": lambda c, a, b: c.intrinsic("floor", a / b),
    "addcmul": lambda c, a, b, d: a + b * d,
    "lerp": lambda c, a, b, weight: a + weight * (b - a),
    "neg": lambda c, a: -a,
    "abs": lambda c, a: abs(a),
    "sign": lambda c, a: _truth(c, a > 0) - _truth(c, a < 0),
    "reciprocal": lambda c, a: 1 / a,
    "sqrt": lambda c, a: c.sqrt(a),
    "rsqrt": lambda c, a: 1 / c.sqrt(a),
    "square": lambda c, a: a * a,
    "fourth": lambda c, a: (a * a) * (a * a),
    "pow": lambda c, a, b: _exp2(c, b * _log2(c, a)),
    "exp": lambda c, a: _exp2(c, a * _LOG2_E),
    "log": lambda c, a: _log2(c, a) * math.log(2),
    "log10": lambda c, a: _log2(c, a) * math.log10(2),
    "sigmoid": lambda c, a: 1 / (1 + _exp2(c, a * -_LOG2_E)),
    "logit": lambda c, a: _log2(c, a / (1 - a)) * math.log(2),
    "tanh": lambda c, a: c.tanh(a),
    "relu": lambda c, a: c.maximum(a, 0.0),
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "clamp": lambda c, a, low, high: _minimum(c, _maximum(c, a, low), high),
    "where": lambda c, condition, a, b: c.where(condition > 0, a, b),
    "lt": lambda c, a, b: _truth(c, a < b),
    "le": lambda c, a, b: _truth(c, a <= b),
    "gt": lambda c, a, b: _truth(c, a > b),
    "ge": lambda c, a, b: _truth(c, a >= b),
    "eq": lambda c, a, b: _truth(c, a.equals(b)),
    "ne": lambda c, a, b: 1 - _truth(c, a.equals(b)),
    "bitwise_and": lambda c, a, b: a * b,
    "bitwise_or": lambda c, a, b: a + b,
    "bitwise_not": lambda c, a: 1 - a,
}
# How a reduction folds two values, and the value that it starts from.
_FOLDS = {"sum": ("add", 0.0), "amax": ("maximum", -math.inf), "amin": ("minimum", math.inf)}
_REDUCTIONS = {"sum": "sum", "mean": "sum", "any": "sum", "amax": "amax", "amin": "amin"}
_FILLS = {"zeros": 0, "ones": 1, "zero_": 0, "full": None, "scalar_tensor": None, "fill_": None}


def _to_float(x: Value, element: ir.Type) -> Value:
    if element == FLOAT:
        return x
    return x.cast("sitofp" if isinstance(element, ir.IntType) else "fptrunc", FLOAT)


def _from_float(code: Code, x: Value, dtype: torch.dtype) -> Value:
    if dtype == torch.float32:
        return x
    x = 1 - _truth(code, x.equals(0)) if dtype == torch.bool else x
    return x.cast("fpext" if dtype == torch.float64 else "fptosi", _ELEMENTS[dtype])


@kernel
def _loops(code: Code, name: str, fold: str, dtypes: tuple[torch.dtype, ...], kinds: str) -> None:
    """`kinds` tells each operand's innermost stride, `out` first: `0`, `1`, or `s` for any."""
    sizes, count = [code.integer() for _ in range(_OUTER)], code.integer()
    operands = [
        (code.pointer(_ELEMENTS[dtype]), [code.integer() for _ in range(_OUTER + 1)])
        for dtype in dtypes
    ]

    def load(row: Pointer, kind: str, at: Value) -> Value:
        if kind == "0":
            return code.splat(_to_float(row.scalar(0), row.element))
        return _to_float(row[at], row.element)

    def span(rows: list[Pointer], start: Value | int, stop: Value) -> None:
        combine, first = (_FUNCTIONS[_FOLDS[fold][0]], _FOLDS[fold][1]) if fold else (None, 0.0)
        total = code.variable(first)
        with code.loop(start, stop, code.lanes) as i:
            places = [
                i * s[-1] if k == "s" else i for k, (_, s) in zip(kinds, operands, strict=True)
            ]
            x = _FUNCTIONS[name](code, *map(load, rows[1:], kinds[1:], places[1:]))
            if combine and kinds[0] == "0":
                total.set(combine(code, total.get(), x))
            else:
                x = combine(code, load(rows[0], kinds[0], places[0]), x) if combine else x
                rows[0][places[0]] = _from_float(code, x, dtypes[0])
        if combine and kinds[0] == "0":
            x = code.reduce(total.get(), lambda a, b: combine(code, a, b))
            with code.with_lanes(1):
                x = combine(code, load(rows[0], "0", count), x)
                rows[0][0] = _from_float(code, x, dtypes[0])

    with (
        code.loop(0, sizes[0]) as a,
        code.loop(0, sizes[1]) as b,
        code.loop(0, sizes[2]) as c,
        code.loop(0, sizes[3]) as d,
    ):
        rows = [start + (a * s[0] + b * s[1] + c * s[2] + d * s[3]) for start, s in operands]
        whole: Value | int = 0
        if "s" not in kinds:
            span(rows, 0, whole := count - count % code.lanes)
        with code.with_lanes(1), code.when(count > whole):
            span(rows, whole, count)


def _axes(shape: Sequence[int], operands: list[Tensor]) -> list[tuple[int, tuple[int, ...]]]:
    """The loops' sizes and strides: neighbours merged, and the best for vectors last."""
    axes: list[tuple[int, tuple[int, ...]]] = []
    for axis, size in enumerate(shape):
        strides = tuple(x.stride(axis) for x in operands)
        if size > 1 and axes and axes[-1][1] == tuple(s * size for s in strides):
            axes[-1] = (axes[-1][0] * size, strides)
        elif size != 1:
            axes.append((size, strides))
    if len(axes) > _OUTER + 1:
        raise Unrecordable("too many axes")
    axes = [(1, (1,) * len(operands))] * (_OUTER + 1 - len(axes)) + axes
    inner = max(axes, key=lambda axis: (axis[0] >= 8 and max(axis[1]) <= 1, axis[0]))
    axes.remove(inner)
    return [*axes, inner]


def _launch(name: str, out: Tensor, *values: Any, fold: str = "") -> None:
    if out.is_complex():
        return _launch_pairs(name, out, *values)
    given = [x if isinstance(x, Tensor) else _constant(x) for x in values]
    operands = list(torch.broadcast_tensors(out, *given))
    if any(x.dtype not in _ELEMENTS or not x.is_cpu or x.is_neg() for x in operands):
        raise Unrecordable(f"{name} on {[x.dtype for x in operands]}")
    sizes, strides = zip(*_axes(operands[0].shape, operands), strict=True)
    kinds = "".join(str(s) if s < 2 else "s" for s in strides[-1])
    words = [w for x, *own in zip(operands, *strides, strict=True) for w in (x, *own)]
    _loops(name, fold, tuple(x.dtype for x in operands), kinds)(1, *sizes, *words)


def _launch_pairs(name: str, out: Tensor, *values: Any) -> None:
    """The complex operations that treat both parts alike."""
    paired = [isinstance(x, Tensor) and x.is_complex() for x in values]
    plain = not any(isinstance(x, complex) or getattr(x, "is_conj", bool)() for x in values)
    alike = {"mul": sum(paired) == 1, "div": paired == [True, False]}
    if not (plain and alike.get(name, name in ("add", "sub", "neg", "clone") and all(paired))):
        raise Unrecordable(f"complex {name}")
    parts = [
        torch.view_as_real(x) if both else x[..., None] if isinstance(x, Tensor) else x
        for x, both in zip(values, paired, strict=True)
    ]
    _launch(name, torch.view_as_real(out), *parts)


def _constant(value: Any) -> Tensor:
    if not isinstance(value, int | float):
        raise Unrecordable(f"the operand {value!r}")
    return torch.tensor(float(value), dtype=torch.float32, device="cpu")


def _fold(fold: str, out: Tensor, name: str, *values: Tensor) -> None:
    if out.is_complex():
        raise Unrecordable("a complex reduction")
    _launch("clone", out, _FOLDS[fold][1])
    _launch(name, out, *values, fold=fold)


def _reduce(name: str, out: Tensor, x: Tensor, axes: Any = None, keep: bool = False) -> None:
    axes = [axes] if isinstance(axes, int) else axes or range(x.ndim)
    axes = {axis % x.ndim for axis in axes}
    if name == "any" and x.dtype != torch.bool:
        raise Unrecordable("any of numbers")
    shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    _fold(_REDUCTIONS[name], out.view(shape), "clone", x)
    if name == "mean":
        _launch("div", out, out, x.numel() // out.numel())


def _join(out: Tensor, parts: Sequence[Tensor], axis: int = 0, *, stack: bool) -> None:
    places = out.unbind(axis) if stack else out.split([x.shape[axis] for x in parts], axis)
    for place, part in zip(places, parts, strict=True):
        _launch("clone", place, part)


def _pad(out: Tensor, x: Tensor, pads: Sequence[int], value: float = 0) -> None:
    if min(pads) < 0:
        raise Unrecordable("a negative padding")
    if any(pads):
        _launch("clone", out, value)
    for axis, before in enumerate(pads[::2], start=1):
        out = out.narrow(-axis, before, x.shape[-axis])
    _launch("clone", out, x)


def _product(out: Tensor, a: Tensor, b: Tensor, bias: Tensor | None = None) -> None:
    if out.is_complex():
        raise Unrecordable("a complex product")
    _launch("clone", out, 0 if bias is None else bias)
    _launch("mul", out[..., None, :], a[..., None], b[..., None, :, :], fold="sum")


@kernel
def _entry(code: Code) -> None:
    out, table, index = code.pointer(), code.pointer(), code.pointer(INT)
    out[0] = table.scalar(index.scalar(0))


def look_up(table: Sequence[float], index: Tensor) -> Tensor:
    """`table[index]` for one int64 `index`, which the caller keeps within the table."""
    out = torch.empty((), dtype=torch.float32, device="cpu")
    _entry()(1, out, torch.tensor(table, dtype=torch.float32, device="cpu"), index)
    return out


def _elementwise(name: str, out: Tensor, *values: Any) -> None:
    if name.startswith("bitwise") and out.dtype != torch.bool:
        raise Unrecordable(f"{name} of integers")
    if name == "pow" and isinstance(power := values[1], int | float) and power % 1 == 0:
        if power not in (2, 4):
            raise Unrecordable("a whole power, whose base may be negative")
        name, values = "square" if power == 2 else "fourth", values[:1]
    elif name == "pow" and not isinstance(values[1], float):
        raise Unrecordable("a tensor of powers")
    elif name == "clamp":
        x, low, high = (*values, None, None)[:3]
        values = (x, -math.inf if low is None else low, math.inf if high is None else high)
    _launch(name, out, *values)


_SPECIAL: dict[str, Callable[..., None]] = {
    "_to_copy": lambda out, x: _launch("clone", out, x),
    "copy_": lambda out, _, x, *rest: _launch("clone", out, x),
    "arange": lambda out, *_: _launch("clone", out, torch.tensor(out.tolist(), dtype=out.dtype)),
    "cat": lambda *arguments: _join(*arguments, stack=False),
    "stack": lambda *arguments: _join(*arguments, stack=True),
    "constant_pad_nd": _pad,
    "mm": _product,
    "bmm": _product,
    "addmm": lambda out, bias, a, b: _product(out, a, b, bias),
}


def lowered(name: str, options: dict[str, Any]) -> Callable[..., None]:
    """For ATen's operation `name`: a function of its result and arguments, which launches it."""
    if options.keys() - _LAYOUT_OPTIONS:
        raise Unrecordable(f"{name} with {list(options)}")
    if (fill := name.removeprefix("new_").removesuffix("_like")) in _FILLS:
        value = _FILLS[fill]
        return lambda out, *given: _launch("clone", out, given[-1] if value is None else value)
    if name in _REDUCTIONS:
        return lambda *arguments: _reduce(name, *arguments)
    if name in _FUNCTIONS:
        return lambda *arguments: _elementwise(name, *arguments)
    if name not in _SPECIAL:
        raise Unrecordable(name)
    return _SPECIAL[name]
