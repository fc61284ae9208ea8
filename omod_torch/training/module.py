"""The Lightning module. An epoch is the steps between two validations."""

import dataclasses
import functools
import math
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from torch import Tensor, nn
from torch.optim import lr_scheduler

from omod_torch.io import models
from omod_torch.link import stream
from omod_torch.simulation.protocol import evaluating
from omod_torch.training import board, frames
from omod_torch.training.selection import SHORTER, Course, is_better, smoothed_gradient
from omod_torch.training.settings import Settings
from omod_torch.training.starting import FrozenRow
from omod_torch.unfolding import Network

Score = tuple[int, float]
"""As `selection.is_better` takes it."""


Start = tuple[tuple[float, float], int, int, list[FrozenRow], bool]
"""The SNR range, the seed, a growing network's first depth, what is frozen, and if it
fine-tunes."""


class Training(lightning.LightningModule):
    """Callbacks find the model as `model`."""

    training_frames: Any
    """A data set with a batch for every number."""
    validation_frames: Any
    """A data set of batches, with a length."""
    monitor = "validation/log_ber"
    iterates = True
    """Whether the model may repeat a layer, through which a gradient can explode."""

    def __init__(
        self, model: nn.Module, links: list[frames.Link], settings: Settings, start: Start
    ) -> None:
        super().__init__()
        self.model = model
        self.links = links
        self.settings = settings
        self.scenario = links[0].scenario
        self.snr_range, self.seed, self.first_depth, self.frozen_rows, self.tuning = start
        self.best: dict[str, Any] | None = None
        self.course = Course()
        self._validated: dict[str, Tensor] = {}
        self._measured: list[Any] = []
        self._losses: list[dict[str, Tensor]] = []
        self.workers = 0 if self.scenario.draws else settings.workers

    # What a kind of training writes.

    def loss(self, batch: Any, number: int) -> dict[str, Tensor]:
        """Of the batch with this `number`: `loss`, and any other terms to log."""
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
        course, ranks = self.course, self.trainer.world_size
        steps = min(self.settings.validate_every, self.settings.max_steps - course.first_step)
        first = course.first_batch
        self._last_batch = last = first + steps * self.accumulation(self.current_epoch)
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
        if self.tuning and self.best is None:
            self.best = self._judged()
            self.course.lowest = self.course.ceiling = self.best["score"][1]
        elif self.best and self.course.lowest == math.inf:  # judged on an earlier release's frames
            now = self._weights()
            self.go_back(self.best["weights"])
            self.best["score"] = list(self.judge(self.measure_all(self.model))[0])
            self.course.lowest = self.best["score"][1]
            self.go_back(now)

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
        self._batch = batch, self._indices[batch_idx]
        terms = self.loss(*self._batch)
        self._losses.append({name: x.detach().reshape(()) for name, x in terms.items()})
        return terms["loss"]

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        terms = {k: torch.stack([x[k] for x in self._losses]).mean() for k in self._losses[0]}
        terms["gradient_norm"], self._losses = torch.nn.utils.get_total_norm(gradients), []
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.loggers and (self.global_step + 1) % every == 0:
            terms |= self._norms_by_layer()
        values = torch.stack([x.to(terms["loss"]) for x in terms.values()])
        terms = dict(zip(terms, values.cpu(), strict=True))  # the step's one wait for a device
        loss, norm = terms.pop("loss"), terms["gradient_norm"]
        only_scalars = isinstance(self.model, Network) and not list(self.model.children())
        exploded = self.iterates and self.course.has_exploded(float(norm), only_scalars)
        if not loss.isfinite() or not (exploded or norm.isfinite()):
            cause = f"The {'gradient' if loss.isfinite() else 'loss'} is NaN or Inf at step"
            advice = "so training stopped and no model was exported. Lower trainer.learning_rate."
            raise FloatingPointError(f"{cause} {self.global_step}, {advice}")
        if exploded:
            weights = [x for x in self.model.parameters() if x.grad is not None]
            smoothed = smoothed_gradient(weights, lambda: self.loss(*self._batch)["loss"])
            optimizer.zero_grad()
            for x, gradient in zip(weights, smoothed, strict=True):
                x.grad = self.trainer.strategy.reduce(gradient)
        else:
            self.course.norms = [*self.course.norms[-500:], float(norm)]
        rate = optimizer.param_groups[0].get("lr", 0.0)
        others = torch.tensor([rate, self.global_step + 1.0], device="cpu")
        self.log("loss", loss, prog_bar=True, batch_size=1)
        self.log_dict(terms | {"learning_rate": others[0], "step": others[1]}, batch_size=1)

    def _norms_by_layer(self) -> dict[str, Tensor]:
        """Of the gradients of the parameters that have the layers along their last axis."""
        shape = (self.model.layers if isinstance(self.model, Network) else 0,)
        own = [x.grad for x in self.parameters() if x.grad is not None and x.shape[-1:] == shape]
        norms = torch.cat([x.reshape(-1, *shape) for x in own]).norm(dim=0) if own else ()
        return {f"gradient_norm/layer_{k:02d}": norm for k, norm in enumerate(norms, 1)}

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, *more: Any) -> None:
        """At the scheduler's rate, times the run's own factor."""
        groups = optimizer.param_groups if self.course.rate < 1 else []
        scaled = [(group, group["lr"]) for group in groups if "lr" in group]
        for group, rate in scaled:
            group["lr"] = rate * self.course.rate
        super().optimizer_step(epoch, batch_idx, optimizer, *more)
        for group, rate in scaled:
            group["lr"] = rate

    def configure_optimizers(self) -> Any:
        settings, own = self.settings, self.settings.schedule
        rate = {"lr": settings.learning_rate} if settings.sets_rate else {}
        optimizer = settings.make_optimizer(list(self.parameters()), **rate)
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError("trainer.optimizer must make a torch optimizer from the parameters")
        optimizer.register_step_post_hook(functools.partial(_hold, self.frozen_rows))

        def factor(step: int) -> float:
            return (1 + math.cos(math.pi * step / settings.max_steps * (own == "cosine"))) / 2

        schedule = own(optimizer) if callable(own) else lr_scheduler.LambdaLR(optimizer, factor)
        if not isinstance(schedule, lr_scheduler.LRScheduler):
            raise TypeError("trainer.schedule must make a torch scheduler from an optimizer")
        when = {"interval": "step"}
        if isinstance(schedule, lr_scheduler.ReduceLROnPlateau):
            when = {"interval": "epoch", "monitor": self.monitor}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, **when}}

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
        best, now, course = self.best, self._candidate(score), self.course
        if best is None or now["depth"] > best.get("depth", now["depth"]):
            best, course.lowest = None, math.inf
        course.lowest = min(course.lowest, score[1])
        if best is None or is_better(score, best["score"], course.limit):
            self.best = now
        self._score = score[1]
        metrics |= self._scalars | {"step": self.global_step}
        self.log_dict({name: float(value) for name, value in metrics.items()})

    def on_train_epoch_end(self) -> None:
        if not self.trainer.is_last_batch:  # a callback has stopped it, and it will go on
            return
        self.course.first_step, self.course.first_batch = self.global_step, self._last_batch
        more = self.global_step < self.settings.max_steps
        if more and self.best and self.course.is_astray(self._score):
            self.course.rate *= SHORTER
            self.go_back(self.best["weights"])
            self._validated = self._weights()

    def go_back(self, weights: dict[str, Tensor]) -> None:
        """What a callback has since added to the model, such as a mask, stays."""
        self.model.load_state_dict(weights, strict=False)

    def on_train_end(self) -> None:
        """Weights that a callback put in after the last validation, as SWA does, are the result."""
        self.grow(max(self.global_step - 1, 0))
        last, now = self._validated, self._weights()
        if last and not (last.keys() == now.keys() and all(last[k].equal(now[k]) for k in now)):
            self.best = self._judged()

    def _judged(self) -> dict[str, Any]:
        """The model as it is now, as a candidate for the best."""
        self._validated = self._weights()
        return self._candidate(self.judge(self.measure_all(self.model))[0])

    def measure_all(self, model: nn.Module) -> list[Any]:
        """A validation of `model`, outside Lightning's loop."""
        with evaluating(model):
            batches = map(self.transfer_batch_to_device, self.val_dataloader())
            return self._pooled([self.measure(model, batch) for batch in batches])

    def transfer_batch_to_device(self, batch: Any, *_: Any) -> Any:
        """Whatever part of it has `to`."""
        if hasattr(batch, "to"):
            return batch.to(self.device)
        return (batch[0], batch[1].to(self.device)) if isinstance(batch, tuple) else batch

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
        each = ((name, k, x) for name, row in table.items() for k, x in enumerate(row.tolist(), 1))
        return {f"{name}/layer_{layer:02d}": value for name, layer, value in each}

    def _candidate(self, score: Score) -> dict[str, Any]:
        depth = self.model.depth if isinstance(self.model, Network) else 0
        step, weights = self.global_step, self._validated
        return {"score": list(score), "step": step, "depth": depth, "weights": weights}

    # Checkpoints.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = checkpoint.setdefault(models.KEY, {})
        entry |= {"format_version": models.FORMAT_VERSION, "best": self.best}
        entry |= {"description": models.stored(self.model).description}
        entry["course"] = dataclasses.asdict(self.course)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry, every = checkpoint[models.KEY], self.settings.validate_every
        self.best, epochs = entry["best"], checkpoint["global_step"] // every
        batches = every * sum(map(self.accumulation, range(epochs)))
        earlier = {"first_step": every * epochs, "first_batch": batches}
        self.course = Course(**entry.get("course", earlier))


@torch.no_grad()
def _hold(rows: list[FrozenRow], *_: Any) -> None:
    for parameter, row, value in rows:
        parameter[row] = value
