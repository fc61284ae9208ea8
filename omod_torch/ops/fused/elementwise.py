"""Compile a step on unknowns into a single loop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from omod_torch.ops.fused import gradients, tracing
from omod_torch.ops.fused.tracing import Joined, Program, StepCode
from omod_torch.ops.steps import ON_TENSORS, Structure, Total, flatten
from omod_torch.simd.code import FLOAT, Code, Value
from omod_torch.simd.jit import LANES, Kernel, empty, operand

_FLOAT = torch.float32
_FLOATS_PER_THREAD = 4096  # below this, waking another thread costs more than it saves


def _join(code: Code, parts: list[Value]) -> Value:
    """One long vector, with the pairs of lanes of `parts` taken in turn."""
    count = len(parts)
    parts = parts + parts[:1] * (-count % 4 if count > 2 else 0)
    while len(parts) > 1:
        both = range(2 * parts[0].node.type.count)
        parts = [code.shuffle(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    pairs = range(0, code.lanes, 2)
    order = [part * code.lanes + at + i for at in pairs for part in range(count) for i in (0, 1)]
    return code.shuffle(parts[0], parts[0], order)


def _argument(
    code: Code, kind: str, line: Value, users: Value, row: Value
) -> Callable[[Value], Any]:
    if kind == "0":
        return lambda start: None
    if kind == "t":
        source = code.pointer() + line * row
        return lambda start: source[start]
    place = {"u": line, "f": line // users}.get(kind, 0)
    value = code.splat(code.number() if kind == "n" else code.pointer().scalar(place))
    return lambda start: value


class _Compiled(NamedTuple):
    kernel: Kernel
    widths: list[int]
    """Of each result, in unknowns; 0 for a total."""
    structure: Structure
    several: bool


@functools.cache
def _build(program: Program, kinds: str, lanes: int) -> _Compiled:
    """An argument is a full `t`ensor, one value per `u`ser or per `f`rame, a
    `s`calar tensor, a Python `n`umber, or `0` for None.
    """
    code = StepCode(lanes)
    users, row = code.integer(), code.integer()
    with code.loop(code.begin, code.end) as line:
        arguments = [_argument(code, kind, line, users, row) for kind in kinds]
        with code.loop(0, row, lanes) as tile:
            start = code.minimum(tile, row - lanes)
            fresh = code.lane_index() >= (tile - start).cast("sitofp", FLOAT)
            results, structure, several = program(code, [load(start) for load in arguments])
            widths, totals = [], []
            for result in results:
                if isinstance(result, Total):
                    total = code.running_sum()
                    total.set(total.get() + code.where(fresh, result.value, 0.0))
                    totals.append((code.pointer(), total))
                    widths.append(0)
                else:
                    parts = result.parts if isinstance(result, Joined) else [result]
                    widths.append(len(parts))
                    code.pointer()[(line * row + start) * len(parts)] = _join(code, parts)
        for target, total in totals:
            target[line] = code.reduce(total.get())
            total.set(code.constant(0.0))
    return _Compiled(Kernel(code), widths, structure, several)


def _launch(program: Program, leaves: Sequence[Any]) -> tuple[list[Any], _Compiled]:
    first = leaves[0].contiguous()
    frames, users, size, _ = shape = operand(first, *first.shape[:3], 2).shape
    known = {shape: "t", (): "s", (frames, users, 1, 1): "u", (frames, 1, 1, 1): "f"}
    kinds = "t"
    words: list[Any] = [users, 2 * size, first]
    for value in leaves[1:]:
        if value is None:
            kinds += "0"
            continue
        if type(value) is float or type(value) is int:
            kinds += "n"
            words.append(float(value))
            continue
        if (kind := known.get(value.shape, "")) and value.dtype is _FLOAT and value.is_cpu:
            value = value.contiguous()
        else:
            kind, value = "t", value.to("cpu", _FLOAT).expand(shape).contiguous()
        kinds += kind
        words.append(value)
    compiled = _build(program, kinds, 2 * LANES if size >= LANES else LANES)
    out = [
        torch.empty_like(first)
        if w == 1
        else empty(frames, users, *((size, 2 * w) if w else (1, 1)))
        for w in compiled.widths
    ]
    compiled.kernel(frames * users, *words, *out, grain=-(-_FLOATS_PER_THREAD // (2 * size)))
    return out, compiled


class _Map:
    """A launch for autograd."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def forward(self, inputs: Sequence[Any]) -> list[Any]:
        results, self.compiled = _launch(self.program, inputs)
        return results

    def backward(
        self, inputs: Sequence[Any], grads: Sequence[Any], needed: Sequence[bool]
    ) -> list[Any]:
        wanted = "".join(
            "-" if not need else "t" if x.shape[-2:].numel() == 1 else "f"
            for x, need in zip(inputs, needed, strict=True)
        )
        parts = [() if x is None else (x,) if x.shape[-1] <= 2 else x.split(2, -1) for x in grads]
        constants = {"program": self.program, "wanted": wanted, "fed": tuple(map(len, parts))}
        found = iter(run(tracing.backward, (*inputs, *sum(parts, ())), constants))
        return [next(found) if need else None for need in needed]

    def portable(self, inputs: Sequence[Any]) -> list[Any]:
        results, full = self.program(ON_TENSORS, inputs)[0], inputs[0].shape
        widths = self.compiled.widths
        return [x.expand(full) if w == 1 else x for x, w in zip(results, widths, strict=True)]


def run(step: Callable[..., Any], values: tuple[Any, ...], constants: dict[str, Any]) -> Any:
    """`step(xp, *values, **constants)` in one loop."""
    leaves, structure = flatten(values)
    program = Program(step, structure, tuple(constants.items()))
    if gradients.needs_grad(leaves):
        launch = _Map(program)
        results, compiled = gradients.differentiable(launch, leaves), launch.compiled
    else:
        results, compiled = _launch(program, leaves)
    return tracing.restore(results, compiled.structure, compiled.several)
