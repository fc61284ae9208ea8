"""`train.py` and `omod-train`."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import nn

from omod_torch.cli import config as configs
from omod_torch.cli.arguments import device_from
from omod_torch.cli.errors import short_errors
from omod_torch.detectors.registry import LEARNED, build
from omod_torch.guards.arguments import integer, interval
from omod_torch.io.folder import claim
from omod_torch.receivers.scenario import Scenario
from omod_torch.training.settings import Settings


def _model(config: configs.Config, scenario: Scenario) -> nn.Module:
    kind = configs.target(config["model"]["_target_"])
    options = configs.without_target(config["model"]) | scenario.detector_options()
    torch.manual_seed(integer("seed", config["seed"], 0))
    model = build(kind, **options) if kind in LEARNED.values() else kind(**options)
    if not isinstance(model, nn.Module) or not any(p.requires_grad for p in model.parameters()):
        raise TypeError(
            f"{config['model']['_target_']} must be a torch.nn.Module with parameters to train"
        )
    return model


def train(cfg: DictConfig) -> Path:
    """Train one model, or resume its training, and return the path of its file."""
    config, folder = configs.resolve(cfg, "train")
    settings = configs.construct(Settings, "trainer", config["trainer"])
    if settings.parallel and configs.is_multirun():
        raise ValueError(
            "A multirun cannot use DDP, because each rank would start the whole sweep again. Run "
            "the jobs side by side with trainer.devices=1 and hydra/launcher=joblib or "
            "submitit_slurm, or start one DDP command per job."
        )
    if not settings.parallel and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError(
            "Under torchrun, set trainer.devices to the number of processes per machine"
        )
    if settings.accelerator in ("gpu", "cuda"):
        device_from("cuda")
    scenario, snr_range = configs.scenario_from(config), interval("snr_range", config["snr_range"])
    model = _model(config, scenario)

    from omod_torch.training import run  # Lightning takes seconds to import: mistakes come first

    run.check_size(model, scenario, settings)
    first = not settings.parallel or configs.is_first_process()
    recorded = {key: value for key, value in config.items() if key not in ("overwrite", "progress")}
    with claim(folder, config, (run.MODEL, run.CHECKPOINT, run.LOGS)) if first else nullcontext():
        if (folder / run.MODEL).exists() and not config["overwrite"]:
            print(
                f"{folder / run.MODEL} is already trained with this config; overwrite=true "
                "trains it again."
            )
            return folder / run.MODEL
        resume = not config["overwrite"] and (folder / run.CHECKPOINT).exists()
        if resume and first:
            print(f"Resuming from {folder / run.CHECKPOINT}")
        try:
            best = run.fit(
                model,
                scenario,
                snr_range,
                settings,
                seed=config["seed"],
                folder=folder,
                config=recorded,
                resume=resume,
                progress=config["progress"],
            )
        except (KeyboardInterrupt, SystemExit):  # Lightning turns Ctrl-C into an exit
            print(
                f"Stopped. Run the same command with output_dir={folder} to resume.",
                file=sys.stderr,
            )
            raise KeyboardInterrupt from None
    if best is not None:
        print(f"Wrote {folder / run.MODEL}: the best model, from step {best['step']}.")
        if best["score"][0]:
            print(
                "warning: in validation this model had frames with a BER above 0.05 at the top of "
                "snr_range or 10 dB above it. If the link should be reliable there, train longer, "
                "or lower model.hold_snr_db.",
                file=sys.stderr,
            )
    return folder / run.MODEL


def _job(cfg: DictConfig) -> None:
    with short_errors():
        train(cfg)


def main() -> None:
    configs.launch("train", _job)


if __name__ == "__main__":
    main()
