"""Per-frame stopping, and the records of a trace."""

from typing import Any

import torch
from torch import Tensor

from omod_torch.unfolding.result import Trace


def take(state: Any, keep: Tensor) -> Any:
    """The frames `keep` of a tensor, an operator, an M-step, or a named tuple of such."""
    if isinstance(state, Tensor):
        return state.index_select(0, keep)
    if isinstance(state, tuple):
        return type(state)(*(take(part, keep) for part in state))
    return None if state is None else state[keep]


class Running:
    """Tracks which frames of a loop are unfinished, and collects the results of the others."""

    def __init__(self, like: Tensor, limit: int) -> None:
        self.index, self.limit = torch.arange(len(like), device=like.device), limit
        self._finished: list[list[Tensor]] = []
        self._keep = self.index

    def __bool__(self) -> bool:
        return self.index.shape[0] > 0

    def finish(self, done: Tensor, iteration: int, *results: Tensor) -> bool:
        """Store the `results` of the frames that are `done`, or at the limit; say if any are."""
        count = len(self.index) if iteration >= self.limit else int(done.count_nonzero())
        if count == 0:
            return False
        columns = [self.index, torch.full_like(self.index, iteration), *results]
        if count == len(self.index):
            self._finished.append(columns)
            self.index = self.index[:0]
            return True
        order = done.flatten().argsort(stable=True)
        self._keep, leaving = order[:-count], order[-count:]
        self._finished.append([column.index_select(0, leaving) for column in columns])
        self.index = self.index[self._keep]
        return True

    def keep(self, *states: Any) -> list[Any]:
        """`states` without the frames that just finished."""
        return [take(state, self._keep) for state in states]

    def results(self) -> list[Tensor]:
        """Each frame's iteration count, then its results, in the original order."""
        if len(self._finished) == 1:
            return self._finished[0][1:]
        index, *columns = (torch.cat(parts) for parts in zip(*self._finished, strict=True))
        order = index.argsort()
        return [column.index_select(0, order) for column in columns]


class Recorder:
    """Builds a `Trace`."""

    def __init__(self, start: Tensor, keep_iterates: bool = False) -> None:
        self.state, self.objective = start.detach(), start.new_zeros(len(start))
        self.rows: list[tuple[Tensor, Tensor, Tensor]] = []
        self.iterates: list[Tensor] | None = [] if keep_iterates else None

    def add(
        self, s: Tensor, objective: Tensor, inner: Tensor | int = 0, index: Any = slice(None)
    ) -> None:
        """Record the iterate `s` of the frames in `index`."""
        previous, self.state, self.objective = (
            self.state,
            self.state.clone(),
            self.objective.clone(),
        )
        self.state[index], self.objective[index] = s.detach(), objective.detach()
        counts = torch.zeros_like(self.objective, dtype=torch.int64)
        counts[index] = inner
        self.rows.append((self.objective, (self.state - previous).flatten(1).norm(dim=1), counts))
        if self.iterates is not None:
            self.iterates.append(self.state)

    def trace(self) -> Trace:
        return Trace(*(torch.stack(column, dim=-1) for column in zip(*self.rows, strict=True)))
