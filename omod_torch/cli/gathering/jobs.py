"""The finished jobs of a multirun, and what tells them apart."""

from pathlib import Path
from typing import Any

from omod_torch.cli import config as configs
from omod_torch.cli import evaluate
from omod_torch.detectors.registry import LEARNED
from omod_torch.evaluation import legends
from omod_torch.io.runs.folder import CONFIG, differences, flatten, read_config

Jobs = dict[Path, configs.Config]


def read_jobs(sweep: Path) -> Jobs:
    folders = sorted(
        (p.parent for p in sweep.glob(f"*/{CONFIG}")), key=lambda p: (len(p.name), p.name)
    )
    jobs = {folder: read_config(folder) for folder in folders if folder.name != "gathered"}
    if not jobs:
        raise FileNotFoundError(f"{sweep} holds no jobs: pass the output_dir of a multirun")
    if len({"trainer" in config for config in jobs.values()}) > 1:
        raise ValueError(f"{sweep} mixes training and evaluation jobs: gather one kind at a time")
    for folder, config in jobs.items():
        if not (
            folder / ("model.safetensors" if "trainer" in config else evaluate.RESULTS)
        ).exists():
            raise FileNotFoundError(
                f"The job in {folder} has not finished: run the multirun again to resume it"
            )
    return jobs


def varied_settings(jobs: Jobs) -> dict[Path, dict[str, Any]]:
    """Each job's values of the keys that the sweep varies."""
    keys = [key for key in differences(*jobs.values()) if not key.startswith("weights")]
    return {
        folder: {key: flatten(config).get(key) for key in keys} for folder, config in jobs.items()
    }


def naming_keys(jobs: Jobs) -> list[str]:
    """Those of them that name a job."""
    varied = [
        {k: v for k, v in run.items() if k != "snr_db"} for run in varied_settings(jobs).values()
    ]
    return legends.distinguishing(varied)


def own_class(config: configs.Config) -> Any:
    """The class of a job's model, if that is the user's own."""
    kind = configs.target(config["model"]["_target_"])
    return None if kind in LEARNED.values() else kind
