"""A run's folder: resumed by the same config, and never taken by another unasked."""

import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import yaml

from omod_torch.io.files import atomic, check_version, without_home, write_text
from omod_torch.io.runs.manifest import GATHERED, MANIFEST, sweep_of
from omod_torch.io.runs.record import note_call

CONFIG = "config.yaml"
FORMAT_VERSION = 1
_WITHOUT_EFFECT = re.compile(
    r"(?s)(overwrite|progress|format_version|trainer\.(workers|logger|pictures)|plots|compare"
    r"|snr_at|cost|rows_seen)(\..*)?"
)
_CHOSEN = r"device|draws|.*\.rescale|trainer\.(loss|batch_size|validation_frames|accelerator)"
"""Settings that a run chooses by itself where they are null or auto."""


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as `a.b`."""
    flat: dict[str, Any] = {}
    for key, x in config.items():
        flat |= flatten(x, f"{prefix}{key}.") if isinstance(x, dict) else {f"{prefix}{key}": x}
    return flat


def _untimed(flat: dict[str, Any]) -> dict[str, Any]:
    """Without Lightning's `Timer`, which decides how long a call runs and not where a run ends."""
    kept = [x for x in flat.get("trainer.callbacks") or () if not _is_timer(x)]
    listed = isinstance(flat.get("trainer.callbacks"), list)
    timers = (k.removesuffix("_target_") for k, v in flat.items() if _is_timer({"_target_": v}))
    starts = tuple(timers)
    others = {key: value for key, value in flat.items() if not key.startswith(starts)}
    return others | {"trainer.callbacks": kept} if listed else others


def _is_timer(callback: Any) -> bool:
    """A config names it by its `_target_`, and a run from Python by its class."""
    if isinstance(callback, dict):
        return bool(re.fullmatch(r"lightning\.[\w.]*\.Timer", str(callback.get("_target_"))))
    return callback == "Timer"


def differences(*configs: dict[str, Any]) -> list[str]:
    """The keys in which `configs` differ, apart from those that cannot change a result."""
    # An empty value is as good as none. So a key that a later release added changes nothing.
    flat = [_untimed(flatten(without_home(config))) for config in configs]
    flat = [{key: value for key, value in own.items() if value != []} for own in flat]
    keys = dict.fromkeys(k for own in flat for k in own if not _WITHOUT_EFFECT.fullmatch(k))
    return [key for key in keys if any(config.get(key) != flat[0].get(key) for config in flat)]


def unmet(held: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    """The `differences` of a stored run from one that is `asked` for, which may leave some open."""
    unset = [key for key, value in flatten(asked).items() if value in (None, "auto")]
    return [x for x in differences(held, asked) if not (x in unset and re.fullmatch(_CHOSEN, x))]


def read_config(source: Path) -> dict[str, Any]:
    """From a run's folder, or from the file itself."""
    config = yaml.safe_load((path := source / CONFIG if source.is_dir() else source).read_bytes())
    check_version(isinstance(config, dict) and config.get("format_version"), FORMAT_VERSION, path)
    return dict(config)


def begun(folder: Path | None) -> dict[str, Any]:
    """The config of the run that `folder` holds; empty if there is none."""
    return read_config(folder) if folder and (folder / CONFIG).exists() else {}


def write_config(folder: Path, config: dict[str, Any]) -> None:
    stored = {"format_version": FORMAT_VERSION, **without_home(config), "overwrite": False}
    text = yaml.safe_dump(stored, sort_keys=False, default_flow_style=None, allow_unicode=True)
    write_text(folder / CONFIG, text)


def resume_advice(folder: Path, overwrite: bool = False) -> str:
    """How the interrupted run in `folder` goes on. A sweep's job goes on with its sweep."""
    without = "and without overwrite " if overwrite else ""
    for place in (folder, folder.parent):
        if place.name == GATHERED and (place.parent / MANIFEST).exists():
            return f"Run omod-gather {place.parent} with the same overrides {without}to resume."
    return f"Run the same again with output_dir={sweep_of(folder) or folder} {without}to resume."


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"output_dir must be a folder, and {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        text = f"Another run is using {folder}: wait for it, or choose another output_dir"
        raise FileExistsError(text) from None
    with lock:
        yield


@contextmanager
def claim(
    folder: Path, config: dict[str, Any], outputs: Sequence[str], judged: Sequence[str] = ()
) -> Iterator[dict[str, Any]]:
    """Hold `folder` for this run, whose files are `outputs`, and record its config and call there.

    Yields the config that the folder held. It may differ in the keys `judged`: the run itself
    looks into those.
    """
    with locked(folder):
        held, present = begun(folder), [folder / x for x in outputs if (folder / x).exists()]
        if held and ("trainer" in held) != ("trainer" in config):
            kind = "a training" if "trainer" in held else "an evaluation"
            raise FileExistsError(f"{folder} belongs to {kind} run: choose another output_dir")
        changed = [x for x in unmet(held, config) if x not in judged] if held else ["its config"]
        if present and changed and not config["overwrite"]:
            cause = f"{folder} holds another run's results (it differs in {', '.join(changed[:6])})"
            raise FileExistsError(f"{cause}. Choose another output_dir, or pass overwrite=true.")
        for path in [*folder.glob(".*.partial.*"), *(present if config["overwrite"] else ())]:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        write_config(folder, config)
        note_call(folder, afresh=config["overwrite"] or not present)
        yield held


REPLACEMENT = "replacement"


def promote(folder: Path, names: Sequence[str]) -> None:
    """Put the replacement's files of these `names` in place of the old run's.

    They are copied, so that this can be done again if it is interrupted.
    """
    work = folder / REPLACEMENT
    for name in names:
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        if (work / name).is_dir():
            shutil.copytree(work / name, folder / name)
        elif (work / name).exists():
            with atomic(folder / name) as temporary:
                shutil.copyfile(work / name, temporary)
        else:
            (folder / name).unlink(missing_ok=True)
    shutil.rmtree(work)
