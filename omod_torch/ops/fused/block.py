"""The products with the channel, for as many antennas as a vector holds complex numbers."""

from collections.abc import Iterator
from typing import NamedTuple

from omod_torch.simd.code import Code, Pointer, Value, Variable

# Antennas by vectors of subcarriers whose sums stay in registers.
_PRODUCT_PATCH, _ADJOINT_PATCH = (4, 2), (4, 2)


class _Patch(NamedTuple):
    rows: list[Pointer]
    """Each antenna's channel."""
    cells: list[list[Pointer]]
    """The places in the buffer, by tile and antenna."""
    offset: Value | int
    """The first float of the patch within a user's row."""
    overlap: int = 0
    """Leading lanes that belong to the patch before."""


class Block:
    """Writes the products for the antennas from `first` on. The buffer is `[W, lanes]`."""

    def __init__(
        self, code: Code, size: int, h: Pointer, first: Value, antennas: Value, users: Value
    ) -> None:
        self.code, self.h, self.users = code, h, users
        self.first, self.antennas, self.width = first, antennas, code.lanes // 2
        self.row, self.tiles = 2 * size, -(-2 * size // code.lanes)

    def product(self, s: Pointer, buffer: Pointer) -> None:
        """buffer[w, antenna] = Σ_n h[antenna, n, w] s[n, w]."""
        code = self.code
        for rows, cells, offset, _ in self._patches(buffer, *_PRODUCT_PATCH):
            sums = [[(code.accumulator(), code.accumulator()) for _ in tile] for tile in cells]
            with code.loop(offset, self.users * self.row, self.row) as at:
                for k, tile in enumerate(sums):
                    value = (s + at)[k * code.lanes]
                    for row, (real, imag) in zip(rows, tile, strict=True):
                        entry = (row + at)[k * code.lanes]
                        real.set(real.get() + entry * code.duplicate(value, 0))
                        imag.set(imag.get() + entry * code.duplicate(value, 1))
            for targets, tile in zip(cells, sums, strict=True):
                for target, (real, imag) in zip(targets, tile, strict=True):
                    target[0] = real.get() + code.swap(imag.get()) * code.constant((-1, 1))
        with code.loop(0, self.tiles) as index:
            self._transpose(*self._places(buffer, index))

    def adjoint(self, buffer: Pointer, out: Pointer) -> None:
        """out[n, w] += Σ_antenna conj(h[antenna, n, w]) buffer[w, antenna]."""
        code = self.code
        with code.loop(0, self.tiles) as index:
            self._transpose(*reversed(self._places(buffer, self.tiles - 1 - index)))
        for rows, cells, offset, overlap in self._patches(buffer, *_ADJOINT_PATCH):
            g = [[cell[0] for cell in tile] for tile in cells]
            if overlap:
                g = [[code.where(code.lane_index() >= overlap, x, 0.0) for x in g[0]]]
            real = [[code.duplicate(x, 0) * code.constant((1, -1)) for x in tile] for tile in g]
            imag = [[code.duplicate(x, 1) for x in tile] for tile in g]
            with code.loop(offset, self.users * self.row, self.row) as at:
                target, results = out + at, []
                for k in range(len(cells)):
                    entries = [(row + at)[k * code.lanes] for row in rows]
                    cross, *rest = (e * x for e, x in zip(entries, imag[k], strict=True))
                    direct = (e * x for e, x in zip(entries, real[k], strict=True))
                    results.append(
                        sum(direct, target[k * code.lanes]) + code.swap(sum(rest, cross))
                    )
                for k, result in enumerate(results):
                    target[k * code.lanes] = result

    def _patches(self, buffer: Pointer, antennas: int, tiles: int) -> Iterator[_Patch]:
        code, lanes, full = self.code, self.code.lanes, self.row // self.code.lanes
        with code.loop(0, self.width, antennas) as group:
            index = [
                code.minimum(self.first + group + a, self.antennas - 1) for a in range(antennas)
            ]
            rows = [self.h + m * self.users * self.row for m in index]

            def cells(tile: Value | int, count: int) -> list[list[Pointer]]:
                corner = buffer + (group + tile * self.width) * lanes
                return [
                    [corner + (k * self.width + a) * lanes for a in range(antennas)]
                    for k in range(count)
                ]

            whole = full // tiles * tiles
            with code.loop(0, whole, tiles) as tile:
                yield _Patch(rows, cells(tile, tiles), tile * lanes)
            if whole < full:
                yield _Patch(rows, cells(whole, full - whole), whole * lanes)
            if self.row % lanes:
                yield _Patch(rows, cells(full, 1), self.row - lanes, -self.row % lanes)

    def _places(self, buffer: Pointer, tile: Value) -> tuple[Pointer, Pointer]:
        """Where a tile lies by antenna, and where by subcarrier: the same but for an overhang."""
        start = tile * self.code.lanes
        moved = self.code.minimum(start, self.row - self.code.lanes)
        return buffer + start * self.width, buffer + moved * self.width

    def _transpose(self, source: Pointer, target: Pointer) -> None:
        places = [i * self.code.lanes for i in range(self.width)]
        for at, row in zip(places, self.code.transpose([source[at] for at in places]), strict=True):
            target[at] = row


class Lookahead:
    """Fetches the next block's channel in small pieces, behind arithmetic that needs no memory."""

    def __init__(self, block: Block, tens_of_users: int, stages: int) -> None:
        code, self.block = block.code, block
        self.start = block.h + (block.first + block.width) * block.users * block.row
        lines = -(-10 * tens_of_users * code.lanes // 16)  # per subcarrier
        self.per_stage = min(tens_of_users, lines // (stages + 1))
        self.per_sample = lines - stages * self.per_stage
        self.stride = block.users * code.lanes // lines
        self.done = Variable(code, block.users * 0)

    def _fetch(self, count: int) -> None:
        for _ in range(count):
            (self.start + self.done.get()).prefetch()
            self.done.set(self.done.get() + self.stride)

    def in_transform(self) -> None:
        self._fetch(self.per_stage)

    def in_likelihood(self) -> None:
        self._fetch(self.per_sample)
