"""Training a detector: its frames, its loss and its validation."""

import functools
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.detectors.ep import EP
from omod_torch.simulation.protocol import PROTOCOL, evaluating
from omod_torch.simulation.scenario import Scenario, Trial
from omod_torch.simulation.tally import Tally
from omod_torch.training import frames, pictures
from omod_torch.training.losses import training_loss
from omod_torch.training.module import Score, Training
from omod_torch.training.selection import judged, selection_score
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.network import Network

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
                raise TypeError(
                    f"The loss does not depend on any parameter that is not frozen. {PROTOCOL}"
                )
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
                raise TypeError(
                    "A loss is called as loss(result, frames), and returns one real number as a "
                    "tensor, or a dict of such terms"
                )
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
            metrics["validation/loss"] = sum(x[2] for x in inside) / sum(
                x[1].frames for x in inside
            )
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
        with evaluating(self.model), pictures.plain_style():
            figures = {"ber": pictures.error_rates(held.snrs, curves)}
            figures |= pictures.of_model(self.model, self.scenario, trials)
            return {name: pictures.pixels(figure) for name, figure in figures.items()}
