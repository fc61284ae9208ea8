"""Training a detector: its frames, its loss and its validation."""

import copy
import functools
import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from omod_torch.detectors.ep import EP
from omod_torch.simulation import Scenario, Trial
from omod_torch.simulation.protocol import PROTOCOL, evaluating
from omod_torch.simulation.tally import Tally, cross_entropy
from omod_torch.training import board, frames
from omod_torch.training.module import Score, Training
from omod_torch.training.selection import judged, selection_score
from omod_torch.unfolding import Detector, Network

Measured = tuple[frames.Point, Tally, float]
"""The errors of a validation batch, and its loss summed over the frames."""


class DetectorTraining(Training):
    """Callbacks can monitor `validation/log_ber`."""

    _classical: list[list[Tally]] | None = None
    _traced = False

    @functools.cached_property
    def training_frames(self) -> frames.TrainingFrames:
        width = self.settings.subcarriers
        links = [x._replace(scenario=frames.narrowed(x.scenario, width)) for x in self.links]
        device = None if self.workers else self.device  # a loader's process has no GPU
        return frames.TrainingFrames(links, self.snr_range, self.seed, device)

    @functools.cached_property
    def validation_frames(self) -> frames.ValidationFrames:
        return frames.ValidationFrames(self.links, self.snr_range, self.seed, self.device)

    def loss(self, trial: Trial, number: int) -> dict[str, Tensor]:
        """Drawn frames need no check, for which the host would wait; a NaN shows in the loss."""
        model, scenario = self.model, self.training_frames.link(number).scenario
        self.grow(self.global_step)
        with ExitStack() as stack:
            for part in (part for part in model.modules() if isinstance(part, Detector)):
                stack.callback(setattr, part, "check_inputs", part.check_inputs)
                part.check_inputs = False
            if isinstance(model, Network) and not callable(self.settings.loss):
                stack.enter_context(model.unjudged())
            terms = self._run(scenario, trial)[1]
        constant = torch.is_grad_enabled() and not terms["loss"].requires_grad
        if constant and not self.settings.learn_thresholds:
            if not self.settings.grow:
                raise TypeError(f"The loss does not depend on any trainable parameter. {PROTOCOL}")
            later = (p.sum().real for p in self.parameters() if p.requires_grad)
            terms["loss"] = terms["loss"] + 0 * sum(later)  # only frozen layers run yet
        return terms

    def _run(self, scenario: Scenario, trial: Trial) -> tuple[Any, dict[str, Tensor]]:
        """The result and the loss. A network gives a trace once the loss turns out to read one."""
        layered = isinstance(self.model, Network)
        deep = layered and (self._traced or self.settings.loss == "cross_entropy")
        result = scenario.detect(self.model, trial, **{"trace": True} if deep else {})
        try:
            return result, self._terms(scenario, trial, result)
        except AttributeError as error:
            if deep or not layered or error.obj is not None:
                raise
        self._traced = True
        return self._run(scenario, trial)

    def _terms(self, scenario: Scenario, trial: Trial, result: Any) -> dict[str, Tensor]:
        kind, model = self.settings.loss, self.model
        if not callable(kind):
            trains_llr = not isinstance(model, Network) or model.llr_in_loss()
            if not trains_llr and kind != "cross_entropy" and result.llr is not None:
                result.llr = result.llr.detach()
            return {"loss": training_loss(scenario, trial, result, kind, self.settings.llr_weight)}
        found = kind(result, trial.frames)
        terms = dict(found) if isinstance(found, Mapping) else {"loss": found}
        for value in terms.values() or [None]:
            if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
                raise TypeError("A loss returns one real number as a tensor, or a dict of such")
        whole: Any = terms.pop("loss") if "loss" in terms else sum(terms.values())
        return {"loss": whole} | {f"loss/{name}": value for name, value in terms.items()}

    def measure(self, model: nn.Module, batch: tuple[frames.Point, Trial]) -> Measured:
        point, trial = batch
        scenario = self.validation_frames.links[point.link].scenario
        if model is not self.model or not self.loggers:
            return point, judged(scenario, trial, scenario.detect(model, trial)), 0.0
        result, terms = self._run(scenario, trial)
        return point, judged(scenario, trial, result), len(trial.h) * float(terms["loss"])

    def _by_link(self, measured: list[Measured]) -> list[list[Tally]]:
        tallies = [dict.fromkeys(self.validation_frames.snrs, Tally()) for _ in self.links]
        for point, tally, _ in measured:
            tallies[point.link][point.snr_db] += tally
        return [list(own.values()) for own in tallies]

    def judge(self, measured: list[Measured]) -> tuple[Score, dict[str, float]]:
        score, snrs = selection_score(links := self._by_link(measured)), self.validation_frames.snrs
        metrics = {"validation/lost_frames": float(score[0]), "validation/log_ber": score[1]}
        if self.loggers:
            inside = [x for x in measured if x[0].snr_db in (snrs[:-1] or snrs)]
            loss, count = sum(x[2] for x in inside), sum(x[1].frames for x in inside)
            metrics["validation/loss"] = loss / count
        for number, tallies in enumerate(links):
            name = f"{number}_{self.links[number]}/" * (len(links) > 1)
            if name:
                metrics[f"validation/{name}log_ber"] = selection_score([tallies])[1]
            for snr, tally in zip(snrs, tallies, strict=True):
                metrics[f"validation_ber/{name}{snr:g}dB"] = tally.ber
                metrics[f"validation_bit_errors/{name}{snr:g}dB"] = tally.bit_errors
                if tally.blocks:
                    metrics[f"validation_bler/{name}{snr:g}dB"] = tally.block_errors / tally.blocks
        return score, metrics

    def draw(self, measured: list[Measured]) -> dict[str, Any]:
        """Of the first link."""
        held = self.validation_frames
        if self._classical is None:
            ep = EP(**self.scenario.detector_options()).to(self.device)
            self._classical = self._by_link(self.measure_all(ep))
        if not self.trainer.is_global_zero:
            return {}
        curves = {"this model": self._by_link(measured)[0], "ep": self._classical[0]}
        firsts = [k for k, (point, first, _) in enumerate(held.batches) if not point.link + first]
        trials = {x.snr_db: y.to(self.device) for x, y in map(held.__getitem__, firsts[:5:2])}
        with evaluating(self.model), board.plain_style():
            figures = {"ber": board.error_rates(held.snrs, curves)}
            figures |= board.of_model(self.model, self.scenario, trials)
            return {name: board.pixels(figure) for name, figure in figures.items()}


