"""One loop nest, `out[i] = f(x[i], y[i], ...)`, over operands with any strides.

Where `out` is broadcast, the loop folds its values. It computes in integers if all operands are
integers, and otherwise in float32.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from torch import Tensor

from omod_torch.simd.code import BYTE, FLOAT, INT, INT32, Code, Pointer, Value
from omod_torch.simd.functions import COMPLEX, DOUBLE, FLOATS, INTEGERS, Complex
from omod_torch.simd.jit import kernel

_OUTER = 4  # axes around the innermost one
_TRUTH = ir.IntType(1)
_ELEMENTS = {
    torch.complex64: FLOAT,
    torch.float32: FLOAT,
    torch.float64: DOUBLE,
    torch.int64: INT,
    torch.int32: INT32,
    torch.int16: ir.IntType(16),
    torch.int8: BYTE,
    torch.uint8: BYTE,
    torch.bool: BYTE,
}
# What a loop computes in. `pairs` is a real function on both floats of a last axis of 2.
_TABLES = {"float": FLOATS, "pairs": FLOATS, "complex": COMPLEX, "int": INTEGERS, "long": INTEGERS}
_WORKING = {"int": INT32, "long": INT}


class Unrecordable(Exception):
    """The function does what a recording cannot repeat. The text completes "it ..."."""


class _Form(NamedTuple):
    """What a kernel must know of an operand."""

    dtype: torch.dtype
    step: str
    """The innermost stride: `0`, `1`, `2`, or `s` for any."""
    conj: bool
    neg: bool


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
    """An operand along the innermost axis."""

    start: Pointer
    stride: Value
    form: _Form
    domain: str

    def _signed(self, x: Any) -> Any:
        x = x.conj() if self.form.conj else x
        return -x if self.form.neg else x

    def _read(self, i: Any, part: int = 0) -> Value:
        code, step = self.start.code, self.form.step
        if step == "0":
            x, kind = self.start.scalar(part), ir.VectorType(self.start.element, code.lanes)
            return code.wrap(code.align(x, code.wrap(kind(None)))[0])
        if step != "2":
            return self.start[i if step == "1" else i * self.stride + part]
        # The two loads overlap, so that nothing beyond the last element is read.
        lanes, at = code.lanes, self.start + 2 * i
        order = [k + (k >= lanes) for k in range(0, 2 * lanes, 2)]
        return code.shuffle(at[0], at[lanes - 1], order)

    def load(self, i: Any) -> Any:
        if not self.form.dtype.is_complex:
            working = _WORKING.get(self.domain, FLOAT)
            x = self._signed(_convert(self._read(i), working, self.form.dtype != torch.uint8))
            return Complex(x) if self.domain == "complex" else x
        if self.form.step == "1":
            return self._signed(Complex(*self.start.code.planes(self.start + 2 * i)))
        return self._signed(Complex(self._read(i), self._read(i, 1)))

    def store(self, i: Any, x: Any) -> None:
        x, paired = self._signed(x), self.form.dtype.is_complex
        at = self.start + (i * (1 + paired) if self.form.step == "1" else i * self.stride)
        if paired:
            return at.code.store_planes(at, *x.parts())
        x = x.real if isinstance(x, Complex) else x
        if self.form.dtype == torch.bool and x.node.type.element != _TRUTH:
            x = ~x.equals(0)
        at[0] = _convert(x, at.element)


def _neutral(fold: str, dtype: torch.dtype) -> float:
    """The value that a fold starts from."""
    if fold in ("add", "mul"):
        return int(fold == "mul")
    if dtype == torch.bool:
        return int(fold == "minimum")
    if dtype.is_floating_point:
        return math.inf if fold == "minimum" else -math.inf
    return torch.iinfo(dtype).max if fold == "minimum" else torch.iinfo(dtype).min


def _function(code: Code, name: str, domain: str) -> Callable[..., Any]:
    function = _TABLES[domain][name]

    def on_both(*values: Any) -> Complex:
        parts = [x.parts() if isinstance(x, Complex) else (x, x) for x in values]
        return Complex(*[function(code, *each) for each in zip(*parts, strict=True)])

    return on_both if domain == "pairs" else lambda *values: function(code, *values)


def _span(code: Code, name: str, fold: str, rows: list[_Row], start: Any, stop: Value) -> None:
    out, *given = rows
    function, combine = (_function(code, f, out.domain) for f in (name, fold or name))
    if not fold or out.form.step != "0":
        with code.loop(start, stop, code.lanes) as i:
            x = function(*[row.load(i) for row in given])
            out.store(i, combine(out.load(i), x) if fold else x)
        return
    paired, element = out.domain == "complex", _WORKING.get(out.domain, FLOAT)
    neutral = _neutral(fold, out.form.dtype)
    first = [element(float(neutral) if element == FLOAT else neutral)] * code.lanes
    vector = code.wrap(ir.VectorType(element, code.lanes)(first))
    totals = [code.variable(vector) for _ in range(1 + paired)]
    by_part = _function(code, fold, "float" if paired else out.domain)
    with code.loop(start, stop, code.lanes) as i:
        x = function(*[row.load(i) for row in given])
        for total, part in zip(totals, x.parts() if paired else [x], strict=True):
            total.set(by_part(total.get(), part))
    parts = [code.reduce(total.get(), by_part) for total in totals]
    with code.with_lanes(1):
        out.store(stop * 0, combine(out.load(0), Complex(*parts) if paired else parts[0]))


@kernel
def _loops(code: Code, name: str, fold: str, domain: str, forms: tuple[_Form, ...]) -> None:
    sizes, count = [code.integer() for _ in range(_OUTER)], code.integer()
    operands = [
        (code.pointer(_ELEMENTS[form.dtype]), [code.integer() for _ in range(_OUTER + 1)], form)
        for form in forms
    ]
    with (
        code.loop(0, sizes[0]) as a,
        code.loop(0, sizes[1]) as b,
        code.loop(0, sizes[2]) as c,
        code.loop(0, sizes[3]) as d,
    ):
        rows = [
            _Row(start + (a * s[0] + b * s[1] + c * s[2] + d * s[3]), s[-1], form, domain)
            for start, s, form in operands
        ]
        whole: Value | int = 0
        if all(form.step != "s" for form in forms):
            _span(code, name, fold, rows, 0, whole := count - count % code.lanes)
        with code.with_lanes(1), code.when(count > whole):
            _span(code, name, fold, rows, whole, count)


def _axes(shape: Sequence[int], layouts: list[Sequence[int]]) -> list[tuple[int, tuple[int, ...]]]:
    """The loops' sizes and strides: neighbours merged, and the best for vectors last."""
    axes: list[tuple[int, tuple[int, ...]]] = []
    for size, strides in zip(shape, zip(*layouts, strict=True), strict=True):
        if size > 1 and axes and axes[-1][1] == tuple(s * size for s in strides):
            axes[-1] = (axes[-1][0] * size, strides)
        elif size != 1:
            axes.append((size, strides))
    if len(axes) > _OUTER + 1:
        raise Unrecordable("loops over too many axes at once")
    axes = [(1, (1,) * len(layouts))] * (_OUTER + 1 - len(axes)) + axes
    inner = max(axes, key=lambda axis: (axis[0] >= 8 and set(axis[1]) <= {0, 1}, axis[0]))
    axes.remove(inner)
    return [*axes, inner]


