"""`evaluate.py` and `omod-evaluate`."""

import dataclasses
import os
from pathlib import Path

from omegaconf import DictConfig

from omod_torch.cli import config as configs
from omod_torch.cli import sweeps
from omod_torch.cli.lineup import lineup
from omod_torch.evaluation import plots, results
from omod_torch.evaluation import run as library
from omod_torch.evaluation.convergence import Convergence
from omod_torch.evaluation.monte_carlo import Plan
from omod_torch.evaluation.run import RESULTS
from omod_torch.guards.arguments import construct
from omod_torch.guards.processes import device_from
from omod_torch.io.runs.folder import claim

_PASSED = (
    "overwrite",
    "progress",
    "plots",
    "paper",
    *(field.name for field in dataclasses.fields(Plan)),
)


def evaluate(cfg: DictConfig) -> list[results.Row]:
    """Run one evaluation, or resume it, and return its rows."""
    config, folder = configs.resolve(cfg, "evaluate")
    return run(config, folder) if config["convergence"] is None else _convergence(config, folder)


def run(config: configs.Config, folder: Path) -> list[results.Row]:
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and sweeps.is_multirun():
        raise ValueError(
            "A multirun cannot run under torchrun: use hydra/launcher=joblib, or one "
            "torchrun per job"
        )
    scenario = configs.scenario_from(config)
    detectors, _ = lineup(config, scenario, device_from(config["device"]))
    options = {key: config[key] for key in _PASSED}
    report = library.evaluate(
        detectors, **vars(scenario), output_dir=folder, config=config, **options
    )
    if os.environ.get("RANK", "0") != "0":
        return []
    print(report)
    crossings = results.snr_at(report.rows, 1e-4)
    for name, snr in crossings.items() if "genie" in crossings else ():
        print(
            f"{name} reaches BER 1e-4 at {snr:.2f} dB, {snr - crossings['genie']:+.2f} dB from "
            "the genie"
        )
    print(f"Wrote {folder / RESULTS} and the plots beside it.")
    return report.rows


def _convergence(config: configs.Config, folder: Path) -> list[results.Row]:
    study = construct(Convergence, "convergence", config["convergence"], seed=config["seed"])
    style = construct(plots.Style, "plots", config["plots"])
    figures = [f"convergence.{ending}" for ending in plots.FORMATS]
    with claim(folder, config, ("gaps.csv", "iteration_counts.csv", *figures)):
        rows: list[results.Row] = study.write(folder, style)
    for row in rows:
        print(
            "{method} at {snr_db} dB: {iterations} iterations, bound {lower_bound:.2f}".format(
                **row
            )
        )
    print(f"Wrote the figure and its tables to {folder}.")
    return rows


def _job(cfg: DictConfig) -> None:
    sweeps.run_job(evaluate, cfg)


def main() -> None:
    configs.launch("evaluate", _job)


if __name__ == "__main__":
    main()
