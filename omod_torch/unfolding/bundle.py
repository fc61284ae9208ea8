"""One detector made of several models, each for its own range of SNR."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.runtime import Detection, Problem
from omod_torch.runtime.loops import is_taped, only_if, overwrite
from omod_torch.steps.fit import Habits
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.envelope import Envelope
from omod_torch.unfolding.network import Network


class Bundle(Detector):
    """Sends each frame to the model whose range holds its SNR with the widest margin.

    So an overlap is split in its middle; in a gap, and outside all ranges, the nearest range
    serves; and a tie goes to the model listed first. The SNR is measured at the antennas, from
    h and `noise_var`, so routing does not depend on the scale of h.
    """

    def __init__(self, models: Sequence[Network], **common: Any) -> None:
        if not models or not all(isinstance(m, Network) and m.envelope for m in models):
            raise ValueError("A bundle needs one or more trained unfolded networks, such as diem")
        for what in ("name", "qam", "revision", "threshold_level"):
            if len(found := {getattr(model, what) for model in models}) > 1:
                raise ValueError(
                    f"The models of a bundle must agree in {what}, got {sorted(map(str, found))}"
                    + ". Train them with one system.thresholds" * (what == "threshold_level")
                )
        super().__init__(models[0].qam, **common)
        self.name, self.models = models[0].name, nn.ModuleList(models)
        said = {model.replay for model in models}
        self.replay = False if False in said else None if None in said else True
        ranges = [envelope.snr_range for envelope in self.envelopes]
        if len(set(ranges)) < len(ranges):
            raise ValueError(f"A bundle takes one model per SNR range, got {sorted(ranges)}")

    @property
    def soft_output(self) -> bool:  # type: ignore[override]
        return bool(self.models[0].soft_output)

    @property
    def habits(self) -> Habits:  # type: ignore[override]
        return self.models[0].habits  # type: ignore[return-value]

    @property
    def takes_thresholds(self) -> bool:  # type: ignore[override]
        return bool(self.models[0].takes_thresholds)

    @property
    def threshold_level(self) -> float | None:
        return self.models[0].threshold_level  # type: ignore[return-value]

    @threshold_level.setter
    def threshold_level(self, level: float | None) -> None:
        for model in self.models:
            model.threshold_level = level  # type: ignore[assignment]

    @property
    def compact(self) -> bool:  # type: ignore[override]
        return bool(self.models[0].compact)

    @property
    def envelopes(self) -> list[Envelope]:
        return [model.envelope for model in self.models]  # type: ignore[misc]

    def route(self, problem: Problem) -> Tensor:
        """The number `[B]` of each frame's model."""
        best, *others = (envelope.margin_db(problem) for envelope in self.envelopes)
        chosen = torch.zeros_like(best, dtype=torch.int64)
        for number, margin in enumerate(others, start=1):
            chosen, best = torch.where(margin > best, number, chosen), torch.maximum(margin, best)
        return chosen

    def detect(self, problem: Problem) -> Detection:
        chosen = self.route(problem)
        models: list[Any] = list(self.models)
        if is_taped():  # of one channel, and so of one SNR
            found: list[Detection] = []
            for number, model in enumerate(models):
                with only_if(chosen == number):
                    found.append(model.detect(problem))
                    overwrite(found[0], found[-1])
            return found[0]
        if not self.checks(chosen):  # routing on the device: every model sees every frame
            rows = chosen * chosen.shape[0] + torch.arange(chosen.shape[0], device=chosen.device)
            return Detection.concatenate([m.detect(problem) for m in models]).map(lambda x: x[rows])
        if len(numbers := chosen.unique().tolist()) == 1:
            return models[numbers[0]].detect(problem)
        groups = [(chosen == number).nonzero()[:, 0] for number in numbers]
        parts = [models[n].detect(problem.frames(g)) for n, g in zip(numbers, groups, strict=True)]
        order = torch.cat(groups).argsort()
        return Detection.concatenate(parts).map(lambda x: x[order])
