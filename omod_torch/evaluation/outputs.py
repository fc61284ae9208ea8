"""The tables and figures that the commands write for a report."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omod_torch.evaluation import canvas, comparisons, curves, latex, plots, tables
from omod_torch.evaluation.points import Row, key_of, write_csv
from omod_torch.evaluation.report import Report
from omod_torch.guards import choice, construct, flag, listed
from omod_torch.io.files import write_text
from omod_torch.simulation import RATES

FIGURES = {"ber": "ber", "iterations": "iterations", "ms_per_frame": "runtime"}
FIGURES |= {"gmi": "gmi", "bler": "bler"}
"""The columns that get a figure unless `plots.y` names others, and its name."""
COSTS = ("flops", "parameters", "ms_per_frame")
_NAMING = {"detector", "against", "run"}
_TARGETS = {"ber": [1e-2, 1e-3, 1e-4], "bler": [0.1, 0.01]}


@dataclass(frozen=True)
class Wanted:
    """The keys of `configs/evaluate.yaml` that change no count."""

    compare: Sequence[str] | None = None
    snr_at: Mapping[str, Sequence[float]] | None = None
    cost: bool = False
    plots: Any = field(default_factory=plots.Style)

    @staticmethod
    def of(config: Mapping[str, Any]) -> "Wanted":
        """From a config, whose other keys are not read."""
        compare, snr_at, style = (config.get(key) for key in ("compare", "snr_at", "plots"))
        if not isinstance(compare, str | int | list | tuple | None) or isinstance(compare, bool):
            raise TypeError(f"compare must be a detector's label or a list of them: {compare!r}")
        targets = {}
        for rate, values in (snr_at if isinstance(snr_at, Mapping) else {"ber": snr_at}).items():
            if choice("key of snr_at", rate, RATES) and values is not None:
                targets[rate] = [comparisons.target(rate, value) for value in listed(values)]
        names = None if compare is None else [str(name) for name in listed(compare)]
        style = construct(plots.Style, "plots", {} if style is None else style)
        return Wanted(names, targets or None, flag("cost", config.get("cost")), style)

    def plain(self) -> "Wanted":
        """For an unfinished run, which may lack the rows that the wishes name."""
        style = dataclasses.replace(self.plots, x="snr_db", y=None, detectors=None, labels=None)
        return Wanted(compare=[], plots=style)

    def check(self, report: Report) -> None:
        """Refuse what cannot be shown of `report`."""
        style, rows = self.plots, report.rows
        for name in self.compare or ():
            choice("detector in compare", name, _snrs_by(rows, "detector") | _snrs_by(rows, "run"))
        for rate in self.snr_at or ():
            curves.measure(rows, rate)
        curves.Namer(rows, report.swept, style.labels).curves(rows)
        curves.axis(rows := curves.chosen(rows, style.detectors), style.x)
        for y in style.y or ():
            curves.measure(rows, y, report.swept)


def files(wanted: Wanted) -> list[str]:
    """All that `write` may put beside the CSV of one evaluation, under these or other wishes."""
    ys = dict.fromkeys((*FIGURES, *RATES, "flops", *(wanted.plots.y or ())))
    names = [f"{FIGURES.get(y, y)}.{ending}" for y in ys for ending in (*canvas.FORMATS, "tex")]
    return [*names, "compare.csv", "compare.tex", "snr_at.csv", "snr_at.tex", "cost.tex"]


def _main_rate(rows: Sequence[Row]) -> str:
    return "bler" if all(row.get("bler") is not None for row in rows) else "ber"


def _snrs_by(rows: Sequence[Row], column: str) -> dict[str, set[float]]:
    snrs: dict[str, set[float]] = {}
    for row in (row for row in rows if row.get(column)):
        snrs.setdefault(row[column], set()).add(row["snr_db"])
    return snrs


def compared(report: Report, wanted: Wanted) -> list[Row]:
    """The other detectors, or the other runs, against each of `compare`: in BLER with a code.

    By default that is the first detector, or the first run if there is only one detector.
    """
    detectors, runs = (_snrs_by(report.rows, column) for column in ("detector", "run"))
    if (references := wanted.compare) is None:
        points = map(report.points.get, map(key_of, report.rows))
        pairable = all(point and point.sample("ber") for point in points)
        references = list(detectors if len(detectors) > 1 else runs)[:1] if pairable else []
    rate, found = _main_rate(report.rows), []
    for against in references:
        snrs = detectors if against in detectors else runs
        for name in (x for x in snrs if x != against and snrs[x] & snrs[against]):
            found += [row | {"rate": rate} for row in report.compare(name, against, y=rate)]
    return found


def crossings(report: Report, wanted: Wanted) -> list[Row]:
    """`snr_at` for each target."""
    usual = {rate: _TARGETS[rate] for rate in ("ber", _main_rate(report.rows))}
    targets = (usual if wanted.snr_at is None else wanted.snr_at).items()
    return [row for rate, own in targets for x in own for row in report.snr_at(**{rate: x})]


def _measures(rows: Sequence[Row], asked: Sequence[str] | None, usual: Sequence[str]) -> list[str]:
    asked = usual if asked is None else asked
    return [y for y in asked if any(row.get(y) is not None for row in rows)]


def _write_tables(report: Report, folder: Path, wanted: Wanted) -> None:
    style, labels = wanted.plots, wanted.plots.labels or {}
    found = {"compare": compared(report, wanted), "snr_at": crossings(report, wanted)}
    rows = curves.chosen(report.rows, style.detectors)
    lines = curves.Namer(report.rows, report.swept, labels).curves(rows)
    detectors = {row["detector"] for row in rows}

    def labelled(row: Row) -> Row:
        return row | {k: str(labels.get(row[k], row[k])) for k in row.keys() & _NAMING}

    for y in _measures(rows, style.y, ("ber", "bler")):
        write_text(folder / f"{FIGURES.get(y, y)}.tex", latex.against_snr(lines, y, False))
    write_text(folder / "cost.tex", latex.of_measures(lines, _measures(rows, None, COSTS), False))
    for name, tabular in (("compare", latex.of_comparisons), ("snr_at", latex.of_crossings)):
        for ending in ("csv", "tex"):
            (folder / f"{name}.{ending}").unlink(missing_ok=True)
        if found[name]:
            write_csv(found[name], folder / f"{name}.csv")
        if shown := [row for row in found[name] if row["detector"] in detectors]:
            write_text(folder / f"{name}.tex", tabular([labelled(row) for row in shown]))


def write_figures(report: Report, folder: Path, style: plots.Style) -> None:
    """For one evaluation, a figure of each measure. For a sweep, also against each setting."""
    if not style.formats:
        return
    rows = curves.chosen(report.rows, style.detectors)
    namer, x = curves.Namer(report.rows, report.swept, style.labels), curves.axis(rows, style.x)
    title = report.title if style.title is None else str(style.title)
    sweep = "run" in report.extra
    views = {x: curves.panels(rows, x, namer)}
    if sweep and x in curves.SNR_AXES:
        if each := curves.one_at_a_time(rows, namer):
            views["each"] = each
        for key in () if each else report.swept:
            if _has_a_line(panels := curves.panels(rows, key, namer), key):
                views[key] = panels
    ends = [key.rpartition(".")[2] for key in views]
    for y in _measures(rows, style.y, ("ber", "bler") if sweep else list(FIGURES)):
        for (key, panels), end in zip(views.items(), ends, strict=True):
            against = "snr" if key in curves.SNR_AXES else key if ends.count(end) > 1 else end
            name = FIGURES.get(y, y) + (f"_vs_{against}" if sweep or against != "snr" else "")
            plots.draw(panels, y, title, style, style.paths(folder / name))


def _has_a_line(panels: Sequence[curves.Panel], key: str) -> bool:
    """Whether a curve other than a baseline has two set values of `key`."""
    lines = [own for panel in panels for own in panel.curves.values() if own]
    models = [own for own in lines if own[0].get("method")]
    return any(sum(row.get(key) is not None for row in own) > 1 for own in models or lines)


def write(report: Report, path: Path, wanted: Wanted) -> None:
    """Write the rows to the CSV file `path`, and the tables and the figures beside it."""
    report.wanted = dataclasses.asdict(wanted)
    report.to_csv(path)
    show(report, path.parent, wanted)


def show(report: Report, folder: Path, wanted: Wanted) -> None:
    """Write the tables and the figures alone."""
    wanted.check(report)
    _write_tables(report, folder, wanted)
    write_figures(report, folder, wanted.plots)


def summary(report: Report, wanted: Wanted) -> str:
    """The comparisons and the SNRs that were asked for, as text; and distances from the genie."""
    parts = []
    if wanted.compare and (rows := compared(report, wanted)):
        heading = f"{rows[0]['rate'].upper()} over that of another detector, on the same frames"
        parts.append(f"{heading}\n{tables.as_text(tables.of_comparisons(rows))}")
    if wanted.snr_at and (rows := crossings(report, wanted)):
        parts.append(tables.as_text(tables.of_crossings(rows)))
    found = [row for row in report.snr_at(1e-4) if not row["note"] and "run" not in row]
    if "genie" in (reached := {row["detector"]: row["snr_db"] for row in found}):
        text = "{} reaches BER 1e-4 at {:.2f} dB, {:+.2f} dB from the genie"
        parts.append("\n".join(text.format(k, x, x - reached["genie"]) for k, x in reached.items()))
    return "\n\n".join(parts)
