"""Save and load detectors. A file describes a model, and never names code to import."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from omod_torch.detectors.registry import LEARNED, build
from omod_torch.guards.arguments import choice, construct, keywords
from omod_torch.io.files import resource_folder
from omod_torch.io.models.model_files import (
    FORMAT_VERSION,
    Source,
    Stored,
    check_finite,
    locate,
    read,
    save,
)
from omod_torch.io.models.published import load_published
from omod_torch.link.constellation import alphabet
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.unfolding.bundle import Bundle
from omod_torch.unfolding.envelope import Envelope
from omod_torch.unfolding.network import EXTRA_STATE, Network

_KINDS = LEARNED | {ChannelPrior.name: ChannelPrior}
_OBJECT = "_target_"  # marks an argument that only code can build
_LINK_OPTIONS = ("data_tones", "adc_bits", "backend", "check_inputs")


def provenance(model: nn.Module) -> dict[str, Any]:
    """What is known of where `model` came from: its training's `config`, for one."""
    return model.__dict__.setdefault("provenance", {})


def _plain(value: Any) -> Any:
    """A constructor's argument as JSON holds it."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bool | int | float | str | None):
        return value
    return value.item() if getattr(value, "ndim", None) == 0 else {_OBJECT: type(value).__name__}


def _needs_code(value: Any) -> bool:
    if isinstance(value, dict):
        return _OBJECT in value or any(map(_needs_code, value.values()))
    return isinstance(value, list) and any(map(_needs_code, value))


def _structure(model: nn.Module) -> dict[str, Any]:
    """The arguments that rebuild `model`. A plain module shows those it keeps as attributes."""
    known = provenance(model).get("structure", {})
    if isinstance(model, Network):
        return model.structure()
    names = [name for name in keywords(type(model)) if name not in _LINK_OPTIONS]
    held = {name: vars(model)[name] for name in names if name in vars(model)}
    return {k: v for k, v in held.items() if not _needs_code(_plain(v))} | known


def stored(model: nn.Module, arguments: Mapping[str, Any] | None = None) -> Stored:
    """All that rebuilding `model` needs, and the config of its training."""
    if isinstance(model, Bundle):
        return _joined([stored(member) for member in model.models])
    description = {"format_version": FORMAT_VERSION, "config": provenance(model).get("config", {})}
    own, weights = type(model) not in _KINDS.values(), dict(model.state_dict())
    description |= (
        {"kind": "custom", "class": type(model).__name__} if own else {"kind": model.name}
    )
    description["structure"] = _plain(_structure(model) | dict(arguments or {}))
    if isinstance(model, Network):
        description["envelope"] = model.envelope and dataclasses.asdict(model.envelope)
        del weights[EXTRA_STATE]  # the description says the same, readably
    return Stored(json.loads(json.dumps(description)), weights)


def _target(path: Source, overwrite: bool) -> Path:
    target = Path(path).expanduser()
    if target.suffix != ".safetensors":
        raise ValueError(f"A model file's name must end in .safetensors, got {path}")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or pass overwrite=True")
    return target


def save_model(
    model: nn.Module,
    path: Source,
    *,
    arguments: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write `model` to a `.safetensors` file, which `omod.load` opens.

    Args:
        model: a network, a bundle, or any `torch.nn.Module`.
        arguments: for a plain module, the arguments of its constructor that it does not keep as
            attributes of the same name. A network of the kit records them all by itself.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"omod.save takes the model and then the path, got {model!r} first")
    if not isinstance(model, Network | Bundle) and not model.state_dict():
        raise ValueError(f"{type(model).__name__} has no weights, so there is nothing to save")
    if getattr(model, "name", None) == "published_diem":
        raise ValueError("The published weights stay in their .mat file, which omod.load opens")
    save(stored(model, arguments), _target(path, overwrite))


def save_bundle(
    models: Sequence[Source | nn.Module],
    path: Source,
    *,
    overwrite: bool = False,
    cls: type[nn.Module] | None = None,
) -> None:
    """Write one file that routes each frame to one of `models`, by its SNR.

    Args:
        models: trained networks of one kind, or their files.
        cls: the class of files that hold a network of your own.
    """
    target = _target(path, overwrite)
    save(bundled(models, cls), target)


def bundled(models: Sequence[Source | nn.Module], cls: type[nn.Module] | None = None) -> Stored:
    members: list[Any] = [m if isinstance(m, nn.Module) else load(m, cls=cls) for m in models]
    return stored(Bundle(members))  # which refuses models that do not belong together


def _joined(members: Sequence[Stored]) -> Stored:
    weights = {f"{i}.{k}": v for i, member in enumerate(members) for k, v in member.weights.items()}
    description = {"format_version": FORMAT_VERSION, "kind": "bundle"}
    return Stored(description | {"members": [m.description for m in members]}, weights)


def first_member(description: dict[str, Any]) -> dict[str, Any]:
    """The description of a model, or of the first one in a bundle."""
    return description.get("members", [description])[0]


def load(
    source: Source,
    *,
    qam: int | str | None = None,
    modulation: str | None = None,
    device: torch.device | str = "cpu",
    cls: type[nn.Module] | None = None,
    **options: Any,
) -> Any:
    """A trained detector, in evaluation mode with its weights frozen. No pickled code is run.

    Args:
        source: a shipped model's name; a model file, bundle or `.ckpt` from training; or a
            `.mat` file of the weights that the paper's authors published.
        qam: the constellation you expect; a model for another is refused. `.mat` files need it.
        modulation: the same by name, such as `8psk`.
        cls: the class of a detector of your own. A file never names code to import.
        options: the detector's options, such as `data_tones`, `adc_bits` or `check_inputs`.

    Examples:
        >>> load("diem_16qam_128x10")
        DIEM(qam=16, adc_bits=1, layers=20)
    """
    path = locate(source)
    expected = None if qam is None and modulation is None else alphabet(qam, modulation)
    if path.suffix == ".mat":
        model: nn.Module = load_published(
            path, None if expected is None else expected.qam or expected.name, options
        )
    else:
        held = read(path)
        try:
            first = first_member(held.description)
            trained, own = first["structure"].get("qam"), first["kind"] == "custom"
        except (KeyError, IndexError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} is damaged: its description lacks {error}") from error
        check_finite(held.weights, str(path), infinite_masks=own)
        if expected is not None and trained is not None and expected != alphabet(trained):
            raise ValueError(
                f"{source} was trained for {alphabet(trained)}, not {expected}: use or "
                "train another model"
            )
        if trained is None and expected is not None and cls is not None and "qam" in keywords(cls):
            options["qam"] = expected.qam or expected.name
        model = _rebuild(held, cls, options, path)
    provenance(model).update(shipped=path.parent == resource_folder("checkpoints"), loaded=True)
    provenance(model)["as_built"] = _modes(model)
    return model.to(device).eval().requires_grad_(False)


def _modes(model: nn.Module) -> tuple[set[str], set[str]]:
    """The names of the frozen parameters, and of the parts in evaluation mode."""
    frozen = {name for name, p in model.named_parameters() if not p.requires_grad}
    return frozen, {name for name, part in model.named_modules() if not part.training}


def thaw(model: nn.Module) -> None:
    """Make a loaded or trained `model` fit to train. What its own code or user froze stays so."""
    frozen, evaluating = provenance(model).pop("as_built", (set(), set()))
    if not any(p.requires_grad for p in model.parameters()):
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(
                name not in frozen and (parameter.is_floating_point() or parameter.is_complex())
            )
    if not model.training:
        for name, part in model.named_modules():
            part.training = not name or name not in evaluating
    provenance(model)["as_built"] = _modes(model)


def _rebuild(held: Stored, cls: type[nn.Module] | None, options: dict[str, Any], path: Path) -> Any:
    description, weights = held
    try:
        kind = choice("kind of model", description["kind"], [*_KINDS, "bundle", "custom"])
        if kind == "bundle":
            members = []
            for number, member in enumerate(description["members"]):
                own = {
                    k.partition(".")[2]: v for k, v in weights.items() if k.startswith(f"{number}.")
                }
                members.append(_rebuild(Stored(member, own), cls, options, path))
            return Bundle(members, **{k: v for k, v in options.items() if k in _LINK_OPTIONS})
        structure, name = dict(description["structure"]), description.get("class", kind)
        envelope = description.get("envelope") and Envelope(**description["envelope"])
        config, first_format = (
            dict(description.get("config", {})),
            description["format_version"] == 1,
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its description lacks {error}") from error
    if kind == "custom" and cls is None:
        raise ValueError(
            f"This file holds a detector of your own: pass its class, as in cls={name}, or on the "
            f"command line --class your_module.{name}"
        )
    if missing := [
        key for key, value in structure.items() if _needs_code(value) and key not in options
    ]:
        raise ValueError(
            f"{name} was built with an object as `{missing[0]}`, and a file never names code to "
            f"import. Pass it again: omod.load(..., {missing[0]}=...), or in a config "
            f"+detector.LABEL.{missing[0]}._target_=..."
        )
    arguments = structure | options
    model: Any
    if kind == ChannelPrior.name:
        if options:
            raise ValueError(f"{path} holds a channel prior, not a detector: pass it as csi.prior")
        model = construct(ChannelPrior, "A channel prior", arguments)
    else:
        model = cls(**arguments) if kind == "custom" and cls else build(LEARNED[kind], **arguments)
    weights = dict(weights)
    if isinstance(model, Network):
        model.envelope = envelope
        weights.pop(EXTRA_STATE, None)
        if not first_format:
            weights[EXTRA_STATE] = model.get_extra_state()
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        changed = [
            f"{k}={structure[k]!r}"
            for k, v in options.items()
            if k in structure and structure[k] != v
        ]
        if changed and not missing:
            cause = (
                f"was saved with {', '.join(changed)}, and its weights fit nothing else: drop "
                "that option"
            )
        elif kind == "custom":
            cause = (
                f"holds weights that do not fit {type(model).__name__}: pass the class, and "
                "the arguments, that it was saved with"
            )
        else:
            cause = "is damaged: its weights and description disagree"
        raise ValueError(f"{path} {cause} ({' '.join(str(error).split())[:300]})") from error
    provenance(model).update(config=config, structure=structure)
    return model
