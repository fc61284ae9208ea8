"""A tape on a GPU. All items go through each kernel at once, and its launches are a CUDA graph.

The kernels find the call's inputs and outputs through a small array of addresses. So a graph
copies nothing in or out, and serves every call with as many items.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from omod_torch.simd.gpu import loops
from omod_torch.simd.gpu.source import (
    INTERPRETED,
    USUAL,
    Source,
    Stage,
    launching,
    literal,
    spelt,
    type_name,
)
from omod_torch.simd.nests import Nest
from omod_torch.simd.taping import FIXED, Operand, Script, Step

# Cut a script into kernels. Neighbouring small stages share one, with one program for each item.
#
# Every item has a `skip`: it leaves out the steps before that one. A jump sets it, so an item whose
# loop has ended costs nothing while the others go on. A kernel reads its operands' offsets from a
# table, so that the layers of a network share their machine code.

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
        count = math.prod(n for n, k in zip(x.shape, x.strides, strict=True) if k)
        wide = self.cutter.aligned[base] and count > ALIGNED and not x.offset % ALIGNED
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
                word, last = ("while", k.last) if loops else ("if", k)
                source.add(f"{word} skip <= {last - self.first}:")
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
        base = "    base{} = tl.load(bases + {}) + item * tl.load(bases + {})"
        head = [base.format(k, 2 * k, 2 * k + 1) for k in sorted(self.bases)]
        self.source.lines[:0] = f"    item = (tl.program_id(0) // {self.tasks}).to(tl.int64)", *head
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
        call = text.call(step, f"tl.program_id(0) % {stage.tasks}")
        text.source.add("if skip <= 0:", f"    {call}")
        return text.kernel(stage.options)


SYNC_EVERY = 8
"""Turns of a loop between two waits for the device."""
_MOST_TASKS = {True: 64, False: 8}  # that one program does in turn, in a crowded call and in others
_MOST_GRAPHS = 16  # of a tape, one for each number of items
_HEAD = 1024  # bytes of a workspace that hold the addresses
_local = threading.local()


@triton.jit
def _entry(task: tl.tensor, out: tl.tensor, table: tl.tensor, index: tl.tensor) -> None:
    tl.store(out, tl.load(table + tl.load(index)))


@triton.jit(do_not_specialize=["items"])
def _begin(bases: tl.tensor, skips: tl.tensor, items: tl.tensor, words: tl.tensor) -> None:
    """No item skips anything yet. The `words` come with 2^40 + 2 added, to have one type."""
    item = tl.program_id(0) * 1024 + tl.arange(0, 1024)
    tl.store(skips + item, 0, item < items)
    for k in tl.static_range(len(words)):
        tl.store(bases + k, (words[k] - 1099511627778) // 4)


class Target(NamedTuple):
    """A GPU, as a `taping.Target`."""

    device: torch.device
    crowded: bool
    """Whether a call has so many items that one program for each keeps the GPU busy."""
    rows: int = 1

    def run(self, nest: Nest) -> None:
        loops.run_nest(nest)

    def look_up(self, out: Tensor, table: Tensor, index: Tensor) -> None:
        Stage(_entry, 1)(out, table, index)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return NotImplemented

    def tape(self, script: Script) -> "Tape":
        return Tape(script, self)


class _Workspace(NamedTuple):
    bases: Tensor
    skips: Tensor
    arena: Tensor
    """Bytes, `[items, arena_bytes]`."""

    @staticmethod
    def of(items: int, arena_bytes: int, device: torch.device, own: bool) -> "_Workspace":
        """Unless it is a call's `own`, the tapes of a thread and a stream share its memory."""
        start = _HEAD + -(-4 * items // _HEAD) * _HEAD
        size = start + items * arena_bytes
        held: Any = {} if own else _local.__dict__
        key = device, None if INTERPRETED else torch.cuda.current_stream(device).cuda_stream
        if key not in held or len(held[key]) < size:
            held.pop(key, None)
            with torch.inference_mode(False):
                held[key] = torch.empty(size, dtype=torch.uint8, device=device)
        bases, skips, arena = held[key][:size].tensor_split([_HEAD, start])
        skips = skips.view(torch.int32)[:items]
        return _Workspace(bases.view(torch.int64), skips, arena.view(items, -1))

    def tensor(self, x: Operand) -> Tensor:
        """An intermediate value of all items."""
        arena = self.arena.view(x.dtype)
        offset = arena.storage_offset() + x.offset // x.dtype.itemsize
        return arena.as_strided((len(arena), *x.shape), (arena.stride(0), *x.strides), offset)


class Tape:
    """A `taping.Tape`."""

    def __init__(self, script: Script, target: Target) -> None:
        self._aligned = [True, True, *[size % ALIGNED == 0 for size in script.row_bytes]]
        self.parts = Cutter(script.steps, _MOST_TASKS[target.crowded], self._aligned).cut()
        self.script, self.kernels = script._replace(steps=[]), _kernels(self.parts)
        rows = [kernel.table + [0] * (len(kernel.table) % 2) for kernel in self.kernels]
        table = torch.tensor(sum(rows, []), dtype=torch.int64, device=target.device)
        tables = table.split(list(map(len, rows)))
        self._tables = dict(zip(map(id, self.kernels), tables, strict=True))
        self._graphs: dict[tuple[int, int], Callable[[], None] | None] = {}

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        items, device = len(inputs[0]), inputs[0].device
        outputs = self.script.new_outputs(items, device)
        tensors = [
            x.clone() if aligned and (x.data_ptr() | 4 * x.stride(0)) % ALIGNED else x
            for x, aligned in zip(inputs, self._aligned[2:], strict=False)
        ]
        with launching(device):
            captured = not INTERPRETED and torch.cuda.is_current_stream_capturing()
            space = _Workspace.of(items, self.script.arena_bytes, device, own=captured)
            read = space.arena, *tensors
            places = [(x.data_ptr(), x.stride(0) * x.element_size()) for x in read]
            places += [(x.data_ptr(), x.nbytes // items) for x in outputs]
            words = tuple(4 * word + 2**40 + 2 for place in ((0, 0), *places) for word in place)
            _begin[(-(-items // 1024),)](space.bases, space.skips, items, words, **USUAL)
            self._player(space, graphs=not (INTERPRETED or captured))()
        return outputs

    def _player(self, space: _Workspace, graphs: bool) -> Callable[[], None]:
        """The first call with so many items compiles the kernels, and the second captures them."""
        key = len(space.skips), space.bases.data_ptr()
        if graphs and key in self._graphs:
            self._graphs[key] = player = self._graphs[key] or self._plan(self.parts, space, _graph)
            return player
        if graphs:
            self._graphs = dict([*self._graphs.items(), (key, None)][-_MOST_GRAPHS:])
        return self._plan(self.parts, space, lambda launch: launch)

    def _plan(self, parts: Sequence[Any], space: _Workspace, wrap: Any) -> Callable[[], None]:
        """A function that plays the `parts`. Each stretch without a wait goes through `wrap`."""
        calls: list[Callable[[], None]] = []
        for repeats, run in itertools.groupby(parts, lambda part: isinstance(part, Loop)):
            if repeats:
                plan = functools.partial(self._plan, space=space, wrap=wrap)
                calls += [_repeated(plan(x.body), x.last, space.skips) for x in run]
            else:
                calls.append(wrap(functools.partial(self._launch, list(run), space)))

        def play() -> None:
            for call in calls:
                call()

        return play

    def _launch(self, parts: Sequence[Kernel | Step], space: _Workspace) -> None:
        for part in parts:
            if isinstance(part, Step):
                part.launch(*map(space.tensor, part.arguments))
            else:
                given = space.bases, space.skips, self._tables[id(part)]
                grid = (part.tasks * len(space.skips),)
                part.function[grid](*given, **part.options)


def _kernels(parts: Sequence[Any]) -> list[Kernel]:
    nested = [_kernels(x.body) if isinstance(x, Loop) else [x] for x in parts]
    return [x for part in nested for x in part if isinstance(x, Kernel)]


def _graph(launch: Callable[[], None]) -> Callable[[], None]:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
        launch()
    return graph.replay


def _repeated(turn: Callable[[], None], last: int, skips: Tensor) -> Callable[[], None]:
    def play() -> None:
        while True:
            for _ in range(SYNC_EVERY):
                turn()
            if skips.min() > last:
                return

    return play
