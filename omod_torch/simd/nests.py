"""A loop nest over strided tensors, as either back end is given it."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.simd.expression import Expression

Axis = tuple[int, tuple[int, ...]]
"""A size, and each operand's stride."""


class CannotReplay(Exception):
    """A function does what a tape cannot repeat. The text completes "it ..."."""


class Nest(NamedTuple):
    """One of torch's operations. Its `operands` have one shape, and the first is the result."""

    expression: Expression
    operands: Sequence[Tensor]
    layouts: Sequence[Sequence[int]]
    """Their strides, which unlike a tensor's may be negative."""
    working: torch.dtype
    """What it computes in: float32, int32 or int64."""
    fold: str
    """`add`, `mul`, `maximum` or `minimum`, along axes where the result is broadcast; or none."""


def neutral(fold: str, dtype: torch.dtype) -> float:
    """The value that a fold starts from."""
    if fold in ("add", "mul"):
        return int(fold == "mul")
    if dtype == torch.bool:
        return int(fold == "minimum")
    if dtype.is_floating_point:
        return math.inf if fold == "minimum" else -math.inf
    return torch.iinfo(dtype).max if fold == "minimum" else torch.iinfo(dtype).min


def merged(axes: Iterable[Axis]) -> list[Axis]:
    """Without the axes of size 1, and with neighbours as one where every operand allows that."""
    found: list[Axis] = []
    for size, strides in axes:
        if size > 1 and found and found[-1][1] == tuple(s * size for s in strides):
            found[-1] = (found[-1][0] * size, strides)
        elif size != 1:
            found.append((size, strides))
    return found
