"""Cut a script into kernels. Neighbouring small stages share one, with one program for each item.

Every item has a `skip`: it leaves out the steps before that one. A jump sets it, so an item whose
loop has ended costs nothing while the others go on. A kernel reads its operands' offsets from a
table, so that the layers of a network share their machine code.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from omod_torch.simd.gpu.source import Source, literal, type_name
from omod_torch.simd.gpu.stages import USUAL, Stage, spelt
from omod_torch.simd.taping import FIXED, Operand, Step

ALIGNED = 16
"""Bytes, of the widest load."""


class Kernel(NamedTuple):
    """`function(bases, skips, table)`, with so many programs, its `tasks`, for each item."""

    function: Any
    tasks: int
    options: dict[str, int]
    table: list[int]


class Loop(NamedTuple):
    """An item that is done with it has a `skip` beyond `last`, the number of its closing jump."""

    body: list[Any]
    last: int


def _nested(steps: Sequence[Step]) -> list[Any]:
    """The numbers of the steps, with those of each loop in a `Loop`."""
    found: list[Any] = []
    for k, step in enumerate(steps):
        found.append(k)
        if 0 <= step.to <= k:
            start = next(i for i, x in enumerate(found) if _numbers([x])[0] == step.to)
            found[start:] = [Loop(found[start:], k)]
    return found


def _numbers(parts: Sequence[Any]) -> list[int]:
    return [k for x in parts for k in (_numbers(x.body) if isinstance(x, Loop) else [x])]


class _Text:
    """Of the kernel for these `parts`, which has so many `tasks` for each item."""

    def __init__(self, cutter: "Cutter", parts: Sequence[Any], tasks: int) -> None:
        self.cutter, self.source, self.first = cutter, Source(), _numbers(parts)[0]
        self.table, self.names, self.bases = [self.first], dict[str, Any](), set[int]()
        self.tasks = tasks
        self.source.add("skip = tl.load(skips + item) - tl.load(table).to(tl.int32)")

    def argument(self, x: Any) -> str:
        if not isinstance(x, Operand):
            return literal(x)
        base, address = x.memory.base, f"tl.load(table + {len(self.table)})"
        self.table.append(x.offset)
        if base != FIXED:
            self.bases.add(base)
            address = f"base{base} + {address}"
        pointer = f"({address}).to(tl.pointer_type({type_name(x.dtype)}))"
        wide = (
            self.cutter.aligned[base]
            and math.prod(n for n, k in zip(x.shape, x.strides, strict=True) if k) > ALIGNED
            and not x.offset % ALIGNED
        )
        return f"tl.multiple_of({pointer}, {ALIGNED})" if wide else pointer

    def call(self, step: Step, task: str) -> str:
        return step.launch.call(task, spelt(step.arguments, self.argument), self.names)

    def in_turn(self, parts: Sequence[Any]) -> None:
        """A barrier after each step lets the program's threads read what the others wrote."""
        source, steps, outer, guarded = self.source, self.cutter.steps, self.source.indent, False
        for k in parts:
            loops = isinstance(k, Loop)
            if loops or not guarded or k in self.cutter.targets:
                source.indent = outer
                source.add(
                    f"{'while' if loops else 'if'} skip <= {(k.last if loops else k) - self.first}:"
                )
                source.indent += 1
            guarded = not loops and steps[k].launch is not None
            if loops:
                self.in_turn(k.body)
            elif not guarded:
                flag, to = self.argument(steps[k].arguments[0]), steps[k].to - self.first
                otherwise = k + 1 - self.first if steps[k].to <= k else "skip"
                source.add(f"skip = tl.where(tl.load({flag}) != 0, {to}, {otherwise})")
                source.add("tl.debug_barrier()")
            else:
                source.add(f"for task in range({steps[k].launch.tasks}):")
                source.add(f"    {self.call(steps[k], 'task')}", "tl.debug_barrier()")
        source.indent = outer

    def kernel(self, options: Any = ()) -> Kernel:
        self.source.lines[:0] = [
            f"    item = (tl.program_id(0) // {self.tasks}).to(tl.int64)",
            *[
                f"    base{k} = tl.load(bases + {2 * k}) + item * tl.load(bases + {2 * k + 1})"
                for k in sorted(self.bases)
            ],
        ]
        function = self.source.function("kernel", ["bases", "skips", "table"], **self.names)
        return Kernel(function, self.tasks, USUAL | dict(options), self.table)


class Cutter:
    """A stage of up to `most_tasks` shares its kernel. `aligned` says which bases are."""

    def __init__(self, steps: Sequence[Step], most_tasks: int, aligned: Sequence[bool]) -> None:
        self.steps, self.aligned, self._most_tasks = steps, aligned, most_tasks
        self.targets = {step.to for step in steps}

    def cut(self, parts: Sequence[Any] | None = None) -> list[Kernel | Step | Loop]:
        """Kernels, the steps that call a library, and loops of these."""
        found: list[Any] = []
        for small, group in itertools.groupby(parts or _nested(self.steps), self._is_small):
            run = list(group)
            found += [self._shared(run)] if small else map(self._large, run)
        return found

    def _is_small(self, part: Any) -> bool:
        return all(
            x is None or (isinstance(x, Stage) and not x.options and x.tasks <= self._most_tasks)
            for x in (self.steps[k].launch for k in _numbers([part]))
        )

    def _shared(self, parts: Sequence[Any]) -> Kernel:
        text = _Text(self, parts, 1)
        text.source.add("tl.debug_barrier()")
        text.in_turn(parts)
        text.source.add("tl.store(skips + item, skip + tl.load(table).to(tl.int32))")
        return text.kernel()

    def _large(self, part: Any) -> Kernel | Step | Loop:
        if isinstance(part, Loop):
            return part._replace(body=self.cut(part.body))
        if not isinstance(stage := (step := self.steps[part]).launch, Stage):
            return step
        text = _Text(self, [part], stage.tasks)
        text.source.add(
            "if skip <= 0:", f"    {text.call(step, f'tl.program_id(0) % {stage.tasks}')}"
        )
        return text.kernel(stage.options)
