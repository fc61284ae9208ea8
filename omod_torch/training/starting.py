"""Where training starts: afresh or from its folder, from other weights, or with parts frozen."""

import fnmatch
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from omod_torch.io import models
from omod_torch.io.files import write_text
from omod_torch.io.models.model_files import Source
from omod_torch.io.models.rebuild import restore, revision_of
from omod_torch.io.runs import folder as runs
from omod_torch.io.runs.folder import REPLACEMENT, promote
from omod_torch.io.runs.record import RECORD, is_requeued
from omod_torch.legacy import EARLIER, at_revision
from omod_torch.link import System
from omod_torch.training.settings import CHECKPOINT, LOGS, MODEL, UNFINISHED
from omod_torch.unfolding.network import EXTRA_STATE, Network
from omod_torch.unfolding.scalars import CONSTRAINTS

FrozenRow = tuple[nn.Parameter, int, torch.Tensor]


def take_weights(model: nn.Module, source: Source | nn.Module) -> int:
    """Copy the weights of `source` that fit into `model`, and return how many layers they fill.

    A deeper network takes them for its first layers, and keeps its own for the others. A
    shallower one takes the first layers. A warning names whatever else is left.
    """
    held = stored_form(source)
    name = type(source).__name__ if isinstance(source, nn.Module) else source
    kinds = held.description["kind"], models.stored(model).description["kind"]
    if kinds[0] == "bundle" or ("custom" not in kinds and kinds[0] != kinds[1]):
        raise ValueError(f"init_from={name} holds a {kinds[0]} model, and this one is a {kinds[1]}")
    weights, own, given, wanted = dict(held.weights), model.state_dict(), 0, 0
    if isinstance(model, Network):
        structure, changed = held.description["structure"], held.description.get("attributes", {})
        given, wanted = structure.get("layers", model.layers), model.layers
        weights, own = _across_ablations(weights, model, structure), dict(own)
        restore(model, {k: changed[k] for k in ("threshold_level", "calibrated") if k in changed})
        weights.pop(EXTRA_STATE, own.pop(EXTRA_STATE))
    fitting, shared = dict[str, Any](), min(given, wanted)
    for key in own.keys() & weights.keys():
        value, other = own[key], weights[key]
        by_layer = other.shape[-1:] == (given,) and value.shape == (*other.shape[:-1], wanted)
        if by_layer and key != "llr_scale":
            other = torch.cat((other[..., :shared].to(value), value[..., shared:]), dim=-1)
        fitting |= {key: other} if other.shape == value.shape else {}
    if not fitting.keys() & dict(model.named_parameters()):
        raise ValueError(f"No weight of init_from={name} fits this model: it has {list(weights)}")
    if left := sorted((own.keys() | weights.keys()) - fitting.keys()):
        text = f"init_from={name} and this model do not share {', '.join(left[:12])}"
        warnings.warn(f"{text}. The model keeps its own start for those that it has.", stacklevel=4)
    model.load_state_dict(model.state_dict() | fitting)
    return given


def stored_form(source: Source | nn.Module) -> models.Stored:
    return models.stored(source) if isinstance(source, nn.Module) else models.read(source)


def _across_ablations(
    weights: dict[str, torch.Tensor], model: Network, structure: dict[str, Any]
) -> dict[str, torch.Tensor]:
    """`weights` of a network of this `structure`, which may fix or tie other scalars than `model`.

    A scalar that only the source fixes keeps the model's start.
    """
    own, fitted, layers = model.state_dict(), dict(weights), structure.get("layers", model.layers)
    for scalar in model.table():
        for name in (kind.prefix + scalar for kind in CONSTRAINTS.values()):
            if scalar in model.fixed:
                fitted.pop(name, None)
            elif name in own and scalar in (structure.get("fixed") or ()):
                fitted[name] = own[name]
            elif name in own and name in weights and model.tied:
                fitted[name] = weights[name].median()[None]
            elif name in own and name in weights and structure.get("tied"):
                fitted[name] = weights[name].expand(layers)
    return fitted


@contextmanager
def frozen(model: nn.Module, patterns: Sequence[str]) -> Iterator[list[FrozenRow]]:
    """Hold what `patterns` name for one training. What a callback freezes is released too."""
    trainable = [(parameter, parameter.requires_grad) for parameter in model.parameters()]
    modes = [(part, part.training) for part in model.modules()]
    try:
        yield _freeze(model, patterns)
    finally:
        for parameter, flag in trainable:
            parameter.requires_grad_(flag)
        for part, training in modes:
            part.training = training


