"""From a description and its weights to the model. A file never names code to import."""

import base64
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.detectors.registry import LEARNED, build
from omod_torch.guards.arguments import choice, construct, keywords
from omod_torch.guards.fingerprint import attributes, describe, is_library
from omod_torch.io.models.model_files import Stored
from omod_torch.legacy import EARLIER, at_revision
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.unfolding import Envelope
from omod_torch.unfolding.bundle import Bundle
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
    with sound(source):
        kind = choice("kind of model", description["kind"], [*KINDS, "bundle", "custom"])
        link = {k: x for k, x in description.get("link", {}).items() if k in LINK_OPTIONS[:2]}
        if "data_tones" in link:
            link["data_tones"] = torch.tensor([mark == "1" for mark in link["data_tones"]])
        changed = {k: v for k, v in description.get("attributes", {}).items() if k not in options}
        members = list(_members(held)) if kind == "bundle" else []
    if kind == "bundle":
        own = None if cls is Bundle else cls
        common = link | {k: v for k, v in options.items() if k in LINK_OPTIONS}
        model: Any = Bundle([rebuild(member, own, options, source) for member in members], **common)
    else:
        model = _single(held, class_for(kind, description, cls), link, options, source)
    with sound(source):
        restore(model, changed)
    return model


def class_for(kind: str, description: Mapping[str, Any], cls: Any) -> Any:
    """The class to build: the user's `cls`, if it can stand for this `kind` of model."""
    if kind == "custom" and cls is None:
        name = description.get("class", "Yours")
        advice = f"as in cls={name}, or on the command line --class your_module.{name}"
        raise ValueError(f"This file holds a detector of your own: pass its class, {advice}")
    if (stock := KINDS.get(kind)) is None:
        return cls
    if cls is None or (isinstance(cls, type) and issubclass(stock, cls)):
        return stock
    if not (isinstance(cls, type) and issubclass(cls, stock)):
        raise ValueError(
            f"This file holds a {stock.__name__}, and cls={getattr(cls, '__name__', cls)} is no "
            "subclass of that: drop cls, or start your own model from it with init_from"
        )
    return cls


@contextmanager
def sound(source: object) -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{source} is damaged: its description lacks {error}") from error


def _members(held: Stored) -> Iterator[Stored]:
    for number, member in enumerate(held.description["members"]):
        start = f"{number}."
        own = {k.removeprefix(start): v for k, v in held.weights.items() if k.startswith(start)}
        yield Stored(member, own)


def _single(
    held: Stored, kind: Any, link: dict[str, Any], options: Mapping[str, Any], source: object
) -> nn.Module:
    description = held.description
    with sound(source):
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
        for name in (x for x in asked if hasattr(saved, x)):
            if getattr(model, name) != (own := getattr(saved, name)):
                advice = "its weights fit nothing else: drop that option, or train with init_from"
                raise ValueError(f"{source} was saved with {name}={own!r}, and {advice}")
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
        cause = "holds other weights: pass the class, and the arguments, that it was saved with"
        cause = "is damaged: its weights and description disagree" if is_stock(kind) else cause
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


_MOST_BYTES = 2**22  # of an array in a description; safetensors allows its header 100 MB


def changes(model: nn.Module, twin: nn.Module) -> dict[str, Any]:
    """How `model` differs from a `twin` of its arguments and weights, as a description's fields.

    `attributes` has those that a file can hold, by dotted name, and `lacks` the names of the
    others.
    """
    kept, lacks, twins = {}, [], dict(twin.named_modules())
    for prefix, part in model.named_modules():
        if type(part).__qualname__ != type(twins.get(prefix)).__qualname__:
            lacks.append(prefix)
            continue
        fresh = _settings(twins[prefix])
        for name, value in _settings(part).items():
            if describe(value) != describe(fresh.get(name, ...)):
                try:
                    kept[f"{prefix}.{name}".lstrip(".")] = _encoded(value)
                except TypeError:  # any other new object is what a call left behind
                    added = name[0] != "_" and (callable(value) or isinstance(value, Tensor | list))
                    lacks += [f"{prefix}.{name}".lstrip(".")] * (name in fresh or added)
    return {key: value for key, value in (("attributes", kept), ("lacks", lacks)) if value}


def _settings(module: nn.Module) -> dict[str, Any]:
    """Its attributes, and the buffers that `state_dict` leaves out. `to` changes none of them."""
    unstored = {name: module._buffers.get(name) for name in module._non_persistent_buffers_set}
    for name, x in unstored.items():
        if x is not None and (x.is_floating_point() or x.is_complex()):
            unstored[name] = x.to(torch.complex64 if x.is_complex() else torch.float32)
    return {} if "_orig_mod" in module._modules else attributes(module) | unstored


def restore(model: nn.Module, kept: Mapping[str, Any]) -> None:
    for dotted, value in kept.items():
        owner, _, name = dotted.rpartition(".")
        if name in vars(nn.Module()) or name.startswith("__"):
            raise AttributeError(f"{dotted} is no attribute that a file may set")
        setattr(model.get_submodule(owner), name, _decoded(value))


def _encoded(x: Any) -> Any:
    """`x` as JSON holds it. TypeError if it cannot."""
    x = x.item() if isinstance(x, np.generic) else x
    if x is None or type(x) in (bool, int, float, str):
        return x
    if type(x) is list:
        return [_encoded(item) for item in x]
    if type(x) in (tuple, dict, complex):
        parts = [x.real, x.imag] if type(x) is complex else x.items() if type(x) is dict else x
        return {type(x).__name__: [_encoded(part) for part in parts]}
    values = x.numpy(force=True) if type(x) is Tensor else x
    if type(values) is not np.ndarray or values.dtype.kind == "O" or values.nbytes > _MOST_BYTES:
        raise TypeError(type(x))
    data = base64.b64encode(values.tobytes()).decode()
    return {"tensor" if type(x) is Tensor else "array": [values.dtype.str, values.shape, data]}


def _decoded(x: Any) -> Any:
    if not isinstance(x, dict):
        return [_decoded(item) for item in x] if isinstance(x, list) else x
    ((kind, value),) = x.items()
    if kind in ("tensor", "array"):
        dtype, shape, data = value
        values = np.frombuffer(base64.b64decode(data), dtype).reshape(shape).copy()
        return torch.from_numpy(values) if kind == "tensor" else values
    kinds: Any = {"tuple": tuple, "dict": dict, "complex": lambda parts: complex(*parts)}
    return kinds[kind](_decoded(value))
