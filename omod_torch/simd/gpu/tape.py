"""A tape on a GPU. All items go through each kernel at once, and its launches are a CUDA graph.

The kernels find the call's inputs and outputs through a small array of addresses. So a graph
copies nothing in or out, and serves every call with as many items.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from omod_torch.simd.gpu import loops
from omod_torch.simd.gpu.kernels import ALIGNED, Cutter, Kernel, Loop
from omod_torch.simd.gpu.source import INTERPRETED
from omod_torch.simd.gpu.stages import USUAL, Stage, launching
from omod_torch.simd.nests import Nest
from omod_torch.simd.taping import Operand, Script, Step

PATIENCE = 8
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
        return _Workspace(
            bases.view(torch.int64), skips.view(torch.int32)[:items], arena.view(items, -1)
        )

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
        self._tables = dict(
            zip(map(id, self.kernels), table.split(list(map(len, rows))), strict=True)
        )
        self._graphs: dict[tuple[int, int], Callable[[], None] | None] = {}

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        items, device = len(inputs[0]), inputs[0].device
        outputs = [
            torch.empty(items * shape[0], *shape[1:], dtype=kind, device=device)
            for shape, kind in self.script.outputs
        ]
        tensors = [
            x.clone() if aligned and (x.data_ptr() | 4 * x.stride(0)) % ALIGNED else x
            for x, aligned in zip(inputs, self._aligned[2:], strict=False)
        ]
        with launching(device):
            captured = not INTERPRETED and torch.cuda.is_current_stream_capturing()
            space = _Workspace.of(items, self.script.arena_bytes, device, own=captured)
            places = [
                (x.data_ptr(), x.stride(0) * x.element_size()) for x in (space.arena, *tensors)
            ]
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
                calls += [
                    _repeated(self._plan(x.body, space, wrap), x.last, space.skips) for x in run
                ]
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
    with torch.cuda.graph(
        graph := torch.cuda.CUDAGraph(),
        stream=torch.cuda.Stream(),
        capture_error_mode="thread_local",
    ):
        launch()
    return graph.replay


def _repeated(turn: Callable[[], None], last: int, skips: Tensor) -> Callable[[], None]:
    def play() -> None:
        while True:
            for _ in range(PATIENCE):
                turn()
            if skips.min() > last:
                return

    return play
