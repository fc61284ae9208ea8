"""Training a detector: its frames, its loss and its validation."""

import functools
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.detectors.ep import EP
from omod_torch.simulation.protocol import PROTOCOL, evaluating
from omod_torch.simulation.scenario import Trial, move
from omod_torch.simulation.tally import Tally
from omod_torch.training import frames, pictures
from omod_torch.training.losses import training_loss
from omod_torch.training.module import Score, Training
from omod_torch.training.selection import judged, selection_score
from omod_torch.unfolding.detector import Detector
from omod_torch.unfolding.network import Network


class DetectorTraining(Training):
    """Callbacks can monitor `validation/log_ber`."""

    _classical: list[Tally] | None = None
    _traced = False

    @functools.cached_property
    def training_frames(self) -> frames.TrainingFrames:
        narrow = frames.narrowed(self.scenario, self.settings.subcarriers)
        device = None if self.workers else self.device  # a loader's process has no GPU
        return frames.TrainingFrames(
            narrow, self.snr_range, self.settings.batch_size, self.seed, device
        )

    @functools.cached_property
    def validation_frames(self) -> frames.ValidationFrames:
        return frames.ValidationFrames(
            self.scenario, self.snr_range, self.settings.validation_frames, self.seed, self.device
        )

    def transfer_batch_to_device(
        self, batch: Trial | tuple[int, Trial], device: torch.device, dataloader_idx: int
    ) -> Any:
        if isinstance(batch, Trial):
            return move(batch, device)
        return batch[0], move(batch[1], device)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Drawn frames need no check, for which the host would wait; a NaN shows in the loss."""
        checking = [x for x in self.model.modules() if isinstance(x, Detector) and x.check_inputs]
        try:
            for part in checking:
                part.check_inputs = False
            return super().training_step(batch, batch_idx)
        finally:
            for part in checking:
                part.check_inputs = True

    def loss(self, trial: Trial) -> Tensor:
        model, scenario, settings = self.model, self.training_frames.scenario, self.settings
        self.grow(self.global_step)
        if callable(settings.loss):
            loss = self._own_loss(trial, settings.loss)
            if not isinstance(loss, Tensor) or loss.numel() != 1 or loss.is_complex():
                raise TypeError(
                    "A loss is called as loss(result, frames), and returns one real "
                    "number as a tensor"
                )
        else:
            deep = isinstance(model, Network) and settings.loss == "cross_entropy"
            with model.unjudged() if isinstance(model, Network) else nullcontext():
                options = {"trace": True} if deep else {}
                result, restraint = scenario.detect(model, trial, **options), None
            if isinstance(model, Network):
                restraint = model.restraint() if settings.loss == "log_mse" else None
                if result.llr is not None and not (deep or model.llr_in_loss()):
                    result.llr = result.llr.detach()
            loss = training_loss(
                scenario, trial, result, settings.loss, settings.llr_weight, restraint
            )
        if not (loss.requires_grad or settings.learn_thresholds):
            if not settings.grow:
                raise TypeError(
                    f"The loss does not depend on any parameter that is not frozen. {PROTOCOL}"
                )
            loss = loss + 0 * sum(
                p.sum().real for p in self.parameters() if p.requires_grad
            )  # only frozen layers run yet
        return loss

    def _own_loss(self, trial: Trial, loss: Any) -> Any:
        """A network is run with a trace once its loss turns out to read one."""
        options = {"trace": True} if self._traced else {}
        result = self.training_frames.scenario.detect(self.model, trial, **options)
        try:
            return loss(result, trial.frames)
        except AttributeError as error:
            if self._traced or error.obj is not None or not isinstance(self.model, Network):
                raise
        self._traced = True
        return self._own_loss(trial, loss)

    def measure(self, model: nn.Module, batch: tuple[int, Trial]) -> tuple[int, Tally]:
        point, trial = batch
        return point, judged(self.scenario, trial, self.scenario.detect(model, trial))

    def _by_point(self, measured: list[tuple[int, Tally]]) -> list[Tally]:
        tallies = [Tally() for _ in self.validation_frames.snrs]
        for point, tally in measured:
            tallies[point] += tally
        return tallies

    def judge(self, measured: list[tuple[int, Tally]]) -> tuple[Score, dict[str, float]]:
        score = selection_score(tallies := self._by_point(measured))
        metrics = {"validation/lost_frames": float(score[0]), "validation/log_ber": score[1]}
        for snr, tally in zip(self.validation_frames.snrs, tallies, strict=True):
            metrics[f"validation_ber/{snr:g}dB"] = tally.ber
            metrics[f"validation_bit_errors/{snr:g}dB"] = tally.bit_errors
            if tally.blocks:
                metrics[f"validation_bler/{snr:g}dB"] = tally.block_errors / tally.blocks
        return score, metrics

    def draw(self, measured: list[tuple[int, Tally]]) -> dict[str, Any]:
        held = self.validation_frames
        if self._classical is None:
            ep = EP(**self.scenario.detector_options()).to(self.device)
            self._classical = self._by_point(self.measure_all(ep))
        if not self.trainer.is_global_zero:
            return {}
        curves = {"this model": self._by_point(measured), "ep": self._classical}
        top = len(held.snrs) - 2
        trials = {
            held.snrs[point]: move(held[point * held.per_point][1], self.device)
            for point in sorted({0, top // 2, top})
        }
        with evaluating(self.model), pictures.plain_style():
            figures = {"ber": pictures.error_rates(held.snrs, curves)}
            figures |= pictures.of_model(self.model, self.scenario, trials)
            return {name: pictures.pixels(figure) for name, figure in figures.items()}
