"""The second stage of nML and of OBMNet: try the symbol vectors next to a first estimate.

Each symbol keeps the few points that its estimate leaves in doubt. Of the vectors that can be made
of those points, the nearest are listed, and the one that explains the ADC outputs best is chosen.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards import require_memory
from omod_torch.link.constellation import all_labels
from omod_torch.ops import as_pairs
from omod_torch.runtime import Problem
from omod_torch.runtime.batch import has_values

MOST_SYMBOLS = 64
"""N W. A longer frame has so many symbols in doubt that a list of vectors mends few of them."""


Map = Callable[[Tensor], Tensor]


def check_option(second_stage: Any) -> bool | None:
    if second_stage is not None and not isinstance(second_stage, bool):
        raise ValueError(f"second_stage must be True, False or None, got {second_stage!r}")
    return second_stage


def is_wanted(problem: Problem, second_stage: bool | None) -> bool:
    """Whether the second stage runs. None asks for it wherever the link allows it."""
    symbols = problem.op.users * problem.op.subcarriers
    if second_stage and symbols > MOST_SYMBOLS:
        raise ValueError(
            f"The second stage lists whole frames of at most {MOST_SYMBOLS} symbols, and this link "
            f"has N W = {symbols}. Set second_stage to False, or to None to run it where it can."
        )
    return symbols <= MOST_SYMBOLS and second_stage is not False


def best_neighbour(problem: Problem, x: Tensor, in_doubt: Map, count: int, loss: Map) -> Tensor:
    """The vector of the least `loss`, among the `count` nearest to x that `in_doubt` admits.

    Args:
        x: `[B, N, W, 2]` the first stage's estimate.
        in_doubt: from each part's squared distance to each point, `[B, symbols, Q, 2]`, to the
            points `[B, symbols, Q]` that are kept. The nearest one is kept in any case.
        loss: `[B]` of a vector in the shape of x.
    """
    op, labels = problem.op, all_labels(problem.alphabet.bits_per_symbol, x.device)
    points = as_pairs(problem.alphabet.from_bits(labels, x.dtype.to_complex()))
    squares = (x.detach().flatten(1, 2)[:, :, None] - points).square()
    distance = squares.sum(3)
    excess = distance - distance.amin(2, keepdim=True)
    sent = (op.gains.sum(2) > 0).expand(-1, -1, op.subcarriers)  # the others are never in doubt
    sent = (sent if op.tones is None else sent & op.tones).flatten(1)[..., None]
    nearest = distance.argmin(2, keepdim=True) == torch.arange(len(points), device=x.device)
    kept = nearest | (in_doubt(squares) & sent)

    if has_values(x):
        count = int(kept.sum(2).double().prod(1).max().clamp_max(count))
        size = 8 * count * len(x) * (3 * kept.shape[1] + 2 * kept.shape[2])
        require_memory(size, f"A list of {count} vectors", "Lower candidates.", x.device)
    choices, total = _nearest_vectors(torch.where(kept, excess, math.inf), count)
    listed = total < math.inf
    longest = int(listed.sum(1).max()) if has_values(x) else choices.shape[1]
    vectors = (points[choices[:, k]].view_as(x) for k in range(max(longest, 1)))
    least = loss(best := next(vectors))
    for k, s in enumerate(vectors, start=1):
        better = ((found := loss(s)) < least) & listed[:, k]
        best, least = torch.where(better[:, None, None, None], s, best), found.where(better, least)
    return best


def _nearest_vectors(distance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` choices `[B, K, symbols]` with the least sums `[B, K]` of `[B, symbols, Q]`.

    The sum is separable, so keeping the best `count` after each symbol loses none of them.
    """
    distance, points = distance.topk(min(count, distance.shape[2]), largest=False)
    width = distance.shape[2]
    total, choices = distance[:, 0], points[:, 0, :, None]
    for k in range(1, distance.shape[1]):
        sums = (total[..., None] + distance[:, None, k]).flatten(1)
        total, best = sums.topk(min(count, sums.shape[1]), largest=False)
        before = choices.gather(1, (best // width)[..., None].expand(-1, -1, k))
        choices = torch.cat((before, points[:, k].gather(1, best % width)[..., None]), 2)
    return choices, total
