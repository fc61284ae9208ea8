"""The Lightning module: one epoch is the steps between two validations."""

import math
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from omod_torch.io import models
from omod_torch.link.random import stream
from omod_torch.receivers.scenario import Scenario, Trial, move
from omod_torch.receivers.tally import Tally, count
from omod_torch.training import frames
from omod_torch.training.losses import training_loss
from omod_torch.training.settings import Settings
from omod_torch.unfolding.network import Unfolded

_SAMPLING_NOISE = 0.03  # in the mean log BER


def selection_score(tallies: list[Tally]) -> tuple[int, float]:
    """Lower is better: first the lost frames, then the mean log BER within the trained range.

    `tallies` run from the lowest SNR to the highest, and end with the point above the range. A
    mean BER would hide a rare lost frame, so those at the last two points are counted apart.
    Where the BER is so high that most frames count as lost, the count tells nothing and is capped.
    Ten errors are added to each count, so that a point with few does not decide by chance.
    """
    lost = sum(t.lost_frames for t in tallies[-2:])
    log_ber = sum(math.log((t.bit_errors + 10) / t.bits) for t in tallies[:-1]) / (len(tallies) - 1)
    return min(lost, tallies[-1].frames // 2 + 1), log_ber


def is_better(score: Sequence[float], best: Sequence[float]) -> bool:
    """Whether a later model replaces the best so far. Within sampling noise, it does."""
    return (score[0], score[1] - _SAMPLING_NOISE) <= tuple(best)


class DetectorTraining(lightning.LightningModule):
    def __init__(
        self,
        model: nn.Module,
        scenario: Scenario,
        snr_range: tuple[float, float],
        settings: Settings,
        seed: int,
        description: dict[str, Any],
    ) -> None:
        super().__init__()
        self.model, self.scenario, self.settings, self.seed = model, scenario, settings, seed
        self.description = description
        narrow = frames.narrowed(scenario, settings.subcarriers)
        self.training_frames = frames.TrainingFrames(narrow, snr_range, settings.batch_size, seed)
        self.validation_frames = frames.ValidationFrames(
            scenario, snr_range, settings.validation_frames, seed
        )
        self.best: dict[str, Any] | None = None

    def train_dataloader(self) -> Any:
        first = self.trainer.global_step
        steps = range(first, min(first + self.settings.validate_every, self.settings.max_steps))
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
        scenario, settings = self.training_frames.scenario, self.settings
        result = scenario.detect(self.model, trial)
        restraint = None
        if isinstance(self.model, Unfolded) and settings.loss == "log_mse":
            restraint = self.model.restraint()
        loss = training_loss(scenario, trial, result, settings.loss, settings.llr_weight, restraint)
        self._require_finite(loss, "loss")
        self.log("loss", loss, prog_bar=True, batch_size=settings.batch_size)
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        self._require_finite(torch.nn.utils.get_total_norm(gradients), "gradient")

    def _require_finite(self, value: Tensor, what: str) -> None:
        if not value.isfinite():
            raise FloatingPointError(
                f"The {what} is NaN or Inf at step {self.global_step}, so training stopped and no "
                "model was exported. Lower trainer.learning_rate, or set trainer.gradient_clip."
            )

    def configure_optimizers(self) -> Any:
        settings = self.settings
        kind = torch.optim.Adam if settings.optimizer == "adam" else torch.optim.SGD
        optimizer = kind(self.parameters(), lr=settings.learning_rate)

        def factor(step: int) -> float:
            if settings.schedule == "constant":
                return 1.0
            return (1 + math.cos(math.pi * step / settings.max_steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_end(self) -> None:
        """Validate here, so that each checkpoint holds the choice of the best model so far."""
        tallies = self._validate()
        score = selection_score(tallies)
        if self.best is None or is_better(score, self.best["score"]):
            weights = {k: v.detach().cpu().clone() for k, v in self.model.state_dict().items()}
            self.best = {"score": list(score), "step": self.global_step, "weights": weights}
        metrics = {"validation/lost_frames": float(score[0]), "validation/log_ber": score[1]}
        for snr, tally in zip(self.validation_frames.snrs, tallies, strict=True):
            metrics[f"validation_ber/{snr:g}dB"] = tally.ber
            metrics[f"validation_bit_errors/{snr:g}dB"] = tally.bit_errors
            if tally.blocks:
                metrics[f"validation_bler/{snr:g}dB"] = tally.block_errors / tally.blocks
        if isinstance(self.model, Unfolded):
            for name, values in self.model.table().items():
                metrics |= {f"{name}/layer_{k:02d}": v for k, v in enumerate(values.tolist(), 1)}
        if self.logger is not None:
            self.logger.log_metrics(metrics, self.global_step)

    @torch.no_grad()
    def _validate(self) -> list[Tally]:
        held, ranks = self.validation_frames, self.trainer.world_size
        tallies = [Tally() for _ in held.snrs]
        self.model.eval()
        for index in range(self.global_rank, len(held.batches), ranks):
            point, trial = held[index]
            trial = move(trial, self.device)
            tallies[point] += count(self.scenario, trial, self.scenario.detect(self.model, trial))
        self.model.train()
        shares: list[Any] = [tallies] * ranks
        if ranks > 1:
            torch.distributed.all_gather_object(shares, tallies)
        return [sum(point, Tally()) for point in zip(*shares, strict=True)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = {"format_version": models.FORMAT_VERSION, "description": self.description}
        checkpoint[models.KEY] = entry | {"best": self.best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint[models.KEY]["best"]
