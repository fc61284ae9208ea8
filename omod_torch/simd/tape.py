"""A tape on the CPU, and the kernel that plays it for item after item.

A program is a list of 64-bit words. Each step is a header and its arguments:

| words | meaning |
| --- | --- |
| address, count, grain | the kernel and its launch |
| n, then n pairs (base, offset) | each argument is its base's address plus the offset |

The address 0 is a jump to the word `count`, taken if the first argument points at a true byte.
Each thread takes whole items, whose data stays in its cache.
"""

import array
import struct
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.simd import jit, loops
from omod_torch.simd.code import BYTE, INT, Code
from omod_torch.simd.jit import LANES, empty, kernel
from omod_torch.simd.lowering import launch
from omod_torch.simd.nests import CannotReplay, Nest, neutral
from omod_torch.simd.taping import FIXED, Operand, Script

_MOST_ARGUMENTS, _MOST_BASES = 512, 64
_HEADER = 4
_local = threading.local()


@jit.kernel
def _play(code: Code) -> None:
    """`parallel_for` is 0 where each thread plays items of its own."""
    items, length, count, parallel_for, arena, arena_bytes = code.integers(6)
    program, shared = code.pointer(INT), code.pointer(INT)
    bases, words = code.local(_MOST_BASES, INT), code.local(_MOST_ARGUMENTS, INT)
    bases[0], bases[1] = items * 0, arena + code.begin * arena_bytes
    with code.until(shared.increment, items) as item:
        with code.loop(0, count) as k:
            bases[2 + k] = shared.scalar(1 + 2 * k) + item * shared.scalar(2 + 2 * k)
        place = code.variable(items * 0)
        with code.until(place.get, length) as at:
            address, stop, grain, given = (program.scalar(at + k) for k in range(_HEADER))
            with code.loop(0, given) as k:
                pair = program + (at + _HEADER + 2 * k)
                words[k] = bases.scalar(pair.scalar(0)) + pair.scalar(1)
            place.set(at + _HEADER + 2 * given)
            shares = (parallel_for > 0) & (stop > grain)
            with code.when(address.equals(0)):
                flag = code.at(words.scalar(0), BYTE).scalar(0)
                place.set(code.where(flag > 0, stop, place.get()))
            with code.when((address > 0) & shares):
                code.call_at(parallel_for, 0, stop, grain, address, words)
            with code.when((address > 0) & ~shares):
                code.call_at(address, 0, stop, words)


def _pair(x: Any) -> tuple[int, int]:
    if isinstance(x, Operand):
        if x.memory.base >= _MOST_BASES:
            raise CannotReplay("has too many results")
        return x.memory.base, x.offset
    return FIXED, struct.unpack("q", struct.pack("d", x))[0] if type(x) is float else x or 0


class Target(NamedTuple):
    """The CPU, as a `taping.Target`."""

    threads: int
    width: int = 1
    """The threads that one item can keep busy."""
    rows: int = 1
    device: torch.device = jit.CPU

    def run(self, nest: Nest) -> None:
        if nest.fold:
            out = nest.operands[0]
            once = [size if k else 1 for size, k in zip(out.shape, out.stride(), strict=True)]
            launch("clone", out.as_strided(once, out.stride()), neutral(nest.fold, out.dtype))
        loops.run(nest)

    def look_up(self, out: Tensor, table: Tensor, index: Tensor) -> None:
        loops.look_up(out, table, index)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return product(a, b) if suits(a, b) else NotImplemented

    def tape(self, script: Script) -> "Tape":
        return Tape(script, self.width)


