"""Compile an elementwise step, written once against `xp`, into a single loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.simd.code import FLOAT, Code, Value
from omod_torch.simd.jit import LANES, Kernel, empty

_FLOATS_PER_THREAD = 2048  # below this, waking another thread costs more than it saves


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


@functools.cache
def _build(step: Callable[..., Any], kinds: str, constants: Any) -> tuple[Kernel, list[int]]:
    """The kernel, and each result's width in unknowns, or 0 for a total.

    An argument is a full `t`ensor, one value per `u`ser or per `f`rame, a `s`calar tensor or a
    Python `n`umber.
    """
    code = _StepCode(LANES)
    users, row = code.integer(), code.integer()
    sources: list[Any] = [code.number() if kind == "n" else code.pointer() for kind in kinds]
    targets = [code.pointer() for _ in range(8)]
    with code.loop(code.begin, code.end) as line:
        place = {"u": line, "f": line // users, "s": 0}
        values: list[Any] = [
            source
            if kind == "t"
            else code.splat(source if kind == "n" else source.scalar(place[kind]))
            for kind, source in zip(kinds, sources, strict=True)
        ]
        sums = [code.accumulator() for _ in targets]
        with code.loop(0, row, LANES) as tile:
            start = code.minimum(tile, row - LANES)
            at, fresh = (
                line * row + start,
                code.lane_index() >= (tile - start).cast("sitofp", FLOAT),
            )
            loaded = [v[at] if kind == "t" else v for kind, v in zip(kinds, values, strict=True)]
            results = step(code, *loaded, **dict(constants))
            widths = []
            for i, result in enumerate(results if type(results) is tuple else (results,)):
                if isinstance(result, _Total):
                    sums[i].set(sums[i].get() + code.where(fresh, result.value, 0.0))
                    widths.append(0)
                else:
                    widths.append(result.node.type.count // LANES)
                    targets[i][at * widths[-1]] = result
        for i, width in enumerate(widths):
            if not width:
                targets[i][line] = code.reduce(sums[i].get())
    return Kernel(code), widths


def run(step: Callable[..., Any], values: tuple[Any, ...], constants: dict[str, Any]) -> Any:
    """`step(xp, *values, **constants)` in one loop, without gradients."""
    shape = values[0].shape
    frames, users, size, _ = shape
    kinds, arguments = "", []
    for value in values:
        if not isinstance(value, Tensor):
            kind, value = "n", float(value)
        elif value.dtype is not torch.float32 or not value.is_cpu:
            kind, value = "t", value.to("cpu", torch.float32).expand(shape).contiguous()
        elif (held := value.shape) == shape:
            kind, value = "t", value.contiguous()
        elif not held:
            kind = "s"
        elif held in ((frames, 1, 1, 1), (frames, users, 1, 1)):
            kind, value = "f" if held[1] == 1 else "u", value.contiguous()
        else:
            kind, value = "t", value.expand(shape).contiguous()
        kinds += kind
        arguments.append(value)
    compiled, widths = _build(step, kinds, tuple(constants.items()))
    out = [empty(frames, users, size, 2 * w) if w else empty(frames, users, 1, 1) for w in widths]
    unused = (None,) * (8 - len(out))
    grain = -(-_FLOATS_PER_THREAD // (2 * size))
    compiled(frames * users, users, 2 * size, *arguments, *out, *unused, grain=grain)
    return out[0] if len(out) == 1 else tuple(out)
