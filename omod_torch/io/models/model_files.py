"""The files that hold a model: safetensors, and Lightning checkpoints."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from omod_torch.guards import arguments, require_memory
from omod_torch.io.files import NUMPY, atomic, check_version, resource_folder

FORMAT_VERSION = 3
KEY = "omod_torch"
"""Names the description in a safetensors header, and our entry in a Lightning checkpoint."""
_PAIRS = ".as_real_pairs"  # ends the name of complex weights, which safetensors cannot hold
Source = str | os.PathLike[str]


class Stored(NamedTuple):
    """A model as files hold it. `docs/formats.md` gives the description's fields."""

    description: dict[str, Any]
    weights: dict[str, Tensor]


def check_finite(weights: dict[str, Tensor], what: str, infinite_masks: bool = False) -> None:
    for name, value in weights.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"{what} has {name} in its state_dict, and a file holds only tensors")
        require_memory(value.nbytes, f"{name} of {what}", "Check its shape.", value.device)
        if (value.isnan() if infinite_masks else ~value.isfinite()).any():
            raise ValueError(f"{what} has NaN or Inf in {name}")


def to_bytes(stored: Stored, what: str = "The model") -> bytes:
    check_finite(stored.weights, what, infinite_masks=True)
    weights = {}
    for name, value in stored.weights.items():
        value = value.detach().cpu().resolve_conj()
        if value.is_complex():
            name, value = name + _PAIRS, torch.view_as_real(value)
        weights[name] = value.contiguous().clone()
    return safetensors.torch.save(weights, {KEY: json.dumps(stored.description)})


def save(stored: Stored, path: Path) -> None:
    data = to_bytes(stored, f"The model for {path}")
    with atomic(path) as temporary:
        temporary.write_bytes(data)


def shipped_models() -> list[str]:
    """The names that `load` takes in place of a path.

    Examples:
        >>> import omod_torch as omod
        >>> "diem_16qam_128x10" in omod.shipped_models()
        True
    """
    return sorted(path.stem for path in resource_folder("checkpoints").glob("*.safetensors"))


def locate(source: Source) -> Path:
    """The file for a shipped model's name, a path, or a training run's folder."""
    if isinstance(source, str) and source in shipped_models():
        return resource_folder("checkpoints") / f"{source}.safetensors"
    path = arguments.path("The model's source", source)
    path = path / "model.safetensors" if path.is_dir() else path
    if not path.is_file():
        hint = "" if path.suffix else f", and no such shipped model: {', '.join(shipped_models())}"
        raise FileNotFoundError(f"There is no file {path}{hint}")
    return path


def _check_size(path: Path) -> None:
    """Both readers hold a header's sizes to the file's own. The weights are then copied once."""
    if path.is_file():
        require_memory(2 * path.stat().st_size, f"Reading {path}", "Check that it is a model.")


def read_checkpoint(path: Path) -> dict[str, Any]:
    """A training checkpoint, opened without running any pickled code."""
    _check_size(path)
    try:
        with torch.serialization.safe_globals(NUMPY):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is truncated, or is not a checkpoint from train.py") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get(KEY), dict):
        raise ValueError(f"{path} is not a checkpoint from train.py")
    check_version(checkpoint[KEY].get("format_version"), FORMAT_VERSION, path)
    return checkpoint


def read(source: Source) -> Stored:
    if (path := locate(source)).suffix == ".ckpt":
        checkpoint = read_checkpoint(path)
        state = checkpoint["state_dict"].items()
        weights = {k.removeprefix("model."): v for k, v in state if k.startswith("model.")}
        description = checkpoint[KEY]["description"]
        description.get("attributes", {}).pop("depth", None)  # of a network that was still growing
        return Stored(description, weights)
    _check_size(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            names, text = file.keys(), (file.metadata() or {}).get(KEY, "{}")
            stored = Stored(dict(json.loads(text)), {k: file.get_tensor(k).clone() for k in names})
        for name in (name for name in names if name.endswith(_PAIRS)):
            pairs = stored.weights.pop(name)
            stored.weights[name.removesuffix(_PAIRS)] = torch.view_as_complex(pairs)
    except (safetensors.SafetensorError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated or damaged, or is no model file ({error}). Models are "
            ".safetensors or .ckpt files from training or omod.save, or the published .mat "
            "weights. A state_dict from torch.save goes to load_state_dict."
        ) from error
    check_version(stored.description.get("format_version"), FORMAT_VERSION, path)
    return stored
