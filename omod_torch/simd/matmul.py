"""The product of real matrices with many rows, as in a small MLP that is applied to each symbol."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from omod_torch.simd.code import Code
from omod_torch.simd.jit import LANES, empty, kernel

_ROWS = 8  # at a time, each with its sum in a register


@kernel
def _tiles(code: Code) -> None:
    count, rows, inner, columns = (code.integer() for _ in range(4))
    a, (by_matrix, by_row, by_term) = code.pointer(), [code.integer() for _ in range(3)]
    b, out = code.pointer(), code.pointer()
    with (
        code.loop(0, count) as matrix,
        code.loop(0, rows, _ROWS) as first,
        code.loop(0, columns, LANES) as column,
    ):
        chosen = [code.minimum(first + k, rows - 1) for k in range(_ROWS)]
        starts = [a + (matrix * by_matrix + row * by_row) for row in chosen]
        sums = [code.accumulator() for _ in chosen]
        with code.loop(0, inner) as term:
            factors = b[(matrix * inner + term) * columns + column]
            for start, total in zip(starts, sums, strict=True):
                total.set(total.get() + factors * start.scalar(term * by_term))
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
