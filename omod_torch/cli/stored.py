"""A run's `config.yaml`, made into a config that runs again."""

import argparse
import os
import re
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from omod_torch.io.files import resource_folder
from omod_torch.io.runs import record
from omod_torch.io.runs.folder import CONFIG, begun, read_config

_FILE_KEYS = ("init_from", "checkpoint", "path", "prior", "detectors")
_SAME_KEYS = ("system", "impairments", "trainer", "detector", "plots", "snr_at")
"""The groups whose keys do not depend on a choice. Those added since take their defaults."""


def parser() -> argparse.ArgumentParser:
    """Those of Hydra's options that may stand among the overrides."""
    made = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("path", "name", "dir"):
        made.add_argument(f"--config-{name}", f"-c{name[0]}", type=os.path.expanduser)
    made.add_argument("--cfg", "-c")
    made.add_argument("--multirun", "-m", action="store_true")
    return made


def taken_from(options: argparse.Namespace, overrides: list[str]) -> Path | None:
    """The stored config that a command line names, which is then taken off it."""
    if options.config_path and options.config_name in ("config", CONFIG):
        raise ValueError(
            f"To repeat a run, pass its {CONFIG} as the first argument, with no option"
        )
    for word in overrides:
        path = Path(os.path.expanduser(word))
        if word.endswith(".yaml") and ("=" not in word or path.is_file()) or path.is_dir():
            overrides.remove(word)
            return path / CONFIG if path.is_dir() else path
    return None


def register(path: Path, command: str) -> str:
    """Give Hydra the config in `path`, and return its name there."""
    if b"format_version" not in path.read_bytes():
        raise ValueError(
            f"{path} is not the config.yaml of a run. An experiment of your own goes in "
            "FOLDER/experiment/NAME.yaml: pass --config-dir FOLDER +experiment=NAME."
        )
    held = {k: v for k, v in read_config(path).items() if k != "format_version"}
    if (own := "train" if "trainer" in held else "evaluate") != command:
        raise ValueError(f"{path} belongs to {own}.py and omod-{own}: run it with that")
    if "_target_" not in held.get("channel", {}):
        raise ValueError(
            f"{path} describes objects that a Python program gave to omod.{own}. To repeat that "
            f"run, start the program again: {record.RECORD} beside it has the command."
        )
    with hydra.initialize_config_dir(str(resource_folder("configs")), version_base="1.3"):
        usual: Any = OmegaConf.to_container(hydra.compose(command))
    held = _relocated("", held, path.parent)
    for key in (key for key in _SAME_KEYS if isinstance(held.get(key), dict) and key in usual):
        held[key] = usual[key] | held[key]
    defaults = ["common", "_self_", {"override hydra/job_logging": "none"}]
    ConfigStore.instance().store(name := f"{command}_again", {"defaults": defaults} | usual | held)
    return name


def _relocated(key: str, value: Any, folder: Path) -> Any:
    """`value`, with each file where it is now: it may have moved along with the run's `folder`."""
    if isinstance(value, dict):
        return {k: _relocated(k, item, folder) for k, item in value.items()}
    if isinstance(value, list):
        return [_relocated(key, item, folder) for item in value]
    if key not in _FILE_KEYS or not isinstance(value, str) or "${" in value:
        return value
    places = [file := Path(value).expanduser()]
    for call in record.calls(folder)[-1:]:
        then, run = (Path(call[name]).expanduser() for name in ("working_folder", "folder"))
        places += [folder / os.path.relpath(then / file, run), then / file]
    runs_only = re.fullmatch(r"\w+", value)  # which may be a detector's name too
    places = [x for x in (*places, folder / file.name) if (x / CONFIG if runs_only else x).exists()]
    found = places[0] if places else file
    return value if found == file else os.path.normpath(found)


def compare_weights(cfg: DictConfig, folder: Path) -> None:
    """Warn if a run that was repeated into `folder` has read other weights than the first did."""
    if cfg.get("weights") and cfg.weights != begun(folder).get("weights", cfg.weights):
        text = "The model files that this run read are not those of the stored config's run."
        warnings.warn(text, stacklevel=2)
