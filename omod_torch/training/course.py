"""How a run notices that it has gone astray, and where it goes back to.

Once a network's layers are unstable, the gradient through them is noise of a huge norm, and finds
no way back. So the run returns to earlier weights, and takes shorter steps from there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import mean, median

from torch import Tensor

Weights = dict[str, Tensor]
# `benchmarks/training.py` shows these at work, and `test_a_run_that_explodes_goes_back` needs them.
WINDOW = 20
"""Steps over which the gradient's norm is judged. Single frames give it spikes that do no harm."""
_CALM, _EXPLODED = 3.0, 30.0  # times the run's median norm
_ASTRAY = 0.1  # in the mean log BER, above the lowest of the run
_SHORTER = 0.8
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
    steps: list[tuple[float, float]] = field(default_factory=list)
    """The loss and the gradient's norm of each step of this window."""
    windows: list[tuple[float, float]] = field(default_factory=list)
    """The mean loss and the median norm of the latest windows."""
    calm: list[Weights] = field(default_factory=list)
    """The weights after the last two calm windows; at first, those of the start."""

    @property
    def limit(self) -> float:
        """The highest score of a model that may be returned."""
        return min(self.lowest + _SAMPLING_NOISE, self.ceiling)

    def after_validation(self, score: float, best: Weights) -> Weights | None:
        """The weights to go back to, if any."""
        return self._back(best) if score > self.lowest + _ASTRAY else None

    def after_window(self, weights: Weights, pooled: Callable[[float], float]) -> Weights | None:
        """The same, once there are `WINDOW` steps. `pooled` gives a mean over the processes."""
        (losses, norms), self.steps = zip(*self.steps, strict=True), []
        loss, norm = now = pooled(mean(losses)), median(norms)
        usual_loss, usual_norm = map(median, zip(*self.windows or [now], strict=True))
        if norm > _EXPLODED * usual_norm and loss > usual_loss:
            return self._back(self.calm[0])
        self.windows = [*self.windows[-50:], now]
        if norm <= _CALM * usual_norm:
            self.calm = [self.calm[-1], weights]
        return None

    def _back(self, weights: Weights) -> Weights:
        self.rate, self.calm, self.steps = self.rate * _SHORTER, [weights], []
        return weights
