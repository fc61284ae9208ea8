"""An expression on strided tensors as a stage: steps, torch's operations and small products.

A task is a tile of rows and columns. The columns run along the axes that are folded, if there are
any, and otherwise along the last ones.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from omod_torch.simd.expression import Expression, Joined, Symbol, Total
from omod_torch.simd.gpu import source as printer
from omod_torch.simd.gpu.source import Layout, Source, Stage, layout_of, literal, type_name
from omod_torch.simd.nests import Nest, merged, neutral

_TILE = 8192 if printer.INTERPRETED else 2048  # entries: on a card, 8 for each thread
_LONG = 1 << 7  # terms of an expression that leaves a thread registers for only 2 entries
_LINE = 32  # entries that a warp reads at once


@triton.jit
def _times(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return a * b


@triton.jit
def _or_nan(x: tl.tensor, folded: tl.tensor) -> tl.tensor:
    return tl.where(tl.max((x != x).to(tl.int32), 1) > 0, float("nan"), folded)


# How two values are folded, and how the columns of a tile are.
_FOLDS = {
    "add": ("{} + {}", "tl.sum({}, 1)"),
    "mul": ("{} * {}", "tl.reduce({}, 1, times)"),
    "maximum": ("tl.maximum({}, {}, tl.PropagateNan.ALL)", "tl.max({}, 1)"),
    "minimum": ("tl.minimum({}, {}, tl.PropagateNan.ALL)", "tl.min({}, 1)"),
}


class _Loop(NamedTuple):
    """All that the text of a loop depends on."""

    expression: Expression
    inputs: tuple[Layout | bool, ...]
    """True for a number, and False for None."""
    outputs: tuple[tuple[Layout, bool], ...]
    """With whether each is folded."""
    sizes: tuple[tuple[int, ...], tuple[int, ...]]
    """Of the rows' axes and of the columns'. A first one that is only known at the launch is 0."""
    tile: tuple[int, int]
    fold: str
    working: torch.dtype
    far: bool
    """Whether an offset may need 64 bits."""


def leaves(results: Sequence[Any]) -> list[Any]:
    """The values that an expression's results store."""
    values = [x.value if type(x) is Total else x for x in results if x is not None]
    return [y for x in values for y in (x.parts if type(x) is Joined else [x])]


def _indices(source: Source, name: str, sizes: Sequence[int]) -> list[str]:
    """Along each axis, from the flat index `name`."""
    for k, size in enumerate(sizes):
        inner = math.prod(sizes[k + 1 :])
        source.add(f"{name}{k} = {name}" + f" // {inner}" * (inner > 1) + f" % {size}" * (k > 0))
    return [f"{name}{k}" for k in range(len(sizes))]


def _open(source: Source, loop: _Loop) -> list[str]:
    """Writes the head of the loop, and returns the index along each axis."""
    (height, width), cast = loop.tile, ".to(tl.int64)" * loop.far
    across = "1" if loop.fold else f"((columns + {width - 1}) // {width})"
    source.add(f"row = task // {across} * {height} + tl.arange(0, {height})[:, None]{cast}")
    indices = _indices(source, "row", loop.sizes[0])
    for k, (layout, folded) in enumerate(loop.outputs):
        first, kind = literal(neutral(loop.fold or "add", layout.dtype)), type_name(loop.working)
        source.add(*[f"total{k} = tl.full({loop.tile}, {first}, {kind})"] * folded)
    if loop.fold:
        source.add(f"for start in range(0, {math.prod(loop.sizes[1])}, {width}):")
        source.indent += 1
    start = "start" if loop.fold else f"task % {across} * {width}"
    source.add(f"column = {start} + tl.arange(0, {width})[None, :]{cast}")
    source.add("everywhere = (row < rows) & (column < columns)")
    return indices + _indices(source, "column", loop.sizes[1])


@functools.cache
def _function(loop: _Loop) -> Any:
    source, split, working = Source(), len(loop.sizes[0]), type_name(loop.working)
    indices = _open(source, loop)

    def load(name: str, layout: Layout | bool) -> Any:
        if isinstance(layout, bool):
            return source.term("constant", Symbol(source, name)) if layout else None
        varies = any(layout.strides[:split]) + 2 * any(layout.strides[split:])
        mask = (None, "row < rows", "column < columns", "everywhere")[varies]
        return source.loaded(layout.address(name, indices), mask, working)

    def store(k: int, value: str, axis: str, mask: str) -> str:
        layout = loop.outputs[k][0]
        value = f"{value} != 0" if layout.dtype == torch.bool else value
        return f"tl.store({layout.address(f'y{k}', indices)} + {axis}, {value}, {mask})"

    given = [load(f"x{k}", layout) for k, layout in enumerate(loop.inputs)]
    after = []
    for k, value in enumerate(leaves(loop.expression(source, *given))):
        if not loop.outputs[k][1]:
            source.add(store(k, literal(value), "0 * (row + column)", "everywhere"))
            continue
        total, (both, across) = f"total{k}", _FOLDS[loop.fold]
        source.add(f"{total} = tl.where(everywhere, {both.format(total, literal(value))}, {total})")
        folded = across.format(total)
        if loop.fold in ("maximum", "minimum") and loop.working.is_floating_point:
            folded = f"or_nan({total}, {folded})"
        after.append(store(k, f"{folded}[:, None]", "0 * row", "row < rows"))
    source.indent = 1
    source.add(*after)
    names = ["task", "rows", "columns", *[f"x{k}" for k, x in enumerate(loop.inputs) if x]]
    names += [f"y{k}" for k in range(len(loop.outputs))]
    return source.function("loop", names, times=_times, or_nan=_or_nan)


