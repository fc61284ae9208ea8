"""The products of one group of antennas with the packed channel. Nothing in them is shuffled.

The buffer is `[blocks, W + 1, 2, lanes]`: the spare row keeps its blocks in different cache sets.
"""

from omod_torch.ops.fused.packed import CELL, Geometry, entry
from omod_torch.simd.code import FLOAT, INT, Code, Pointer
from omod_torch.simd.jit import LANES, Kernel, kernel

_MOST_SUMS = 5  # complex sums that stay in registers


def _even_share(count: int) -> int:
    return -(-count // -(-count // _MOST_SUMS))


def _fetch(start: Pointer, words: int) -> None:
    """Ask for a piece of the next tone, in the order of memory: the loops' own order is not."""
    for line in range(0, words, 16):
        (start + line).prefetch()


@kernel
def _product(code: Code, blocks: int, cell: int) -> None:
    """buffer[block, w] = Σ_n h[w, block, n] s[n, w]. `spare` takes s, by tone."""
    lanes, share = code.lanes, _even_share(blocks)
    users, size, h = code.integer(), code.integer(), code.pointer()
    s, spare, buffer = code.pointer(INT), code.pointer(INT), code.pointer()
    with code.loop(0, users) as n, code.loop(0, size) as w:
        spare[w * users + n] = s.scalar(n * size + w)  # a complex number is as wide as an integer
    spare.element = FLOAT
    with code.loop(0, size) as w:
        for first in range(0, blocks, share):
            own = range(first, min(first + share, blocks))
            rows = [h + (w * blocks + block) * users * cell for block in own]
            sums = [(code.accumulator(), code.accumulator()) for _ in own]
            with code.loop(0, users) as n:
                ahead = h + (((w + 1) * blocks + first) * users + n * len(own)) * cell
                _fetch(ahead, len(own) * cell)
                symbol = spare + 2 * (w * users + n)
                c, d = code.splat(symbol.scalar(0)), code.splat(symbol.scalar(1))
                for row, (real, imag) in zip(rows, sums, strict=True):
                    x, y = entry(row + n * cell, cell)
                    real.set(real.get() + x * c - y * d)
                    imag.set(imag.get() + x * d + y * c)
            for block, (real, imag) in zip(own, sums, strict=True):
                target = buffer + (block * (size + 1) + w) * CELL
                target[0], target[lanes] = real.get(), imag.get()


@kernel
def _adjoint(code: Code, blocks: int, share: int, cell: int) -> None:
    """out[n, w] = Σ_antennas conj(h[w, antenna, n]) buffer[antenna, w].

    `spare` takes the sums of each lane for a tile of tones, which are then added across the lanes
    all at once. The tones go backward, since the product left the last ones in cache.
    """
    lanes, tones = code.lanes, code.lanes // 2
    users, size, h = code.integer(), code.integer(), code.pointer()
    buffer, spare, out = code.pointer(), code.pointer(), code.pointer()
    with code.loop(0, size, tones) as done:
        start = code.maximum(size - tones - done, 0)
        with code.loop(0, tones) as back, code.loop(0, users, share) as chunk:
            tone, first = (tones - 1) - back, code.minimum(chunk, users - share)
            w = start + tone
            sums = [(code.accumulator(), code.accumulator()) for _ in range(share)]
            with code.loop(0, blocks) as block:
                source = buffer + (block * (size + 1) + w) * CELL
                row = h + ((w * blocks + block) * users + first) * cell
                _fetch(
                    h + (((w - 1) * users + first) * blocks + block * share) * cell, share * cell
                )
                c, d = source[0], source[lanes]
                for n, (real, imag) in enumerate(sums):
                    x, y = entry(row + n * cell, cell)
                    real.set(real.get() + x * c + y * d)
                    imag.set(imag.get() + x * d - y * c)
            for n, (real, imag) in enumerate(sums):
                target = spare + ((first + n) * tones + tone) * CELL
                target[0], target[lanes] = real.get(), imag.get()
        with code.loop(0, users) as user:
            tile = spare + user * (lanes * lanes)
            out[2 * (user * size + start)] = code.sums([tile[i * lanes] for i in range(lanes)])


def kernels(shape: Geometry) -> tuple[Kernel, Kernel]:
    """The product and the adjoint."""
    return _product(shape.blocks, shape.cell), _adjoint(
        shape.blocks, _even_share(shape.users), shape.cell
    )


def spare_floats(shape: Geometry) -> int:
    """What either needs of `spare`."""
    return shape.users * max(2 * shape.size, LANES * LANES)
