"""`train.py` and `omod-train`."""

from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import nn

from omod_torch.cli import config as configs
from omod_torch.cli import keys, sweeps
from omod_torch.cli.detect import frames_in
from omod_torch.cli.sweeps import Call
from omod_torch.detectors.registry import build
from omod_torch.guards import construct, digest, integer
from omod_torch.io import models
from omod_torch.io.models.rebuild import is_stock
from omod_torch.io.runs import manifest
from omod_torch.legacy import EARLIER, at_revision
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.simulation import Scenario, protocol
from omod_torch.training import run
from omod_torch.training.settings import MODEL, Settings


def conclude(call: Call) -> None:
    """Gather the multirun of `call`, if it is a study. Its evaluation keys say how."""
    if sweeps.KEY not in call.config:
        return
    from omod_torch.cli.gather import gather, targets

    config, labels = call.config, sweeps.labels(call.config)
    own = [key for key in keys.keys("evaluate") if key not in keys.keys("train")]
    given = {key: config[key] for key in (*own, "progress") if key in config}
    settings = keys.resolved(given)
    with manifest.editing(call.sweep) as held:
        stored = keys.to_store(config, settings)
        held["study"] = {"call": call.id, "labels": labels, "settings": stored}
        held.pop("gathered_with", None)
        jobs = [job for job in held["jobs"].values() if job.get("call") == call.id]
    asked = config.hydra.overrides.task[-1].partition("=")[2].split(",")
    trained = {job["choices"][sweeps.GROUP] for job in jobs}
    if same := [name for name in asked if name not in trained]:
        text = f"The variant {same[0]} has the same config as another."
        raise ValueError(f"{text} A value on the command line replaces that of every variant.")
    if any(job["finished"] for job in jobs):
        gather(call.sweep, classes=targets([settings, jobs]))


def _model(config: configs.Config, scenario: Scenario) -> nn.Module:
    torch.default_generator.manual_seed(integer("seed", config["seed"], 0) % 2**64)
    kind, options = configs.deferred(config["model"])
    if kind is ChannelPrior:
        return construct(ChannelPrior, "model", options)
    if kind in EARLIER:  # a stored config may name one
        kind = at_revision(kind, options.pop("revision", kind.revision))
    options |= scenario.detector_options()
    model = build(kind, **options) if is_stock(kind) else protocol.build(kind, options)
    arguments = {key: value for key, value in config["model"].items() if key[0] != "_"}
    models.provenance(model)["structure"] = arguments | {"qam": options["qam"]}
    return model


def _trainer(config: configs.Config) -> dict[str, Any]:
    """Its settings. A loss, an optimizer or a schedule may be named by its import path."""
    settings = dict(config["trainer"])
    for key in ("loss", "optimizer", "schedule"):
        if isinstance(settings[key], str) and "." in settings[key]:
            settings[key] = configs.target(settings[key])
        elif isinstance(settings[key], dict) and "_target_" in settings[key]:
            is_class = isinstance(configs.target(settings[key]["_target_"]), type)
            settings[key] = {"_partial_": key != "loss" or not is_class} | settings[key]
    if isinstance(callbacks := settings["callbacks"], dict) and "_target_" not in callbacks:
        settings["callbacks"] = list(callbacks.values())
    return configs.instantiated(settings)


def _run(cfg: DictConfig) -> tuple[nn.Module, Path]:
    config, folder = configs.resolve(cfg, "train")
    trainer = _trainer(config)
    if construct(Settings, "trainer", trainer).parallel and sweeps.is_multirun():
        raise ValueError(
            "A multirun cannot use DDP, because each rank would start the whole sweep again. Run "
            "the jobs side by side with trainer.devices=1 and hydra/launcher=joblib or "
            "submitit_slurm, or start one DDP command per job."
        )
    if not (scenarios := [configs.scenario_from(own) for own in configs.sizes(config)]):
        raise ValueError("system lists no size")
    passed = ("snr_range", "seed", "draws", "teacher", "init_from", "overwrite", "progress")
    arguments = vars(scenarios[0]) | {key: config[key] for key in passed}
    arguments["system"] = [scenario.system for scenario in scenarios]
    recorded = {k: v for k, v in keys.to_store(cfg, config).items() if k not in passed[-2:]}
    if config["init_from"] is not None:
        recorded["weights"] = digest(models.read(config["init_from"]).weights)
    if config["data"] is not None:
        frames = frames_in(config["data"], scenarios[0].system)
        arguments |= {"system": frames, "csi": config["csi"]["method"]}
        recorded["weights"] = digest(recorded.get("weights"), frames)
    model = _model(config, scenarios[0])
    return run.train(model, **arguments, output_dir=folder, config=recorded, **trainer), folder


def train(cfg: DictConfig) -> Path:
    """Train one model, or resume its training, and return the path of its file."""
    return _run(cfg)[1] / MODEL


def _score(cfg: DictConfig) -> float | None:
    """The validation score, which a sweeper minimises."""
    return models.provenance(_run(cfg)[0]).get("score")


def main() -> None:
    configs.launch("train", _score, conclude)


if __name__ == "__main__":
    main()
