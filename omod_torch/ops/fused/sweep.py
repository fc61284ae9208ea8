"""The one pass over the channel: product, IFFT, a step on the samples, FFT and adjoint, in cache.

The kernel of a step holds only the loop over the samples, and calls the products and the
transforms. So a step is compiled once for all sizes, and a size once for all steps.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.ops.compiled.gradients import Values
from omod_torch.ops.fused import fft
from omod_torch.ops.fused.fft import Number, Numbers, Sum, splat
from omod_torch.ops.fused.packed import CELL, Channel, Geometry, entry
from omod_torch.simd.code import BYTE, FLOAT, INT, Code, Pointer, Value
from omod_torch.simd.expression import Expression, Total
from omod_torch.simd.jit import LANES, Kernel, Tasks, empty, kernel, lanes_for, operand


class Channels(NamedTuple):
    """What a pass reads of B frames."""

    shape: Geometry
    packed: Channel
    place: Tensor
    """`[B]` each frame's place in `packed`."""
    codes: Tensor
    unit: Tensor
    repeats: int
    """Consecutive frames that share a channel."""
    signs: bool
    """Whether the ADC outputs have one bit."""
    ramp: Tensor | None
    """`[B, W, 2]` the phase that a carrier offset gives each slot."""


class _Plan(NamedTuple):
    """The arguments that depend on the size alone, and the floats of scratch for each thread."""

    words: tuple[Any, ...]
    scratch: int


@functools.cache
def _plan(shape: Geometry, most: int) -> _Plan:
    """A thread's scratch is the buffer of a task's frames, then spare room for the others."""
    transforms = (fft.transform(shape.size, way) for way in (True, False))
    adding = add_up(lanes_for(2 * shape.users * shape.size, CELL))
    parts = (*kernels(shape, 1), *kernels(shape, most), adding, *transforms)
    parts += (fft.turn(False), fft.turn(True))
    buffer = most * shape.blocks * (shape.size + 1) * CELL
    words = (*shape, *(part.address for part in parts), fft.tables(shape.size)[0], buffer)
    each = shape.users * max(2 * shape.size, LANES * LANES)  # what the products need for a frame
    spare = max(most * each, 2 * fft.padded(shape.size) * CELL)
    return _Plan((*words, shape.size**-0.5), buffer + spare)


class _Block(NamedTuple):
    """Where the kernel stands."""

    frame: Value
    first: Value
    """The block's first antenna."""
    antennas: Value
    size: Value
    start: Value
    """Its place in an array of time samples."""
    buffer: Pointer
    codes: Pointer


def _argument(code: Code, kind: str, block: _Block) -> Callable[[Value], Any]:
    """An argument is `S`amples, a `t`ensor with its strides, a Python `n`umber, or `0` for None."""
    if kind == "0":
        return lambda at: None
    if kind == "S":
        samples = code.pointer() + block.start
        return lambda at: samples[at]
    if kind == "n":
        value = code.splat(code.number())
        return lambda at: value
    source, by_frame, by_antenna, by_part = code.pointer(), *code.integers(3)
    source, lanes = source + block.frame * by_frame, code.local(CELL)
    adjacent = by_antenna.equals(2) & by_part.equals(1) & (block.first + LANES <= block.antennas)
    with code.with_lanes(CELL), code.either(adjacent) as (in_a_row, apart):
        with in_a_row:
            x = source[2 * block.first]
            lanes[0] = code.shuffle(x, x, [*range(0, CELL, 2), *range(1, CELL, 2)])
        with apart, code.either((by_antenna | by_part).equals(0)) as (alike, unlike):
            with alike:
                lanes[0] = code.splat(source.scalar(0))
            with unlike, code.loop(0, LANES) as lane:
                entry = source + code.minimum(block.first + lane, block.antennas - 1) * by_antenna
                lanes[lane], lanes[lane + LANES] = entry.scalar(0), entry.scalar(by_part)
    value = _for_each_sample(code, lanes)
    return lambda at: value


def _for_each_sample(code: Code, source: Pointer, count: int = CELL) -> Value:
    with code.with_lanes(count):
        value = source[0]
    return code.shuffle(value, value, [k % count for k in range(code.lanes)])


