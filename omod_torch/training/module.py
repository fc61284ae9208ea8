"""The Lightning module. An epoch is the steps between two validations."""

import functools
import math
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from torch import Tensor, nn

from omod_torch.io import models
from omod_torch.link.random import stream
from omod_torch.simulation.protocol import evaluating
from omod_torch.simulation.scenario import Scenario
from omod_torch.training import board, frames
from omod_torch.training.selection import is_better
from omod_torch.training.settings import Settings
from omod_torch.training.starting import FrozenRow
from omod_torch.unfolding.network import Network

Score = tuple[int, float]
"""As `selection.is_better` takes it."""


class Training(lightning.LightningModule):
    """Callbacks find the model as `model`."""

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
        self.snr_range, self.first_depth, self.frozen_rows = snr_range, first_depth, frozen_rows
        self.learning_rate = settings.learning_rate  # where `LearningRateFinder` puts its own
        self.best: dict[str, Any] | None = None
        self._validated: dict[str, Tensor] = {}
        self._measured: list[Any] = []
        self._losses: list[Tensor] = []
        self.workers = 0 if scenario.draws else settings.workers

    # What a kind of training writes.

    @property
    def training_frames(self) -> Any:
        """A data set with a batch for every number."""
        raise NotImplementedError

    @property
    def validation_frames(self) -> Any:
        """A data set of batches, with a length."""
        raise NotImplementedError

    def loss(self, batch: Any) -> Tensor:
        raise NotImplementedError

    def measure(self, model: nn.Module, batch: Any) -> Any:
        """What one validation batch shows of `model`."""
        raise NotImplementedError

    def judge(self, measured: list[Any]) -> tuple[Score, dict[str, float]]:
        """The score and the metrics of all validation batches."""
        raise NotImplementedError

    def draw(self, measured: list[Any]) -> dict[str, Any]:
        """Pictures for TensorBoard, by name."""
        return {}

    # The steps.

    def accumulation(self, epoch: int) -> int:
        """The batches in each step of this epoch."""
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, GradientAccumulationScheduler):
                return callback.get_accumulate_grad_batches(epoch)
        return 1

    def train_dataloader(self) -> frames.Stream:
        """No batch comes twice: their numbers run on over the epochs, and differ between ranks."""
        self.trainer.restoring = False  # type: ignore[attr-defined]
        epoch, ranks, every = (
            self.current_epoch,
            self.trainer.world_size,
            self.settings.validate_every,
        )
        first = every * sum(map(self.accumulation, range(epoch)))
        last = first + min(every, self.settings.max_steps - epoch * every) * self.accumulation(
            epoch
        )
        self._indices = range(first * ranks + self.global_rank, last * ranks, ranks)
        return frames.Stream(self.training_frames, self._indices, self.workers)

    def grow(self, step: int) -> None:
        """Give a network the depth at which it takes this step."""
        if self.settings.grow and isinstance(self.model, Network):
            self.model.depth = min(self.first_depth + step // self.settings.grow, self.model.layers)

    def on_train_start(self) -> None:
        if self.global_step:  # a run that resumes within an epoch misses the hook that sets this
            self.trainer.accumulate_grad_batches = self.accumulation(self.current_epoch)
        board.describe(self.loggers, models.provenance(self.model)["config"])

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if self.trainer.accumulate_grad_batches != self.accumulation(self.current_epoch):
            raise ValueError(
                "A callback set trainer.accumulate_grad_batches, so an epoch no longer has "
                "validate_every steps: use Lightning's GradientAccumulationScheduler"
            )
        # A model that draws random numbers of its own must resume on the same ones.
        seed = stream("other", self.seed, self._indices[batch_idx]).initial_seed()
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)
        self._losses.append((loss := self.loss(batch)).detach().reshape(()))
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        loss, self._losses = torch.stack(self._losses).mean(), []
        norm = torch.nn.utils.get_total_norm(gradients).to(loss)
        loss, norm = torch.stack((loss, norm)).cpu()  # the step's one wait for a device
        if not (loss + norm).isfinite():
            raise FloatingPointError(
                f"The {'gradient' if loss.isfinite() else 'loss'} is NaN or Inf at step "
                f"{self.global_step}, so training stopped and no model was exported. Lower "
                "trainer.learning_rate, or set trainer.gradient_clip."
            )
        rate = optimizer.param_groups[0].get("lr", 0.0)
        others = torch.tensor([rate, self.global_step + 1.0], device="cpu")
        self.log("loss", loss, prog_bar=True, batch_size=1)
        logged = {"gradient_norm": norm, "learning_rate": others[0], "step": others[1]}
        self.log_dict(logged, batch_size=1)

    def configure_optimizers(self) -> Any:
        settings = self.settings
        rate = {"lr": self.learning_rate} if settings.sets_rate else {}
        optimizer = settings.make_optimizer(list(self.parameters()), **rate)
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(
                "trainer.optimizer must make a torch optimizer from a list of parameters"
            )
        optimizer.register_step_post_hook(functools.partial(_hold, self.frozen_rows))

        def factor(step: int) -> float:
            if settings.schedule == "constant":
                return 1.0
            return (1 + math.cos(math.pi * step / settings.max_steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    # Validation, and the choice of the best weights.

    def val_dataloader(self) -> Any:
        """DDP needs as many batches on every rank, so the last may repeat: `_pooled` drops it."""
        count, ranks = len(self.validation_frames), self.trainer.world_size
        share = range(self.global_rank, count, ranks)
        spare = [0] * (-(-count // ranks) - len(share))
        return frames.loader(self.validation_frames, [*share, *spare] if spare else share, 0)

    def on_validation_epoch_start(self) -> None:
        # By the end of the epoch, `WeightAveraging` has swapped its weights out again.
        self._validated, self._measured = self._weights(), []
        self._scalars = self._table()

    def validation_step(self, batch: Any) -> None:
        self._measured.append(self.measure(self.model, batch))
        if len(self._measured) == self.trainer.num_val_batches[0]:
            self._measured = self._pooled(self._measured)
            if self.settings.pictures and board.boards(self.loggers):
                board.show(self.loggers, self.draw(self._measured), self.global_step)

    def on_validation_epoch_end(self) -> None:
        score, metrics = self.judge(self._measured)
        best, now = self.best, self._candidate(score)
        if (
            best is None
            or now["depth"] > best.get("depth", now["depth"])
            or is_better(score, best["score"])
        ):
            self.best = now
        metrics |= self._scalars | {"step": self.global_step}
        self.log_dict({name: float(value) for name, value in metrics.items()})

    def on_train_end(self) -> None:
        """Weights that a callback put in after the last validation, as SWA does, are the result."""
        self.grow(max(self.global_step - 1, 0))
        last, now = self._validated, self._weights()
        if last and (
            last.keys() != now.keys() or not all(torch.equal(last[k], now[k]) for k in now)
        ):
            self._validated = now
            self.best = self._candidate(self.judge(self.measure_all(self.model))[0])

    def measure_all(self, model: nn.Module) -> list[Any]:
        """A validation of `model`, outside Lightning's loop."""
        with evaluating(model):
            batches = (
                self.transfer_batch_to_device(x, self.device, 0) for x in self.val_dataloader()
            )
            return self._pooled([self.measure(model, batch) for batch in batches])

    def _pooled(self, measured: list[Any]) -> list[Any]:
        """The measurements of all ranks, in the order of their batches."""
        shares: list[Any] = [measured] * self.trainer.world_size
        if len(shares) > 1:
            torch.distributed.all_gather_object(shares, measured)
        return [x for row in zip(*shares, strict=True) for x in row][: len(self.validation_frames)]

    def _weights(self) -> dict[str, Tensor]:
        return {k: v.detach().cpu().clone() for k, v in self.model.state_dict().items()}

    def _table(self) -> dict[str, float]:
        table = self.model.table() if isinstance(self.model, Network) else {}
        return {
            f"{name}/layer_{layer:02d}": value
            for name, values in table.items()
            for layer, value in enumerate(values.tolist(), 1)
        }

    def _candidate(self, score: Score) -> dict[str, Any]:
        depth = self.model.depth if isinstance(self.model, Network) else 0
        step, weights = self.global_step, self._validated
        return {"score": list(score), "step": step, "depth": depth, "weights": weights}

    # Checkpoints.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[models.KEY] = checkpoint.get(models.KEY, {}) | {
            "format_version": models.FORMAT_VERSION,
            "description": models.stored(self.model).description,
            "best": self.best,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint[models.KEY]["best"]


@torch.no_grad()
def _hold(rows: list[FrozenRow], *_: Any) -> None:
    for parameter, row, value in rows:
        parameter[row] = value
