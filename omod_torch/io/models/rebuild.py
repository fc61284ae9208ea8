"""From a description and its weights to the model. A file never names code to import."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.detectors.registry import LEARNED, build
from omod_torch.guards.arguments import choice, construct, keywords
from omod_torch.guards.fingerprint import is_library
from omod_torch.io.models.changes import restore
from omod_torch.io.models.model_files import Stored
from omod_torch.legacy import EARLIER, at_revision
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.unfolding.bundle import Bundle
from omod_torch.unfolding.envelope import Envelope
from omod_torch.unfolding.network import EXTRA_STATE, Network

KINDS: dict[str, Any] = LEARNED | {ChannelPrior.name: ChannelPrior}
OBJECT = "_target_"
"""Marks an argument that only code can build."""
LINK_OPTIONS = ("data_tones", "adc_bits", "backend", "check_inputs")
_FREE = {*LINK_OPTIONS, "hold_snr_db", "rescale", "search", "second_stage", "gamma", "candidates"}
"""The options of the built-in networks that their weights were not trained for."""


def is_stock(kind: Any) -> bool:
    return is_library(kind) and getattr(kind, "name", None) in KINDS


def revision_of(description: Mapping[str, Any]) -> int:
    """Of a network that has had several. A file names it from the second on."""
    return description.get("structure", {}).get("revision", 1)


def provenance(model: nn.Module) -> dict[str, Any]:
    """What is known of where `model` came from: its training's `config`, for one."""
    return model.__dict__.setdefault("provenance", {})


def needs_code(value: Any) -> bool:
    if isinstance(value, dict):
        return OBJECT in value or any(map(needs_code, value.values()))
    return isinstance(value, list) and any(map(needs_code, value))


def rebuild(held: Stored, cls: Any, options: Mapping[str, Any], source: object) -> Any:
    """The model that `held` describes. `options` go to its constructor, and win over the file."""
    description = held.description
    with _sound(source):
        kind = choice("kind of model", description["kind"], [*KINDS, "bundle", "custom"])
        link = _link(description.get("link", {}))
        changed = {k: v for k, v in description.get("attributes", {}).items() if k not in options}
        members = list(_members(held)) if kind == "bundle" else []
    if kind == "bundle":
        own = None if cls is Bundle else cls
        common = link | {k: v for k, v in options.items() if k in LINK_OPTIONS}
        model: Any = Bundle([rebuild(member, own, options, source) for member in members], **common)
    else:
        model = _single(held, class_for(kind, description, cls), link, options, source)
    with _sound(source):
        restore(model, changed)
    return model


def class_for(kind: str, description: Mapping[str, Any], cls: Any) -> Any:
    """The class to build: the user's `cls`, if it can stand for this `kind` of model."""
    if kind == "custom":
        if cls is None:
            name = description.get("class", "Yours")
            raise ValueError(
                f"This file holds a detector of your own: pass its class, as in cls={name}, or on "
                f"the command line --class your_module.{name}"
            )
        return cls
    stock = KINDS[kind]
    if cls is None or (isinstance(cls, type) and issubclass(stock, cls)):
        return stock
    if not (isinstance(cls, type) and issubclass(cls, stock)):
        raise ValueError(
            f"This file holds a {stock.__name__}, and cls={getattr(cls, '__name__', cls)} is no "
            "subclass of that: drop cls, or start your own model from it with init_from"
        )
    return cls


@contextmanager
def _sound(source: object) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{source} is damaged: its description lacks {error}") from error


def _link(stored: Mapping[str, Any]) -> dict[str, Any]:
    link = {key: stored[key] for key in ("adc_bits", "data_tones") if key in stored}
    if "data_tones" in link:
        link["data_tones"] = torch.tensor([mark == "1" for mark in link["data_tones"]])
    return link


def _members(held: Stored) -> Iterator[Stored]:
    for number, member in enumerate(held.description["members"]):
        start = f"{number}."
        own = {k.removeprefix(start): v for k, v in held.weights.items() if k.startswith(start)}
        yield Stored(member, own)


def _single(
    held: Stored, kind: Any, link: dict[str, Any], options: Mapping[str, Any], source: object
) -> nn.Module:
    description = held.description
    with _sound(source):
        structure, config = dict(description["structure"]), dict(description.get("config", {}))
        envelope = description.get("envelope") and Envelope(**description["envelope"])
        version = int(description["format_version"])
    if missing := [k for k, value in structure.items() if needs_code(value) and k not in options]:
        raise ValueError(
            f"{description.get('class', description['kind'])} was built with an object as "
            f"`{missing[0]}`, and a file never names code to import. Pass it again: "
            f"omod.load(..., {missing[0]}=...), or in a config "
            f"+detector.LABEL.{missing[0]}._target_=..."
        )
    if kind is ChannelPrior and options:
        raise ValueError(f"{source} holds a channel prior, not a detector: pass it as csi.prior")
    if isinstance(kind, type) and issubclass(kind, tuple(EARLIER)):
        kind = at_revision(kind, revision_of(description))
        structure.pop("revision", None)
    model = _constructed(kind, structure | link | dict(options), source)
    if description["kind"] in LEARNED and (asked := options.keys() - _FREE):
        saved = _constructed(KINDS[description["kind"]], structure, source)
        for name in (
            x for x in asked if hasattr(saved, x) and getattr(model, x) != getattr(saved, x)
        ):
            raise ValueError(
                f"{source} was saved with {name}={getattr(saved, name)!r}, and its weights fit "
                "nothing else: drop that option, or train a model with init_from"
            )
    weights = dict(held.weights)
    if isinstance(model, Network):
        model.envelope = envelope
        weights.pop(EXTRA_STATE, None)
        if version > 1:
            weights[EXTRA_STATE] = model.get_extra_state()
    try:
        if version > 2:
            _take_types(model, weights)
        model.load_state_dict(weights)
    except RuntimeError as error:
        cause = (
            "is damaged: its weights and description disagree"
            if is_stock(kind)
            else "holds other weights: pass the class, and the arguments, that it was saved with"
        )
        raise ValueError(f"{source} {cause} ({' '.join(str(error).split())[:300]})") from error
    provenance(model).update(config=config, structure=structure)
    return model


def _constructed(kind: Any, arguments: dict[str, Any], source: object) -> nn.Module:
    """A class of the user's need not take the link's options at their defaults."""
    for key, usual in (("adc_bits", 1), ("data_tones", None)):
        if arguments.get(key, ...) is usual and key not in keywords(kind):
            del arguments[key]
    if kind is ChannelPrior:
        return construct(ChannelPrior, "A channel prior", arguments)
    if is_stock(kind):
        return build(kind, **arguments)
    try:
        inspect.signature(getattr(kind, "__init__", kind)).bind(None, **arguments)
    except TypeError as error:
        raise TypeError(
            f"{kind} cannot be built from {source} ({error}). It is called with "
            f"{', '.join(arguments) or 'nothing'}; omod.load passes on any more."
        ) from None
    return kind(**arguments)


def _take_types(model: nn.Module, weights: Mapping[str, Tensor]) -> None:
    """Weights that were saved in double precision stay so."""
    for name, own in (*model.named_parameters(), *model.named_buffers()):
        if name in weights and weights[name].dtype in (torch.float64, torch.complex128):
            own.data = own.data.to(torch.promote_types(own.dtype, weights[name].dtype))