def _folded(code: Code, x: Value) -> Value:
    """The sum over the samples that are taken at once."""
    parts = [code.shuffle(x, x, range(k, k + CELL)) for k in range(0, code.lanes, CELL)]
    return sum(parts[1:], parts[0])


def _store_total(code: Code, out: Pointer, total: Value, block: _Block) -> None:
    lanes, out = code.local(CELL), out + 2 * (block.frame * block.antennas + block.first)
    lanes[0] = pairs = code.shuffle(total, total, [i // 2 + i % 2 * LANES for i in range(CELL)])
    with code.either(block.first + LANES <= block.antennas) as (whole, part):
        with whole:
            out[0] = pairs
        with part, code.loop(0, 2 * (block.antennas - block.first)) as k:
            out[k] = lanes.scalar(k)


class _Variant(NamedTuple):
    with_s: bool
    two_valued: bool
    """The step depends on nothing but a sign, so it is worked out once for each."""
    stride: int
    """Samples taken at once, so that their chains of dependent steps interleave."""


def _chosen(code: Code, q: Value, plus: Any, minus: Any) -> Any:
    if isinstance(plus, Total):
        return Total(_chosen(code, q, plus.value, minus.value))
    return None if plus is None else code.where(q > 0, plus, minus)


def _step(
    code: Code, step: Expression, kinds: str, variant: _Variant, block: _Block, gain: Value
) -> None:
    """The loop over a block's samples, which puts g in the place of z."""
    arguments, zero = [_argument(code, kind, block) for kind in kinds], code.constant(0.0)
    both = [
        step(code, zero, zero + sign, *(load(block.size) for load in arguments))
        for sign in ((1, -1) if variant.two_valued else ())
    ]
    with code.loop(0, block.size * CELL, code.lanes) as at:
        q = block.codes[at].cast("sitofp", FLOAT)
        if variant.two_valued:
            g, *rest = (_chosen(code, q, a, b) for a, b in zip(*both, strict=True))
        else:
            z = block.buffer[at] * gain if variant.with_s else zero
            g, *rest = step(code, z, q, *(load(at) for load in arguments))
        if g is not None:
            block.buffer[at] = g * gain
        totals = []
        for result in rest:
            if isinstance(result, Total):
                part = _folded(code, result.value)
                with code.with_lanes(CELL):
                    total = code.running_sum()
                total.add(part)
                totals.append((code.pointer(), total))
            elif result is not None:
                code.pointer()[block.start + at] = result
    for target, total in totals:
        _store_total(code, target, total.get(), block)
        with code.with_lanes(CELL):
            total.set(code.constant(0.0))


@functools.cache
def _build(step: Expression, kinds: str, variant: _Variant) -> Kernel:
    """A task is one group of one or two frames. Whichever ends them adds up the groups' shares."""
    code = Code(variant.stride * CELL)
    tasks = Tasks(code)
    antennas, users, size, groups, blocks, cell = code.integers(6)
    for_one, for_two = ([code.integer(), code.integer()] for _ in range(2))
    add_up, to_time, to_tones, turn, turn_back = code.integers(5)
    twiddles, spare, norm = code.pointer(), tasks.own + code.integer(), code.number()
    packed, scales, index = code.pointer(), code.pointer(), code.pointer(INT)
    codes, units, repeats = code.pointer(BYTE), code.pointer(), code.integer()
    ramps, s, out, unknown = code.pointer(), code.pointer(), code.pointer(), 2 * users * size

    with tasks.loop() as task:
        pair, group, pairs = task // groups, task % groups, (repeats + 1) // 2
        count = code.minimum(repeats - pair % pairs * 2, 2)
        lead = pair // pairs * repeats + pair % pairs * 2
        product, adjoint = map(functools.partial(code.where, count > 1), for_two, for_one)
        place = (index.scalar(lead) * groups + group) * blocks
        h = packed + place * size * users * cell
        if variant.with_s:
            code.run(product, users, size, h, s + lead * unknown, spare, tasks.own)
        with code.loop(0, count) as k, code.loop(0, blocks) as number:
            frame, first = lead + k, (group * blocks + number) * LANES
            start = ((frame * groups + group) * blocks + number) * size * CELL
            buffer, ramp = tasks.own + (k * blocks + number) * (size + 1) * CELL, 2 * frame * size
            if variant.with_s:
                with code.when(size > 1):
                    code.run(to_time, buffer, twiddles, spare)
                with code.when(ramps.address() > 0):
                    code.run(turn, buffer, size, ramps + ramp)
            gain = _for_each_sample(code, scales + (place + number) * LANES, LANES)
            gain = gain * (norm / units.scalar(frame))
            block = _Block(frame, first, antennas, size, start, buffer, codes + start)
            _step(code, step, kinds, variant, block, gain)
            if step.results[0] is not None:
                with code.when(ramps.address() > 0):
                    code.run(turn_back, buffer, size, ramps + ramp)
                with code.when(size > 1):
                    code.run(to_tones, buffer, twiddles, spare)
        if step.results[0] is not None:
            shares, floats = tasks.shared + lead * groups * unknown, count * unknown
            own, whole = shares + group * floats, out + lead * unknown
            target = code.where(groups > 1, own.address(), whole.address())
            code.run(adjoint, users, size, h, tasks.own, spare, target)
            counter = tasks.counters + pair
            with code.when(groups > 1), code.when(counter.increment().equals(groups - 1)):
                code.run(add_up, shares, groups, floats, whole)
    return Kernel(code)


def launch(
    channels: Channels, step: Expression, s: Tensor | None, values: Values, spent: Sequence[Tensor]
) -> list[Any]:
    """See `CompiledOperator.run_pass`. A result is written where a sample was just read."""
    shape, frames = channels.shape, len(channels.place)
    unknown, comparators = (frames, shape.users, shape.size, 2), (frames, 1, shape.antennas, 2)
    kinds = ""
    words: list[Any] = []
    for value in values:
        if value is None:
            kinds += "0"
        elif not isinstance(value, Tensor):
            kinds += "n"
            words.append(float(value))
        elif value.ndim == 5:
            kinds += "S"
            words.append(operand(value, frames, *shape.samples))
        else:
            kinds += "t"
            if value.dtype is not torch.float32 or not value.is_cpu:
                value = value.to("cpu", torch.float32)
            value = value if value.shape == comparators else value.expand(comparators)
            by_frame, _, by_antenna, by_part = value.stride()
            words += (value, by_frame, by_antenna, by_part)
    two_valued = s is None and channels.signs and "S" not in kinds
    variant = _Variant(s is not None, two_valued, stride=2 - shape.size % 2)
    kernel, plan = _build(step, kinds, variant), _plan(shape, min(channels.repeats, 2))
    free, results = list(reversed(spent)), [step.kinds[0] and empty(*unknown)]
    for kind in step.kinds[1:]:
        if kind == 1:
            results.append(free.pop() if free else empty(frames, *shape.samples))
        else:
            results.append(None if kind is None else empty(*comparators))
    tasks = frames // channels.repeats * -(-channels.repeats // 2) * shape.groups
    given = [*plan.words, *channels.packed, *channels[2:6], channels.ramp]
    given += [None if s is None else operand(s, *unknown), results[0], *words]
    given += [result for result in results[1:] if result is not None]
    shared = frames * shape.groups * 2 * shape.users * shape.size
    kernel.run_tasks(tasks, *given, own=plan.scratch, shared=shared)
    return results


# The products of one group of antennas with the packed channel. Nothing in them is shuffled.
#
# The buffer is `[frames, blocks, W + 1, 2, lanes]`: the spare row keeps its blocks in different
# cache sets. Two frames on one channel go together, so that each entry is read and converted once
# for both. Every sum has the same order either way.

_MOST_SUMS = 5  # complex sums that stay in registers


def _even_share(count: int, frames: int) -> int:
    return -(-count // -(-count // (_MOST_SUMS // frames)))


def _fetch(start: Pointer, words: int) -> None:
    """Ask for a piece of the next tone, in the order of memory: the loops' own order is not."""
    for line in range(0, words, 16):
        (start + line).prefetch()


@kernel
def _product(code: Code, blocks: int, cell: int, frames: int) -> None:
    """buffer[frame, block, w] = Σ_n h[w, block, n] s[frame, n, w]. `spare` takes s, by tone."""
    share = _even_share(blocks, frames)
    users, size, h = code.integer(), code.integer(), code.pointer()
    s, spare, buffer = code.pointer(INT), code.pointer(INT), code.pointer()
    with code.loop(0, users) as n, code.loop(0, size) as w:
        for k in range(frames):  # a complex number is as wide as an integer
            spare[(w * users + n) * frames + k] = s.scalar((k * users + n) * size + w)
    spare.element = FLOAT
    with code.loop(0, size) as w:
        for first in range(0, blocks, share):
            own = range(first, min(first + share, blocks))
            rows = {block: h + (w * blocks + block) * users * cell for block in own}
            sums = {(b, k): Sum(code) for b in own for k in range(frames)}
            with code.loop(0, users) as n:
                ahead = h + (((w + 1) * blocks + first) * users + n * len(own)) * cell
                _fetch(ahead, len(own) * cell)
                symbols = spare + 2 * (w * users + n) * frames
                given = [splat(symbols, k) for k in range(frames)]
                for block in own:
                    gain = Number(*entry(rows[block] + n * cell, cell))
                    for k in range(frames):
                        sums[block, k].add(gain, given[k])
            for (block, k), total in sums.items():
                Numbers(buffer)[(k * blocks + block) * (size + 1) + w] = total.get()


@kernel
def _adjoint(code: Code, blocks: int, share: int, cell: int, frames: int, tones: int) -> None:
    """out[frame, n, w] = Σ_antennas conj(h[w, antenna, n]) buffer[frame, antenna, w].

    `spare` takes the sums of each lane for a tile of so many `tones`, which are then added across
    the lanes all at once.
    """
    lanes = code.lanes
    users, size, h = code.integer(), code.integer(), code.pointer()
    buffer, spare, out = Numbers(code.pointer()), code.pointer(), code.pointer()
    with code.loop(0, size, tones) as done:
        start = code.minimum(done, size - tones)
        with code.loop(0, tones) as tone, code.loop(0, users, share) as chunk:
            w, first = start + tone, code.minimum(chunk, users - share)
            sums = {(n, k): Sum(code) for n in range(share) for k in range(frames)}
            with code.loop(0, blocks) as block:
                row = h + ((w * blocks + block) * users + first) * cell
                ahead = h + (((w + 1) * users + first) * blocks + block * share) * cell
                _fetch(ahead, share * cell)
                given = [buffer[(k * blocks + block) * (size + 1) + w] for k in range(frames)]
                for n in range(share):
                    gain = Number(*entry(row + n * cell, cell)).conjugate()
                    for k in range(frames):
                        sums[n, k].add(gain, given[k])
            for (n, k), total in sums.items():
                Numbers(spare)[(k * users + first + n) * tones + tone] = total.get()
        with code.loop(0, frames * users) as line:
            tile = spare + line * (2 * tones * lanes)
            (out + 2 * (line * size + start + 4 * tones)).prefetch()
            out[2 * (line * size + start)] = code.sums([tile[i * lanes] for i in range(2 * tones)])


@kernel
def add_up(code: Code, lanes: int) -> None:
    """The sum of the adjoints of `count` groups, each of at least `lanes` floats."""
    shares, count, floats, out = code.pointer(), code.integer(), code.integer(), code.pointer()
    with code.with_lanes(lanes), code.loop(0, floats, lanes) as tile:
        at, total = code.minimum(tile, floats - lanes), code.variable()
        with code.loop(0, count) as share:
            total.set(total.get() + shares[share * floats + at])
        out[at] = total.get()


def kernels(shape: Geometry, frames: int) -> tuple[Kernel, Kernel]:
    """The product and the adjoint, for one frame or for two."""
    share, tones = _even_share(shape.users, frames), lanes_for(shape.size, LANES // 2)
    adjoint = _adjoint(shape.blocks, share, shape.cell, frames, tones)
    return _product(shape.blocks, shape.cell, frames), adjoint
