"""Where training starts: from other weights, with parts frozen, or from fewer layers."""

import fnmatch
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import nn

from omod_torch.io import models
from omod_torch.io.models.changes import restore
from omod_torch.io.models.model_files import Source
from omod_torch.io.models.rebuild import revision_of
from omod_torch.legacy import EARLIER, at_revision
from omod_torch.link import System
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
        raise ValueError(
            f"No weight of init_from={name} fits this model: it has {', '.join(weights)}"
        )
    if left := sorted((own.keys() | weights.keys()) - fitting.keys()):
        text = f"init_from={name} and this model do not share {', '.join(left[:12])}"
        warnings.warn(f"{text}. The model keeps its own start for those that it has.", stacklevel=4)
    model.load_state_dict(model.state_dict() | fitting)
    return given


def stored_form(source: Source | nn.Module) -> models.Stored:
    if isinstance(source, nn.Module):
        return models.stored(source)
    return models.read(source)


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
        names = [
            name for name in parameters if any(fnmatch.fnmatchcase(name, form) for form in forms)
        ]
        rows = model.rows_of(pattern) if isinstance(model, Network) else []
        held += [(parameter, row, parameter[row].detach().clone()) for parameter, row in rows]
        if not names and not rows and pattern not in getattr(model, "fixed", ()):
            known = [*parameters, *(model.table() if isinstance(model, Network) else ())]
            raise ValueError(
                f"freeze: {pattern!r} names no parameter. There are: "
                f"{', '.join(dict.fromkeys(known))}"
            )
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
    if isinstance(model, tuple(EARLIER)) and (
        custom or description["kind"] == cast(Network, model).name
    ):
        kind = at_revision(type(model), revision_of(description))
        if kind is not type(model):
            model.__dict__, model.__class__ = kind(**vars(model)["arguments"]).__dict__, kind


def forget_level(model: Network, system: System) -> None:
    """A model that learned a level of thresholds is now trained for those of the `system`."""
    if (level := vars(model).pop("threshold_level", None)) and system.thresholds is None:
        warnings.warn(
            f"This model learned thresholds of the level {level:.3g}, and is now trained without "
            "any. To keep them, set system.thresholds or trainer.learn_thresholds.",
            stacklevel=5,
        )
