"""The detectors that an evaluation's config asks for."""

from typing import Any

import torch
from torch import nn

from omod_torch.cli.config import Config, target, without_target
from omod_torch.detectors.registry import LEARNED
from omod_torch.evaluation.counts import own_weights
from omod_torch.evaluation.lineup import WITHOUT_WEIGHTS, by_name
from omod_torch.guards.arguments import choice
from omod_torch.io import models
from omod_torch.simulation import protocol
from omod_torch.simulation.scenario import Scenario


def lineup(
    config: Config, scenario: Scenario, device: str
) -> tuple[dict[str, nn.Module], dict[str, str]]:
    """Each detector by its label, and a digest of the weights that the config chose."""
    labels = config["detectors"] if isinstance(config["detectors"], list) else [config["detectors"]]
    labels = [str(label) for label in labels]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"detectors must list one or more different names, got {labels}")
    entries = {label: dict(config["detector"].get(label) or {}) for label in labels}
    _check_unused(config["detector"], labels)
    if config["checkpoint"] is not None:
        entries[_owner(str(config["checkpoint"]), entries)]["checkpoint"] = str(
            config["checkpoint"]
        )
    detectors = {}
    for label, entry in entries.items():
        with torch.random.fork_rng(devices=[]):  # weights that no file gives are the same each time
            torch.default_generator.manual_seed(0)
            detectors[label] = _build(label, entry, config["name"], scenario).to(device).eval()
    return detectors, own_weights(detectors)


def _check_unused(entries: Config, labels: list[str]) -> None:
    """Options under a misspelt name would otherwise be ignored."""
    for label, entry in entries.items():
        if not {"name", "_target_", "checkpoint"} & set(entry or {}):
            choice(
                "entry under `detector`",
                label,
                dict.fromkeys([*labels, *WITHOUT_WEIGHTS, *LEARNED]),
            )


def _owner(checkpoint: str, entries: dict[str, Config]) -> str:
    """The label of the detector that `checkpoint` is for."""
    path = models.locate(checkpoint)
    kind = "diem"
    if path.suffix != ".mat":
        description = models.first_member(models.read(path).description)
        kind = description["kind"]
    if kind != "custom":
        if kind not in entries:
            raise ValueError(
                f"{checkpoint} holds a {kind} model, but detectors does not list {kind}"
            )
        return kind
    own = [
        label
        for label, entry in entries.items()
        if str(entry.get("_target_")).endswith(description["class"])
    ]
    if len(own) != 1:
        raise ValueError(
            f"{checkpoint} holds a detector of your own. Name its class, as in "
            f"'detectors=[mine]' +detector.mine._target_=your_module.{description['class']}"
        )
    return own[0]


def _build(label: str, entry: Config, experiment: str, scenario: Scenario) -> Any:
    kind = target(entry["_target_"]) if "_target_" in entry else None
    options = without_target(entry) | scenario.detector_options()
    source, name = options.pop("checkpoint", None), options.pop("name", label)
    if source is not None:
        return models.load(source, cls=kind, **options)
    return by_name(name, options, experiment) if kind is None else protocol.build(kind, options)
