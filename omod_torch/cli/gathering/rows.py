"""A sweep's results: read from its evaluations, or made by evaluating its models."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import hydra

from omod_torch.cli import config as configs
from omod_torch.cli import evaluate, sources
from omod_torch.cli.gathering.jobs import Jobs, naming_keys, own_class, varied_settings
from omod_torch.cli.spelling import quoted
from omod_torch.evaluation import legends, results
from omod_torch.io import models
from omod_torch.io.files import resource_folder

_LINK = ("name", "system", "channel", "impairments", "csi", "code", "symbols_per_channel")


def collect(jobs: Jobs) -> list[results.Row]:
    return [
        row | {"job": job.name} | {key: value for key, value in settings.items() if key not in row}
        for job, settings in varied_settings(jobs).items()
        for row in results.read_csv(job / evaluate.RESULTS)
    ]


def evaluate_models(
    jobs: Jobs, folder: Path, overrides: Sequence[str], bundle: Path | None, overwrite: bool
) -> list[results.Row]:
    """Run all models of one link on the same fresh frames."""
    base = _base_config(jobs, overrides, overwrite)
    others = base["detectors"] if any(o.startswith("detectors=") for o in overrides) else []
    settings, links, rows = varied_settings(jobs), dict[str, list[Path]](), []
    for job, config in jobs.items():
        links.setdefault(json.dumps({key: config.get(key) for key in _LINK}), []).append(job)
    for number, (link, members) in enumerate(links.items()):
        labelled = {
            legends.label(settings[job], naming_keys(jobs)) or f"job {job.name}": job
            for job in members
        }
        entries = _entries(jobs, labelled)
        if bundle and len(links) == 1:
            entries["bundle"] = {"checkpoint": str(bundle.resolve())}
            if own_class(jobs[members[0]]):
                entries["bundle"]["_target_"] = jobs[members[0]]["model"]["_target_"]
        config = (
            base
            | json.loads(link)
            | {"detectors": [*entries, *others], "detector": base["detector"] | entries}
        )
        for row in evaluate.run(config, folder if len(links) == 1 else folder / f"link_{number}"):
            if (source := labelled.get(row["detector"])) is not None:
                low, high = jobs[source]["snr_range"]
                row |= {
                    "job": source.name,
                    **settings[source],
                    "in_range": low <= row["snr_db"] <= high,
                }
            rows.append(row)
    return rows


def _base_config(jobs: Jobs, overrides: Sequence[str], overwrite: bool) -> configs.Config:
    """An evaluation at every 5 dB of the jobs' training ranges, with the user's overrides."""
    ends = [end for config in jobs.values() for end in config["snr_range"]]
    snrs = list(range(5 * math.ceil(min(ends) / 5), math.floor(max(ends)) + 1, 5)) or [min(ends)]
    sources.install()
    with hydra.initialize_config_dir(str(resource_folder("configs")), version_base="1.3"):
        words = [f"snr_db={snrs}", f"overwrite={overwrite}", *map(quoted, overrides)]
        base, _ = configs.resolve(hydra.compose("evaluate", words), "evaluate")
    if wrong := [
        o for o in overrides if o.split("=")[0].split(".")[0].lstrip("+") in (*_LINK, "experiment")
    ]:
        raise ValueError(
            f"Each model is evaluated on the link that it was trained on: drop {wrong[0]}, or "
            "use evaluate.py"
        )
    return base


def _entries(jobs: Jobs, labelled: dict[str, Path]) -> dict[str, configs.Config]:
    """Each job's model, as an entry under the config key `detector`."""
    entries = {label: {"checkpoint": str(job.resolve())} for label, job in labelled.items()}
    for label, job in labelled.items():
        if models.read(models.locate(job)).description["kind"] == "custom":
            entries[label] |= jobs[job]["model"]
    return entries
