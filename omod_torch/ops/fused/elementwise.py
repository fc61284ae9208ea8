"""Compile a step on unknowns into a single loop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch

from omod_torch.simd.code import FLOAT, Code, Value
from omod_torch.simd.expression import Expression, Joined, Total
from omod_torch.simd.jit import LANES, Kernel, empty, lanes_for, operand

_FLOAT = torch.float32
_FLOATS_PER_THREAD = 16384  # below this, waking another thread costs more than it saves


def _join(code: Code, parts: Sequence[Value]) -> Value:
    """One long vector, with the pairs of lanes of `parts` taken in turn."""
    count = len(parts)
    parts = [*parts] + [parts[0]] * (-count % 4 if count > 2 else 0)
    while len(parts) > 1:
        both = range(2 * parts[0].node.type.count)
        parts = [code.shuffle(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    pairs = range(0, code.lanes, 2)
    order = [part * code.lanes + at + i for at in pairs for part in range(count) for i in (0, 1)]
    return code.shuffle(parts[0], parts[0], order)


def _argument(
    code: Code, kind: str, line: Value, users: Value, row: Value, rows: int
) -> Callable[[Value], Any]:
    if kind == "0":
        return lambda start: None
    if kind in "tr":
        source = code.pointer() + (line if kind == "t" else line // users) * row
        return lambda start: source[start]
    if kind == "u" and rows > 1:
        with code.with_lanes(rows):
            x = code.pointer()[line]
        value = code.shuffle(x, x, [lane * rows // code.lanes for lane in range(code.lanes)])
    else:
        place = {"u": line, "f": line // users}.get(kind, 0)
        value = code.splat(code.number() if kind == "n" else code.pointer().scalar(place))
    return lambda start: value


def _row_sums(code: Code, x: Value, rows: int) -> Value:
    """Of each of the `rows` that lie side by side in `x`."""
    width = code.lanes // rows
    while (width := width // 2) > 0:
        low = [2 * width * row + lane for row in range(rows) for lane in range(width)]
        x = code.shuffle(x, x, low) + code.shuffle(x, x, [lane + width for lane in low])
    return x


@functools.cache
def _build(expression: Expression, kinds: str, lanes: int, rows: int) -> Kernel:
    """An argument is a full `t`ensor, one `r`ow for all users, one value per `u`ser or per
    `f`rame, a `s`calar tensor, a Python `n`umber, or `0` for None.

    A line is one user's tones. Where lines are short, a vector holds so many `rows` of them.
    """
    code = Code(lanes)
    lines, users, row = code.integer(), code.integer(), code.integer()
    with code.loop(code.begin, code.end) as item:
        line = code.minimum(item * rows, lines - rows)
        arguments = [_argument(code, kind, line, users, row, rows) for kind in kinds]
        with code.loop(0, row, lanes) as tile:
            start = code.minimum(tile, row * rows - lanes)
            fresh = code.lane_index() >= (tile - start).cast("sitofp", FLOAT)
            totals = []
            for result in expression(code, *[load(start) for load in arguments]):
                if isinstance(result, Total):
                    total = code.running_sum()
                    total.set(total.get() + code.where(fresh, result.value, 0.0))
                    totals.append((code.pointer(), total))
                else:
                    parts = result.parts if isinstance(result, Joined) else [result]
                    code.pointer()[(line * row + start) * len(parts)] = _join(code, parts)
        for target, total in totals:
            target[line] = _row_sums(code, total.get(), rows)
            total.set(code.constant(0.0))
    return Kernel(code)


def run(expression: Expression, values: Sequence[Any]) -> list[Any]:
    """See `CompiledOperator.run_map`."""
    first = values[0].contiguous()
    frames, users, size, _ = shape = operand(first, *first.shape[:3], 2).shape
    known = {shape: "t", (): "s", (frames, users, 1, 1): "u", (frames, 1, 1, 1): "f"}
    kinds, lines, lanes, rows = "t", frames * users, lanes_for(2 * size, 2 * LANES), 1
    if lanes == 2 * size and lines * size >= LANES:
        lanes, rows = 2 * LANES, LANES // size
    elif users > 1:
        known[frames, 1, size, 2] = "r"
    words: list[Any] = [lines, users, 2 * size, first]
    for value in values[1:]:
        if value is None:
            kinds += "0"
            continue
        if type(value) is float or type(value) is int:
            kinds += "n"
            words.append(float(value))
            continue
        if (kind := known.get(value.shape, "")) and value.dtype is _FLOAT and value.is_cpu:
            if kind == "f" and rows > 1:
                kind, value = "u", value.expand(frames, users, 1, 1)
            value = value.contiguous()
        else:
            kind, value = "t", value.to("cpu", _FLOAT).expand(shape).contiguous()
        kinds += kind
        words.append(value)
    kernel = _build(expression, kinds, lanes, rows)
    out = [
        torch.empty_like(first)
        if w == 1
        else empty(frames, users, *((size, 2 * w) if w else (1, 1)))
        for w in expression.kinds
    ]
    grain = -(-_FLOATS_PER_THREAD // (2 * size * rows))
    kernel(-(-lines // rows), *words, *out, grain=grain)
    return out
