"""The records of a trace."""

import torch
from torch import Tensor

from omod_torch.ops.elementwise import as_pairs
from omod_torch.runtime.result import Trace


class Recorder:
    """Builds a `Trace`."""

    def __init__(self, start: Tensor, keep_iterates: bool = False) -> None:
        start = as_pairs(start)
        self.state, self.objective = start.detach(), start.new_zeros(len(start))
        self.rows: list[tuple[Tensor, Tensor, Tensor]] = []
        self.iterates: list[Tensor] | None = [] if keep_iterates else None

    def add(
        self, index: Tensor | slice, s: Tensor, objective: Tensor, inner: Tensor | int = 0
    ) -> None:
        """Record the iterate `s` of the frames in `index`."""
        previous = self.state
        self.state = self.state.clone()
        self.objective = self.objective.clone()
        self.state[index], self.objective[index] = as_pairs(s).detach(), objective.detach()
        counts = torch.zeros_like(self.objective, dtype=torch.int64)
        counts[index] = inner
        self.rows.append((self.objective, (self.state - previous).flatten(1).norm(dim=1), counts))
        if self.iterates is not None:
            self.iterates.append(as_pairs(s) if isinstance(index, slice) else self.state)

    def trace(self) -> Trace:
        return Trace(*(torch.stack(column, dim=-1) for column in zip(*self.rows, strict=True)))
