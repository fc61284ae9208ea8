"""Lightning's trainer, set up so that a run reads and writes its own folder and nothing else."""

import io
import logging
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from omod_torch.guards.environment import progress_bar
from omod_torch.io import models
from omod_torch.io.files import atomic
from omod_torch.training.module import Training
from omod_torch.training.settings import CHECKPOINT, LOGS, Settings

_HARMLESS = (
    "many workers",
    "logging interval",
    "LeafSpec",
    "callbacks used to create",
    "in eval mode",
    "sync_dist=True",
    "`srun` command is available",
    "GPU available but not used",
)


class _SafeCheckpoints(TorchCheckpointIO):
    """Written atomically, and read without running pickled code."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        torch.save(checkpoint, data := io.BytesIO())  # on a file it would hide a full disk's error
        with atomic(Path(path)) as temporary:
            temporary.write_bytes(data.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return models.read_checkpoint(Path(path))


class _Saver(Checkpoint):
    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


class _StepBar(ProgressBar):
    """One bar for the whole run, in steps."""

    bar: Any = None

    def disable(self) -> None:
        pass

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.bar = progress_bar(
            trainer.is_global_zero, "Training", trainer.max_steps, "step", trainer.global_step
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        self.bar.set_postfix(loss=float(trainer.progress_bar_metrics["loss"]), refresh=False)
        self.bar.update(1)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end  # type: ignore[assignment]


def _cluster(settings: Settings) -> list[Any]:
    """Who starts the ranks: torchrun, Slurm, or Lightning itself."""
    if settings.parallel and TorchElasticEnvironment.detect():
        return []
    tasks = int(os.environ.get("SLURM_NTASKS", 1)) if SLURMEnvironment.detect() else 1
    # A lone process inside a cluster job must not take itself for one of the job's ranks.
    if not settings.parallel or (tasks == 1 and settings.num_nodes == 1):
        return [LightningEnvironment()]
    if not SLURMEnvironment.detect():
        return []
    if tasks != settings.devices * settings.num_nodes:
        raise ValueError(
            f"Slurm gives this job {tasks} tasks, and trainer.devices × trainer.num_nodes is "
            f"{settings.devices * settings.num_nodes}: make them equal"
        )
    return [SLURMEnvironment(auto_requeue=False)]


def _accelerator(name: str) -> str:
    if name == "auto" and not torch.cuda.is_available():
        if torch.backends.mps.is_available():
            warnings.warn(
                "Apple's MPS lacks the complex solves that detectors need: training on the CPU.",
                stacklevel=2,
            )
        return "cpu"
    return name


def _loggers(settings: Settings, folder: Path | None) -> list[Any]:
    if settings.logger is None or settings.logger is True:
        return (
            []
            if folder is None
            else [TensorBoardLogger(folder, name="", version=LOGS, default_hp_metric=False)]
        )
    return (
        list(settings.logger)
        if isinstance(settings.logger, list | tuple)
        else [settings.logger]
        if settings.logger
        else []
    )


def fit(module: Training, folder: Path | None, resume: bool, progress: bool) -> bool:
    """Run the steps, and say whether this is the first rank."""
    settings, chatter = module.settings, logging.getLogger("lightning.pytorch")
    if wrong := [x for x in settings.callbacks if not isinstance(x, Callback)]:
        raise TypeError(f"trainer.callbacks takes Lightning callbacks, got {wrong[0]!r}")
    if settings.parallel and "OMP_NUM_THREADS" not in os.environ:
        os.environ["OMP_NUM_THREADS"] = str(max(1, torch.get_num_threads() // settings.devices))
        torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    callbacks = [*settings.callbacks, *([_Saver(folder / CHECKPOINT)] if folder else [])]
    own_bar = any(isinstance(x, ProgressBar) for x in callbacks)
    level = chatter.level
    chatter.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as nowhere:
            for text in _HARMLESS:
                warnings.filterwarnings("ignore", f".*{text}")
            trainer = lightning.Trainer(
                accelerator=_accelerator(settings.accelerator),
                devices=settings.devices,
                num_nodes=settings.num_nodes,
                strategy="ddp_find_unused_parameters_true" if settings.parallel else "auto",
                max_steps=settings.max_steps,
                max_epochs=-1,
                gradient_clip_val=settings.gradient_clip,
                reload_dataloaders_every_n_epochs=1,
                use_distributed_sampler=False,
                logger=_loggers(settings, folder) or False,
                log_every_n_steps=min(10, settings.max_steps),
                callbacks=[*callbacks, _StepBar()] if progress and not own_bar else callbacks,
                enable_progress_bar=progress or own_bar,
                enable_checkpointing=any(isinstance(x, Checkpoint) for x in callbacks),
                enable_model_summary=False,
                # Under Slurm, Lightning resumes from any hpc_ckpt_* that it finds here.
                default_root_dir=folder / LOGS if folder else nowhere,
                plugins=[_SafeCheckpoints(), *_cluster(settings)],
            )
            trainer.fit(module, ckpt_path=folder / CHECKPOINT if folder and resume else None)
    finally:
        chatter.setLevel(level)
    return trainer.is_global_zero
