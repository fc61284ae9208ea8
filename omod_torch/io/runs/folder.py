"""A run's folder: resumed by the same config, and never taken by another unasked."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import yaml

from omod_torch.io.files import check_version, write_text
from omod_torch.io.text import read_text

CONFIG = "config.yaml"
FORMAT_VERSION = 1
_WITHOUT_EFFECT = (
    "overwrite",
    "progress",
    "format_version",
    "trainer.workers",
    "trainer.logger",
    "trainer.pictures",
    "plots",
)


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as `a.b`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= (
            flatten(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {f"{prefix}{key}": value}
        )
    return flat


def differences(*configs: dict[str, Any]) -> list[str]:
    """The keys in which `configs` differ, apart from those that cannot change a result."""
    # An empty value is as good as none. So a key that a later release added changes nothing.
    flat = [{k: v for k, v in flatten(config).items() if v != []} for config in configs]
    keys = dict.fromkeys(
        key
        for config in flat
        for key in config
        if not f"{key}.".startswith(tuple(f"{k}." for k in _WITHOUT_EFFECT))
    )
    return [key for key in keys if any(config.get(key) != flat[0].get(key) for config in flat)]


def read_config(folder: Path) -> dict[str, Any]:
    config = yaml.safe_load(read_text(folder / CONFIG))
    check_version(
        config.get("format_version") if isinstance(config, dict) else None,
        FORMAT_VERSION,
        folder / CONFIG,
    )
    return dict(config)


@contextmanager
def claim(
    folder: Path, config: dict[str, Any], outputs: Sequence[str], judged: Sequence[str] = ()
) -> Iterator[dict[str, Any]]:
    """Hold `folder` for this run, whose files are `outputs`, and record its config there.

    Yields the config that the folder held. It may differ in the keys `judged`: the run itself
    looks into those.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise FileExistsError(
            f"Another run is using {folder}: wait for it, or choose another output_dir"
        ) from None
    try:
        yield _prepare(folder, config, outputs, judged)
    finally:
        lock.release()


def _prepare(
    folder: Path, config: dict[str, Any], outputs: Sequence[str], judged: Sequence[str]
) -> dict[str, Any]:
    held = read_config(folder) if (folder / CONFIG).exists() else None
    present = [folder / name for name in outputs if (folder / name).exists()]
    if held is not None and ("trainer" in held) != ("trainer" in config):
        kind = "a training" if "trainer" in held else "an evaluation"
        raise FileExistsError(
            f"{folder} belongs to {kind} run: choose another output_dir, such as a folder inside it"
        )
    if config["overwrite"]:
        for path in present:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    elif present and (
        changed := ["its config"]
        if held is None
        else [key for key in differences(held, config) if key not in judged]
    ):
        raise FileExistsError(
            f"{folder} holds another run's results (it differs in {', '.join(changed[:6])}). "
            "Choose another output_dir, or pass overwrite=true."
        )
    for leftover in folder.glob(".*.partial.*"):
        leftover.unlink()
    stored = {"format_version": FORMAT_VERSION, **config, "overwrite": False}
    write_text(folder / CONFIG, yaml.safe_dump(stored, sort_keys=False, default_flow_style=None))
    return held or {}
