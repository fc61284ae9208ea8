"""`evaluate.py` and `omod-evaluate`."""

import dataclasses
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch.distributed as dist
from omegaconf import DictConfig
from torch import nn
from tqdm import tqdm

from omod_torch.cli import config as configs
from omod_torch.cli.errors import short_errors
from omod_torch.cli.lineup import lineup
from omod_torch.evaluation import results
from omod_torch.evaluation.monte_carlo import Counts, Plan, check_size, simulate
from omod_torch.guards.arguments import choice
from omod_torch.guards.processes import device_from
from omod_torch.io.folder import claim
from omod_torch.receivers.scenario import Scenario

RESULTS, COUNTS = "results.csv", "counts.json"
_PLOTS = ("ber.png", "iterations.png", "runtime.png", "gmi.png", "bler.png")
_SAVE_SECONDS = 1.0


def evaluate(cfg: DictConfig) -> list[results.Row]:
    """Run one evaluation, or resume it, and return its rows."""
    config, folder = configs.resolve(cfg, "evaluate")
    return run(config, folder) if config["convergence"] is None else _convergence(config, folder)


def run(config: configs.Config, folder: Path) -> list[results.Row]:
    settings = {field.name: config[field.name] for field in dataclasses.fields(Plan)}
    settings["device"] = device_from(config["device"])
    plan = Plan(**settings)
    scenario = configs.scenario_from(config)
    check_size(scenario, plan)
    detectors, digests = lineup(config, scenario, plan.device)
    with _ranks() as first, ExitStack() as stack:
        start: list[Any] = [None]
        if first:
            stack.enter_context(
                claim(folder, config | {"weights": digests}, (RESULTS, COUNTS, *_PLOTS))
            )
            if (folder / COUNTS).exists():
                start = [results.read_counts(folder / COUNTS)]
                print(f"Going on from the counts in {folder}; overwrite=true starts afresh.")
        if dist.is_initialized():
            dist.broadcast_object_list(start)
        if not first:
            for _ in simulate(scenario, detectors, plan, start[0]):
                pass
            return []
        return _count(scenario, detectors, plan, start[0] or {}, config, folder)


@contextmanager
def _ranks() -> Iterator[bool]:
    """Join the processes that torchrun started, if any; say whether this is the first."""
    joining = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if joining:
        if configs.is_multirun():
            raise ValueError(
                "A multirun cannot run under torchrun: use hydra/launcher=joblib, or one "
                "torchrun per job"
            )
        dist.init_process_group("gloo")
    try:
        yield not dist.is_initialized() or dist.get_rank() == 0
    finally:
        if joining:
            dist.destroy_process_group()


def _count(
    scenario: Scenario,
    detectors: Mapping[str, nn.Module],
    plan: Plan,
    start: Counts,
    config: configs.Config,
    folder: Path,
) -> list[results.Row]:
    counts, saved = start, 0.0
    bar = tqdm(
        total=plan.max_frames * len(plan.snr_db),
        unit="frame",
        disable=not config["progress"],
        desc="Evaluating",
    )
    try:
        for counts in simulate(scenario, detectors, plan, start):
            frames = (
                max(t.frames for t in p.values()) if plan.unfinished(p) else plan.max_frames
                for p in counts.values()
            )
            bar.update(sum(frames) - bar.n)
            if time.monotonic() - saved > _SAVE_SECONDS:
                results.write_counts(counts, folder / COUNTS)
                saved = time.monotonic()
    except KeyboardInterrupt:
        print(
            f"\nStopped. Run the same command with output_dir={folder} to resume.", file=sys.stderr
        )
        raise
    finally:  # whatever stopped the run, its counts are kept
        bar.close()
        rows = results.to_rows(counts, plan)
        if rows:
            results.write_counts(counts, folder / COUNTS)
            _report(rows, config, folder)
    return rows


def title(config: configs.Config) -> str:
    text = "{qam}-QAM, {antennas}×{users}×{subcarriers}, {adc_bits}-bit ADC".format(
        **config["system"]
    )
    channel = config["channel"].get("model") or config["channel"]["_target_"].rpartition(".")[2]
    return f"{text}, {channel} channel, {config['csi']['method'].replace('_', '-')} CSI"


def _report(rows: list[results.Row], config: configs.Config, folder: Path) -> None:
    from omod_torch.evaluation import plots

    extra = []
    if paper := config["paper"]:
        extra = [f"paper_{choice('paper.column', paper['column'], rows[0])}"]
        for row in rows:
            published = dict(
                zip(paper["snr_db"], paper["values"].get(row["detector"], ()), strict=False)
            )
            row[extra[0]] = published.get(row["snr_db"])
    results.write_csv(rows, folder / RESULTS)
    print(title(config), results.format_table(rows, extra), sep="\n")
    crossings = results.snr_at(rows, 1e-4)
    for name, snr in crossings.items() if "genie" in crossings else ():
        print(
            f"{name} reaches BER 1e-4 at {snr:.2f} dB, {snr - crossings['genie']:+.2f} dB from "
            "the genie"
        )
    plots.write_all(rows, folder, title(config))
    print(f"Wrote {folder / RESULTS} and the plots beside it.")


def _convergence(config: configs.Config, folder: Path) -> list[results.Row]:
    from omod_torch.evaluation.convergence import Convergence

    study = configs.construct(
        Convergence, "convergence", config["convergence"], seed=config["seed"]
    )
    with claim(folder, config, ("gaps.csv", "iteration_counts.csv", "convergence.png")):
        rows: list[results.Row] = study.write(folder)
    for row in rows:
        print(
            "{method} at {snr_db} dB: {iterations} iterations, bound {lower_bound:.2f}".format(
                **row
            )
        )
    print(f"Wrote {folder / 'convergence.png'} and the tables beside it.")
    return rows


def _job(cfg: DictConfig) -> None:
    with short_errors():
        evaluate(cfg)


def main() -> None:
    configs.launch("evaluate", _job)


if __name__ == "__main__":
    main()
