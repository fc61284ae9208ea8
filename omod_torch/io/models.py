"""Model files: ours in safetensors, Lightning checkpoints, and the authors' MATLAB weights."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from omod_torch.detectors.diem import PublishedDIEM
from omod_torch.detectors.registry import LEARNED, build
from omod_torch.guards.arguments import choice
from omod_torch.io.files import atomic, check_version, resource_folder
from omod_torch.unfolding.bundle import Bundle
from omod_torch.unfolding.network import Envelope, Unfolded

FORMAT_VERSION = 1
KEY = "omod_torch"
"""Names the description in a safetensors header, and our entry in a Lightning checkpoint."""

Source = str | os.PathLike[str]


class Stored(NamedTuple):
    """A model as files hold it. `docs/formats.md` gives the description's fields."""

    description: dict[str, Any]
    weights: dict[str, Tensor]


def describe(model: nn.Module, config: dict[str, Any]) -> dict[str, Any]:
    """All that rebuilding `model` needs, and the `config` of its training."""
    description: dict[str, Any] = {"format_version": FORMAT_VERSION, "config": config}
    if isinstance(model, Unfolded) and type(model) in LEARNED.values():
        envelope = model.envelope and dataclasses.asdict(model.envelope)
        description |= {"kind": model.name, "structure": model.structure(), "envelope": envelope}
    else:
        structure = {k: v for k, v in config.get("model", {}).items() if k != "_target_"}
        structure["qam"] = config.get("system", {}).get("qam")
        description |= {"kind": "custom", "class": type(model).__name__, "structure": structure}
    return json.loads(json.dumps(description))


def save(stored: Stored, path: Path) -> None:
    check_finite(stored.weights, f"The model for {path}")
    weights = {k: v.detach().cpu().contiguous().clone() for k, v in stored.weights.items()}
    with atomic(path) as temporary:
        temporary.write_bytes(
            safetensors.torch.save(weights, {KEY: json.dumps(stored.description)})
        )


def save_bundle(models: Sequence[Source], path: Source, *, overwrite: bool = False) -> None:
    """Write one file that routes each frame to one of `models`, by its SNR."""
    if Path(path).suffix != ".safetensors":
        raise ValueError(f"A bundle's file name must end in .safetensors, got {path}")
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or ask to overwrite it")
    save(bundled(models), Path(path))


def bundled(models: Sequence[Source]) -> Stored:
    members = [read(locate(model)) for model in models]
    description = {"format_version": FORMAT_VERSION, "kind": "bundle"}
    weights = {f"{i}.{k}": v for i, member in enumerate(members) for k, v in member.weights.items()}
    stored = Stored(description | {"members": [m.description for m in members]}, weights)
    _rebuild(stored, None, {})  # refuses models that do not belong together
    return stored


def shipped_models() -> list[str]:
    """The names that `load` takes in place of a path."""
    return sorted(path.stem for path in resource_folder("checkpoints").glob("*.safetensors"))


def locate(source: Source) -> Path:
    """The file for a shipped model's name, a path, or a training run's folder."""
    if isinstance(source, str) and source in shipped_models():
        return resource_folder("checkpoints") / f"{source}.safetensors"
    path = Path(source).expanduser()
    path = path / "model.safetensors" if path.is_dir() else path
    if not path.is_file():
        hint = "" if path.suffix else f", and no such shipped model: {', '.join(shipped_models())}"
        raise FileNotFoundError(f"There is no file {path}{hint}")
    return path


