"""Lightning's trainer, set up so that a run reads and writes its own folder and nothing else."""

import dataclasses
import logging
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.callbacks import Callback, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import environments
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from omod_torch.guards import progress_bar
from omod_torch.io import models
from omod_torch.io.runs.record import launcher_requeues
from omod_torch.training import board, checkpoints
from omod_torch.training.module import Training
from omod_torch.training.settings import CHECKPOINT, LOGS, Settings

_HARMLESS = (
    "many workers|logging interval|LeafSpec|callbacks used to create|in eval mode|sync_dist=True"
    r"|`srun` command is available|GPU available but not used|fit\(ckpt_path="
)


class Outcome(NamedTuple):
    best: dict[str, Any]
    """The chosen `weights`, with their `step` and `score`."""
    step: int
    finished: bool
    device: torch.device = torch.device("cpu")
    """Where the steps ran."""


class _KeepSigterm(Callback):
    """Gives SIGTERM back to submitit, which waits for its own signal and then requeues the job."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


class _StepBar(ProgressBar):
    """One bar for the whole run, in steps."""

    bar: Any = None

    def disable(self) -> None:
        pass

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        steps = trainer.max_steps, "step", trainer.global_step
        self.bar = progress_bar(trainer.is_global_zero, "Training", *steps)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        self.bar.set_postfix(loss=trainer.progress_bar_metrics.get("loss"), refresh=False)
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end  # type: ignore[assignment]


def _cluster(settings: Settings) -> list[Any]:
    """Who starts the ranks: torchrun, Slurm, or Lightning itself."""
    if settings.parallel and environments.TorchElasticEnvironment.detect():
        return []
    tasks = int(os.environ.get("SLURM_NTASKS", 1)) if environments.SLURMEnvironment.detect() else 1
    # A lone process inside a cluster job must not take itself for one of the job's ranks.
    if not settings.parallel or (tasks == 1 and settings.num_nodes == 1):
        (alone := environments.LightningEnvironment()).set_global_rank(0)
        return [alone]
    if not environments.SLURMEnvironment.detect():
        return []
    if tasks != (ranks := settings.devices * settings.num_nodes):
        text = f"Slurm gives this job {tasks} tasks, and trainer.devices × trainer.num_nodes is"
        raise ValueError(f"{text} {ranks}: make them equal")
    return [environments.SLURMEnvironment(auto_requeue=False)]


def _own_loggers(settings: Settings) -> list[Any]:
    given = [] if isinstance(settings.logger, bool | None) else settings.logger
    return list(given) if isinstance(given, list | tuple) else [given]


def check(settings: Settings, folder: Path | None) -> None:
    """Refuse callbacks and loggers that cannot work, and warn of those whose work is lost."""
    if wrong := [x for x in settings.callbacks if not isinstance(x, Callback)]:
        raise TypeError(f"trainer.callbacks takes Lightning callback objects, got {wrong[0]!r}")
    if wrong := [x for x in _own_loggers(settings) if not isinstance(x, Logger)]:
        raise TypeError(f"trainer.logger takes Lightning logger objects or false, got {wrong[0]!r}")
    for callback in settings.callbacks:
        if isinstance(callback, stock.BatchSizeFinder | stock.LearningRateFinder):
            raise ValueError(
                f"trainer.callbacks: {type(callback).__name__} would change a setting after the "
                "run has recorded it. Search batch_size and learning_rate with +sweep=optuna."
            )
        if isinstance(callback, stock.BackboneFinetuning):
            raise ValueError(
                "trainer.callbacks: BackboneFinetuning needs a rate for each group of parameters, "
                "and all share one here. Use `freeze`, or a BaseFinetuning of your own."
            )
        homeless = isinstance(callback, stock.ModelCheckpoint) and callback.dirpath is None
        if homeless and not folder and not _own_loggers(settings):
            warnings.warn("ModelCheckpoint's files are not kept: give it a dirpath.", stacklevel=4)
    if settings.logger is True and not folder:
        warnings.warn("logger=True has no effect without an output_dir.", stacklevel=4)


@contextmanager
def _plainly() -> Iterator[None]:
    """Without Lightning's chatter, and with its errors as the ones that a caller expects."""
    chatter = logging.getLogger("lightning.pytorch")
    level = chatter.level
    chatter.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*({_HARMLESS})")
            yield
    except SystemExit as error:  # a launcher's own exit passes, or it would not requeue the job
        if isinstance(error, SIGTERMException) or isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "Early stopping" not in str(error):
            raise
        raise ValueError(f"Check trainer.callbacks and the trainer's settings: {error}") from error
    finally:
        chatter.setLevel(level)


def fit(module: Training, folder: Path | None, resume: bool, progress: bool) -> Outcome:
    """Run the steps that are still to do."""
    settings, path, step = module.settings, folder / CHECKPOINT if folder else None, 0
    epochs = first = 0  # the epochs before the step `first`
    if path and resume:
        held = models.read_checkpoint(path)
        step, entry = held["global_step"], held[models.KEY]
        early = step < entry["description"]["config"].get("trainer", {}).get("max_steps", step + 1)
        if (entry.get("finished") and early) or step >= settings.max_steps:
            return Outcome(entry["best"], step, True)
        if first := entry.get("course", {}).get("first_step", 0):
            epochs = held["loops"]["fit_loop"]["epoch_progress"]["current"]["processed"]
    if settings.parallel and "OMP_NUM_THREADS" not in os.environ:
        os.environ["OMP_NUM_THREADS"] = str(max(1, torch.get_num_threads() // settings.devices))
        torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    # Callbacks that average weights copy the module, and must not copy themselves with it.
    module.settings = dataclasses.replace(settings, callbacks=[], logger=None)
    callbacks = [*settings.callbacks, saver := checkpoints.Saver(path)]
    callbacks += [_KeepSigterm()] if launcher_requeues() else []
    own_bar = any(isinstance(x, ProgressBar) for x in callbacks)
    default = folder and (settings.logger is None or settings.logger is True)
    loggers = [board.default_logger(folder, step)] if folder and default else _own_loggers(settings)
    # Every step seeds the generators, on its device too.
    gpus = [] if settings.device == "cpu" else range(torch.cuda.device_count())
    with _plainly(), tempfile.TemporaryDirectory() as nowhere, torch.random.fork_rng(gpus):
        trainer = checkpoints.Trainer(
            accelerator=settings.device,
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy="ddp_find_unused_parameters_true" if settings.parallel else "auto",
            max_steps=settings.max_steps,
            max_epochs=epochs - (first - settings.max_steps) // settings.validate_every,
            gradient_clip_val=settings.gradient_clip,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            logger=loggers or False,
            log_every_n_steps=min(10, settings.max_steps),
            callbacks=[*callbacks, _StepBar()] if progress and not own_bar else callbacks,
            enable_progress_bar=progress or own_bar,
            enable_model_summary=False,
            # Under Slurm, Lightning resumes from any hpc_ckpt_* that it finds here.
            default_root_dir=folder / LOGS if folder else nowhere,
            plugins=[checkpoints.SafeCheckpoints(callbacks), *_cluster(settings)],
        )
        trainer.fit(module, ckpt_path=path if resume else None)
        saver.conclude(trainer)
    if module.best is None:
        raise ValueError("One of trainer.callbacks stopped training before its first step")
    return Outcome(module.best, trainer.global_step, saver.finished, trainer.strategy.root_device)
