"""How far each of DIEM's kernels is from what one core can do: python -m benchmarks.limits

A kernel's limit is the longer of two times: its operations at the measured peak of multiply-adds,
and its bytes at the measured speed of reading as much memory as it works on.
"""

import functools
import itertools
import math
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

import omod_torch as omod
from benchmarks.jobs import SNR_DB, SYSTEM
from benchmarks.timing import machine
from omod_torch.ops.fused import fft, packed, sweep
from omod_torch.ops.fused.operator import FusedOperator
from omod_torch.ops.fused.packed import CELL
from omod_torch.simd import taping
from omod_torch.simd.code import Code
from omod_torch.simd.jit import LANES, kernel
from omod_torch.simd.tape import Target
from omod_torch.steps import units

_CHAINS, _TURNS = 12, 100_000  # independent sums, which fill the pipelines and fit 16 registers


@kernel
def _multiply_add(code: Code) -> None:
    x = code.pointer()
    factor, sums = x[0], [code.variable(x[k * LANES]) for k in range(_CHAINS)]
    with code.loop(0, _TURNS):
        for total in sums:
            total.set(total.get() * factor + factor)
    x[0] = sum((total.get() for total in sums), factor)


@kernel
def _read(code: Code) -> None:
    x, count, turns = code.pointer(), code.integer(), code.integer()
    sums = [code.variable() for _ in range(8)]
    with code.loop(0, turns), code.loop(0, count, 8 * LANES) as at:
        for k, total in enumerate(sums):
            total.set(total.get() + x[at + k * LANES])
    x[0] = sum((total.get() for total in sums[1:]), sums[0].get())


@kernel
def _repeated(code: Code, arguments: int) -> None:
    """Calls a kernel 100 times, with no Python in between."""
    address, given = code.integer(), code.integers(arguments)
    with code.loop(0, 100):
        code.run(address, *given)


def flops_of_psi() -> int:
    """For one real sample, as the kernel's own code counts them."""
    code: Any = Code(LANES)
    z = code.splat(code.number())
    units.score(code, z, z, units.Comparators(z, z, z, z), z, top=1)
    return len(re.findall(r"= f(add|sub|mul|div) ", str(code.module)))


def least_seconds(job: Callable[[], object]) -> float:
    def once() -> float:
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return min(once() for _ in range(30))


@functools.cache
def bandwidth(size: int) -> float:
    """Bytes a second, in reading so many again and again."""
    x, turns = torch.zeros(size // 512 * 128), max(1, 2**24 // size)
    return turns * x.nbytes / least_seconds(lambda: _read()(1, x, len(x), turns))


class Part(NamedTuple):
    """One call of a kernel."""

    name: str
    calls: int
    """For a frame."""
    flops: float
    traffic: int
    held: int
    """The bytes that it comes back to between two of its calls."""
    seconds: float


def _within(compiled: Any, *given: Any) -> float:
    return least_seconds(lambda: _repeated(len(given))(1, compiled.address, *given)) / 100


def _replayed(job: Callable[[], Any]) -> float:
    """The time of an operator's call on a tape, as a detector makes it."""
    calls = torch.zeros(20, 1)
    tape = taping.write(
        lambda _: [calls[:1]] if job() is not None else [], [calls], Target(1, 1, 1)
    )
    return least_seconds(lambda: tape(calls)) / len(calls)


def parts(layers: int = 20) -> list[Part]:
    frames = SYSTEM.sample(1, SNR_DB, torch.Generator().manual_seed(0))
    q, h, s = (torch.view_as_real(x) for x in (frames.q, frames.h, frames.symbols))
    op = FusedOperator(q[:, None], h, SYSTEM.subcarriers, compact=True)
    (count, users, size, groups, blocks, _), channel = op.shape, op.packed.data
    buffer, spare = torch.zeros(blocks * (size + 1) * CELL), torch.zeros(4 * users * size)
    product, adjoint = sweep.kernels(op.shape, 1)
    roots, gram, out = fft.tables(size)[0], op.gram, torch.empty_like(s)
    both = [_within(fft.transform(size, way), buffer, roots, spare) for way in (True, False)]
    there = _within(product, users, size, channel, s, spare, buffer)
    back = _within(adjoint, users, size, channel, buffer, spare, out)
    one = torch.ones(1, 1, 1, 1)
    at = units.Comparators(one, 0 * one, one, one)
    whole = _replayed(lambda: op.sweep(units.score, s, at, 1e-6, top=1))
    step = (whole - groups * (there + back + blocks * sum(both))) / (groups * blocks)
    flops, piece = 8 * blocks * LANES * users * size, channel.nbytes // groups + buffer.nbytes
    block, passes = 4 * size * CELL, layers * groups
    pool = itertools.cycle(torch.view_as_real(SYSTEM.sample(30, SNR_DB, torch.Generator()).h))
    packing = least_seconds(lambda: packed.pack_channel(next(pool)[None], None, op.shape))
    forming = _replayed(lambda: op.weighted_gram(one.expand(1, 1, count, 1)))
    applying = _replayed(lambda: gram.apply(s))
    return [
        Part("product with h", passes - groups, flops, piece, channel.nbytes, there),
        Part("adjoint", passes, flops, piece, piece, back),
        Part(
            "two FFTs",
            passes * blocks,
            10 * LANES * size * math.log2(size),
            block,
            block,
            sum(both),
        ),
        Part(
            "ψ, and the rest of the pass",
            passes * blocks,
            flops_of_psi() * size * CELL,
            block,
            block,
            step,
        ),
        Part("packing h", 1, h.numel() * 3, h.nbytes + channel.nbytes, 2**28, packing),
        Part(
            "Gram matrices",
            1,
            4 * count * users * (users + 1) * size,
            channel.nbytes,
            channel.nbytes,
            forming,
        ),
        Part("G s", layers + 4, 8 * users**2 * size, gram.data.nbytes, gram.data.nbytes, applying),
    ]


def _row(limit: float, spent: float) -> str:
    return f"{1e6 * limit:.0f} | {1e6 * spent:.0f} | {spent / limit:.1f}× |"


def main() -> None:
    torch.set_num_threads(1)
    x = torch.full((_CHAINS * LANES,), 0.5)
    peak = 2 * _CHAINS * LANES * _TURNS / least_seconds(lambda: _multiply_add()(1, x.fill_(0.5)))
    sizes = (2**14, 2**18, 2**23, 2**28)
    speeds = ", ".join(f"{bandwidth(size) / 1e9:.0f} GB/s in {size >> 10} KiB" for size in sizes)
    print(f"{machine('cpu')}\nPeak: {peak / 1e9:.0f} Gflop/s. Reading: {speeds}.\n")
    print("| kernel | Mflop | MB | limit, µs | µs | over its limit |\n" + "| --- " * 6 + "|")
    total = 0.0
    for part in parts():
        limit = part.calls * max(part.flops / peak, part.traffic / bandwidth(part.held))
        counts = f"{part.calls * part.flops / 1e6:.1f} | {part.calls * part.traffic / 1e6:.1f}"
        spent, total = part.calls * part.seconds, total + limit
        print(f"| {part.name} | {counts} |", _row(limit, spent))
    model, frames = omod.load("diem_16qam_128x10"), SYSTEM.sample(16, SNR_DB, torch.Generator())
    spent = least_seconds(lambda: model(frames.q, frames.h, frames.noise_var)) / 16
    print("| DIEM's whole call | | |", _row(total, spent))


if __name__ == "__main__":
    main()
