"""`record.json`: the command, the versions and the commit of every call that worked on a run."""

import functools
import importlib.metadata
import json
import os
import platform
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import torch

from omod_torch.io.files import read_json, without_home, write_json

RECORD = "record.json"
FORMAT_VERSION = 1
COMMAND = "OMOD_COMMAND"
"""The variable that tells a launcher's workers which command the user typed."""
SECRET = r"(?:key|token|secret|password|credentials?|webhook)"
"""Ends the name of a setting whose value no file gets."""
_LIBRARIES = ("torch", "lightning", "hydra-core", "numpy", "scipy", "llvmlite", "sionna-no-rt")


def without_password(text: str) -> str:
    return re.sub(r"(://[^/:@\s]+:)[^/@\s]+@", r"\1***@", text)


def shareable(command: str) -> str:
    """A command or an override, without the home folder, a URL's password and typed secrets."""
    command = without_password(without_home(command))
    return re.sub(rf"(\b\w*{SECRET}[=:]\s*)(?!['\"]*\$)[^\s,}}]+", r"\1???", command, flags=re.I)


def calls(folder: Path) -> list[dict[str, Any]]:
    """The calls that worked on the run in `folder`, the first one first."""
    path = folder / RECORD
    return read_json(path, FORMAT_VERSION)["calls"] if path.exists() else []


def note_call(folder: Path, afresh: bool) -> None:
    """Add this call to the record, or begin the record with it."""
    command = os.environ.get(COMMAND) or shlex.join(sys.orig_argv)
    call: dict[str, Any] = {"time": datetime.now(UTC).isoformat(timespec="seconds")}
    call |= {"command": shareable(command), "working_folder": os.getcwd()}
    call |= {"folder": str(folder.resolve()), "versions": _versions(), "commit": _own_commit()}
    call |= {"working_folder_commit": _commit(Path.cwd()), "platform": platform.platform()}
    call |= {"threads": torch.get_num_threads(), "cluster_job": _cluster_job()}
    held = {"format_version": FORMAT_VERSION, "calls": [*([] if afresh else calls(folder)), call]}
    write_json(folder / RECORD, without_home(held), indent=2)


def launcher_requeues() -> bool:
    """Whether submitit runs this process. It takes care of preemption's signals itself."""
    return "SUBMITIT_EXECUTOR" in os.environ


def is_requeued(folder: Path) -> bool:
    """Whether this cluster job worked on `folder` before it was preempted."""
    again = launcher_requeues() or os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    job = _cluster_job() if again else None
    return job is not None and any(call.get("cluster_job") == job for call in calls(folder))


def _cluster_job() -> str | None:
    return os.environ.get("SUBMITIT_LOCAL_JOB_ID") or os.environ.get("SLURM_JOB_ID")


@functools.cache
def _versions() -> dict[str, str]:
    own = sys.modules["omod_torch"].__version__
    found = {"omod_torch": own, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def _own_commit() -> str | None:
    """Of the checkout that this package runs from, or that pip installed it from."""
    root = Path(__file__).resolve().parents[3]
    if (root / ".git").exists():
        return _commit(root)
    with suppress(importlib.metadata.PackageNotFoundError, KeyError, ValueError):
        origin = importlib.metadata.distribution("omod-torch").read_text("direct_url.json")
        return json.loads(origin or "{}")["vcs_info"]["commit_id"]
    return None


@functools.cache
def _commit(folder: Path) -> str | None:
    """With `-dirty` if tracked files have changed since. None without git or a repository."""
    words = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    with suppress(OSError, subprocess.SubprocessError):
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=10)
        return done.stdout.strip() or None
    return None
