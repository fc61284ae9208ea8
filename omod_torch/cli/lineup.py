"""The detectors that an evaluation's config asks for."""

import hashlib
from pathlib import Path
from typing import Any

from torch import nn

from omod_torch.cli.config import Config, target, without_target
from omod_torch.detectors.registry import CLASSICAL, LEARNED, build
from omod_torch.evaluation.yardsticks import YARDSTICKS
from omod_torch.guards.arguments import choice
from omod_torch.io import models
from omod_torch.receivers.scenario import Scenario

_WITHOUT_WEIGHTS = CLASSICAL | YARDSTICKS


def lineup(
    config: Config, scenario: Scenario, device: str
) -> tuple[dict[str, nn.Module], dict[str, str]]:
    """Each detector by its label, and a digest of the weights of those that have any."""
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
    detectors, digests = {}, {}
    for label, entry in entries.items():
        detector = detectors[label] = (
            _build(label, entry, config["name"], scenario).to(device).eval()
        )
        if weights := detector.state_dict():
            data = b"".join(value.cpu().numpy().tobytes() for value in weights.values())
            digests[label] = hashlib.sha256(data).hexdigest()[:16]
        if scenario.code is not None and not getattr(detector, "soft_output", True):
            raise ValueError(
                f"{label} gives no LLRs, so it cannot feed a decoder: take it out of detectors"
            )
    return detectors, digests


def _check_unused(entries: Config, labels: list[str]) -> None:
    """Options under a misspelt name would otherwise be ignored."""
    for label, entry in entries.items():
        if not {"name", "_target_", "checkpoint"} & set(entry or {}):
            choice(
                "entry under `detector`",
                label,
                dict.fromkeys([*labels, *_WITHOUT_WEIGHTS, *LEARNED]),
            )


def _owner(checkpoint: str, entries: dict[str, Config]) -> str:
    """The label of the detector that `checkpoint` is for."""
    path = models.locate(checkpoint)
    kind = "diem"
    if path.suffix != ".mat":
        description = models.read(path).description
        kind = description.get("members", [description])[0]["kind"]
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
    if kind is not None:
        return kind(**options)
    if name in _WITHOUT_WEIGHTS:
        return build(_WITHOUT_WEIGHTS[name], **options)
    if name in LEARNED:
        if f"{name}_{experiment}" not in models.shipped_models():
            raise ValueError(
                f"No {name} model is shipped for the experiment {experiment}. Train one and pass "
                "checkpoint=PATH, or list one of these in detectors: "
                f"{', '.join(models.shipped_models())}"
            )
        return models.load(f"{name}_{experiment}", **options)
    if not Path(name).suffix and not Path(name).is_dir():
        choice("detector", name, [*_WITHOUT_WEIGHTS, *LEARNED, *models.shipped_models()])
    return models.load(name, **options)
