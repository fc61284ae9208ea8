"""The Lightning module: one epoch is the steps between two validations."""

import functools
import inspect
import math
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from omod_torch.detectors.ep import EP
from omod_torch.io import models
from omod_torch.link.random import stream
from omod_torch.receivers.protocol import PROTOCOL, evaluating
from omod_torch.receivers.scenario import Scenario, Trial, move
from omod_torch.receivers.tally import Tally, count
from omod_torch.training import frames, pictures
from omod_torch.training.losses import training_loss
from omod_torch.training.selection import is_better, selection_score
from omod_torch.training.settings import Settings
from omod_torch.training.starting import FrozenRow
from omod_torch.unfolding.network import Network


class DetectorTraining(lightning.LightningModule):
    """Callbacks find the detector as `model`, and can monitor `validation/log_ber`."""

    def __init__(
        self,
        model: nn.Module,
        scenario: Scenario,
        snr_range: tuple[float, float],
        settings: Settings,
        seed: int,
        first_depth: int,
        frozen_rows: list[FrozenRow],
    ) -> None:
        super().__init__()
        self.model, self.scenario, self.settings, self.seed = model, scenario, settings, seed
        self.first_depth, self.frozen_rows = first_depth, frozen_rows
        narrow = frames.narrowed(scenario, settings.subcarriers)
        self.training_frames = frames.TrainingFrames(narrow, snr_range, settings.batch_size, seed)
        self.validation_frames = frames.ValidationFrames(
            scenario, snr_range, settings.validation_frames, seed
        )
        self.best: dict[str, Any] | None = None
        self._classical: list[Tally] | None = None
        self._described = False

    def train_dataloader(self) -> Any:
        first, every = self.trainer.global_step, self.settings.validate_every
        steps = range(first, min((first // every + 1) * every, self.settings.max_steps))
        indices = [step * self.trainer.world_size + self.global_rank for step in steps]
        return frames.loader(self.training_frames, indices, self.settings.workers)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return move(batch, device)

    def training_step(self, trial: Trial) -> Tensor:
        # A model that draws random numbers of its own must resume on the same ones.
        index = self.global_step * self.trainer.world_size + self.global_rank
        torch.manual_seed(stream("other", self.seed, index).initial_seed())
        model, scenario, settings = self.model, self.training_frames.scenario, self.settings
        if settings.grow and isinstance(model, Network):
            model.depth = min(self.first_depth + self.global_step // settings.grow, model.layers)
        result = scenario.detect(model, trial)
        if callable(settings.loss):
            loss = settings.loss(result, trial.frames)
            if not isinstance(loss, Tensor) or loss.numel() != 1 or loss.is_complex():
                raise TypeError(
                    "A loss is called as loss(result, frames), and returns one real "
                    "number as a tensor"
                )
        else:
            restraint = (
                model.restraint()
                if isinstance(model, Network) and settings.loss == "log_mse"
                else None
            )
            loss = training_loss(
                scenario, trial, result, settings.loss, settings.llr_weight, restraint
            )
        if not loss.requires_grad:
            if not settings.grow:
                raise TypeError(
                    f"The loss does not depend on any parameter that is not frozen. {PROTOCOL}"
                )
            loss = loss + 0 * sum(
                p.sum().real for p in self.parameters() if p.requires_grad
            )  # only frozen layers run yet
        self._require_finite(loss, "loss")
        self.log("loss", loss, prog_bar=True, batch_size=settings.batch_size)
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        self._require_finite(torch.nn.utils.get_total_norm(gradients), "gradient")

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        for parameter, row, value in self.frozen_rows:
            parameter[row] = value

    def _require_finite(self, value: Tensor, what: str) -> None:
        if not value.isfinite():
            raise FloatingPointError(
                f"The {what} is NaN or Inf at step {self.global_step}, so training stopped and no "
                "model was exported. Lower trainer.learning_rate, or set trainer.gradient_clip."
            )

    def configure_optimizers(self) -> Any:
        settings = self.settings
        kind: Any = settings.optimizer
        kind = kind if callable(kind) else {"adam": torch.optim.Adam, "sgd": torch.optim.SGD}[kind]
        own_rate = isinstance(kind, functools.partial) and "lr" in kind.keywords
        takes_rate = "lr" in inspect.signature(kind).parameters and not own_rate
        optimizer = kind(
            list(self.parameters()), **({"lr": settings.learning_rate} if takes_rate else {})
        )
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(
                "trainer.optimizer must make a torch optimizer from a list of parameters"
            )

        def factor(step: int) -> float:
            if settings.schedule == "constant":
                return 1.0
            return (1 + math.cos(math.pi * step / settings.max_steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_end(self) -> None:
        """Validate here, so that each checkpoint holds the choice of the best model so far."""
        model, tallies = self.model, self._validate(self.model)
        score = selection_score(tallies)
        depth = model.depth if isinstance(model, Network) else 0
        if (
            self.best is None
            or depth > self.best.get("depth", depth)
            or is_better(score, self.best["score"])
        ):
            weights = {k: v.detach().cpu().clone() for k, v in model.state_dict().items()}
            self.best = {
                "score": list(score),
                "step": self.global_step,
                "depth": depth,
                "weights": weights,
            }
        summary = {"validation/lost_frames": float(score[0]), "validation/log_ber": score[1]}
        self.log_dict(summary, logger=False)
        metrics = dict(summary)
        for snr, tally in zip(self.validation_frames.snrs, tallies, strict=True):
            metrics[f"validation_ber/{snr:g}dB"] = tally.ber
            metrics[f"validation_bit_errors/{snr:g}dB"] = tally.bit_errors
            if tally.blocks:
                metrics[f"validation_bler/{snr:g}dB"] = tally.block_errors / tally.blocks
        for name, values in model.table().items() if isinstance(model, Network) else ():
            metrics |= {f"{name}/layer_{k:02d}": v for k, v in enumerate(values.tolist(), 1)}
        for logger in self.loggers:
            board, config = (
                isinstance(logger, TensorBoardLogger),
                models.provenance(model)["config"],
            )
            if not self._described and isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(config, summary, self.global_step)  # which logs these too
            elif not self._described:
                logger.log_hyperparams(config)
            repeated = summary if board and not self._described else ()
            logger.log_metrics(
                {k: v for k, v in metrics.items() if k not in repeated}, self.global_step
            )
        self._described = True
        if self.settings.pictures:
            self._draw(tallies)

    def _draw(self, tallies: list[Tally]) -> None:
        held = self.validation_frames
        if not (boards := [x for x in self.loggers if isinstance(x, TensorBoardLogger)]):
            return
        if self._classical is None:
            self._classical = self._validate(EP(**self.scenario.detector_options()).to(self.device))
        if not self.trainer.is_global_zero:
            return
        figures = {
            "ber": pictures.error_rates(held.snrs, {"this model": tallies, "ep": self._classical})
        }
        firsts = {point: index for index, (point, _) in reversed(list(enumerate(held.batches)))}
        points = sorted({0, (len(firsts) - 2) // 2, len(firsts) - 2})
        trials = {held.snrs[point]: move(held[firsts[point]][1], self.device) for point in points}
        with evaluating(self.model):
            figures |= pictures.of_model(self.model, self.scenario, trials)
        for name, figure in figures.items():
            for board in boards:
                board.experiment.add_image(
                    name, pictures.pixels(figure), self.global_step, dataformats="HWC"
                )

    def _validate(self, model: nn.Module) -> list[Tally]:
        held, ranks = self.validation_frames, self.trainer.world_size
        tallies = [Tally() for _ in held.snrs]
        with evaluating(model):
            for index in range(self.global_rank, len(held.batches), ranks):
                point, trial = held[index]
                trial = move(trial, self.device)
                tallies[point] += count(self.scenario, trial, self.scenario.detect(model, trial))
        shares: list[Any] = [tallies] * ranks
        if ranks > 1:
            torch.distributed.all_gather_object(shares, tallies)
        return [sum(point, Tally()) for point in zip(*shares, strict=True)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = {"format_version": models.FORMAT_VERSION, "best": self.best}
        checkpoint[models.KEY] = entry | {"description": models.stored(self.model).description}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint[models.KEY]["best"]
        # The checkpoint was written at the end of an epoch, and Lightning would go on inside it.
        loop = checkpoint["loops"]["fit_loop"]
        batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
        batches["current"], batches["is_last_batch"] = dict.fromkeys(batches["current"], 0), False
        for counters in epochs.values():
            counters.update(dict.fromkeys(counters, counters["started"]))
