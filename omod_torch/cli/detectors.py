"""The detectors that an evaluation's config asks for."""

from typing import Any

import torch
from torch import nn

from omod_torch.cli.config import Config, deferred, instantiated
from omod_torch.cli.keys import defaults
from omod_torch.detectors.registry import LEARNED
from omod_torch.evaluation.detectors import WITHOUT_WEIGHTS, by_name, compared, load
from omod_torch.guards.arguments import choice, listed
from omod_torch.io import models
from omod_torch.simulation import protocol
from omod_torch.simulation.scenario import Scenario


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
                    _try_out(detectors[label], label, scenario)
            except ValueError as error:
                if not usual or "checkpoint" in entry or _is_changed(label, entry):
                    raise
                detectors.pop(label, None)
                print(f"Left out of the default detectors: {label}. {error}")
    return detectors


def _try_out(detector: nn.Module, label: str, scenario: Scenario) -> None:
    compared({label: detector}, scenario)
    if label == "zf" and scenario.system.users > scenario.system.antennas:
        raise ValueError("It cannot separate more users than there are antennas.")


def _is_changed(label: str, entry: Config) -> bool:
    return entry != defaults("detector/default").get(label, {})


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
    published = models.locate(checkpoint).suffix == ".mat"
    about = (
        {"kind": "diem"} if published else models.first_member(models.read(checkpoint).description)
    )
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
