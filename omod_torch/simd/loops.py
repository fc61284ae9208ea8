"""One loop nest on the CPU, `out[i] = f(x[i], y[i], ...)`, over operands with any strides.

Where `out` is broadcast, the loop folds its values.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from torch import Tensor

from omod_torch.simd.code import BYTE, DOUBLE, FLOAT, INT, INT32, Code, Pointer, Value
from omod_torch.simd.expression import Expression
from omod_torch.simd.functions import FLOATS
from omod_torch.simd.jit import kernel
from omod_torch.simd.nests import CannotReplay, Nest, merged, neutral

_OUTER = 4  # axes around the innermost one
_TRUTH = ir.IntType(1)
_ELEMENTS = {torch.complex64: FLOAT, torch.float32: FLOAT, torch.float64: DOUBLE}
_ELEMENTS |= {torch.int64: INT, torch.int32: INT32, torch.int16: ir.IntType(16)}
_ELEMENTS |= dict.fromkeys((torch.int8, torch.uint8, torch.bool), BYTE)


def _convert(x: Value, to: ir.Type, signed: bool = True) -> Value:
    source = x.node.type.element
    if source == to:
        return x
    if not isinstance(source, ir.IntType):
        return x.cast("fptosi" if isinstance(to, ir.IntType) else "fptrunc", to)
    signed = signed and source != _TRUTH
    if not isinstance(to, ir.IntType):
        return x.cast("sitofp" if signed else "uitofp", to)
    return x.cast("trunc" if to.width < source.width else "sext" if signed else "zext", to)


class _Row(NamedTuple):
    """An operand along the innermost axis. A value is a list of one part or of two."""

    start: Pointer
    stride: Value
    dtype: torch.dtype
    step: str
    """The stride: `0`, `1`, `2`, or `s` for any."""
    working: ir.Type

    def _read(self, i: Any, part: int = 0) -> Value:
        code = self.start.code
        if self.step == "0":
            x, kind = self.start.scalar(part), ir.VectorType(self.start.element, code.lanes)
            return code.wrap(code.align(x, code.wrap(kind(None)))[0])
        if self.step != "2":
            return self.start[i if self.step == "1" else i * self.stride + part]
        # The two loads overlap, so that nothing beyond the last element is read.
        lanes, at = code.lanes, self.start + 2 * i
        order = [k + (k >= lanes) for k in range(0, 2 * lanes, 2)]
        return code.shuffle(at[0], at[lanes - 1], order)

    def load(self, i: Any) -> list[Value]:
        if not self.dtype.is_complex:
            return [_convert(self._read(i), self.working, self.dtype != torch.uint8)]
        if self.step == "1":
            return list(self.start.code.planes(self.start + 2 * i))
        return [self._read(i), self._read(i, 1)]

    def store(self, i: Any, parts: Sequence[Value]) -> None:
        at, x = self.start + (i * len(parts) if self.step == "1" else i * self.stride), parts[0]
        if len(parts) == 2:
            return at.code.store_planes(at, *parts)
        if self.dtype == torch.bool and x.node.type.element != _TRUTH:
            x = ~x.equals(0)
        at[0] = _convert(x, at.element)


def _span(
    code: Code, function: Callable[..., Any], fold: str, rows: list[_Row], start: Any, stop: Value
) -> None:
    out, *given = rows

    def combine(a: Sequence[Value], b: Sequence[Value]) -> list[Value]:
        return [FLOATS[fold](code, *pair) for pair in zip(a, b, strict=True)]

    if not fold or out.step != "0":
        with code.loop(start, stop, code.lanes) as i:
            x = function([row.load(i) for row in given])
            out.store(i, combine(out.load(i), x) if fold else x)
        return
    first = neutral(fold, out.dtype)
    lanes = [out.working(float(first) if out.working == FLOAT else first)] * code.lanes
    vector = code.wrap(ir.VectorType(out.working, code.lanes)(lanes))
    totals = [code.variable(vector) for _ in range(1 + out.dtype.is_complex)]
    with code.loop(start, stop, code.lanes) as i:
        x = combine([total.get() for total in totals], function([row.load(i) for row in given]))
        for total, part in zip(totals, x, strict=True):
            total.set(part)
    parts = [code.reduce(total.get(), lambda a, b: combine([a], [b])[0]) for total in totals]
    with code.with_lanes(1):
        out.store(stop * 0, combine(out.load(0), parts))


@kernel
def _loops(
    code: Code, expression: Expression, fold: str, working: ir.Type, twice: bool, forms: Any
) -> None:
    """`forms` has each operand's type and step. `twice` applies a real function to both parts."""

    def function(values: list[list[Value]]) -> list[Value]:
        if twice:
            return [expression(code, *[x[part] for x in values])[0] for part in (0, -1)]
        return expression(code, *[part for x in values for part in x])

    sizes, count = code.integers(_OUTER), code.integer()
    operands = [(code.pointer(_ELEMENTS[x[0]]), code.integers(_OUTER + 1), x) for x in forms]
    with contextlib.ExitStack() as nest:
        a, b, c, d = (nest.enter_context(code.loop(0, size)) for size in sizes)
        rows = [
            _Row(start + (a * s[0] + b * s[1] + c * s[2] + d * s[3]), s[-1], kind, step, working)
            for start, s, (kind, step) in operands
        ]
        whole: Value | int = 0
        if all(row.step != "s" for row in rows):
            _span(code, function, fold, rows, 0, whole := count - count % code.lanes)
        with code.with_lanes(1), code.when(count > whole):
            _span(code, function, fold, rows, whole, count)


