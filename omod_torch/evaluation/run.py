"""`omod.evaluate`: detectors on the same frames, until there are enough errors."""

import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import yaml
from torch import Tensor, nn

from omod_torch.evaluation import cost as costs
from omod_torch.evaluation import counts as stored
from omod_torch.evaluation import details, outputs, points, yardsticks
from omod_torch.evaluation.detectors import Compared, compared, on_device
from omod_torch.evaluation.monte_carlo import Counts, Plan, answers, check_size, completed, simulate
from omod_torch.evaluation.points import Row
from omod_torch.evaluation.report import Report
from omod_torch.evaluation.yardsticks import lost_to_noise
from omod_torch.guards import arguments, fingerprint
from omod_torch.guards.environment import default_device, draws_on, progress_bar
from omod_torch.io.models.store import with_prior
from omod_torch.io.runs.folder import begun, claim, flatten, resume_advice
from omod_torch.link import System
from omod_torch.link.stored import unseen
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.simulation import Code, Csi, Scenario, Tally, protocol

RESULTS = "results.csv"
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.02
"""Of the run's time: the counts of many frames are saved less often."""

Given = nn.Module | str | os.PathLike[str]


def evaluate(
    detectors: Mapping[str, Given | Sequence[Given]] | Sequence[Given] | Given,
    system: System,
    *,
    csi: Csi | Mapping[str, Any] | str = "perfect",
    code: Code | None = None,
    symbols_per_channel: int = 1,
    draws: str | None = "auto",
    cost: bool = False,
    output_dir: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    compare: str | Sequence[str] | None = None,
    snr_at: Mapping[str, Any] | Sequence[float] | float | None = None,
    plots: Mapping[str, Any] | None = None,
    paper: Mapping[str, Any] | None = None,
    config: dict[str, Any] | None = None,
    **plan: Any,
) -> Report:
    """Count the errors of `detectors` on the same frames of `system`.

    Args:
        detectors: modules by label. A string stands for a detector without weights, `genie`,
            `unquantized`, a shipped model or a model file, and is set up for the system. A list
            under one label is one method trained with several seeds, and gives one curve.
        csi: `perfect`, `noisy`, `least_squares`, `estimated`, `joint`, or a dict with the keys
            of `configs/csi`.
        code: a channel code, such as `omod_torch.sionna.Ldpc`.
        draws: `auto` lets a GPU make the random numbers; `cpu` gives the same frames everywhere.
        cost: also count each detector's operations, as `omod.cost` does, for the column `flops`.
        output_dir: for `results.csv`, the tables and the figures. The same call resumes from it.
            Without it nothing is written.
        overwrite: replace another run's results there.
        compare: whom `compare.csv` there holds the others against; by default the first.
        snr_at: the targets of `snr_at.csv` there, as `{"ber": [1e-3]}`.
        plots: how the figures there are drawn, with the keys of `configs/evaluate.yaml`.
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
    shown = {"compare": compare, "snr_at": snr_at, "plots": plots}
    wanted, folder = outputs.Wanted.of(shown | {"cost": cost}), _folder(output_dir, shown)
    overwrite = arguments.flag("overwrite", overwrite)
    progress = arguments.flag("progress", progress)
    held = begun(None if overwrite else folder)
    if (device := plan.get("device", "auto")) == "auto":  # or times would be of two devices
        device = str(held.get("device", default_device())).partition(":")[0]
    schedule = arguments.construct(Plan, "evaluation", plan | {"device": device})
    scenario = with_prior(Scenario.of(system, csi, code, symbols_per_channel))
    scenario = replace(scenario, draws=draws_on(schedule.device, draws, held))
    check_size(scenario, schedule)
    under_test = compared(detectors, scenario)
    run = _Run(_on_unseen_channels(scenario, under_test), under_test, schedule, wanted, paper)
    wanted.check(run.preview())
    if config is None:
        config = fingerprint.describe(vars(scenario) | vars(schedule))
        config |= {"detectors": list(run.detectors.methods), "paper": fingerprint.describe(paper)}
    else:
        _check_config(config)
        config = config | {"device": str(device), "draws": scenario.draws}
    if overwrite and folder:  # whatever fails at once must not cost the results that are there
        run.try_out()
    config = config | {"overwrite": overwrite, "weights": stored.own_weights(run.detectors.modules)}
    return _carry_out(run, folder, config, progress)


def _carry_out(run: "_Run", folder: Path | None, config: dict[str, Any], progress: bool) -> Report:
    """Under torchrun all processes count, and the first alone holds the folder."""
    with ExitStack() as stack:
        if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
            dist.init_process_group("gloo")
            stack.callback(dist.destroy_process_group)
        first = not dist.is_initialized() or dist.get_rank() == 0
        if folder := folder if first else None:
            run.record = _resumed(folder, config, run, stack)
        if dist.is_initialized():
            dist.broadcast_object_list(start := [run.record])
            run.record = start[0]
        try:
            run.count(folder, progress and first)
        except BaseException as stop:
            if folder and isinstance(stop, KeyboardInterrupt):
                print(f"\nStopped. {resume_advice(folder, config['overwrite'])}", file=sys.stderr)
            run.finish(folder, whole=False)  # whatever stopped the run, its counts are kept
            raise
        report = run.finish(folder, whole=first)
    if first:
        _warn(report.rows, run.scenario)
        if run.paper is not None and all(row[report.extra[0]] is None for row in report.rows):
            warnings.warn("paper has no figure for these detectors at these SNRs", stacklevel=3)
    return report


def _on_unseen_channels(scenario: Scenario, detectors: Compared) -> Scenario:
    """`scenario`, without the rows of a channel file that any of the models was trained on."""
    parts = (part for module in detectors.modules.values() for part in module.modules())
    configs = (getattr(part, "provenance", {}).get("config", {}) for part in parts)
    seen = [rows for config in configs for rows in config.get("rows_seen", ())]
    channel = unseen(scenario.system.channel, seen) if seen else None
    return scenario.with_system(channel=channel) if channel else scenario


def _check_config(config: object) -> None:
    try:
        yaml.safe_dump(config)
    except yaml.YAMLError:
        config = None
    if not isinstance(config, dict):
        raise TypeError("config must be a dict of numbers, text, lists and dicts")


def _folder(output_dir: object, shown: Mapping[str, Any]) -> Path | None:
    if output_dir is not None:
        return arguments.path("output_dir", output_dir)
    for key in (key for key, value in shown.items() if value is not None):
        method = key.removesuffix("s")
        raise ValueError(f"{key} is for the files in output_dir: give one, or call report.{method}")
    return None


@dataclass
class _Run:
    """An evaluation's counts as they grow. Only the first process is given the folder."""

    scenario: Scenario
    detectors: Compared
    schedule: Plan
    wanted: outputs.Wanted
    paper: Mapping[str, Any] | None
    record: stored.Record = stored.Record({}, None, [])

    @contextmanager
    def _ready(self) -> Iterator[None]:
        with ExitStack() as stack:
            for module in self.detectors.modules.values():
                stack.enter_context(on_device(module, self.schedule.device))
                stack.enter_context(protocol.evaluating(module))
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", MismatchWarning)  # counted, and told once at the end
            yield

    def try_out(self) -> None:
        """Run every detector on one frame."""
        plan = replace(self.schedule, snr_db=self.schedule.snr_db[:1], max_frames=1)
        with self._ready(), torch.random.fork_rng(devices=[]):
            next(simulate(self.scenario, self.detectors.modules, plan))

    def answers(self, detector: nn.Module) -> list[str]:
        with self._ready(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return answers(self.scenario, self.schedule, detector)

    def count(self, folder: Path | None, progress: bool) -> None:
        schedule, modules = self.schedule, self.detectors.modules
        methods, due = self.detectors.methods.values(), 0.0
        total = schedule.max_frames * len(schedule.snr_db)
        with self._ready(), closing(progress_bar(progress, "Evaluating", total, "frame")) as bar:
            for counts in simulate(self.scenario, modules, schedule, self.record.counts, methods):
                self.record = self.record._replace(counts=counts)
                bar.update(sum(schedule.frames_done(x, methods) for x in counts.values()) - bar.n)
                if folder and (start := time.monotonic()) > due:
                    stored.write(self.record, folder / stored.COUNTS)
                    due = start + max(_SAVE_SECONDS, (time.monotonic() - start) / _SAVE_SHARE)

    def report(self, counts: Counts) -> Report:
        """A row for each method and SNR at which all its seeds have met the same frames."""
        scenario, (modules, methods, trained) = self.scenario, self.detectors
        settings = flatten(fingerprint.describe(vars(scenario)))
        report = Report([], _title(scenario, self.detectors), settings)
        counts = completed(counts, modules, self.schedule)
        draws = f"{self.schedule.seed} {scenario.draws or ''}".strip()
        for label, names in methods.items():
            for snr, tallies in sorted(counts.items()):
                point = points.Point([tallies[name] for name in names], label in trained)
                if len(frames := {tally.frames for tally in point.tallies}) > 1 or 0 in frames:
                    continue
                waiting = self.schedule.unfinished(tallies, methods.values())
                row: Row = {"detector": label, "snr_db": snr, **points.measures(point)}
                row["complete"] = names[0] not in waiting
                row |= dict.fromkeys(("lost_rate_high", "suspect_frames"))  # in their old places
                row["ebn0_db"] = snr + points.ebn0_offset_db(scenario)
                row |= points.additions(point) | {"lost_to_noise": None}
                row |= {"parameters": costs.parameters(modules[names[0]]), "flops": None}
                report.rows.append(row)
                report.points[points.key_of(row)] = point._replace(draws=[(draws, row["frames"])])
        if report.rows and self.paper is not None:
            report.extra = [yardsticks.add(report.rows, self.paper)]
        if levels := self.detectors.learned_levels():
            report.extra = [*report.extra, "learned_level"]
            for row in report.rows:
                own = levels.get(row["detector"])
                row["learned_level"] = own and round(sum(own) / len(own), 3)
        return report

    def preview(self) -> Report:
        """Rows with all the columns that the real ones may have, to try the wishes on."""
        blocks = int(self.scenario.code is not None)
        modules, least = self.detectors.modules.items(), Tally(1, 1, symbols=1, log=(bytes(12),))
        soft = {name: int(bool(getattr(x, "soft_output", True))) for name, x in modules}
        tallies = {name: replace(least, blocks=blocks, soft_bits=x) for name, x in soft.items()}
        report = self.report(dict.fromkeys(self.schedule.snr_db, tallies))
        for row in report.rows if self.wanted.cost else ():
            row["flops"] = 1
        return report

    def _count_operations(self, rows: list[Row]) -> None:
        """Once for all the points at which a detector iterates as often."""
        known: dict[tuple[str, float], int] = {}
        for row in rows:
            if (key := (row["detector"], row["iterations"])) not in known:
                model = self.detectors.modules[self.detectors.methods[row["detector"]][0]]
                known[key] = costs.flops(model, self.scenario, row["snr_db"], costs.FRAMES)
            row["flops"] = known[key]

    def finish(self, folder: Path | None, whole: bool) -> Report:
        """Write the counts, the tables and the figures. A `whole` run does some more sums first."""
        report, scenario, seed = self.report(self.record.counts), self.scenario, self.schedule.seed
        if report.rows and folder:
            stored.write(self.record, folder / stored.COUNTS)
        if whole:
            losing = {row["snr_db"] for row in report.rows if row["lost_frames"]}
            shares = {snr: lost_to_noise(scenario, snr, seed) for snr in losing}
            for row in report.rows:
                row["lost_to_noise"] = shares[row["snr_db"]] if row["lost_frames"] else None
            if self.wanted.cost:
                self._count_operations(report.rows)
        if report.rows and folder:
            outputs.write(report, folder / RESULTS, self.wanted if whole else self.wanted.plain())
        return report


def _resumed(folder: Path, config: dict[str, Any], run: _Run, stack: ExitStack) -> stored.Record:
    """Hold `folder` until the `stack` closes, and return the counts to go on from."""
    modules, path = run.detectors.modules, folder / stored.COUNTS
    judged = [f"weights.{label}" for label in modules if label not in config["weights"]]
    files = [RESULTS, details.beside(Path(RESULTS)).name, path.name, *outputs.files(run.wanted)]
    now = stored.identities(run.scenario, modules, run.answers)
    before = stack.enter_context(claim(folder, config, files, judged))
    held = stored.read(path) if path.exists() else run.record
    record, changed = stored.still_valid(held, before, run.scenario, modules, now)
    if held.counts:
        print(f"Going on from the counts in {folder}; overwrite=true starts afresh.")
        stored.write(record, path)  # at once: the config that told of the old weights is replaced
    if changed:
        print(
            f"The counts of {', '.join(changed)} are set aside in {path.name}, and counted anew: "
            "the detector or the link has changed since, in its code, weights or data."
        )
    return record


def _title(scenario: Scenario, detectors: Compared) -> str:
    system, csi = scenario.system, scenario.csi
    name = getattr(system.channel, "model", None)
    knowledge = f"{csi.method.replace('_', '-')} CSI"
    parts = [
        f"{system.constellation}, {system.antennas}×{system.users}×{system.subcarriers}",
        f"{system.adc_bits}-bit ADC",
        f"{name if isinstance(name, str) else type(system.channel).__name__} channel",
        knowledge if csi.error_var is None else f"CSI error of variance {csi.error_var:g}",
        *["impaired hardware"] * bool(system.impairments),
    ]
    if isinstance(level := system.thresholds, Tensor) or level:
        size = "" if isinstance(level, Tensor) else f" of level {level:.3g}"
        parts.append("fixed " * bool(system.fixed_thresholds) + f"thresholds{size}")
    for label, levels in detectors.learned_levels().items():
        parts.append(f"{label} with its learned level {'/'.join(f'{x:.3g}' for x in levels)}")
    return ", ".join(parts)


def _warn(rows: list[Row], scenario: Scenario) -> None:
    text = "{detector} at {snr_db:g} dB ({suspect_frames} of {frames})"
    doubts = [text.format_map(row) for row in rows if row["suspect_frames"]]
    if doubts:
        warnings.warn(
            f"Some frames are suspect: {', '.join(doubts)}. Their answers fit the signs far worse "
            "than without faults, so the detector has diverged or the hardware is faulty. "
            "'ep' holds on most such links.",
            MismatchWarning,
            stacklevel=4,
        )
    gain_db = 10 * math.log10(scenario.system.channel.gain)
    if min(row["ber"] for row in rows) > 0.4 and gain_db < -10:
        warnings.warn(
            f"The BER is near 0.5 at every SNR. The channel's gain, {gain_db:.0f} dB, is not part "
            f"of the SNR: raise snr_db by about {12 - gain_db:.0f} dB, or scale the channels.",
            stacklevel=4,
        )