def _start(
    name: str, fold: str, domain: str, operands: Sequence[Tensor], layouts: list[Sequence[int]]
) -> None:
    sizes, strides = zip(*_axes(operands[0].shape, layouts), strict=True)
    forms, words = [], []
    for x, *own in zip(operands, *strides, strict=True):
        alternate = own[-1] == 2 and x.dtype == torch.float32 and x is not operands[0]
        step = str(own[-1]) if own[-1] in (0, 1) or alternate else "s"
        forms.append(_Form(x.dtype, step, x.is_conj(), x.is_neg()))
        words += [x, *[2 * s for s in own]] if x.is_complex() else [x, *own]
    _loops(name, fold, domain, tuple(forms))(1, *sizes, *words)


def _operand(value: Any, whole: bool) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if isinstance(value, complex):
        return torch.tensor(value, dtype=torch.complex64, device="cpu")
    if not isinstance(value, int | float):
        raise Unrecordable(f"has the operand {value!r}")
    if whole and isinstance(value, int):
        dtype = torch.int32 if abs(value) < 2**31 else torch.int64
        return torch.tensor(value, dtype=dtype, device="cpu")
    return torch.tensor(float(value), dtype=torch.float32, device="cpu")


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
    known = types <= _ELEMENTS.keys() and (rounded or not wide) and name in _TABLES[domain]
    if not known or not all(x.is_cpu for x in operands):
        raise Unrecordable(f"uses {name} on {' and '.join(sorted(map(str, types)))}")
    return domain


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


def launch(name: str, out: Tensor, *values: Any, fold: str = "") -> None:
    """`out = name(*values)`; or with a `fold`, `out = fold(out, name(*values))`."""
    whole = not any(x.is_floating_point() for x in (out, *values) if isinstance(x, Tensor))
    operands = list(torch.broadcast_tensors(out, *[_operand(x, whole) for x in values]))
    domain = _domain(name, operands)
    if not operands[0].numel():
        return
    if domain == "float" and not fold and (pairs := _as_pairs(operands)):
        domain, operands = "pairs", pairs
    _start(name, fold, domain, operands, [x.stride() for x in operands])


def reduce(fold: str, out: Tensor, x: Tensor) -> None:
    """Fold `x` along the axes where `out` has the size 1."""
    if out.is_complex() and fold != "add":
        raise Unrecordable(f"folds complex numbers with {fold}")
    launch("clone", out, _neutral(fold, out.dtype))
    launch("clone", out, x, fold=fold)


def flip(out: Tensor, x: Tensor, axes: Sequence[int]) -> None:
    """A copy with negative strides, which no tensor can have."""
    strides = list(x.stride())
    for axis in axes if x.ndim else ():
        x, strides[axis] = x.narrow(axis, x.shape[axis] - 1, 1), -strides[axis]
    _start("clone", "", _domain("clone", (out, x)), (out, x), [out.stride(), strides])
