"""Detectors, from what an evaluation is given: modules, names, files, and lists of seeds."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from omod_torch.detectors.registry import CLASSICAL, LEARNED, build
from omod_torch.evaluation.yardsticks import YARDSTICKS
from omod_torch.guards import choice
from omod_torch.io import models
from omod_torch.link import System
from omod_torch.simulation import Scenario, protocol

WITHOUT_WEIGHTS = CLASSICAL | YARDSTICKS


class Compared(NamedTuple):
    modules: dict[str, nn.Module]
    """By the names that their counts are stored under."""
    methods: dict[str, list[str]]
    """For each label, the names of its seeds."""
    trained: set[str]
    """The labels for which another seed would have given another model."""

    def learned_levels(self) -> dict[str, list[float]]:
        """The seeds' levels of thresholds, for each label whose models learned one."""
        found: dict[str, list[float]] = {}
        for label, name in ((label, x) for label, names in self.methods.items() for x in names):
            if (level := protocol.learned_level(self.modules[name])) is not None:
                found.setdefault(label, []).append(level)
        return found


def load(source: str, options: dict[str, Any], cls: Any = None) -> nn.Module:
    """A stored model, for the link of `options` whatever link it was stored with."""
    options = {"adc_bits": 1, "data_tones": None} | options
    return models.load(source, cls=cls, **options)


def by_name(
    name: str, options: dict[str, Any], experiment: str | None, scenario: Scenario
) -> nn.Module:
    """A detector without weights, a yardstick, the `experiment`'s shipped model, or a file."""
    if name in WITHOUT_WEIGHTS:
        return build(WITHOUT_WEIGHTS[name], **options).eval()
    shipped = models.shipped_models()
    own, general = f"{name}_{experiment}", f"{name}_{scenario.system.qam}qam"
    if name not in LEARNED:
        if not Path(name).suffix and not Path(name).is_dir():
            choice("detector", name, [*WITHOUT_WEIGHTS, *LEARNED, *shipped])
        return load(name, options)
    if own in shipped and (general not in shipped or _was_made_for(own, scenario.system)):
        return load(own, options)
    if general in shipped:
        return load(general, options)
    cause = f"No {name} model is shipped for the experiment {experiment}"
    raise ValueError(
        f"{cause if experiment else f'{name} needs weights'}. Train one and pass it, in a config "
        f"as checkpoint=PATH; or list one of these in detectors: {', '.join(shipped)}"
    )


def _was_made_for(name: str, system: System) -> bool:
    trained = models.read(name).description["config"]["system"]
    same_size = all(trained[key] == getattr(system, key) for key in ("antennas", "users", "qam"))
    return same_size and 4 * system.subcarriers >= trained["subcarriers"]


def _labelled(detectors: Any) -> dict[str, Any]:
    if isinstance(detectors, Mapping | nn.ModuleDict):
        labels, given = [str(label) for label in detectors], list(detectors.values())
    else:
        given = list(detectors) if _is_list(detectors) else [detectors]
        if any(map(_is_list, given)):
            raise TypeError("Seeds of one method need a label: pass detectors={'label': [a, b, c]}")
        names = (x if _is_name(x) else getattr(x, "name", "") or type(x).__name__ for x in given)
        labels = list(map(str, names))
    if len(set(labels)) < len(labels):
        raise ValueError(f"Two detectors are called the same, in {labels}: label them in a dict")
    if not labels or not all(label.strip() for label in labels):
        raise ValueError(f"detectors must hold one or more, each with a label, got {labels}")
    return dict(zip(labels, given, strict=True))


def _is_name(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple | nn.ModuleList)


def _module(given: Any, scenario: Scenario, name: str) -> nn.Module:
    if _is_name(given):
        given = by_name(os.fspath(given), scenario.detector_options(), None, scenario)
    protocol.check_link(given, scenario.system, name)
    level, asked = protocol.learned_level(given), scenario.system.thresholds
    if not (level is None or asked is None or (isinstance(asked, float) and asked == level)):
        warnings.warn(
            f"{name} is evaluated at the level of thresholds that it learned, {level:.3g}, and not "
            "with the system's. For those, set its threshold_level to None.",
            stacklevel=4,
        )
    trained = getattr(given, "provenance", {}).get("config", {}).get("system", {})
    if level and trained.get("fixed_thresholds") and scenario.system.fixed_thresholds is None:
        message = f"{name} learned its level on fixed thresholds: set system.fixed_thresholds"
        warnings.warn(message, stacklevel=4)
    if scenario.code is not None and not getattr(given, "soft_output", True):
        raise ValueError(f"{name} gives no LLRs, so it cannot feed a decoder: take it out")
    return given


def compared(detectors: Any, scenario: Scenario) -> Compared:
    """From the `detectors` of `omod.evaluate`."""
    found, labelled = Compared({}, {}, set()), _labelled(detectors)
    for label, given in labelled.items():
        seeds = list(given) if _is_list(given) else [given]
        names = [f"{label} #{k + 1}" for k in range(len(seeds))] if len(seeds) > 1 else [label]
        if not seeds:
            raise ValueError(f"detectors has an empty list for {label}: give one model a seed")
        if len(seeds) > 1 and (taken := labelled.keys() & set(names)):
            raise ValueError(f"{min(taken)} is the name of a seed of {label}: choose another label")
        modules = [_module(seed, scenario, name) for seed, name in zip(seeds, names, strict=True)]
        found.modules.update(zip(names, modules, strict=True))
        found.methods[label] = names
        if _is_list(given) or any(True for _ in modules[0].parameters()):
            found.trained.add(label)
    return found


@contextmanager
def on_device(module: nn.Module, device: str) -> Iterator[None]:
    """`module` on `device`, after which each of its parts returns to where it was."""
    held = [(part, [*part.parameters(False), *part.buffers(False)]) for part in module.modules()]
    homes = [(part, tensors[0].device) for part, tensors in held if tensors]
    try:
        module.to(device)
        yield
    finally:
        for part, home in homes:  # a parent comes before its children
            part.to(home)
