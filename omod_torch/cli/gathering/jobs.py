"""The finished jobs of a multirun, and what tells them apart."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from omod_torch.cli import config as configs
from omod_torch.cli.keys import NOTES
from omod_torch.cli.sweeps import FAILURE, value_of
from omod_torch.detectors.registry import LEARNED
from omod_torch.evaluation import curves
from omod_torch.evaluation.run import RESULTS
from omod_torch.io.runs import folder as runs
from omod_torch.io.runs import manifest
from omod_torch.io.runs.folder import CONFIG
from omod_torch.training.settings import MODEL, UNFINISHED

_POOLED = ("seed", "snr_db", "detectors")  # these name no curve


class Job(NamedTuple):
    folder: Path
    name: str
    config: configs.Config
    entry: dict[str, Any]
    """What the manifest says of it. Sweeps of earlier releases have none."""


def read_jobs(sweep: Path) -> tuple[list[Job], list[str]]:
    """The finished jobs, and the names of those that are left out, each with a warning.

    A study consists of the jobs of its latest command.
    """
    held = manifest.read(sweep)
    found = (manifest.job_name(sweep, path.parent) for path in sweep.rglob(CONFIG))
    entries = {name: {} for name in found if _is_job(name, sweep)} | held["jobs"]
    if "study" in held:
        entries = {k: v for k, v in entries.items() if v.get("call") == held["study"]["call"]}
    jobs, left_out = [], []
    entries = _current(entries, held)
    for name in sorted(entries, key=lambda name: (len(name), name)):
        folder, entry = sweep / name, entries[name]
        failed = (folder / FAILURE).exists() or not runs.begun(folder)
        if _has_results(folder, entry):
            jobs.append(Job(folder, name, runs.read_config(folder), entry))
        elif failed or entry.get("call") != held.get("call"):
            note = (folder / FAILURE).exists() and (folder / FAILURE).read_text("utf-8").strip()
            cause = entry.get("error") or note or f"job {name}, which has no results"
            warnings.warn(f"Left out: {cause}", stacklevel=2)
            left_out.append(name)
        else:
            text = "run the multirun again to resume it, or delete that folder to gather without it"
            raise FileNotFoundError(f"The job in {folder} has not finished: {text}")
    if not jobs:
        raise FileNotFoundError(f"{sweep} holds no finished jobs: pass a multirun's output_dir")
    if len({"trainer" in job.config for job in jobs}) > 1:
        raise ValueError(f"{sweep} mixes training and evaluation jobs: gather one kind at a time")
    for job in jobs:
        if (job.folder / UNFINISHED).exists() or (job.folder / runs.REPLACEMENT).exists():
            text = f"The latest training of job {job.name} did not come to its end, and the model"
            warnings.warn(f"{text} there is used. Run the multirun again.", stacklevel=2)
    return jobs, left_out


def _current(entries: dict[str, Any], held: dict[str, Any]) -> dict[str, Any]:
    """Without what is left of an earlier sweep, where the latest command replaced that."""
    latest = [x for x in entries.values() if x.get("call") == held.get("call") and "config" in x]
    naming = tuple(f"{key}." for key in (*held.get("swept", ()), *held.get("varied", ())))
    kept = {}
    for name, job in entries.items():
        changed = latest and "config" in job and job.get("call") != held["call"]
        changed = changed and runs.unmet(job["config"], latest[0]["config"])
        if changed and (stale := [key for key in changed if not f"{key}.".startswith(naming)]):
            dropped = held.get("replacing") is True
            text = f"Job {name} is of an earlier sweep, with another {', '.join(stale[:4])}"
            warnings.warn(f"{text}. It is {'left out' if dropped else 'kept'}.", stacklevel=2)
            if dropped:
                continue
        kept[name] = job
    return kept


def _is_job(name: str, sweep: Path) -> bool:
    """Not what a gathering wrote, nor a run inside a job's folder."""
    parents = (sweep / parent for parent in Path(name).parents[:-1])
    inside = any((parent / CONFIG).exists() for parent in parents)
    return name != "." and not inside and not re.match(rf"{manifest.GATHERED}(_\d+)?(/|$)", name)


def _has_results(folder: Path, entry: dict[str, Any]) -> bool:
    """An evaluation that is interrupted writes its table too."""
    table = (folder / RESULTS).exists() and entry.get("finished", True)
    return (folder / CONFIG).exists() and (table or (folder / MODEL).exists())


def differing(jobs: Sequence[Job]) -> list[dict[str, Any]]:
    """Each job's values of all settings in which the jobs differ."""
    keys = runs.differences(*(job.config for job in jobs))
    flat = [runs.flatten(job.config) for job in jobs]
    return [{key: own.get(key) for key in keys if not key.startswith(NOTES)} for own in flat]


def swept(jobs: Sequence[Job]) -> list[dict[str, Any]]:
    """Each job's values of the keys that name it: as they were swept, such as `trainer=paper`.

    Settings are added where those do not tell two jobs apart, as after a change to a file.
    """
    typed = (word for job in jobs for word in job.entry.get("overrides", ()))
    keys = dict.fromkeys(word.lstrip("+~").partition("=")[0] for word in typed)
    settings, named = differing(jobs), [dict[str, Any]() for _ in jobs]
    choices = [job.entry.get("choices", {}) for job in jobs]
    for key in keys:
        values = [value_of(key, job.config, own) for job, own in zip(jobs, choices, strict=True)]
        known = all(key in own for own in choices) or not any(key in own for own in choices)
        counts = key in choices[0] or any(f"{x}.".startswith(f"{key}.") for x in settings[0])
        if known and counts and any(value != values[0] for value in values):
            for own, value in zip(named, values, strict=True):
                own[key] = value

    def groups(*more: str) -> int:
        runs = zip(named, settings, strict=True)
        return len({repr([without(a, _POOLED), [b[key] for key in more]]) for a, b in runs})

    for key in curves.distinguishing([without(own, _POOLED) for own in settings]):
        if groups(key) > groups():
            named = [a | {key: b[key]} for a, b in zip(named, settings, strict=True)]
    return [a | {"seed": job.config["seed"]} for a, job in zip(named, jobs, strict=True)]


def without(settings: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in keys}


def own_class(config: configs.Config) -> Any:
    """The class of a job's model, if that is the user's own."""
    kind = configs.target(config["model"]["_target_"])
    return None if kind in LEARNED.values() else kind