def _grouped(shape: Sequence[int], layouts: Sequence[Layout], folded: Sequence[int]) -> Any:
    """The axes of the rows, and those of the columns."""
    axes = list(enumerate(zip(shape, zip(*[x.strides for x in layouts], strict=True), strict=True)))
    rows, columns = (merged(x for k, x in axes if (k in folded) == side) for side in (0, 1))
    while rows and not folded and math.prod(size for size, _ in columns) < _LINE:
        columns.insert(0, rows.pop())
    return rows, columns


@functools.lru_cache(maxsize=4096)
def _plan(
    expression: Expression,
    shape: tuple[int, ...],
    inputs: tuple[Layout | bool, ...],
    outputs: tuple[Layout, ...],
    folded: tuple[int, ...],
    fold: str,
    working: torch.dtype,
) -> tuple[Stage, int, int]:
    layouts = [x for x in (*inputs, *outputs) if not isinstance(x, bool)]
    groups = _grouped(shape, layouts, folded)
    rows, columns = (math.prod(size for size, _ in axes) for axes in groups)
    entries = _TILE // 4 if len(expression.terms) > _LONG else _TILE
    height, width = (min(triton.next_power_of_2(count), entries) for count in (rows, columns))
    if folded and all(abs(k) > 2 for k in groups[1][-1][1] if k):  # neighbours lie along the rows
        width = min(width, entries // min(height, 8 * _LINE))
    height = min(height, entries // width)
    every = [own for _, own in (*groups[0], *groups[1])]
    strides = (tuple(own[k] for own in every) for k in range(len(layouts)))
    given = tuple(x if isinstance(x, bool) else x._replace(strides=next(strides)) for x in inputs)
    results = tuple(
        (x._replace(strides=next(strides)), bool(folded) and not any(x.strides[k] for k in folded))
        for x in outputs
    )
    down, across = (tuple(size for size, _ in axes) for axes in groups)
    known = down and (0, *down[1:]), across if folded else across and (0, *across[1:])
    reach = max(sum(n * abs(k) for n, k in zip(shape, x.strides, strict=True)) for x in layouts)
    rest = (height, width), fold * bool(folded), working, reach >= 2**30
    loop = _Loop(expression, given, results, known, *rest)
    tasks = -(-rows // height) * (1 if folded else -(-columns // width))
    return Stage(_function(loop), tasks), rows, columns


def _launch(
    expression: Expression, shape: Sequence[int], given: Any, results: Any, fold: str, working: Any
) -> None:
    """Each of `given` and of `results` is a value with its layout."""
    sizes = zip(shape, zip(*[layout.strides for _, layout in results], strict=True), strict=True)
    folded = tuple(k for k, (size, strides) in enumerate(sizes) if size > 1 and not all(strides))
    layouts = (tuple(layout for _, layout in pairs) for pairs in (given, results))
    stage, rows, columns = _plan(expression, tuple(shape), *layouts, folded, fold, working)
    stage(rows, columns, *[x for x, _ in (*given, *results) if x is not None])


def run(expression: Expression, inputs: Sequence[Any], outputs: Sequence[Tensor]) -> None:
    """Store the `leaves` of the results in `outputs`, summed where those have the size 1.

    The inputs are real tensors, numbers and None, and all tensors broadcast.
    """
    shape = torch.broadcast_shapes(*{x.shape for x in (*inputs, *outputs) if isinstance(x, Tensor)})

    inputs = [x if x is None or isinstance(x, Tensor) else float(x) for x in inputs]
    given, results = ([(x, layout_of(x, shape)) for x in values] for values in (inputs, outputs))
    _launch(expression, shape, given, results, "add", torch.float32)


def run_nest(nest: Nest) -> None:
    """On a tape, where a complex tensor is passed as its floats."""
    parts = [
        [(x, Layout(x.dtype, tuple(k * count for k in strides), part)) for part in range(count)]
        for x, strides in zip(nest.operands, nest.layouts, strict=True)
        for count in [1 + x.is_complex()]
    ]
    shape = nest.operands[0].shape
    _launch(nest.expression, shape, sum(parts[1:], []), parts[0], nest.fold, nest.working)