def read_checkpoint(path: Path) -> dict[str, Any]:
    """A training checkpoint, opened without running any pickled code."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise ValueError(f"{path} cannot be read; it may be truncated ({error})") from error
    except Exception as error:
        raise ValueError(f"{path} is truncated, or is not a checkpoint from train.py") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get(KEY), dict):
        raise ValueError(f"{path} is not a checkpoint from train.py")
    check_version(checkpoint[KEY].get("format_version"), FORMAT_VERSION, path)
    return checkpoint


def read(path: Path) -> Stored:
    if path.suffix == ".ckpt":
        checkpoint = read_checkpoint(path)
        weights = {k.removeprefix("model."): v for k, v in checkpoint["state_dict"].items()}
        return Stored(checkpoint[KEY]["description"], weights)
    try:
        with safetensors.safe_open(path, "pt") as file:
            names, text = file.keys(), (file.metadata() or {}).get(KEY, "{}")
            stored = Stored(dict(json.loads(text)), {k: file.get_tensor(k).clone() for k in names})
    except (safetensors.SafetensorError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is truncated, or is not a model file ({error}). Models are .safetensors or "
            ".ckpt files from train.py, or the published .mat weights."
        ) from error
    check_version(stored.description.get("format_version"), FORMAT_VERSION, path)
    return stored


def load(
    source: Source,
    *,
    qam: int | None = None,
    device: torch.device | str = "cpu",
    cls: type[nn.Module] | None = None,
    **options: Any,
) -> Any:
    """A trained detector, in evaluation mode with its weights frozen. No pickled code is run.

    Args:
        source: a shipped model's name; a model file, bundle or `.ckpt` from training; or a
            `.mat` file of the weights that the paper's authors published.
        qam: the constellation you expect; a model for another is refused. `.mat` files need it.
        cls: the class of a detector of your own. A file never names code to import.
        options: the detector's options, such as `data_tones`, `adc_bits` or `check_inputs`.
    """
    path = locate(source)
    if path.suffix == ".mat":
        model: nn.Module = _published(path, qam, options)
    else:
        stored = read(path)
        check_finite(stored.weights, str(path))
        try:
            model = _rebuild(stored, cls, options)
            members = stored.description.get("members", [stored.description])
            trained = members[0]["structure"]["qam"]
        except (KeyError, RuntimeError, AttributeError) as error:
            raise ValueError(
                f"{path} is damaged: its weights and description disagree ({error})"
            ) from error
        if qam is not None and qam != trained:
            raise ValueError(
                f"{source} was trained for {trained}-QAM, not {qam}-QAM: use or train another model"
            )
    return model.to(device).eval().requires_grad_(False)


def check_finite(weights: dict[str, Tensor], what: str) -> None:
    for name, value in weights.items():
        if not value.isfinite().all():
            raise ValueError(f"{what} has NaN or Inf in {name}")


def _rebuild(stored: Stored, cls: type[nn.Module] | None, options: dict[str, Any]) -> Any:
    description, weights = stored
    kind = choice("kind of model", description["kind"], [*LEARNED, "bundle", "custom"])
    if kind == "bundle":
        members = []
        for number, member in enumerate(description["members"]):
            own = {k.partition(".")[2]: v for k, v in weights.items() if k.startswith(f"{number}.")}
            members.append(_rebuild(Stored(member, own), None, options))
        return Bundle(
            members, **{k: v for k, v in options.items() if k not in ("hold_snr_db", "rescale")}
        )
    arguments = description["structure"] | options
    if kind == "custom":
        if cls is None:
            name = description["class"]
            raise ValueError(
                f"This file holds a detector of your own: pass its class, as in cls={name}"
            )
        model: Any = cls(**arguments)
    else:
        model = build(LEARNED[kind], **arguments)
        model.envelope = description["envelope"] and Envelope(**description["envelope"])
    model.load_state_dict(weights)
    return model


def _published(path: Path, qam: int | None, options: dict[str, Any]) -> PublishedDIEM:
    from omod_torch.io.arrays import open_arrays

    if qam is None:
        raise ValueError(f"{path} does not record its constellation: pass qam=16 or qam=64")
    if any(f"_{other}QAM" in path.name for other in (4, 16, 64, 256) if other != qam):
        raise ValueError(
            f"The name of {path} says that it is for another constellation than {qam}-QAM"
        )
    names = ("alpha0", "epsi0", "tau0", "eta0")
    with open_arrays(path) as arrays:
        if missing := [name for name in names if name not in arrays]:
            raise ValueError(
                f"{path} is not a file of published DIEM weights: it lacks {', '.join(missing)}"
            )
        alpha, beta, tau, eta = (arrays[name].read().ravel().astype(np.float64) for name in names)
    if not len(alpha) == len(beta) == len(tau) == len(eta):
        raise ValueError(f"In {path}, {', '.join(names)} must have one entry per layer")
    weights = {"weights": torch.from_numpy(np.stack((alpha, beta, 10 * tau, eta)))}
    check_finite(weights, str(path))
    model: PublishedDIEM = build(PublishedDIEM, qam=qam, layers=len(alpha), **options)
    model.load_state_dict(weights)
    return model
