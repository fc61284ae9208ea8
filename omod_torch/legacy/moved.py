"""Import paths of earlier releases. Each re-exports the modules that took its place."""

import functools
import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "_checks": ["guards.arguments"],
    "_memory": ["guards.memory"],
    "cli.folder": ["io.runs.folder"],
    "detectors.base": ["unfolding.detector"],
    "detectors.batch": ["runtime.batch"],
    "detectors.bundle": ["unfolding.bundle"],
    "detectors.em": ["detectors.aiem"],
    "detectors.estimation": ["receivers.estimation"],
    "detectors.fit": ["steps.fit", "runtime.mismatch"],
    "detectors.m_steps": ["steps.m_steps"],
    "detectors.messages": ["legacy.messages"],
    "detectors.priors": ["steps.priors"],
    "detectors.result": ["runtime.result"],
    "detectors.stopping": ["runtime.loops", "runtime.states", "runtime.trace"],
    "detectors.symbols": ["legacy.symbols", "steps.decisions"],
    "detectors.unfolded": ["unfolding.envelope", "unfolding.network"],
    "io.array": ["io.data.array"],
    "io.arrays": ["io.data.arrays"],
    "io.captures": ["io.data.captures"],
    "io.channels": ["io.data.channels"],
    "io.detections": ["io.data.detections"],
    "io.devices": ["io.models.devices"],
    "io.export": ["io.models.export"],
    "io.folder": ["io.runs.folder"],
    "io.frames": ["io.data.conventions", "io.data.roles", "io.data.frames"],
    "io.identity": ["io.runs.identity"],
    "io.labellings": ["io.data.labellings"],
    "io.layout": ["io.data.layout"],
    "io.matlab": ["io.data.matlab"],
    "io.model_files": ["io.models.model_files"],
    "io.published": ["io.models.published"],
    "io.receiver": ["io.models.receiver"],
    "receivers.protocol": ["simulation.protocol"],
    "receivers.rounds": ["simulation.rounds"],
    "receivers.scenario": ["simulation.scenario"],
    "receivers.tally": ["simulation.tally"],
    "unfolding.batch": ["runtime.batch"],
    "unfolding.problem": ["runtime.problem"],
    "unfolding.result": ["runtime.result"],
    "unfolding.stopping": ["runtime.loops", "runtime.states", "runtime.trace"],
    "unfolding.decisions": ["steps.decisions"],
    "unfolding.faults": ["legacy.faults"],
    "unfolding.fit": ["steps.fit", "runtime.mismatch"],
    "unfolding.messages": ["legacy.messages"],
    "unfolding.priors": ["steps.priors"],
    "unfolding.symbols": ["legacy.symbols"],
    "scenario": ["simulation.scenario"],
    "tally": ["simulation.tally"],
}
_PACKAGE = "omod_torch."


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED:
            return importlib.util.spec_from_loader(name, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for place in MOVED[module.__name__.removeprefix(_PACKAGE)]:
            names = vars(importlib.import_module(_PACKAGE + place))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def _attribute(package: str, name: str) -> ModuleType:
    if f"{package}.{name}".removeprefix(_PACKAGE) not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


def install() -> None:
    """Serve the old paths to `import`, and as attributes of the packages that are loaded."""
    sys.meta_path.append(_Finder())
    for package in {(_PACKAGE + old).rpartition(".")[0] for old in MOVED} & sys.modules.keys():
        vars(sys.modules[package]).setdefault("__getattr__", functools.partial(_attribute, package))
