"""`manifest.json`: which job of a sweep lies in which folder, and how far it has got."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from omod_torch.io.files import read_json, without_home, write_json

MANIFEST = "manifest.json"
FORMAT_VERSION = 1
GATHERED = "gathered"
"""The folder in a sweep that gets its tables and figures."""


def read(sweep: Path) -> dict[str, Any]:
    """The manifest, or an empty one. `docs/formats.md` gives its fields."""
    path = sweep / MANIFEST
    held = read_json(path, FORMAT_VERSION) if path.exists() else {}
    return {"format_version": FORMAT_VERSION, "jobs": {}} | held


@contextmanager
def editing(sweep: Path) -> Iterator[dict[str, Any]]:
    """The manifest, to change in place. Jobs that run side by side take turns."""
    sweep.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(sweep / ".sweep.lock"):
        yield (manifest := read(sweep))
        write_json(sweep / MANIFEST, without_home(manifest), indent=1)


def job_name(sweep: Path, folder: Path) -> str:
    """What the manifest calls the job in `folder`."""
    return Path(os.path.relpath(folder, sweep)).as_posix()


def sweep_of(folder: Path) -> Path | None:
    """The sweep that has the job in `folder`, if there is one."""
    for parent in folder.absolute().parents:
        if (parent / MANIFEST).exists() and job_name(parent, folder) in read(parent)["jobs"]:
            return parent
    return None
