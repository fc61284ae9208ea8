"""Save and load detectors."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from omod_torch.guards import arguments as checks
from omod_torch.guards.fingerprint import digest, is_library
from omod_torch.guards.processes import usable_device
from omod_torch.io.files import resource_folder
from omod_torch.io.models.describe import link_of, stored, unwrapped
from omod_torch.io.models.model_files import Source, Stored, check_finite, locate, read, save
from omod_torch.io.models.published import load_published
from omod_torch.io.models.rebuild import provenance, rebuild
from omod_torch.link.constellation import alphabet
from omod_torch.unfolding.bundle import Bundle
from omod_torch.unfolding.network import Network


def _target(path: Source, overwrite: bool) -> Path:
    target = checks.path("path", path)
    if target.suffix != ".safetensors":
        raise ValueError(f"A model file's name must end in .safetensors, got {path}")
    if not checks.flag("overwrite", overwrite) and target.exists():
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

    The file also holds `adc_bits`, `data_tones`, and any numbers, text or arrays that were set on
    the model after it was built. A model with a change that only code could repeat is refused.

    Args:
        model: a network, a bundle, or any `torch.nn.Module`. Of one that `torch.compile` or
            `DataParallel` wraps, the model inside is saved.
        arguments: for a plain module, the arguments of its constructor that it does not keep as
            attributes of the same name. A network of the kit records them all by itself.

    Examples:
        >>> import tempfile, omod_torch as omod
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     omod.save(omod.DIEM(qam=16, layers=3), f"{folder}/mine.safetensors")
        ...     omod.load(f"{folder}/mine.safetensors")
        DIEM(qam=16, adc_bits=1, layers=3)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"omod.save takes the model and then the path, got {model!r} first")
    if arguments is not None and not isinstance(arguments, Mapping):
        raise TypeError(f"arguments must be a dict, got {arguments!r}")
    model, target = unwrapped(model), _target(path, overwrite)
    if not isinstance(model, Network | Bundle) and not model.state_dict():
        raise ValueError(f"{type(model).__name__} has no weights, so there is nothing to save")
    if getattr(model, "name", None) == "published_diem":
        raise ValueError("The published weights stay in their .mat file, which omod.load opens")
    save(_whole(model, arguments), target)


def _whole(model: nn.Module, arguments: Mapping[str, Any] | None = None) -> Stored:
    """`stored`, once it is known to give this very model back."""
    held, name = stored(model, arguments), type(model).__name__
    if lacking := _noted(held.description, "lacks"):
        raise ValueError(
            f"This {name} was changed after it was built, and a file cannot hold the change to "
            f"{', '.join(lacking)}. Undo it, or make it in the constructor of a class of your own. "
            "Register a large tensor as a buffer."
        )
    for cause in _noted(held.description, "untried"):
        if isinstance(model, Network | Bundle):
            raise ValueError(
                f"This {name} was changed after it was built, so that its constructor no longer "
                f"gives it back ({cause}). Undo that, or do it in the constructor of your class."
            )
        advice = (
            "It only wraps other modules: save the model inside, or write a class of your own"
            if is_library(type(model))
            else "Pass those that it does not keep as attributes: omod.save(..., arguments={...})"
        )
        warnings.warn(
            f"The file lacks arguments that {name} was built with, so omod.load will need them "
            f"({cause}). {advice}.",
            stacklevel=3,
        )
    return held


def _noted(description: Mapping[str, Any], key: str) -> list[str]:
    """The entries under `key`, of a model and of a bundle's members."""
    found = [part.get(key, []) for part in (description, *description.get("members", ()))]
    return [str(x) for notes in found for x in (notes if isinstance(notes, list) else [notes])]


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

    Examples:
        >>> import tempfile, omod_torch as omod
        >>> low, high = omod.load("diem_16qam_128x10_bundle").models  # two trained ranges of SNR
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     omod.save_bundle([low, high], f"{folder}/bundle.safetensors")
    """
    target = _target(path, overwrite)
    save(bundled(models, cls), target)


def bundled(models: Sequence[Source | nn.Module], cls: type[nn.Module] | None = None) -> Stored:
    if isinstance(models, str | Mapping) or not isinstance(models, Iterable):
        raise TypeError(f"models must be a list of networks or of their files, got {models!r}")
    members = [unwrapped(m) if isinstance(m, nn.Module) else load(m, cls=cls) for m in models]
    links = [link_of(member) for member in members]
    if len({digest(link) for link in links}) > 1:
        raise ValueError("The models of a bundle must agree in adc_bits and data_tones")
    # Bundle refuses other models that do not belong together.
    return _whole(Bundle(members, **(links[0] if links else {})))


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
        cls: the class of a detector of your own, since a file never names code to import. For
            the file of a stock model it may be a subclass, which then takes the weights.
        options: the detector's options, such as `check_inputs`. `adc_bits` and `data_tones` are by
            default those that it was saved with; `data_tones=None` uses all tones.

    Examples:
        >>> load("diem_16qam_128x10")
        DIEM(qam=16, adc_bits=1, layers=20)
    """
    path, device = locate(source), usable_device(device)
    if cls is not None and (isinstance(cls, nn.Module) or not callable(cls)):
        raise TypeError(f"cls must be the class itself, as in cls=MyNetwork, got {cls!r}")
    expected = None if qam is None and modulation is None else alphabet(qam, modulation)
    if path.suffix == ".mat":
        if cls is not None:
            raise ValueError("The published weights run only as their authors' network: drop cls")
        model: nn.Module = load_published(
            path, (expected.qam or expected.name) if expected else None, options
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
        if trained is None and expected and cls and "qam" in checks.keywords(cls):
            options["qam"] = expected.qam or expected.name
        model = rebuild(held, cls, options, path)
        if lacking := _noted(held.description, "lacks"):
            warnings.warn(
                f"The model in {path} was trained with a change to {', '.join(lacking)}, which no "
                "file can hold. Make that change again, or its answers may differ.",
                stacklevel=2,
            )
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
            real = parameter.is_floating_point() or parameter.is_complex()
            parameter.requires_grad_(real and name not in frozen)
    if not model.training:
        for name, part in model.named_modules():
            part.training = not name or name not in evaluating
    provenance(model)["as_built"] = _modes(model)
