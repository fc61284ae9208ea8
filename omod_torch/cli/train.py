"""`train.py` and `omod-train`."""

from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import nn

from omod_torch.cli import config as configs
from omod_torch.cli import studies, sweeps
from omod_torch.detectors.registry import LEARNED, build
from omod_torch.guards.arguments import construct, integer
from omod_torch.guards.memory import Allocations
from omod_torch.io import models
from omod_torch.io.runs import identity
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.simulation import protocol
from omod_torch.simulation.scenario import Scenario
from omod_torch.training import run
from omod_torch.training.settings import MODEL, Settings


def _model(config: configs.Config, scenario: Scenario) -> nn.Module:
    torch.default_generator.manual_seed(integer("seed", config["seed"], 0) % 2**64)
    kind = configs.target(config["model"]["_target_"])
    if kind is ChannelPrior:
        return construct(ChannelPrior, "model", configs.without_target(config["model"]))
    options = configs.without_target(config["model"]) | scenario.detector_options()
    model = build(kind, **options) if kind in LEARNED.values() else protocol.build(kind, options)
    arguments = {key: value for key, value in config["model"].items() if key != "_target_"}
    models.provenance(model)["structure"] = arguments | {"qam": options["qam"]}
    return model


def _trainer(config: configs.Config) -> dict[str, Any]:
    """The trainer's settings. A loss or an optimizer may be named by its import path."""
    settings = dict(config["trainer"])
    for key in ("loss", "optimizer"):
        if isinstance(settings[key], str) and "." in settings[key]:
            settings[key] = configs.target(settings[key])
        elif isinstance(settings[key], dict) and "_target_" in settings[key]:
            is_class = isinstance(configs.target(settings[key]["_target_"]), type)
            settings[key] = {"_partial_": key == "optimizer" or not is_class} | settings[key]
    if isinstance(callbacks := settings["callbacks"], dict) and "_target_" not in callbacks:
        settings["callbacks"] = list(callbacks.values())
    return configs.without_target(settings)


def _run(cfg: DictConfig) -> tuple[nn.Module, Path]:
    config, folder = configs.resolve(cfg, "train")
    trainer = _trainer(config)
    if construct(Settings, "trainer", trainer).parallel and sweeps.is_multirun():
        raise ValueError(
            "A multirun cannot use DDP, because each rank would start the whole sweep again. Run "
            "the jobs side by side with trainer.devices=1 and hydra/launcher=joblib or "
            "submitit_slurm, or start one DDP command per job."
        )
    scenario = configs.scenario_from(config)
    arguments = {
        key: config[key]
        for key in ("snr_range", "seed", "draws", "init_from", "overwrite", "progress")
    }
    recorded = {key: value for key, value in config.items() if key not in ("overwrite", "progress")}
    if config["init_from"] is not None:
        recorded["weights"] = identity.digest(
            models.read(models.locate(config["init_from"])).weights
        )
    with Allocations("The model", "Lower its sizes under `model`."):
        model = _model(config, scenario)
    return run.train(
        model, **vars(scenario) | arguments, output_dir=folder, config=recorded, **trainer
    ), folder


def train(cfg: DictConfig) -> Path:
    """Train one model, or resume its training, and return the path of its file."""
    return _run(cfg)[1] / MODEL


def _score(cfg: DictConfig) -> float | None:
    return models.provenance(_run(cfg)[0]).get("score")


def _job(cfg: DictConfig) -> float | None:
    """Returns the validation score, which a sweeper minimises."""
    return sweeps.run_job(_score, cfg)


def main() -> None:
    configs.launch("train", _job, studies.conclude)


if __name__ == "__main__":
    main()
