"""`omod.evaluate`: detectors on the same frames, until there are enough errors."""

import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import nn

from omod_torch.evaluation import counts as stored
from omod_torch.evaluation import plots as figures
from omod_torch.evaluation import results
from omod_torch.evaluation.lineup import by_name
from omod_torch.evaluation.monte_carlo import Plan, check_size, completed, simulate
from omod_torch.evaluation.report import Report
from omod_torch.guards.arguments import choice, construct
from omod_torch.guards.environment import progress_bar
from omod_torch.guards.processes import device_from
from omod_torch.io.models.receiver import with_prior
from omod_torch.io.runs import identity
from omod_torch.io.runs.folder import claim, flatten
from omod_torch.link import System
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.simulation import protocol
from omod_torch.simulation.scenario import Code, Csi, Scenario

RESULTS = "results.csv"
_OUTPUTS = (
    RESULTS,
    stored.COUNTS,
    *(f"{n}.{f}" for n in figures.QUANTITIES.values() for f in figures.FORMATS),
)
_SAVE_SECONDS = 1.0


def evaluate(
    detectors: Mapping[str, nn.Module | str] | Sequence[nn.Module | str] | nn.Module | str,
    system: System,
    *,
    csi: Csi | Mapping[str, Any] | str = "perfect",
    code: Code | None = None,
    symbols_per_channel: int = 1,
    output_dir: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    plots: Mapping[str, Any] | None = None,
    paper: Mapping[str, Any] | None = None,
    config: dict[str, Any] | None = None,
    **plan: Any,
) -> Report:
    """Count the errors of `detectors` on the same frames of `system`.

    Args:
        detectors: modules by label. A string stands for a detector without weights, `genie`,
            `unquantized`, a shipped model or a model file, and is set up for the system.
        csi: `perfect`, `least_squares`, `estimated`, `joint`, or a dict with the keys
            of `configs/csi`.
        code: a channel code, such as `omod_torch.sionna.Ldpc`.
        output_dir: for `results.csv` and the plots. The same call resumes from it. Without it
            nothing is written.
        overwrite: replace another run's results there.
        plots: `formats` and the axis `x` of the figures in `output_dir`.
        paper: published figures to show beside these; see `configs/study`.
        config: what is recorded of this run, and tells it from others; by default its arguments.
        plan: `snr_db`, `max_frames`, `target_errors`, `min_frames`, `stop_each`, `batch_size`,
            `seed` and `device`, with the meaning and the defaults of `configs/evaluate.yaml`.

    Examples:
        >>> from omod_torch import System
        >>> system = System(16, 2, 16, 4)
        >>> report = evaluate(["zf"], system, snr_db=[0], max_frames=3, progress=False)
        >>> [row["bits"] for row in report.rows]
        [192]
    """
    schedule = construct(
        Plan, "evaluation", plan | {"device": device_from(str(plan.get("device", "cpu")))}
    )
    scenario, style = (
        with_prior(Scenario.of(system, csi, code, symbols_per_channel)),
        construct(figures.Style, "plots", plots or {}),
    )
    check_size(scenario, schedule)
    modules = _modules(detectors, scenario, schedule.device)
    link = identity.describe(vars(scenario))
    if config is None:
        config = {
            **link,
            **identity.describe(vars(schedule)),
            "detectors": list(modules),
            "paper": paper,
        }
    config = config | {"overwrite": overwrite, "weights": stored.own_weights(modules)}
    folder = None if output_dir is None else Path(output_dir).expanduser()
    report = Report([], _title(scenario), flatten(link))

    with _ranks() as first, _held(folder if first else None, config, scenario, modules) as record:
        record = record._replace(counts=completed(record.counts, modules, schedule))
        run = _Run(scenario, modules, schedule, record, folder, first)
        try:
            run.count(progress)
        finally:  # whatever stopped the run, its counts are kept
            run.fill(report, paper, style)
    if first:
        _warn(report.rows, scenario)
    return report


@dataclass
class _Run:
    """An evaluation's counts as they grow. Only the first process writes to the folder."""

    scenario: Scenario
    modules: Mapping[str, nn.Module]
    schedule: Plan
    record: stored.Record
    folder: Path | None
    first: bool

    def count(self, progress: bool) -> None:
        schedule, folder = self.schedule, self.folder
        total, saved = schedule.max_frames * len(schedule.snr_db), 0.0
        with ExitStack() as stack:
            for module in self.modules.values():
                stack.enter_context(protocol.evaluating(module))
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", MismatchWarning)  # counted, and told once at the end
            bar = progress_bar(progress and self.first, "Evaluating", total, "frame")
            stack.callback(bar.close)
            try:
                for counts in simulate(self.scenario, self.modules, schedule, self.record.counts):
                    self.record = self.record._replace(counts=counts)
                    bar.update(sum(map(schedule.frames_done, counts.values())) - bar.n)
                    if folder and self.first and time.monotonic() - saved > _SAVE_SECONDS:
                        stored.write(self.record, folder / stored.COUNTS)
                        saved = time.monotonic()
            except KeyboardInterrupt:
                if folder:
                    print(
                        f"\nStopped. Run the same again with output_dir={folder} to resume.",
                        file=sys.stderr,
                    )
                raise

    def fill(self, report: Report, paper: Mapping[str, Any] | None, style: figures.Style) -> None:
        """Give `report` its rows, and write the counts, the table and the figures."""
        report.rows = results.to_rows(self.record.counts, self.schedule, self.scenario)
        if report.rows and paper:
            report.extra = [_add_published(report.rows, paper)]
        if report.rows and self.folder and self.first:
            stored.write(self.record, self.folder / stored.COUNTS)
            report.to_csv(self.folder / RESULTS)
            figures.write_all(report.rows, self.folder, report.title, style)


