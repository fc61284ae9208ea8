"""`evaluate.py` and `omod-evaluate`."""

import dataclasses
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from omod_torch.cli import config as configs
from omod_torch.cli import keys, sweeps
from omod_torch.cli.detectors import from_config
from omod_torch.evaluation import canvas, outputs, plots, results
from omod_torch.evaluation import run as library
from omod_torch.evaluation.convergence import Convergence
from omod_torch.evaluation.monte_carlo import Plan
from omod_torch.evaluation.report import Report
from omod_torch.evaluation.run import RESULTS
from omod_torch.guards.arguments import construct, listed
from omod_torch.io.runs.folder import claim

_PASSED = ["overwrite", "progress", "compare", "snr_at", "cost", "plots", "paper"]
_PASSED += [field.name for field in dataclasses.fields(Plan)]
_OF_CONVERGENCE = (
    r"convergence.*|plots(\.(formats|title|width|height|style).*)?"
    r"|study|experiment|name|seed|output_dir|overwrite|progress"
)


def evaluate(cfg: DictConfig) -> list[results.Row]:
    """Run one evaluation, or resume it, and return its rows."""
    config, folder = configs.resolve(cfg, "evaluate")
    if HydraConfig.initialized():
        check_overrides(config, HydraConfig.get().overrides.task)
    if config["convergence"] is not None:
        return _convergence(config, folder)
    return measure(config, folder, keys.to_store(cfg, config)).rows


def check_overrides(config: configs.Config, overrides: Sequence[str]) -> None:
    """Speak up about a key on the command line that this evaluation would not read."""
    labels = list(map(str, listed(config["detectors"])))
    for override in overrides:
        key = override.lstrip("+~").partition("=")[0].removesuffix(keys.AT_TOP)
        if config["convergence"] is not None:
            if not re.fullmatch(_OF_CONVERGENCE, key):
                raise ValueError(f"{key} has no effect on the convergence study: see `convergence`")
        elif key.startswith("detector.") and (label := key.split(".")[1]) not in labels:
            # Not an error, since a sweep over detectors gives every job the options of all.
            warnings.warn(f"{key} has no effect: detectors does not list {label}", stacklevel=1)


def measure(config: configs.Config, folder: Path, recorded: configs.Config) -> Report:
    """Evaluate, and print what was found. The folder gets the config `recorded`."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and sweeps.is_multirun():
        raise ValueError(
            "A multirun cannot run under torchrun: use hydra/launcher=joblib, or one "
            "torchrun per job"
        )
    scenario = configs.scenario_from(config)
    detectors = from_config(config, scenario)
    options = vars(scenario) | {key: config[key] for key in (*_PASSED, "draws")}
    report = library.evaluate(detectors, **options, output_dir=folder, config=recorded)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or os.environ.get("RANK", "0") == "0":
        said = outputs.summary(report, outputs.Wanted.of(config))
        print(*filter(None, (report, said)), sep="\n\n")
        print(f"Wrote {folder / RESULTS}, and the comparisons, tables and figures beside it.")
    return report


def _convergence(config: configs.Config, folder: Path) -> list[results.Row]:
    study = construct(Convergence, "convergence", config["convergence"], seed=config["seed"])
    style = construct(plots.Style, "plots", config["plots"])
    figures = [f"convergence.{ending}" for ending in canvas.FORMATS]
    with claim(folder, config, ("gaps.csv", "iteration_counts.csv", *figures)):
        rows: list[results.Row] = study.write(folder, style)
    for row in rows:
        print("{} at {} dB: {} iterations, bound {:.2f}".format(*row.values()))
    print(f"Wrote the figure and its tables to {folder}.")
    return rows


def _job(cfg: DictConfig) -> None:
    sweeps.run_job(evaluate, cfg)


def main() -> None:
    configs.launch("evaluate", _job)


if __name__ == "__main__":
    main()
