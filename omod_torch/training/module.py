"""The Lightning module: one epoch is the steps between two validations."""

import functools
import inspect
import math
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.data import Dataset

from omod_torch.io import models
from omod_torch.link.random import stream
from omod_torch.simulation.scenario import Scenario
from omod_torch.training import frames
from omod_torch.training.selection import is_better
from omod_torch.training.settings import Settings
from omod_torch.training.starting import FrozenRow
from omod_torch.unfolding.network import Network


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
        self.best: dict[str, Any] | None = None
        self._described = False

    def batches(self) -> Dataset[Any]:
        raise NotImplementedError

    def loss(self, batch: Any) -> Tensor:
        raise NotImplementedError

    def validate(self) -> tuple[tuple[int, float], dict[str, float], dict[str, float]]:
        """The score, as `selection.is_better` takes it; metrics for callbacks; and further ones."""
        raise NotImplementedError

    def train_dataloader(self) -> Any:
        first, every = self.trainer.global_step, self.settings.validate_every
        steps = range(first, min((first // every + 1) * every, self.settings.max_steps))
        indices = [step * self.trainer.world_size + self.global_rank for step in steps]
        return frames.loader(self.batches(), indices, self.settings.workers)

    def training_step(self, batch: Any) -> Tensor:
        # A model that draws random numbers of its own must resume on the same ones.
        index = self.global_step * self.trainer.world_size + self.global_rank
        torch.manual_seed(stream("other", self.seed, index).initial_seed())
        loss = self.loss(batch)
        self._require_finite(loss, "loss")
        self.log("loss", loss, prog_bar=True, batch_size=self.settings.batch_size)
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
        model, (score, summary, details) = self.model, self.validate()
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
        self.log_dict(summary, logger=False)
        metrics = summary | details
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
