"""The product of complex matrices of modest size, which torch's library is slow at."""

import torch
from torch import Tensor

from omod_torch.simd import jit
from omod_torch.simd.code import Code, ComplexSum
from omod_torch.simd.jit import LANES, kernel

_ROWS, _VECTORS = 3 * LANES // 8, 2  # a tile, whose sums fill three quarters of the registers
_WORK_PER_THREAD = 2**16  # products; below this, waking another thread costs more than it saves


@kernel
def _tiles(code: Code, rows: int, vectors: int, conjugate: bool) -> None:
    """An item is so many `rows` of one product. Tiles that would overhang are moved back."""
    height, inner, width = (code.integer() for _ in range(3))
    a, (a_step, by_row, by_term) = code.pointer(), [code.integer() for _ in range(3)]
    b, (b_step, b_row), out = code.pointer(), [code.integer() for _ in range(2)], code.pointer()
    bands, span = (height + (rows - 1)) // rows, vectors * code.lanes
    with code.loop(code.begin, code.end) as item, code.loop(0, width, span) as tile:
        matrix, first = item // bands, code.minimum(item % bands * rows, height - rows)
        column = code.minimum(tile, width - span)
        left, right = a + (matrix * a_step + first * by_row), b + (matrix * b_step + column)
        sums = [[ComplexSum(code) for _ in range(vectors)] for _ in range(rows)]
        with code.loop(0, inner) as term:
            factors = [right[term * b_row + k * code.lanes] for k in range(vectors)]
            for row, totals in enumerate(sums):
                real, imag = ((left + row * by_row).scalar(term * by_term + k) for k in (0, 1))
                for factor, total in zip(factors, totals, strict=True):
                    total.add_parts(factor, real, -imag if conjugate else imag)
        for row, totals in enumerate(sums):
            for k, total in enumerate(totals):
                out[(matrix * height + first + row) * width + column + k * code.lanes] = total.get()


def _suits(a: Tensor, b: Tensor) -> bool:
    plain = all(type(x) is Tensor and x.dtype == torch.complex64 and x.is_cpu for x in (a, b))
    if not plain or a.requires_grad or b.requires_grad or not (a.numel() and b.numel()):
        return False
    stacked = a.ndim == 2 or b.ndim == 2 or a.shape[:-2] == b.shape[:-2]
    shaped = min(a.ndim, b.ndim) >= 2 and stacked and a.shape[-1] == b.shape[-2]
    return shaped and 2 * b.shape[-1] >= LANES and not a.is_neg() and jit.can_run()


def times(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`. The kernel takes matrices, and stacks of them; torch takes all else."""
    if not _suits(a, b):
        return a @ b
    if b.stride(-1) != 1 or b.is_conj() or b.is_neg():
        b = b.clone(memory_format=torch.contiguous_format)
    lead = a.shape[:-2] or b.shape[:-2]
    out = jit.empty(*lead, a.shape[-2], b.shape[-1], dtype=torch.complex64)
    _launch(a, b, out)
    return out


def _launch(a: Tensor, b: Tensor, out: Tensor) -> None:
    if out.ndim > 3:
        for k, part in enumerate(out):
            _launch(a[k] if a.ndim > 2 else a, b[k] if b.ndim > 2 else b, part)
        return
    (height, inner), width = a.shape[-2:], b.shape[-1]
    rows = -(-height // -(-height // _ROWS))
    strides = [[2 * step for step in (0, *x.stride())[-3:]] for x in (a, b)]
    _tiles(rows, min(_VECTORS, 2 * width // LANES), a.is_conj())(
        out.shape[:-2].numel() * -(-height // rows),
        *(height, inner, 2 * width),
        a,
        *strides[0],
        b,
        *strides[1][:2],
        out,
        grain=-(-_WORK_PER_THREAD // (rows * inner * width)),
    )
