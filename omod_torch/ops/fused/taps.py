"""Between a channel's taps and the operator's own layouts, with antennas in the lanes.

These serve channel estimation, in which the channel changes with every pass. An item is one block
of one channel, and stays in the second cache.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.ops.fused import fft, packed
from omod_torch.ops.fused.fft import Number, Numbers, Sum, splat
from omod_torch.ops.fused.packed import CELL, Channel, Geometry
from omod_torch.simd.code import Code
from omod_torch.simd.jit import LANES, Tasks, empty, kernel, operand, recycled

_MOST_SUMS = 5 * LANES // 8  # complex sums that stay in registers


def _share(count: int) -> int:
    return -(-count // -(-count // _MOST_SUMS))


def _pairs(x: Tensor) -> Tensor:
    return operand(torch.view_as_real(x.resolve_conj()), *x.shape, 2)


@kernel
def _respond(code: Code, cell: int, tones: int) -> None:
    """h[w, n] = factors[n, w] Σ_l rows[l, w] taps[n, l], for so many `tones` at a time."""
    tasks = Tasks(code)
    users, size, delays, groups, blocks = code.integers(5)
    taps, rows, factors, by_channel = code.pointer(), code.pointer(), code.pointer(), code.integer()
    out, units, squares = code.pointers(3)
    width, found = groups * blocks, Numbers(tasks.own)
    own = Numbers(found.place(users * size))
    with tasks.loop() as item:
        channel, block, largest = item // width, item % width, code.variable()
        with code.loop(0, users) as n:
            with code.loop(0, delays) as k:
                row = (channel * users + n) * delays + k
                own[k] = Number(*code.planes(taps + (row * width + block) * CELL))
            with code.loop(0, size, tones) as done:
                first, sums = code.minimum(done, size - tones), [Sum(code) for _ in range(tones)]
                with code.loop(0, delays) as k:
                    for j, total in enumerate(sums):
                        total.add(own[k], splat(rows, k * size + first + j))
                for j, total in enumerate(sums):
                    factor = splat(factors, channel * by_channel + n * size + first + j)
                    (scaled := Sum(code)).add(total.get(), factor)
                    found[n * size + first + j] = scaled.get()
            power = code.variable()
            with code.loop(n * size, (n + 1) * size) as k:
                real, imag = found[k]
                power.add(real * real + imag * imag)
                largest.set(code.maximum(largest.get(), code.maximum(abs(real), abs(imag))))
            squares[((channel * users + n) * width + block) * code.lanes] = power.get()
        scale, units[item * code.lanes] = packed.scale_and_unit(code, largest.get(), cell)
        start = out + (item // blocks * size * blocks + item % blocks) * users * cell
        with code.loop(0, size) as w, code.loop(0, users) as n:
            target, value = start + (w * blocks * users + n) * cell, found[n * size + w]
            if cell == CELL:
                Numbers(target)[0] = value
            else:
                target[0] = packed.compacted(*value.scaled(scale))


def respond(taps: Tensor, rows: Tensor, factors: Tensor, shape: Geometry) -> tuple[Channel, Tensor]:
    """As `pack_channel`, for the arguments of `OfdmOperator.with_taps`."""
    (antennas, users, size, groups, blocks, cell), count = shape, len(taps)
    width = groups * blocks * LANES
    data = recycled(count, groups, size, blocks, users, cell)
    units, squares = empty(count, width), empty(count, users, width)
    _respond(cell, _share(min(size, _MOST_SUMS))).run_tasks(
        count * groups * blocks,
        *(users, size, len(rows), groups, blocks),
        _pairs(pad(taps, (0, width - antennas)) if width > antennas else taps),
        *(_pairs(rows), _pairs(factors.expand(-1, users, size))),
        users * size * (len(factors) > 1),
        *(data, units, squares),
        own=(users * size + len(rows)) * CELL,
    )
    return Channel(data, units), squares[..., :antennas]


@kernel
def _correlate(code: Code, share: int, delays_at_once: int) -> None:
    """All symbols of a block go to the tones; then `share` users at a time go on to their taps."""
    tasks = Tasks(code)
    symbols, users, size, delays, blocks, turn_back, transform = code.integers(7)
    samples, ramps, constants, x, rows, out = code.pointers(6)
    norm, spectra = code.number(), Numbers(tasks.own)
    matched = Numbers(spectra.place(symbols * (size + 1)))
    with tasks.loop() as item:
        channel, block = item // blocks, item % blocks
        with code.loop(0, symbols) as t:
            frame, buffer = channel * symbols + t, spectra.place(t * (size + 1))
            with code.loop(0, size) as slot:
                Numbers(buffer)[slot] = Numbers(samples)[(frame * blocks + block) * size + slot]
            with code.when(ramps.address() > 0):
                code.run(turn_back, buffer, size, ramps + frame * 2 * size)
            code.run(transform, buffer, constants, matched.start)
        with code.loop(0, users, share) as done:
            first = code.minimum(done, users - share)
            with code.loop(0, size) as w:
                sums = [Sum(code) for _ in range(share)]
                with code.loop(0, symbols) as t:
                    at = ((channel * size + w) * symbols + t) * users + first
                    for j, total in enumerate(sums):
                        total.add(spectra[t * (size + 1) + w], splat(x, at + j).conjugate())
                for j, total in enumerate(sums):
                    matched[j * (size + 1) + w] = total.get()
            with code.loop(0, share) as n, code.loop(0, delays, delays_at_once) as tile:
                k = code.minimum(tile, delays - delays_at_once)
                sums = [Sum(code) for _ in range(delays_at_once)]
                with code.loop(0, size) as w:
                    for j, total in enumerate(sums):
                        wave = splat(rows, w * delays + k + j).conjugate()
                        total.add(matched[n * (size + 1) + w], wave)
                for j, total in enumerate(sums):
                    row = ((channel * users + first + n) * delays + k + j) * blocks + block
                    code.store_planes(out + row * CELL, *total.get().scaled(norm))


def correlate(
    samples: Tensor, x: Tensor, rows: Tensor, ramp: Tensor | None, shape: Geometry
) -> Tensor:
    """See `OfdmOperator.correlate`."""
    (count, size, symbols, users), (blocks, *_) = x.shape, shape.samples
    out = empty(count, users * len(rows), blocks * LANES, dtype=torch.complex64)
    share = _share(users)
    _correlate(share, _share(len(rows))).run_tasks(
        count * blocks,
        *(symbols, users, size, len(rows), blocks),
        *(fft.turn(True).address, fft.transform(size, False).address),
        *(operand(samples, count * symbols, *shape.samples), ramp, fft.tables(size)[0]),
        *(_pairs(x), _pairs(rows.T), out, size**-0.5),
        own=(symbols * (size + 1) + max(share * (size + 1), 2 * fft.padded(size))) * CELL,
    )
    return out[..., : shape.antennas]
