"""The products with the channel, for as many antennas as a vector holds complex numbers."""

from collections.abc import Iterator
from typing import NamedTuple

from omod_torch.simd.code import Code, ComplexSum, Pointer, Value, Variable

# Antennas by vectors of subcarriers whose sums stay in registers.
_PRODUCT_PATCH, _ADJOINT_PATCH = (4, 2), (4, 2)


_NEAR = 32  # floats ahead in each row at which a large block is fetched


class Tiles:
    """An unknown as `[tiles, N, lanes]`: what one patch needs lies together, in few cache sets."""

    def __init__(self, code: Code, size: int, users: Value) -> None:
        self.code, self.row, self.users = code, 2 * size, users
        self.floats = users * (-(-self.row // code.lanes) * code.lanes)

    def each(self) -> Iterator[tuple[Value, Value]]:
        """Loop over every vector's place in `[N, W, 2]`, and here."""
        code = self.code
        with code.loop(0, self.users) as n, code.loop(0, self.row, code.lanes) as at:
            yield (
                n * self.row + code.minimum(at, self.row - code.lanes),
                at * self.users + n * code.lanes,
            )


class _Patch(NamedTuple):
    rows: list[Pointer]
    """Each antenna's channel, from the patch's first subcarrier on."""
    cells: list[list[Pointer]]
    """The places in the buffer, by tile and antenna."""
    tiles: list[Value]
    """The places in an unknown."""


class Block:
    """Writes the products for the antennas from `first` on. The buffer is `[W, lanes]`."""

    def __init__(
        self,
        code: Code,
        size: int,
        h: Pointer,
        first: Value,
        antennas: Value,
        users: Value,
        large: bool,
    ) -> None:
        self.large = large
        self.code, self.h, self.users = code, h, users
        self.first, self.antennas, self.width = first, antennas, code.lanes // 2
        self.row, self.tiles = 2 * size, -(-2 * size // code.lanes)

    def product(self, s: Pointer, buffer: Pointer) -> None:
        """buffer[w, antenna] = Σ_n h[antenna, n, w] s[n, w]."""
        code, lanes = self.code, self.code.lanes
        for rows, cells, tiles in self._patches(buffer, *_PRODUCT_PATCH):
            sums = [[ComplexSum(code) for _ in rows] for _ in tiles]
            with code.loop(0, self.users) as n:
                for k, (tile, totals) in enumerate(zip(tiles, sums, strict=True)):
                    value = (s + tile)[n * lanes]
                    for row, total in zip(rows, totals, strict=True):
                        total.add(self._entry(row, n, k), value)
            for targets, totals in zip(cells, sums, strict=True):
                for target, total in zip(targets, totals, strict=True):
                    target[0] = total.get()
        with code.loop(0, self.tiles) as index:
            self._transpose(*self._places(buffer, index))

    def adjoint(self, buffer: Pointer, out: Pointer) -> None:
        """out[n, w] += Σ_antenna conj(h[antenna, n, w]) buffer[w, antenna]."""
        code, lanes = self.code, self.code.lanes
        with code.loop(0, self.tiles) as index:
            self._transpose(*reversed(self._places(buffer, self.tiles - 1 - index)))
        for rows, cells, tiles in self._patches(buffer, *_ADJOINT_PATCH):
            g = [[cell[0] for cell in tile] for tile in cells]
            real = [[code.duplicate(x, 0) * code.constant((1, -1)) for x in tile] for tile in g]
            imag = [[code.duplicate(x, 1) for x in tile] for tile in g]
            with code.loop(0, self.users) as n:
                targets, results = [out + tile + n * lanes for tile in tiles], []
                for k, target in enumerate(targets):
                    entries = [self._entry(row, n, k) for row in rows]
                    cross, *rest = (e * x for e, x in zip(entries, imag[k], strict=True))
                    direct = (e * x for e, x in zip(entries, real[k], strict=True))
                    results.append(sum(direct, target[0]) + code.swap(sum(rest, cross)))
                for target, result in zip(targets, results, strict=True):
                    target[0] = result

    def _entry(self, row: Pointer, user: Value, tile: int) -> Value:
        at = row + user * self.row + tile * self.code.lanes
        if self.large:
            (at + _NEAR).prefetch()
        return at[0]

    def _patches(self, buffer: Pointer, antennas: int, tiles: int) -> Iterator[_Patch]:
        code, lanes, full = self.code, self.code.lanes, self.row // self.code.lanes
        with code.loop(0, self.width, antennas) as group:
            index = [
                code.minimum(self.first + group + a, self.antennas - 1) for a in range(antennas)
            ]
            rows = [self.h + m * self.users * self.row for m in index]

            def patch(first: Value | int, count: int, offset: Value | int) -> _Patch:
                corner = buffer + (group + first * self.width) * lanes
                return _Patch(
                    [row + offset for row in rows],
                    [
                        [corner + (k * self.width + a) * lanes for a in range(antennas)]
                        for k in range(count)
                    ],
                    [self.users * (first + k) * lanes for k in range(count)],
                )

            whole = full // tiles * tiles
            with code.loop(0, whole, tiles) as tile:
                yield patch(tile, tiles, tile * lanes)
            if whole < full:
                yield patch(whole, full - whole, whole * lanes)
            if self.row % lanes:
                yield patch(full, 1, self.row - lanes)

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
        code, self.idle = block.code, block.large  # a large block would be pushed out of cache
        self.start = block.h + (block.first + block.width) * block.users * block.row
        lines = -(-10 * tens_of_users * code.lanes // 16)  # per subcarrier
        self.per_stage = min(tens_of_users, lines // (stages + 1))
        self.per_sample = lines - stages * self.per_stage
        self.stride = block.users * code.lanes // lines
        self.done = Variable(code, block.users * 0)

    def _fetch(self, count: int) -> None:
        for _ in range(0 if self.idle else count):
            (self.start + self.done.get()).prefetch()
            self.done.set(self.done.get() + self.stride)

    def in_transform(self) -> None:
        self._fetch(self.per_stage)

    def in_likelihood(self) -> None:
        self._fetch(self.per_sample)
