"""One training run, from a model and a scenario to a model file."""

import dataclasses
import logging
import math
import os
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn

from omod_torch.guards.memory import require_memory
from omod_torch.io import models
from omod_torch.io.files import atomic
from omod_torch.receivers.scenario import Scenario
from omod_torch.training.calibration import calibrate
from omod_torch.training.frames import narrowed
from omod_torch.training.module import DetectorTraining
from omod_torch.training.settings import Settings
from omod_torch.unfolding.network import Envelope, OutsideTrainingWarning, Unfolded

MODEL, CHECKPOINT, LOGS = "model.safetensors", "last.ckpt", "tensorboard"


class _SafeCheckpoints(TorchCheckpointIO):
    """Written atomically, and read without running pickled code."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic(Path(path)) as temporary:
            # The callbacks hold only absolute paths, which would tie the file to its folder.
            torch.save({k: v for k, v in checkpoint.items() if k != "callbacks"}, temporary)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return models.read_checkpoint(Path(path))


def check_size(model: nn.Module, scenario: Scenario, settings: Settings) -> None:
    """Refuse a step, or a validation frame, that cannot fit in memory."""
    narrow = narrowed(scenario, settings.subcarriers)
    system = narrow.system
    saved = (
        8
        * system.subcarriers
        * narrow.symbols_per_channel
        * (3 * system.antennas + 40 * system.users)
    )
    step = settings.batch_size * (narrow.frame_bytes() + getattr(model, "layers", 1) * saved)
    fix = "Lower trainer.batch_size, model.layers or the system's size."
    require_memory(max(step, scenario.frame_bytes()), "Training", fix)


def fit(
    model: nn.Module,
    scenario: Scenario,
    snr_range: tuple[float, float],
    settings: Settings,
    *,
    seed: int,
    folder: Path,
    config: dict[str, Any],
    resume: bool = True,
    progress: bool = True,
) -> dict[str, Any] | None:
    """Train, from the checkpoint in `folder` if there is one, and export the best model there.

    Returns that model's step and validation score, on the first rank only.
    """
    system = scenario.system
    if isinstance(model, Unfolded):
        load = system.users / system.antennas
        model.envelope = Envelope(snr_range, system.channel.gain, load, system.adc_bits)
    module = DetectorTraining(
        model, scenario, snr_range, settings, seed, models.describe(model, config)
    )
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    trainer = _trainer(settings, folder, progress)
    assert trainer.logger is not None
    if trainer.is_global_zero:
        trainer.logger.log_hyperparams(
            config, {"validation/log_ber": math.nan, "validation/lost_frames": math.nan}
        )
    checkpoint = folder / CHECKPOINT
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutsideTrainingWarning)  # validation goes there on purpose
        for harmless in (
            "many workers",
            "exists and is not empty",
            "logging interval",
            "LeafSpec",
            "callbacks used to create",
        ):
            warnings.filterwarnings("ignore", f".*{harmless}")
        trainer.fit(module, ckpt_path=checkpoint if resume and checkpoint.exists() else None)
    if not trainer.is_global_zero:
        return None
    assert module.best is not None
    model.load_state_dict(module.best["weights"])
    if isinstance(model, Unfolded):
        uncoded = dataclasses.replace(scenario, code=None)
        calibrate(model, uncoded, 4 * settings.validation_frames, seed)
    models.save(models.Stored(module.description, model.state_dict()), folder / MODEL)
    return module.best


def _trainer(settings: Settings, folder: Path, progress: bool) -> lightning.Trainer:
    if settings.parallel and "OMP_NUM_THREADS" not in os.environ:
        os.environ["OMP_NUM_THREADS"] = str(max(1, torch.get_num_threads() // settings.devices))
        torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    saver = ModelCheckpoint(
        folder, Path(CHECKPOINT).stem, save_on_train_epoch_end=True, enable_version_counter=False
    )
    return lightning.Trainer(
        accelerator=settings.accelerator,
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        strategy="ddp_find_unused_parameters_true" if settings.parallel else "auto",
        max_steps=settings.max_steps,
        max_epochs=-1,
        gradient_clip_val=settings.gradient_clip,
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
        logger=TensorBoardLogger(folder, name="", version=LOGS, default_hp_metric=False),
        log_every_n_steps=min(10, settings.max_steps),
        callbacks=[saver, _StepBar()] if progress else [saver],
        enable_progress_bar=progress,
        enable_model_summary=False,
        # A lone process inside a cluster job must not take itself for one of the job's ranks.
        plugins=[_SafeCheckpoints()]
        if settings.parallel
        else [_SafeCheckpoints(), LightningEnvironment()],
    )


class _StepBar(TQDMProgressBar):
    """One bar for the whole run, in steps."""

    def on_train_epoch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.train_progress_bar.total = trainer.max_steps
        self.train_progress_bar.set_description("Training", refresh=False)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        bar = self.train_progress_bar
        bar.set_postfix(loss=float(trainer.progress_bar_metrics["loss"]), refresh=False)
        bar.update(trainer.global_step - bar.n)

    def on_train_epoch_end(self, *_: Any) -> None:
        pass
