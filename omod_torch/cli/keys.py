"""The keys of a config, and what may be stored of their values."""

import argparse
import functools
import os
import re
import warnings
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from omod_torch.guards import digest
from omod_torch.io.files import resource_folder
from omod_torch.io.runs import record
from omod_torch.io.runs.folder import CONFIG, begun, read_config
from omod_torch.io.runs.record import SECRET, without_password

GROUPS = ("channel", "csi", "code", "impairments", "model", "trainer")
WHOLE_RUNS = ("experiment", "study", "sweep")
"""The groups whose files set keys at the top level."""
AT_TOP = "@_global_"
NOTES = ("weights", "rows_seen", "environment")
"""What a stored config notes of its run, beside the settings."""


@functools.cache
def defaults(name: str) -> dict[str, Any]:
    return yaml.safe_load((resource_folder("configs") / f"{name}.yaml").read_bytes())


def keys(command: str) -> list[str]:
    """The top-level keys that `command` reads."""
    held = defaults("common") | defaults(command)
    groups = [group for x in held["defaults"] if isinstance(x, dict) for group in x]
    unread = ("defaults", "hydra", "snr_db" if command == "train" else "snr_range")
    return [key for key in (*held, *groups) if key not in unread and "/" not in key]


def command(config: DictConfig) -> str:
    """Whom Hydra composed `config` for. An experiment may hold keys of both commands."""
    name = str(config.hydra.job.config_name).partition("_")[0]
    return name if name in ("train", "evaluate") else "train" if "model" in config else "evaluate"


def to_store(cfg: DictConfig, config: dict[str, Any]) -> dict[str, Any]:
    """The resolved `config`, but with text from the environment as `cfg` has it, and no secret.

    A digest of that text, less the logger's and the callbacks', still tells two runs apart.
    """
    written: Any = OmegaConf.to_container(cfg)
    texts = [os.environ.get(name) for name in re.findall(r"oc\.env:\W*(\w+)", str(written))]
    hidden: list[str] = []

    def stored(key: str, value: Any, raw: Any) -> Any:
        if isinstance(value, dict):
            own = raw if isinstance(raw, dict) else dict.fromkeys(value, raw)
            return {k: stored(f"{key}.{k}", x, own.get(k)) for k, x in value.items()}
        if isinstance(value, list):
            each = raw if isinstance(raw, list) and len(raw) == len(value) else [raw] * len(value)
            return [stored(key, *pair) for pair in zip(value, each, strict=True)]
        private = re.search(rf"{SECRET}$|^\.trainer\.(logger|callbacks)", key, re.I)
        outside = "oc.env" in str(raw) or any(text and text in str(value) for text in texts)
        is_text = isinstance(value, str) and not key.startswith(".plots.")  # a figure shows those
        if outside and "${" in str(raw) and (private or is_text):
            hidden.extend([] if private else [value])
            return raw
        if type(value) in (str, int) and re.search(f"{SECRET}$", key, re.I):
            return "???"
        return without_password(value) if isinstance(value, str) else value

    return stored("", config, written) | ({"environment": digest(hidden)} if hidden else {})


def resolved(config: dict[str, Any]) -> Any:
    return OmegaConf.to_container(OmegaConf.create(config), resolve=True)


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
        raise ValueError(f"To repeat a run, pass its {CONFIG} as the first argument, on its own")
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
