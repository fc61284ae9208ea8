"""The keys of a config, and what may be stored of their values."""

import functools
import os
import re
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from omod_torch.guards.fingerprint import digest
from omod_torch.io.files import resource_folder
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
