"""One model file from the jobs of a training sweep."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from omod_torch.cli.gathering.jobs import Jobs, own_class
from omod_torch.io import models


def write_bundle(jobs: Jobs, path: Path, chosen: Sequence[str] | None, overwrite: bool) -> None:
    """Bundle the `chosen` jobs; by default the deepest model of each SNR range."""
    by_name = {folder.name: folder for folder in jobs}
    if unknown := [name for name in chosen or () if name not in by_name]:
        raise ValueError(f"There is no job {unknown[0]}: --jobs takes some of {', '.join(by_name)}")
    folders = [by_name[name] for name in chosen or ()]
    if not chosen:
        depth = {
            folder: (config["snr_range"], config["model"].get("layers", 0))
            for folder, config in jobs.items()
        }
        folders = [
            f
            for f, (span, n) in depth.items()
            if n == max(m for s, m in depth.values() if s == span)
        ]
    members = [models.load(folder, cls=own_class(jobs[folder])) for folder in folders]
    if overwrite or not _holds(path, members):
        models.save_bundle(members, path, overwrite=overwrite)
    print(f"Wrote {path} from the jobs {', '.join(folder.name for folder in folders)}.")


def _holds(path: Path, members: Sequence[Any]) -> bool:
    """Whether `path` already is the bundle of these jobs, as after an interrupted gathering."""
    if not path.exists():
        return False
    held, wanted = models.read(path).weights, models.bundled(members).weights
    return held.keys() == wanted.keys() and all(torch.equal(held[key], wanted[key]) for key in held)
