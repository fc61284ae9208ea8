"""Kernels on small real symmetric matrices `[B, n, n]`, with a row's entries in the vector lanes.

A last tile of columns that would overhang is moved back, to overlap its neighbour.
"""

from torch import Tensor

from omod_torch.ops.compiled.gradients import needs_grad
from omod_torch.ops.compiled.matrices import CompiledNarrowOperator, SymmetricMatrices
from omod_torch.ops.dense import DenseMatrices
from omod_torch.simd.code import FLOAT, Code
from omod_torch.simd.jit import Tasks, empty, kernel, lanes_for, operand

_ROWS = 8  # at a time, each with its sum in a register
_WORK_PER_THREAD = 2**16  # multiply-adds; below this, waking another thread costs more


@kernel
def _gram(code: Code, lanes: int) -> None:
    """Aᵀ diag(weights) A."""
    code.lanes, rows = lanes, min(lanes, _ROWS)
    m, n, matrices, weights, out = code.integer(), code.integer(), *code.pointers(3)
    with (
        code.loop(code.begin, code.end) as frame,
        code.loop(0, n, rows) as done,
        code.loop(0, n, lanes) as tile,
    ):
        i, j = code.minimum(done, n - rows), code.minimum(tile, n - lanes)
        sums = [code.variable() for _ in range(rows)]
        with code.loop(frame * m, (frame + 1) * m) as sample:
            a = matrices + sample * n
            weighted = a[j] * weights.scalar(sample)
            for k, total in enumerate(sums):
                total.add(weighted * a.scalar(i + k))
        for k, total in enumerate(sums):
            out[(frame * n + i + k) * n + j] = total.get()


@kernel
def _variances(code: Code, lanes: int, rows: int) -> None:
    """The diagonal of A C Aᵀ, so many `rows` at a time."""
    code.lanes = lanes
    m, n, matrices, middle, out = code.integer(), code.integer(), *code.pointers(3)
    with code.loop(code.begin, code.end) as frame, code.loop(0, m, rows) as done:
        first = frame * m + code.minimum(done, m - rows)
        a = [matrices + (first + k) * n for k in range(rows)]
        totals = [code.variable() for _ in a]
        with code.loop(0, n, lanes) as tile:
            j, sums = code.minimum(tile, n - lanes), [code.variable() for _ in a]
            with code.loop(0, n) as i:
                c = middle[(frame * n + i) * n + j]
                for row, total in zip(a, sums, strict=True):
                    total.add(c * row.scalar(i))
            fresh = code.lane_index() >= (tile - j).cast("sitofp", FLOAT)
            for row, part, total in zip(a, sums, totals, strict=True):
                total.set(total.get() + code.where(fresh, part.get(), 0.0) * row[j])
        out[first] = code.sums([total.get() for total in totals])


@kernel
def _product(code: Code, lanes: int) -> None:
    code.lanes = lanes
    n, matrices, x, out = code.integer(), code.pointer(), code.pointer(), code.pointer()
    with code.loop(code.begin, code.end) as frame, code.loop(0, n, lanes) as tile:
        j, total = code.minimum(tile, n - lanes), code.variable()
        with code.loop(frame * n, (frame + 1) * n) as i:
            total.set(total.get() + matrices[i * n + j] * x.scalar(i))
        out[frame * n + j] = total.get()


@kernel
def _inverse(code: Code, lanes: int) -> None:
    """Gauss-Jordan elimination in rows of whole vectors. No pivot is below half its shift."""
    code.lanes, tasks = lanes, Tasks(code)
    n, width, (matrices, shifts, out) = code.integer(), code.integer(), code.pointers(3)
    with tasks.loop() as frame:
        a, shift, lane = tasks.own, shifts + frame * n, code.lane_index()
        with code.loop(0, n) as i:
            a[(i + 1) * width - lanes] = code.constant(0.0)
            with code.loop(0, n, lanes) as tile:
                j = code.minimum(tile, n - lanes)
                added = code.where(lane.equals((i - j).cast("sitofp", FLOAT)), shift[j], 0.0)
                a[i * width + j] = matrices[(frame * n + i) * n + j] + added
        with code.loop(0, n) as k:
            pivots = a + k * width
            scale = 1 / code.maximum(pivots.scalar(k), 0.5 * shift.scalar(k))
            with code.loop(0, width, lanes) as j:
                here = lane.equals((k - j).cast("sitofp", FLOAT))
                pivots[j] = code.where(here, 1.0, pivots[j]) * scale
            with code.loop(0, n) as i, code.when(~i.equals(k)):
                row = a + i * width
                factor = row.scalar(k)
                with code.loop(0, width, lanes) as j:
                    here = lane.equals((k - j).cast("sitofp", FLOAT))
                    row[j] = code.where(here, 0.0, row[j]) - pivots[j] * factor
        with code.loop(0, n) as i, code.loop(0, n, lanes) as tile:
            j = code.minimum(tile, n - lanes)
            out[(frame * n + i) * n + j] = a[i * width + j]


def _grain(work: int) -> int:
    return -(-_WORK_PER_THREAD // work)


class FusedSymmetricMatrices(SymmetricMatrices):
    """Where a product needs a gradient, torch takes over."""

    def apply(self, x: Tensor) -> Tensor:
        if needs_grad([self.data, x]):
            return super().apply(x)
        count, n, _ = self.data.shape
        given = (operand(self.data, count, n, n), operand(x.flatten(1), count, n))
        out = empty(count, n)
        _product(lanes_for(n))(count, n, *given, out, grain=_grain(4 * n * n))
        return out.unflatten(1, self.shape)

    @staticmethod
    def run_inverse(data: Tensor, shift: Tensor) -> Tensor:
        count, n, _ = data.shape
        width, out = -(-n // lanes_for(n)) * lanes_for(n), empty(count, n, n)
        given = operand(data, count, n, n), operand(shift, count, n)
        _inverse(lanes_for(n)).run_tasks(count, n, width, *given, out, own=n * width)
        return out


class FusedNarrowOperator(CompiledNarrowOperator):
    matrices = FusedSymmetricMatrices

    def weighted_gram(self, weights: Tensor) -> DenseMatrices:
        if needs_grad([weights]):
            return super().weighted_gram(weights)
        count, m, n = self.a.shape
        given = operand(self.a, count, m, n), operand(weights.flatten(1), count, m)
        _gram(lanes_for(n))(count, m, n, *given, out := empty(count, n, n), grain=_grain(m * n * n))
        return self.matrices(out, self.shape)

    def variance_of_samples(self, covariance: DenseMatrices) -> Tensor:
        if needs_grad([covariance.data]):
            return super().variance_of_samples(covariance)
        count, m, n = self.a.shape
        given = operand(self.a, count, m, n), operand(covariance.data, count, n, n)
        write = _variances(lanes := lanes_for(n), lanes_for(m, min(lanes, _ROWS)))
        write(count, m, n, *given, out := empty(count, m), grain=_grain(m * n * n))
        return out.unflatten(1, (1, -1, 2))
