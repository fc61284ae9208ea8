"""Training that also chooses the level of the comparators' thresholds.

A sign has no useful gradient in its threshold. But the mean loss is smooth in the level, and the
same frames at two levels show its slope (Kiefer and Wolfowitz, 1952).
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.simulation.scenario import Trial
from omod_torch.training import frames
from omod_torch.training.detector import DetectorTraining
from omod_torch.unfolding.network import Network

FIRST_LEVEL = 0.5
"""Unless the system or the model has one. At 0 the loss, being even in the level, has no slope."""
SPACING = 0.1
"""To either side. Less flips too few signs to show the slope, and more blurs the optimum."""


class ThresholdTraining(DetectorTraining):
    """Each step draws its frames at both levels, so the loader only numbers the batches."""

    model: Network

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        first = self.scenario.system.thresholds or self.model.threshold_level or FIRST_LEVEL
        self.level = nn.Parameter(torch.tensor(float(first)))
        self._hand_over()

    def _hand_over(self) -> None:
        self._level = self.level.item()
        self.model.threshold_level = abs(self._level)

    def train_dataloader(self) -> frames.Stream:
        stream = super().train_dataloader()
        numbers: Any = range(stream.indices.stop)  # in place of the frames
        return frames.Stream(numbers, stream.indices, workers=0)

    def _drawn(self, number: int, level: float) -> Trial:
        source = copy.copy(self.training_frames)
        source.links = [x._replace(scenario=x.scenario.at_level(abs(level))) for x in source.links]
        return source[number].to(self.device)

    def loss(self, batch: Any, number: int) -> dict[str, Tensor]:
        at_level, levels = super().loss, (self._level - SPACING, self._level + SPACING)
        low, high = (at_level(self._drawn(number, level), number) for level in levels)
        terms = {name: (low[name] + high[name]) / 2 for name in low}
        slope = (high["loss"] - low["loss"]).detach() / (2 * SPACING)
        # This term is 0, and gives the level that slope as its gradient.
        return terms | {"loss": terms["loss"] + slope * (self.level - self.level.detach())}

    def go_back(self, weights: dict[str, Tensor]) -> None:
        super().go_back(weights)
        self.level.data.fill_(self.model.threshold_level or 0.0)
        self._hand_over()

    def measure_all(self, model: nn.Module) -> list[Any]:
        self._validate_at_level()
        return super().measure_all(model)

    def _validate_at_level(self) -> None:
        level = self.model.threshold_level
        links = [link._replace(scenario=link.scenario.at_level(level)) for link in self.links]
        self.validation_frames.links = links

    def on_train_start(self) -> None:
        super().on_train_start()
        self._hand_over()

    def on_train_batch_end(self, *_: Any) -> None:
        self._hand_over()

    def on_validation_epoch_start(self) -> None:
        self._hand_over()
        self._classical = None  # `ep` is drawn at the same level
        self._validate_at_level()
        super().on_validation_epoch_start()
        self._scalars["threshold_level"] = abs(self.level.item())
