"""Compile an elementwise step, written once against `xp`, into a single loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from omod_torch.ops.operator import Product
from omod_torch.simd.code import FLOAT, Code, ComplexSum, Value
from omod_torch.simd.jit import LANES, Kernel, empty, operand

_FLOAT = torch.float32
_MOST_TOTALS = 4
_FLOATS_PER_THREAD = 4096  # below this, waking another thread costs more than it saves


class _Total(NamedTuple):
    value: Value


class _StepCode(Code):
    """Adds the two `xp` functions that change the shape of a result."""

    total = staticmethod(_Total)

    def join(self, parts: list[Value]) -> Value:
        """One long vector, with the pairs of lanes of `parts` taken in turn."""
        count = len(parts)
        parts = parts + parts[:1] * (-count % 4 if count > 2 else 0)
        while len(parts) > 1:
            both = range(2 * parts[0].node.type.count)
            parts = [self.shuffle(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        pairs = range(0, self.lanes, 2)
        order = [
            part * self.lanes + pair + i for pair in pairs for part in range(count) for i in (0, 1)
        ]
        return self.shuffle(parts[0], parts[0], order)


def _product(code: Code, line: Value, users: Value, row: Value) -> Callable[[Value], Value]:
    """Take a product's arguments; return its value for a row's entries from some place on."""
    matrices, repeats, x = code.pointer(), code.integer(), code.pointer()
    frame, unknown = line // users, users * row
    a, x = matrices + (frame // repeats * users + line % users) * unknown, x + frame * unknown

    def value(start: Value) -> Value:
        total = ComplexSum(code)
        with code.loop(start, unknown, row) as at:
            (a + unknown + at).prefetch()  # the next row's
            total.add(a[at], x[at])
        return total.get()

    return value


def _argument(
    code: Code, kind: str, line: Value, users: Value, row: Value
) -> Callable[[Value], Value]:
    if kind == "p":
        return _product(code, line, users, row)
    if kind == "t":
        source = code.pointer() + line * row
        return lambda start: source[start]
    place = {"u": line, "f": line // users}.get(kind, 0)
    value = code.splat(code.number() if kind == "n" else code.pointer().scalar(place))
    return lambda start: value


@functools.cache
def _build(step: Callable[..., Any], kinds: str, constants: Any) -> tuple[Kernel, list[int]]:
    """The kernel, and each result's width in unknowns, or 0 for a total.

    An argument is a full `t`ensor, a `p`roduct, one value per `u`ser or per `f`rame, a `s`calar
    tensor or a Python `n`umber.
    """
    code = _StepCode(LANES)
    users, row = code.integer(), code.integer()
    with code.loop(code.begin, code.end) as line:
        arguments = [_argument(code, kind, line, users, row) for kind in kinds]
        sums = [code.accumulator() for _ in range(_MOST_TOTALS)]
        with code.loop(0, row, LANES) as tile:
            start = code.minimum(tile, row - LANES)
            fresh = code.lane_index() >= (tile - start).cast("sitofp", FLOAT)
            results = step(code, *(load(start) for load in arguments), **dict(constants))
            widths, totals = [], []
            for result in results if type(results) is tuple else (results,):
                if isinstance(result, _Total):
                    total = sums.pop()
                    total.set(total.get() + code.where(fresh, result.value, 0.0))
                    totals.append((code.pointer(), total))
                    widths.append(0)
                else:
                    widths.append(result.node.type.count // LANES)
                    code.pointer()[(line * row + start) * widths[-1]] = result
        for target, total in totals:
            target[line] = code.reduce(total.get())
    return Kernel(code), widths


def run(step: Callable[..., Any], values: tuple[Any, ...], constants: dict[str, Any]) -> Any:
    """`step(xp, *values, **constants)` in one loop, without gradients."""
    first = values[0].contiguous()
    frames, users, size, _ = shape = operand(first, *first.shape[:3], 2).shape
    known = {shape: "t", (): "s", (frames, users, 1, 1): "u", (frames, 1, 1, 1): "f"}
    kinds, words, alive = "t", [users, 2 * size, first.data_ptr()], []
    for value in values[1:]:
        if type(value) is float:
            kinds += "n"
            words.append(value)
            continue
        if type(value) is Product:
            matrices: Any = value.matrices
            data = operand(matrices.data, frames // matrices.repeats, users, users, size, 2)
            words += (data.data_ptr(), matrices.repeats)
            kind, value = "p", operand(value.x, data.shape[0] * matrices.repeats, users, size, 2)
        elif (kind := known.get(value.shape, "")) and value.dtype is _FLOAT and value.is_cpu:
            value = value.contiguous()
        else:
            kind, value = "t", value.to("cpu", _FLOAT).expand(shape).contiguous()
        kinds += kind
        alive.append(value)
        words.append(value.data_ptr())
    compiled, widths = _build(step, kinds, tuple(constants.items()))
    out = [
        torch.empty_like(first)
        if w == 1
        else empty(frames, users, *((size, 2 * w) if w else (1, 1)))
        for w in widths
    ]
    words += [result.data_ptr() for result in out]
    compiled.launch(frames * users, words, -(-_FLOATS_PER_THREAD // (2 * size)))
    return out[0] if len(out) == 1 else tuple(out)
