"""Save and load detectors, and the receiver with its channel prior."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from omod_torch.detectors.diem import PublishedDIEM
from omod_torch.detectors.registry import build
from omod_torch.guards import arguments as checks
from omod_torch.guards import construct, digest, is_library
from omod_torch.guards.environment import usable_device
from omod_torch.io.data.arrays import open_arrays
from omod_torch.io.files import resource_folder
from omod_torch.io.models.describe import link_of, stored, unwrapped
from omod_torch.io.models.model_files import Source, Stored, check_finite, locate, read, save
from omod_torch.io.models.rebuild import provenance, rebuild, sound
from omod_torch.link.constellation import ORDERS, alphabet
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.receivers.receiver import Receiver
from omod_torch.simulation import Scenario
from omod_torch.unfolding import Network
from omod_torch.unfolding.bundle import Bundle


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
            attributes of the same name. A network of `unfolding` records them all by itself.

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
        advice = "Pass those that it does not keep as attributes: omod.save(..., arguments={...})"
        if is_library(type(model)):
            advice = "It only wraps other modules: save the model inside, or write your own class"
        text = f"The file lacks arguments that {name} was built with, so omod.load will need them"
        warnings.warn(f"{text} ({cause}). {advice}.", stacklevel=3)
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
        model: nn.Module = load_published(path, qam or modulation, options)
    else:
        held = read(path)
        with sound(path):
            first = first_member(held.description)
            trained, own = first["structure"].get("qam"), first["kind"] == "custom"
        check_finite(held.weights, str(path), infinite_masks=own)
        if expected is not None and trained is not None and expected != alphabet(trained):
            raise ValueError(f"{source} was trained for {alphabet(trained)}, not {expected}")
        if trained is None and expected and cls and "qam" in checks.keywords(cls):
            options["qam"] = expected.qam or expected.name
        model = rebuild(held, cls, options, path)
        if lacking := _noted(held.description, "lacks"):
            text = f"The model in {path} was trained with a change to {', '.join(lacking)}, which"
            warnings.warn(f"{text} no file can hold. Make that change again.", stacklevel=2)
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


def load_published(path: Path, qam: int | str | None, options: dict[str, Any]) -> PublishedDIEM:
    if qam is None:
        raise ValueError(f"{path} does not record its constellation: pass qam=16 or qam=64")
    if any(f"_{other}QAM" in path.name for other in ORDERS if other != qam):
        raise ValueError(f"By its name, {path} is for another constellation than {qam}-QAM")
    names = ("alpha0", "epsi0", "tau0", "eta0")
    with open_arrays(path) as arrays:
        if missing := [name for name in names if name not in arrays]:
            raise ValueError(f"{path} holds no published DIEM weights: it lacks {missing[0]}")
        alpha, beta, tau, eta = (arrays[name].read().ravel().astype(np.float64) for name in names)
    if not len(alpha) == len(beta) == len(tau) == len(eta):
        raise ValueError(f"In {path}, {', '.join(names)} must have one entry per layer")
    weights = {"weights": torch.from_numpy(np.stack((alpha, beta, 10 * tau, eta)))}
    check_finite(weights, str(path))
    model: PublishedDIEM = build(PublishedDIEM, qam=qam, layers=len(alpha), **options)
    model.load_state_dict(weights)
    return model


SHIPPED_PRIOR = "channel_prior"


def _loaded(prior: Source | nn.Module | bool | None) -> nn.Module | None:
    if prior is None or prior is False or isinstance(prior, nn.Module):
        return prior or None
    model = load(SHIPPED_PRIOR if prior is True else prior)
    if not isinstance(model, ChannelPrior):
        raise ValueError(f"{prior} is no channel prior: train one with +experiment=channel_prior")
    return model


def receiver(
    qam: int | str | None = None,
    *,
    taps: int,
    gain: float,
    prior: Source | nn.Module | None = SHIPPED_PRIOR,
    **options: Any,
) -> Receiver:
    """A receiver that estimates channel and data together, from one or two pilot symbols a slot.

    Args:
        taps: the length of the impulse responses. Too many cost little. Further taps are added
            where the slot shows them, as far as the pilots allow.
        gain: the mean of |h|², which signs cannot show.
        prior: a trained `omod.ChannelPrior`, or its file; None for the delay profile alone.
        options: the detectors' `modulation`, `data_tones`, `adc_bits` and `backend`; `tol`, how
            far the symbols may be from settling; `max_iterations`; `pilot_symbols`, the pilots'
            places in the slot, by default spread evenly; and `moving`, whether to track Doppler and
            frequency offsets, by default where a slot shows them.

    Examples:
        >>> import torch, omod_torch as omod
        >>> generator = torch.Generator().manual_seed(0)
        >>> f = omod.System(32, 2, 64, 4).sample(1, 5.0, generator, pilots=1, symbols_per_channel=6)
        >>> receiver(qam=4, taps=16, gain=16.0)(f.q, f.pilot_q, f.pilots).bits.equal(f.bits)
        True
    """
    given = {"qam": qam, "taps": taps, "gain": gain, "prior": _loaded(prior)}
    return construct(Receiver, "receiver", given | options).eval()


def with_prior(scenario: Scenario) -> Scenario:
    """`scenario`, with the channel prior that its CSI names."""
    if scenario.csi.method != "joint":
        return scenario
    prior = _loaded(scenario.csi.prior)
    return dataclasses.replace(scenario, csi=dataclasses.replace(scenario.csi, prior=prior))
