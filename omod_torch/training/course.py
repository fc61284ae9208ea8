"""What keeps a run on course where a network's layers turn unstable.

Through unstable layers the gradient is noise of a huge norm, and finds no way back. So such a step
takes a smoothed gradient instead. And after a clearly worse validation, the run returns to its best
weights and takes shorter steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import median

import torch
from torch import Tensor

# `test_a_run_that_explodes_comes_back` needs these, and `test_selection` the last.
_EXPLODED = 3.0  # times the median norm of the latest sound gradients
_EXPLODED_MODULE = 10.0  # `test_the_example_beats_box_aiem`
_PAIRS, _SPREAD = 8, 0.05  # the weights are logarithms, mostly
_ASTRAY, SHORTER = 0.1, 0.8  # the first is in the mean log BER, above the run's lowest
_SAMPLING_NOISE = 0.03  # in the mean log BER


@dataclass
class Course:
    """What a checkpoint holds of the run so far, beside its best weights."""

    lowest: float = math.inf
    """Of the validations' scores."""
    ceiling: float = math.inf
    """The score of the trained model that the run began with."""
    rate: float = 1.0
    """A factor on the learning rate."""
    first_step: int = 0
    """Of this epoch."""
    first_batch: int = 0
    norms: list[float] = field(default_factory=list)
    """Of the latest sound gradients."""

    @property
    def limit(self) -> float:
        """The highest score of a model that may be returned."""
        return min(self.lowest + _SAMPLING_NOISE, self.ceiling)

    def has_exploded(self, norm: float, only_scalars: bool) -> bool:
        """A module's gradient also grows as it learns, and its many weights are smoothed poorly."""
        factor = _EXPLODED if only_scalars else _EXPLODED_MODULE
        return len(self.norms) >= 10 and not norm <= factor * median(self.norms)

    def is_astray(self, score: float) -> bool:
        """Whether the run goes back after a validation with this `score`."""
        return score > self.lowest + _ASTRAY


@torch.no_grad()
def smoothed_gradient(weights: Sequence[Tensor], loss: Callable[[], Tensor]) -> list[Tensor]:
    """The gradient of `loss` under Gaussian noise on the `weights`, from forward passes alone.

    It cannot explode, since the noise averages over the loss's fine structure (Metz et al., 2021).
    """
    centres, found = [x.clone() for x in weights], [torch.zeros_like(x) for x in weights]
    for _ in range(_PAIRS):
        moves, sides = [_SPREAD * torch.randn_like(x) for x in weights], []
        for sign in (1, -1):
            for x, centre, move in zip(weights, centres, moves, strict=True):
                x.copy_(centre + sign * move)
            sides.append(loss())
        slope = (sides[0] - sides[1]).nan_to_num(0, 0, 0) / (2 * _PAIRS * _SPREAD**2)
        found = [total + slope * move for total, move in zip(found, moves, strict=True)]
    for x, centre in zip(weights, centres, strict=True):
        x.copy_(centre)
    return found