class Tape:
    """A `taping.Tape`. One item can keep `width` threads busy."""

    def __init__(self, script: Script, width: int) -> None:
        starts, words = [0], []
        for step in script.steps:
            if len(step.arguments) > _MOST_ARGUMENTS:
                raise CannotReplay("gives a step too many values")
            starts.append(starts[-1] + _HEADER + 2 * len(step.arguments))
        for step in script.steps:
            kernel, count, grain = step.launch or (None, starts[step.to], 0)
            words += [kernel.address if kernel else 0, count, grain, len(step.arguments)]
            words += [word for x in step.arguments for word in _pair(x)]
        self.program = torch.tensor(words, dtype=torch.int64, device="cpu")
        self._kernels = {step.launch[0] for step in script.steps if step.launch}  # kept in memory
        self.script, self.width = script._replace(steps=[]), width
        self.rows, self.arena_bytes = script.rows, script.arena_bytes

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        if self.rows == 1:
            return self._whole_items(inputs)
        count = len(inputs[0])
        whole, rest = count - count % self.rows, count % self.rows
        parts = [self._whole_items([x[:whole].contiguous() for x in inputs])] if whole else []
        if rest:  # the last row fills its item up
            last = torch.arange(whole, whole + self.rows, device=jit.CPU).clamp_max(count - 1)
            found = self._whole_items([x.index_select(0, last) for x in inputs])
            parts.append([x[: len(x) // self.rows * rest] for x in found])
        return parts[0] if len(parts) == 1 else [torch.cat(x) for x in zip(*parts, strict=True)]

    def _whole_items(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        items, threads = inputs[0].shape[0] // self.rows, torch.get_num_threads()
        outputs = self.script.new_outputs(items, jit.CPU)
        places = [(x.data_ptr(), self.rows * x.stride(0) * x.element_size()) for x in inputs]
        places += [(x.data_ptr(), x.nbytes // items) for x in outputs]
        # Each thread takes whole items. A few that are left over get all threads in turn.
        spare = items % threads
        whole = items - spare * (spare < min(threads, self.width))
        workers = min(threads, max(whole, 1))
        arena = _arena(workers * self.arena_bytes)
        for first, stop, count in ((0, whole, workers), (whole, items, 1)):
            if first < stop:
                shared = array.array("q", [first, *(word for place in places for word in place)])
                sizes = stop, len(self.program), len(places)
                where = (arena, self.arena_bytes, self.program, shared.buffer_info()[0])
                _play().run(count, *sizes, jit.PARALLEL_FOR * (count == 1 < self.width), *where)
        return outputs


def _arena(size: int) -> Tensor:
    """This thread's memory for intermediate values. Fresh pages would cost a fault each."""
    held = getattr(_local, "arena", None)
    if held is None or not size <= held.nbytes <= max(16 * size, 2**26):
        held = _local.arena = jit.in_huge_pages(size // 4 + 1)
    return held


_ROWS = 8  # at a time, each with its sum in a register


@kernel
def _tiles(code: Code) -> None:
    count, rows, inner, columns = code.integers(4)
    a, (by_matrix, by_row, by_term) = code.pointer(), code.integers(3)
    b, out = code.pointer(), code.pointer()
    with (
        code.loop(0, count) as matrix,
        code.loop(0, rows, _ROWS) as first,
        code.loop(0, columns, LANES) as column,
    ):
        chosen = [code.minimum(first + k, rows - 1) for k in range(_ROWS)]
        starts = [a + (matrix * by_matrix + row * by_row) for row in chosen]
        sums = [code.variable() for _ in chosen]
        with code.loop(0, inner) as term:
            factors = b[(matrix * inner + term) * columns + column]
            for start, total in zip(starts, sums, strict=True):
                total.add(factors * start.scalar(term * by_term))
        for row, total in zip(chosen, sums, strict=True):
            out[(matrix * rows + row) * columns + column] = total.get()


def suits(a: Tensor, b: Tensor) -> bool:
    plain = all(x.dtype == torch.float32 and x.is_cpu and not x.is_neg() for x in (a, b))
    return plain and a.shape[-2] >= 4 * _ROWS and b.numel() > 0


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for matrices, or for stacks of as many."""
    if a.ndim == 2:
        return product(a[None], b[None])[0]
    padded = pad(b, (0, -b.shape[2] % LANES)).contiguous()
    out = empty(*a.shape[:2], padded.shape[2])
    _tiles()(1, *a.shape, padded.shape[2], a, *a.stride(), padded, out)
    return out[..., : b.shape[2]]