def _freeze(model: nn.Module, patterns: Sequence[str]) -> list[FrozenRow]:
    """Stop training what `patterns` name: parameters, per-layer scalars or whole submodules.

    Returns the scalars that are only a row of a parameter, which training must hold in place.
    """
    parameters = dict(model.named_parameters())
    held: list[FrozenRow] = []
    for pattern in map(str, patterns):
        forms = (pattern, f"{pattern}.*", f"log_{pattern}", f"logit_{pattern}")
        names = [name for form in forms for name in parameters if fnmatch.fnmatchcase(name, form)]
        rows = model.rows_of(pattern) if isinstance(model, Network) else []
        held += [(parameter, row, parameter[row].detach().clone()) for parameter, row in rows]
        if not names and not rows and pattern not in getattr(model, "fixed", ()):
            known = {**parameters, **(model.table() if isinstance(model, Network) else {})}
            raise ValueError(f"freeze: {pattern!r} names no parameter, of {', '.join(known)}")
        for name in names:
            parameters[name].requires_grad_(False)
        for name, part in model.named_modules():
            if name and fnmatch.fnmatchcase(name, pattern):
                part.eval()
    return held


def take_revision(model: Any, source: Source | nn.Module) -> None:
    """Make a new network one of the revision that the weights of `source` belong to."""
    description = stored_form(source).description
    custom = description["kind"] == "custom" and "revision" in description["structure"]
    same = description["kind"] == getattr(model, "name", None)
    if isinstance(model, tuple(EARLIER)) and (custom or same):
        kind = at_revision(type(model), revision_of(description))
        if kind is not type(model):
            model.__dict__, model.__class__ = kind(**vars(model)["arguments"]).__dict__, kind


def forget_level(model: Network, system: System) -> None:
    """A model that learned a level of thresholds is now trained for those of the `system`."""
    if (level := vars(model).pop("threshold_level", None)) and system.thresholds is None:
        text = f"This model learned thresholds of the level {level:.3g}, and is now trained without"
        warnings.warn(f"{text} any. To keep them, set system.thresholds.", stacklevel=5)


_OUTPUTS = (UNFINISHED, MODEL, CHECKPOINT, LOGS)


@dataclass(frozen=True)
class Place:
    folder: Path
    """The `output_dir`."""
    work: Path
    """`folder`; or one inside it, so that the model to be overwritten outlives an interruption."""
    afresh: bool

    @staticmethod
    def choose(folder: Path, config: dict[str, Any], overwrite: bool) -> "Place":
        """Every rank comes to the same answer, whether or not the first has begun to write."""
        inside = folder / REPLACEMENT
        held = [work for work in (inside, folder) if runs.begun(work)]
        begun = [work for work in held if not runs.unmet(runs.begun(work), config)]
        # A requeued job repeats its command, and must not overwrite its own progress.
        if overwrite and not any(map(is_requeued, begun)):
            occupied = any((folder / name).exists() for name in (MODEL, CHECKPOINT))
            return Place(folder, inside if occupied else folder, True)
        return Place(folder, inside if inside in begun else folder, False)

    @property
    def finished(self) -> bool:
        held = (self.work / MODEL).exists() and not (self.work / UNFINISHED).exists()
        return held and not self.afresh

    @property
    def resumes(self) -> bool:
        return (self.work / CHECKPOINT).exists() and not self.afresh

    @contextmanager
    def held(self, config: dict[str, Any]) -> Iterator[None]:
        """Hold the folder for this run. A replacement that has finished then takes its place."""
        with ExitStack() as stack:
            if self.work != self.folder:
                stack.enter_context(runs.locked(self.folder))
            before = runs.begun(self.work).get("trainer", {})
            steps = config["trainer"].get("max_steps", 0)
            goes_on = self.resumes and before.get("max_steps", steps) < steps
            longer = ["trainer.max_steps"] if goes_on else []
            with runs.claim(self.work, config | {"overwrite": self.afresh}, _OUTPUTS, longer):
                if longer:
                    write_text(self.work / UNFINISHED, f"Training goes on to step {steps}.\n")
                yield
            if self.work != self.folder and not (self.work / UNFINISHED).exists():
                promote(self.folder, (*_OUTPUTS, RECORD, runs.CONFIG))

    def save(self, model: models.Stored, unfinished: str | None) -> None:
        """Write the model. `unfinished` says where its training stopped, if that was early."""
        if unfinished:
            write_text(self.work / UNFINISHED, f"{unfinished}\n")
        models.save(model, self.work / MODEL)
        if not unfinished:
            (self.work / UNFINISHED).unlink(missing_ok=True)