def _axes(shape: Sequence[int], layouts: Sequence[Any]) -> list[tuple[int, tuple[int, ...]]]:
    """The loops' sizes and strides, with the best for vectors last."""
    if len(axes := merged(zip(shape, zip(*layouts, strict=True), strict=True))) > _OUTER + 1:
        raise CannotReplay("loops over too many axes at once")
    axes = [(1, (1,) * len(layouts))] * (_OUTER + 1 - len(axes)) + axes
    inner = max(axes, key=lambda axis: (axis[0] >= 8 and set(axis[1]) <= {0, 1}, axis[0]))
    axes.remove(inner)
    return [*axes, inner]


def _as_pairs(operands: Sequence[Tensor]) -> list[Tensor] | None:
    """Pairs as complex numbers, if other operands hold one value for each pair."""
    out = operands[0]
    if out.ndim < 2 or out.shape[-1] != 2 or out.stride(-1) != 1 or out.dtype != torch.float32:
        return None
    if not any(x.stride(-1) == 0 and x.stride(-2) and x.shape[-2] > 1 for x in operands):
        return None
    for x in operands:
        even = not any(s % 2 for s in (x.storage_offset(), *x.stride()[:-1]))
        if x.stride(-1) and (x.stride(-1) != 1 or x.dtype != out.dtype or x.is_neg() or not even):
            return None
    return [torch.view_as_complex(x) if x.stride(-1) else x[..., 0] for x in operands]


def run(nest: Nest) -> None:
    """Launch the loops of `nest`, whose result holds the `neutral` value if it is folded."""
    operands, layouts = nest.operands, nest.layouts
    complex_or_flipped = any(x.is_complex() for x in operands) or min(layouts[1], default=0) < 0
    if pairs := None if nest.fold or complex_or_flipped else _as_pairs(operands):
        operands, layouts = pairs, [x.stride() for x in pairs]
    sizes, strides = zip(*_axes(operands[0].shape, layouts), strict=True)
    forms, words = [], []
    for x, *own in zip(operands, *strides, strict=True):
        alternate = own[-1] == 2 and x.dtype == torch.float32 and x is not operands[0]
        forms.append((x.dtype, str(own[-1]) if own[-1] in (0, 1) or alternate else "s"))
        words += [x, *[2 * s for s in own]] if x.is_complex() else [x, *own]
    working = _ELEMENTS[nest.working]
    _loops(nest.expression, nest.fold, working, bool(pairs), tuple(forms))(1, *sizes, *words)


@kernel
def _entry(code: Code) -> None:
    out, table, index = code.pointer(), code.pointer(), code.pointer(INT)
    out[0] = table.scalar(index.scalar(0))


def look_up(out: Tensor, table: Tensor, index: Tensor) -> None:
    _entry()(1, out, table, index)
