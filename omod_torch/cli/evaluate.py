"""`evaluate.py` and `omod-evaluate`, and the detectors that their config asks for."""

import dataclasses
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from torch import nn

from omod_torch.cli import config as configs
from omod_torch.cli import keys, sweeps
from omod_torch.cli.config import Config, deferred, instantiated
from omod_torch.cli.keys import defaults
from omod_torch.detectors.registry import LEARNED
from omod_torch.evaluation import canvas, outputs, plots, points
from omod_torch.evaluation import run as library
from omod_torch.evaluation.convergence import Convergence
from omod_torch.evaluation.detectors import WITHOUT_WEIGHTS, by_name, compared, load
from omod_torch.evaluation.monte_carlo import Plan
from omod_torch.evaluation.report import Report
from omod_torch.evaluation.run import RESULTS
from omod_torch.guards import choice, construct, listed
from omod_torch.io import models
from omod_torch.io.runs.folder import claim
from omod_torch.simulation import Scenario, protocol

_PASSED = ["overwrite", "progress", "compare", "snr_at", "cost", "plots", "paper"]
_PASSED += [field.name for field in dataclasses.fields(Plan)]
_OF_CONVERGENCE = (
    r"convergence.*|plots(\.(formats|title|width|height|style).*)?"
    r"|study|experiment|name|seed|output_dir|overwrite|progress"
)


def evaluate(cfg: DictConfig) -> list[points.Row]:
    """Run one evaluation, or resume it, and return its rows."""
    config, folder = configs.resolve(cfg, "evaluate")
    if HydraConfig.initialized():
        check_overrides(config, HydraConfig.get().overrides.task)
    if config["convergence"] is not None:
        return _convergence(config, folder)
    return measure(config, folder, keys.to_store(cfg, config)).rows


def check_overrides(config: configs.Config, overrides: Sequence[str]) -> None:
    """Speak up about a key on the command line that this evaluation would not read."""
    labels = list(map(str, listed(config["detectors"])))
    for override in overrides:
        key = override.lstrip("+~").partition("=")[0].removesuffix(keys.AT_TOP)
        if config["convergence"] is not None:
            if not re.fullmatch(_OF_CONVERGENCE, key):
                raise ValueError(f"{key} has no effect on the convergence study: see `convergence`")
        elif key.startswith("detector.") and (label := key.split(".")[1]) not in labels:
            # Not an error, since a sweep over detectors gives every job the options of all.
            warnings.warn(f"{key} has no effect: detectors does not list {label}", stacklevel=1)