# Under the logarithm, errors far below these floors no longer count. Without them, frames that
# are already free of errors would draw all the effort.
_MSE_FLOOR = 1e-4
_ENTROPY_FLOOR, _CLAIMED_FLOOR = 3e-4, 2e-3


def training_loss(
    scenario: Scenario, trial: Trial, result: Any, kind: str, llr_weight: float
) -> Tensor:
    """The mean over frames of the squared error or its logarithm, plus that of the LLRs' entropy.

    The logarithm gives a frame at high SNR, whose error is small, the same weight as any other.
    `cross_entropy` is that of the LLRs alone, in which the frames with most errors count most.
    For a network it adds the mean of that of all layers.
    """
    llr = getattr(result, "llr", None)
    if kind == "cross_entropy":
        if llr is None or (torch.is_grad_enabled() and not llr.requires_grad):
            raise ValueError("The loss cross_entropy needs a model whose LLRs are trained: use mse")
        by_layer = getattr(getattr(result, "trace", None), "llr", None)
        outputs = [llr] if by_layer is None else [llr, by_layer.movedim(-4, 0)]
        bits = trial.frames.bits
        return sum(scenario.on_data_tones(cross_entropy(x, bits)).mean() for x in outputs)  # type: ignore[return-value]
    error = scenario.on_data_tones(torch.view_as_real(result.estimate - trial.frames.symbols))
    mse = 2 * error.square().flatten(1).mean(1)
    loss = mse if kind == "mse" else (mse + _MSE_FLOOR).log()
    if llr is not None and llr_weight:
        entropy = scenario.on_data_tones(cross_entropy(llr, trial.frames.bits)).flatten(1).mean(1)
        loss = loss + llr_weight * _calibrated_log(entropy, scenario.on_data_tones(llr.detach()))
    return loss.mean()


def _calibrated_log(entropy: Tensor, llr: Tensor) -> Tensor:
    """The logarithm of each frame's cross-entropy, with a gradient that leaves the LLRs honest.

    The logarithm's own gradient weights a frame by the inverse of its cross-entropy. That rewards
    overconfidence, since the frames with errors then count least. The entropy that the LLRs claim
    is as large on average, and does not know of the errors.
    """
    size = llr.abs().clamp_max(30)
    claimed = (softplus(-size) + size * (-size).sigmoid()).flatten(1).mean(1) / math.log(2)
    weighted = entropy / (claimed + _CLAIMED_FLOOR)
    return (entropy.detach() + _ENTROPY_FLOOR).log() + weighted - weighted.detach()


# Training that also chooses the level of the comparators' thresholds.
#
# A sign has no useful gradient in its threshold. But the mean loss is smooth in the level, and the
# same frames at two levels show its slope (Kiefer and Wolfowitz, 1952).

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
