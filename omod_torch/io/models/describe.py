"""From a model to its description, which is tried out: a twin is built from it, and compared."""

import copy
import dataclasses
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from omod_torch.guards.arguments import keywords
from omod_torch.io.models import rebuild as rebuilding
from omod_torch.io.models.model_files import FORMAT_VERSION, Stored
from omod_torch.io.models.rebuild import LINK_OPTIONS, OBJECT, provenance, rebuild
from omod_torch.legacy import EARLIER
from omod_torch.unfolding import Detector
from omod_torch.unfolding.bundle import Bundle
from omod_torch.unfolding.network import EXTRA_STATE, Network

_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel)
_TWINS_SEED = 0x7A3D91C5  # any that no user takes: a constructor's own draws must come out anew


def unwrapped(model: Any) -> Any:
    """The model inside `torch.compile`, `DataParallel`, its distributed form or `AveragedModel`."""
    while isinstance(model, nn.Module):
        if "_orig_mod" in model._modules:
            model = model._orig_mod
        elif type(model) in (*_WRAPPERS, torch.optim.swa_utils.AveragedModel):
            model = model.module
        else:
            break
    return model


def link_of(model: nn.Module) -> dict[str, Any]:
    """`adc_bits` and `data_tones` of `model` or the detector within it, unless at their default."""
    inner = next((part for part in model.modules() if isinstance(part, Detector)), None)
    bits, tones = (getattr(model, k, getattr(inner, k, None)) for k in ("adc_bits", "data_tones"))
    link: dict[str, Any] = {"adc_bits": bits} if isinstance(bits, int) and bits != 1 else {}
    if isinstance(tones, torch.Tensor) and tones.dtype == torch.bool and tones.ndim == 1:
        link["data_tones"] = tones
    return link


def stored(model: nn.Module, arguments: Mapping[str, Any] | None = None) -> Stored:
    """All that rebuilding `model` needs, and the config of its training.

    What no file can hold is named under `lacks`, and why no twin could be built under `untried`.
    """
    model = unwrapped(model)
    if isinstance(model, Bundle):
        return _bundle(model)
    description = {"format_version": FORMAT_VERSION, "config": provenance(model).get("config", {})}
    own, weights = not rebuilding.is_stock(type(model)), dict(model.state_dict())
    name = type(model).__name__
    description |= {"kind": "custom", "class": name} if own else {"kind": model.name}
    if isinstance(model, Network):
        description["envelope"] = model.envelope and dataclasses.asdict(model.envelope)
        del weights[EXTRA_STATE]  # the description says the same, readably
        if isinstance(model, tuple(EARLIER)):
            arguments = {**(arguments or {}), "revision": model.revision}
    tried = []
    for structure, link in _recipes(model, arguments or {}):
        recipe = description | {"structure": _plain(structure), "link": _link_as_text(link)}
        tried.append(_tried(model, Stored(json.loads(json.dumps(recipe)), weights), structure))
        if not {"lacks", "untried"} & tried[-1].keys():
            break
    best = min(tried, key=lambda found: ("untried" in found, len(found.get("lacks", ()))))
    return Stored(json.loads(json.dumps(best)), weights)


def _bundle(bundle: Bundle) -> Stored:
    members: Sequence[Any] = list(bundle.models)
    held, link = [stored(member) for member in members], link_of(bundle)
    weights = {f"{i}.{k}": v for i, member in enumerate(held) for k, v in member.weights.items()}
    description = {"format_version": FORMAT_VERSION, "kind": "bundle", "link": _link_as_text(link)}
    description["members"] = [member.description for member in held]
    return Stored(description | rebuilding.changes(bundle, Bundle(members, **link)), weights)


def _recipes(
    model: nn.Module, arguments: Mapping[str, Any]
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Arguments and link that may rebuild `model`, the likeliest first."""
    if isinstance(model, Network):
        called, stated = Network.structure(model), model.structure()
        structures = [stated, called | stated, called]  # a subclass may add arguments, or fix some
    else:
        names = [name for name in keywords(type(model)) if name not in LINK_OPTIONS]
        held = vars(model) | model._modules | model._buffers
        held = {name: held[name] for name in names if name in held}
        known = provenance(model).get("structure", {})
        plain = {k: v for k, v in held.items() if not rebuilding.needs_code(_plain(v))}
        structures = [plain | known, held | known]
    link = link_of(model)
    for own in (link, {}) if link else (link,):
        for structure in structures:
            yield structure | dict(arguments), own


def _tried(model: nn.Module, held: Stored, structure: Mapping[str, Any]) -> dict[str, Any]:
    """The description, with what a twin shows it to leave out."""
    description = held.description
    try:
        names = [
            name for name, value in description["structure"].items() if rebuilding.needs_code(value)
        ]
        objects = {name: _object(model, name, structure[name]) for name in names}
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
            torch.default_generator.manual_seed(_TWINS_SEED)
            twin = rebuild(held, type(model), objects, "the file")
    except Exception as error:  # a constructor of the user's may raise anything
        return description | {"untried": " ".join(str(error.__cause__ or error).split())[:400]}
    return description | rebuilding.changes(model, twin)


def _object(model: nn.Module, name: str, given: Any) -> Any:
    """A copy of an argument that the user will pass again. A config only describes it."""
    if isinstance(given, Mapping | list) and rebuilding.needs_code(given):
        given = getattr(model, name)
    with suppress(TypeError, RuntimeError):  # it holds a lock, or a tensor with a graph
        return copy.deepcopy(given)
    return given


def _link_as_text(link: Mapping[str, Any]) -> dict[str, Any]:
    text = dict(link)
    with suppress(KeyError):
        text["data_tones"] = "".join("01"[used] for used in link["data_tones"].tolist())
    return text


def _plain(value: Any) -> Any:
    """A constructor's argument as JSON holds it."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bool | int | float | str | None):
        return value
    if getattr(value, "ndim", None) == 0 and not isinstance(value.item(), complex):
        return value.item()
    return {OBJECT: type(value).__name__}