def measure(config: configs.Config, folder: Path, recorded: configs.Config) -> Report:
    """Evaluate, and print what was found. The folder gets the config `recorded`."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and sweeps.is_multirun():
        raise ValueError("A multirun cannot run under torchrun: use hydra/launcher=joblib")
    scenario = configs.scenario_from(config)
    detectors = from_config(config, scenario)
    options = vars(scenario) | {key: config[key] for key in (*_PASSED, "draws")}
    report = library.evaluate(detectors, **options, output_dir=folder, config=recorded)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or os.environ.get("RANK", "0") == "0":
        said = outputs.summary(report, outputs.Wanted.of(config))
        print(*filter(None, (report, said)), sep="\n\n")
        print(f"Wrote {folder / RESULTS}, and the comparisons, tables and figures beside it.")
    return report


def _convergence(config: configs.Config, folder: Path) -> list[points.Row]:
    study = construct(Convergence, "convergence", config["convergence"], seed=config["seed"])
    style = construct(plots.Style, "plots", config["plots"])
    figures = [f"convergence.{ending}" for ending in canvas.FORMATS]
    with claim(folder, config, ("gaps.csv", "iteration_counts.csv", *figures)):
        rows: list[points.Row] = study.write(folder, style)
    for row in rows:
        print("{} at {} dB: {} iterations, bound {:.2f}".format(*row.values()))
    print(f"Wrote the figure and its tables to {folder}.")
    return rows


def main() -> None:
    configs.launch("evaluate", evaluate)


if __name__ == "__main__":
    main()


def from_config(config: Config, scenario: Scenario) -> dict[str, nn.Module | list[nn.Module]]:
    """Each detector by its label. A list of checkpoints gives the seeds of one method.

    Of the default detectors, those that do not apply to the link are left out.
    """
    labels = [str(label) for label in listed(config["detectors"])]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"detectors must list one or more different names, got {labels}")
    given = {str(label): entry for label, entry in config["detector"].items()}
    _check_entries(given, labels)
    entries = {label: dict(given.get(label) or {}) for label in labels}
    _hand_out(config["checkpoint"], entries)
    detectors, usual = {}, labels == defaults("evaluate")["detectors"]
    for label, entry in entries.items():
        with torch.random.fork_rng(devices=[]):  # weights that no file gives are the same each time
            torch.default_generator.manual_seed(0)
            try:
                detectors[label] = _build(label, entry, config["name"], scenario)
                if usual and "checkpoint" not in entry:
                    compared({label: detectors[label]}, scenario)
                if usual and label == "zf" and scenario.system.users > scenario.system.antennas:
                    raise ValueError("It cannot separate more users than there are antennas.")
            except ValueError as error:
                if not usual or entry != defaults("detector/default").get(label, {}):
                    raise
                detectors.pop(label, None)
                print(f"Left out of the default detectors: {label}. {error}")
    return detectors


def _files(key: str, given: Any) -> list[str]:
    if not (files := listed(given)) or not all(type(file) in (str, int, float) for file in files):
        raise ValueError(f"{key} must be a model file, or a list with one for each seed: {given!r}")
    return [str(file) for file in files]


def _hand_out(checkpoint: Any, entries: dict[str, Config]) -> None:
    """Give each file of `checkpoint` to the detector of its kind."""
    owned: dict[str, list[str]] = {}
    for file in () if checkpoint is None else _files("checkpoint", checkpoint):
        owned.setdefault(_owner(file, entries), []).append(file)
    for label, files in owned.items():
        if entries[label].get("checkpoint") is not None:
            raise ValueError(f"checkpoint and detector.{label}.checkpoint are both set: drop one")
        entries[label]["checkpoint"] = files if len(files) > 1 else files[0]


def _check_entries(entries: Config, labels: list[str]) -> None:
    """Options under a misspelt name would otherwise be ignored."""
    for label, entry in entries.items():
        if not isinstance(entry, dict | None):
            raise ValueError(
                f"detector.{label} must hold options, got {entry!r}. A model file goes in "
                f"+detector.{label}.checkpoint=FILE, and a detector in +detector.{label}.name=NAME."
            )
        if not {"name", "_target_", "checkpoint"} & set(entry or {}):
            known = dict.fromkeys([*labels, *WITHOUT_WEIGHTS, *LEARNED])
            choice("entry under `detector`", label, known)


def _owner(checkpoint: str, entries: dict[str, Config]) -> str:
    """The label of the detector that `checkpoint` is for."""
    about: Config = {"kind": "diem"}
    if models.locate(checkpoint).suffix != ".mat":
        about = models.first_member(models.read(checkpoint).description)
    if (kind := about["kind"]) in entries.keys() - {"custom"}:
        return kind
    if kind != "custom":
        raise ValueError(f"{checkpoint} holds a {kind} model, but detectors does not list {kind}")
    own = [k for k, x in entries.items() if str(x.get("_target_")).endswith(about["class"])]
    if len(own) != 1:
        raise ValueError(
            f"{checkpoint} holds a detector of your own. Name its class, as in "
            f"'detectors=[mine]' +detector.mine._target_=your_module.{about['class']}"
        )
    return own[0]


def _build(label: str, entry: Config, experiment: str, scenario: Scenario) -> Any:
    kind, options = deferred(entry) if "_target_" in entry else (None, instantiated(entry))
    options |= scenario.detector_options()
    source, name = options.pop("checkpoint", None), options.pop("name", label)
    if source is not None:
        seeds = [load(file, options, kind) for file in _files(f"{label}'s checkpoint", source)]
        return seeds if isinstance(source, list) else seeds[0]
    if kind is None:
        return by_name(str(name), options, experiment, scenario)
    return protocol.build(kind, options)