def _modules(detectors: Any, scenario: Scenario, device: str) -> dict[str, nn.Module]:
    if not isinstance(detectors, Mapping):
        listed = detectors if isinstance(detectors, list | tuple) else [detectors]
        labels = [
            x if isinstance(x, str) else getattr(x, "name", None) or type(x).__name__
            for x in listed
        ]
        if len(set(labels)) < len(labels):
            raise ValueError(
                f"Two detectors are called the same, in {labels}: pass a dict that labels them"
            )
        detectors = dict(zip(labels, listed, strict=True))
    if not detectors:
        raise ValueError("There are no detectors to evaluate")
    modules = {}
    for label, given in detectors.items():
        module = (
            by_name(str(given), scenario.detector_options())
            if isinstance(given, str | os.PathLike)
            else given
        )
        protocol.check_link(module, scenario.system, label)
        if scenario.code is not None and not getattr(module, "soft_output", True):
            raise ValueError(
                f"{label} gives no LLRs, so it cannot feed a decoder: take it out of detectors"
            )
        modules[str(label)] = module.to(device)
    return modules


@contextmanager
def _ranks() -> Iterator[bool]:
    """Join the processes that torchrun started, if any; say whether this is the first."""
    joining = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if joining:
        dist.init_process_group("gloo")
    try:
        yield not dist.is_initialized() or dist.get_rank() == 0
    finally:
        if joining:
            dist.destroy_process_group()


@contextmanager
def _held(
    folder: Path | None,
    config: dict[str, Any],
    scenario: Scenario,
    modules: Mapping[str, nn.Module],
) -> Iterator[stored.Record]:
    """Hold `folder`, and yield the counts to go on from: the first process's, in every process."""
    with ExitStack() as stack:
        start = [stored.Record({}, None, [])]
        if folder:
            judged = [f"weights.{label}" for label in modules if label not in config["weights"]]
            held = stack.enter_context(claim(folder, config, _OUTPUTS, judged))
            start = [_resumed(folder, held, scenario, modules)]
        if dist.is_initialized():
            dist.broadcast_object_list(start)
        yield start[0]


def _resumed(
    folder: Path, config: dict[str, Any], scenario: Scenario, modules: Mapping[str, nn.Module]
) -> stored.Record:
    path = folder / stored.COUNTS
    held = stored.read(path) if path.exists() else stored.Record({}, None, [])
    record, changed = stored.still_valid(held, config, scenario, modules)
    if held.counts:
        print(f"Going on from the counts in {folder}; overwrite=true starts afresh.")
    if changed:
        print(
            f"The counts of {', '.join(changed)} are set aside in {path.name}, and counted anew: "
            "the detector or the link has changed since, in its code, weights or data."
        )
    if held.counts:  # at once, since the config that told of the old weights is already replaced
        stored.write(record, path)
    return record


def _title(scenario: Scenario) -> str:
    system, channel = scenario.system, scenario.system.channel
    name = getattr(channel, "model", None)
    parts = [
        str(system.constellation),
        f"{system.antennas}×{system.users}×{system.subcarriers}",
        f"{system.adc_bits}-bit ADC",
        f"{name if isinstance(name, str) else type(channel).__name__} channel",
        f"{scenario.csi.method.replace('_', '-')} CSI",
    ]
    return ", ".join(parts + ["impaired hardware"] * bool(system.impairments))


def _add_published(rows: list[results.Row], paper: Mapping[str, Any]) -> str:
    column = f"paper_{choice('paper.column', paper['column'], rows[0])}"
    for row in rows:
        values = paper["values"].get(row["detector"], ())
        row[column] = dict(zip(paper["snr_db"], values, strict=False)).get(row["snr_db"])
    return column


def _warn(rows: list[results.Row], scenario: Scenario) -> None:
    doubts = [
        f"{row['detector']} at {row['snr_db']:g} dB ({row['suspect_frames']} of {row['frames']})"
        for row in rows
        if row["suspect_frames"]
    ]
    if doubts:
        warnings.warn(
            f"Some frames are suspect: {', '.join(doubts)}. Their answers fit the signs far worse "
            "than on a sound link, so the detector has gone astray or the hardware is faulty. "
            "'ep' holds on most such links.",
            MismatchWarning,
            stacklevel=3,
        )
    gain_db = 10 * math.log10(scenario.system.channel.gain)
    if min(row["ber"] for row in rows) > 0.4 and gain_db < -10:
        warnings.warn(
            f"The BER is near 0.5 at every SNR. The channel's gain, {gain_db:.0f} dB, is not part "
            f"of the SNR: raise snr_db by about {12 - gain_db:.0f} dB, or scale the channels.",
            stacklevel=3,
        )
