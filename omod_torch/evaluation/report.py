"""What an evaluation returns, and the evaluations of a sweep as one such report."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from omod_torch.evaluation import comparisons, curves, details, latex, plots, tables
from omod_torch.evaluation.points import (
    Key,
    Point,
    Row,
    additions,
    key_of,
    measures,
    read_csv,
    write_csv,
)
from omod_torch.guards import arguments
from omod_torch.io.files import write_text
from omod_torch.io.runs.folder import flatten

File = str | os.PathLike[str]


@dataclass(repr=False)
class Report:
    """The rows of `results.csv`. It prints as a table, in a terminal and in a notebook.

    Examples:
        >>> import omod_torch as omod
        >>> system = omod.System(32, 4, 16, 16)
        >>> report = omod.evaluate(["zf", "ep"], system, snr_db=[10], max_frames=30, progress=False)
        >>> [point["ratio_low"] > 1 for point in report.compare("zf", "ep")]
        [True]
    """

    rows: list[Row]
    """One dict for each detector and SNR. `pandas.DataFrame(report.rows)` takes them.

    With several seeds, `frames` is that of one, and every other count is a sum over them. So the
    share of frames with an error is `frame_errors / (frames * seeds)`. A column of numbers that
    you add can be the `y` of `plot` and `to_latex`."""
    title: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    """Of the link, with flat keys such as `system.users`."""
    extra: Sequence[str] = field(default_factory=list)
    """Further columns of the table."""
    swept: Sequence[str] = field(default_factory=list)
    """The columns that hold a setting in which the runs differ."""
    wanted: dict[str, Any] = field(default_factory=dict, compare=False)
    """The figures and tables that were last written for it, which `omod-redraw` starts from."""
    points: dict[Key, Point] = field(default_factory=dict, compare=False)
    """The errors of each seed in each frame, which `compare` pairs."""

    def compare(self, first: str, second: str, *, y: str = "ber") -> list[Row]:
        """Test whether two detectors differ, frame by frame, and by how much.

        The test allows for errors that cluster in a frame, and for the spread between seeds where
        a side has several. Between two single models it says nothing of other seeds.

        Args:
            first: a detector's label. In a merged report it may be a run, or `detector, run`.
            second: the same.
            y: `ber`, `ser` or `bler`.

        Returns:
            A dict for each SNR, in rising order. `ratio` is the first's error rate over the
            second's, or None if neither made an error. `ratio_low` and `ratio_high` are its 95%
            interval, and `p` is the two-sided p-value of the ratio 1.

        Examples:
            >>> import omod_torch as omod
            >>> system, names = omod.System(16, 2, 16, 16), ["zf", "bussgang"]
            >>> report = omod.evaluate(names, system, snr_db=[-10], max_frames=40, progress=False)
            >>> [(x["snr_db"], x["ratio"] > 1) for x in report.compare("zf", "bussgang")]
            [(-10.0, True)]
        """
        return comparisons.compare(self.rows, self.points, first, second, y)

    def snr_at(
        self, ber: float | None = None, *, ser: float | None = None, bler: float | None = None
    ) -> list[Row]:
        """The SNR in dB at which each detector's curve first falls to one target error rate.

        Returns:
            A dict for each detector, with `snr_db` and its 95% interval from `low` to `high`. An
            end that the points do not bound is infinite. All three are None for a curve that does
            not cross the target, and `note` says why.

        Examples:
            >>> import omod_torch as omod
            >>> system = omod.System(16, 2, 16, 16)
            >>> report = omod.evaluate("zf", system, snr_db=[-20, 0], max_frames=20, progress=False)
            >>> -20 < report.snr_at(ber=0.15)[0]["snr_db"] < 0
            True
        """
        targets = {"ber": ber, "ser": ser, "bler": bler}
        given = [(rate, value) for rate, value in targets.items() if value is not None]
        if len(given) != 1:
            raise TypeError("snr_at takes one target: ber, ser or bler, as in snr_at(ber=1e-3)")
        return comparisons.snr_at(self.rows, *given[0])

    def _chosen(self, detectors: Iterable[str] | None, snr_db: Any) -> list[Row]:
        rows = curves.chosen(self.rows, detectors)
        if snr_db is None:
            return rows
        listed = arguments.series("snr_db", [snr_db] if curves.is_number(snr_db) else snr_db)
        known = sorted({row["snr_db"] for row in rows})
        if not listed or not set(listed) <= set(known):
            raise ValueError(f"snr_db must be some of {known}, got {snr_db}")
        return [row for row in rows if row["snr_db"] in listed]

    def plot(
        self,
        path: File | None = None,
        *,
        y: str = "ber",
        x: str = "snr_db",
        title: str | None = None,
        detectors: Iterable[str] | None = None,
        labels: Mapping[str, str] | None = None,
        snr_db: float | Sequence[float] | None = None,
        width: float | None = None,
        height: float | None = None,
        style: Any = None,
    ) -> Any:
        """Draw the curves, and return the matplotlib figure.

        Args:
            path: also write it to this `.pdf`, `.svg` or `.png` file.
            y: any column of numbers, such as `ber`, `ser`, `bler`, `gmi` or `ms_per_frame`.
            x: `snr_db`, `ebn0_db`, another column, or a setting in which merged runs differ.
                Against a setting, each SNR gets a panel.
            title: by default the link; `""` for none.
            detectors: the curves to draw, in this order; by default all.
            labels: other names for them. They are shown as plain text.
            snr_db: draw only the points at these SNRs, in dB.
            width: in inches, with the legend: 3.5 for a journal's column.
            height: in inches; by default it follows the width and the legend.
            style: a matplotlib style's name, its file, or a dict of rcParams. The rcParams in
                force apply as well.

        Examples:
            >>> import omod_torch as omod
            >>> system = omod.System(antennas=16, users=2, subcarriers=16, qam=16)
            >>> report = omod.evaluate("zf", system, snr_db=[0, 5], max_frames=2, progress=False)
            >>> report.plot(y="ser", labels={"zf": "ZF"}, width=3.5).get_size_inches()[0].item()
            3.5
        """
        look = plots.Style(title=title, width=width, height=height, style=style)
        paths = [] if path is None else [arguments.path("path", path)]
        rows, namer = self._chosen(detectors, snr_db), curves.Namer(self.rows, self.swept, labels)
        panels = curves.panels(rows, curves.axis(rows, x), namer)
        words = self.title if title is None else str(title)
        return plots.draw(panels, curves.measure(rows, y, self.swept), words, look, paths)

    def to_latex(
        self,
        path: File | None = None,
        *,
        y: str | Sequence[str] = "ber",
        detectors: Iterable[str] | None = None,
        labels: Mapping[str, str] | None = None,
        snr_db: float | Sequence[float] | None = None,
        intervals: bool = False,
    ) -> str:
        """A `tabular` with a line for each detector, which is also written to `path`.

        Args:
            y: one measure, with a column for each SNR; or a list, with a column for each measure.
                `["flops", "parameters", "ms_per_frame"]` is the table of costs.
            intervals: give each error rate its 95% interval.
            detectors: as for `plot`, and so are `labels` and `snr_db`, which is in dB.

        Examples:
            >>> import omod_torch as omod
            >>> system = omod.System(antennas=16, users=2, subcarriers=16, qam=16)
            >>> report = omod.evaluate("zf", system, snr_db=[0, 5], max_frames=2, progress=False)
            >>> "ZF &" in report.to_latex(labels={"zf": "ZF"})
            True
        """
        rows, intervals = self._chosen(detectors, snr_db), arguments.flag("intervals", intervals)
        lines = curves.Namer(self.rows, self.swept, labels).curves(rows)
        if isinstance(y, list | tuple) and y:
            text = latex.of_measures(lines, [curves.measure(rows, key) for key in y], intervals)
        else:
            text = latex.against_snr(lines, curves.measure(rows, str(y)), intervals)
        if path is not None:
            write_text(arguments.path("path", path), text)
        return text

    def to_csv(self, path: File) -> None:
        """Write the rows as `results.csv` holds them, and each frame's errors beside them.

        For `NAME.csv` those go to `NAME.frames.json`, without which `compare` cannot pair.

        Examples:
            >>> import tempfile, omod_torch as omod
            >>> system = omod.System(antennas=16, users=2, subcarriers=16, qam=16)
            >>> report = omod.evaluate("zf", system, snr_db=[0, 5], max_frames=2, progress=False)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     report.to_csv(f"{folder}/results.csv")
        """
        path, keys = arguments.path("path", path), set(map(key_of, self.rows))
        details.write(path, vars(self), {k: x for k, x in self.points.items() if k in keys})
        write_csv(self.rows, path)

    @staticmethod
    def from_csv(path: File) -> "Report":
        """The report in a `results.csv` or a `sweep.csv`, even if a spreadsheet has saved it.

        Examples:
            >>> import tempfile, omod_torch as omod
            >>> system = omod.System(antennas=16, users=2, subcarriers=16, qam=16)
            >>> report = omod.evaluate("zf", system, snr_db=[0, 5], max_frames=2, progress=False)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     report.to_csv(f"{folder}/results.csv")
            ...     omod.Report.from_csv(f"{folder}/results.csv").rows[0]["frames"]
            2
        """
        path = arguments.path("path", path)
        rows = read_csv(path := path / "results.csv" if path.is_dir() else path)
        for row in rows:
            del row["format_version"]
        keys = list(rows[0])
        swept = keys[keys.index("run") + 1 :] if "run" in keys else []
        shown = [key for key in keys if key == "run" or key.startswith("paper_")]
        fields: dict[str, Any] = {"extra": shown, "swept": swept} | details.read(path, rows)
        return Report(rows, **fields)

    @staticmethod
    def merge(reports: "Sequence[Report] | Mapping[str, Report]") -> "Report":
        """One report with a column `run`: the given names, or what differs between the links.

        Each setting that tells the links apart becomes a column too, and can be an axis.

        Examples:
            >>> import omod_torch as omod
            >>> plan = {"snr_db": [0], "max_frames": 2, "progress": False}
            >>> runs = [omod.evaluate("zf", omod.System(16, n, 16, 16), **plan) for n in (1, 2)]
            >>> [row["run"] for row in omod.Report.merge(runs).rows]
            ['users=1', 'users=2']
        """
        listed = reports.values() if isinstance(reports, Mapping) else reports
        parts = list(listed) if isinstance(listed, Iterable) else []
        if not parts or not all(isinstance(part, Report) for part in parts):
            raise TypeError("reports must be a list or a dict of one or more reports")
        keys = curves.distinguishing([part.settings for part in parts])
        names = [curves.label(part.settings, keys) for part in parts]
        names = [str(name) for name in reports] if isinstance(reports, Mapping) else names
        merged = together(parts, names, [{k: p.settings.get(k) for k in keys} for p in parts])
        if len(set(map(key_of, merged.rows))) < len(merged.rows):
            raise ValueError("Two reports have the same link and detector: name them in a dict")
        return merged

    def __repr__(self) -> str:
        table = tables.of_results(self.rows, self.extra)
        return "\n".join(filter(None, (self.title, tables.as_text(table), tables.footnote(table))))

    def _repr_html_(self) -> str:
        table = tables.of_results(self.rows, self.extra)
        return tables.as_html(table, ". ".join(filter(None, (self.title, tables.footnote(table)))))


def together(
    parts: Sequence[Report], names: Sequence[str], settings: Sequence[Mapping[str, Any]]
) -> Report:
    """The rows of all `parts`, each with its name as `run` and with its `settings` after that."""
    swept = [key for own in (*(part.swept for part in parts), *settings) for key in own]
    swept = list(dict.fromkeys(swept))
    extra = dict.fromkeys(("run", *(key for part in parts for key in part.extra)))
    shared = [x for x in parts[0].title.split(", ") if all(x in p.title.split(", ") for p in parts)]
    first = parts[0].settings.items()
    common = {key: x for key, x in first if all(part.settings.get(key) == x for part in parts)}
    whole = Report([], ", ".join(shared), common, list(extra), swept)
    columns = dict.fromkeys(k for p in parts for r in p.rows for k in r if k not in ("run", *swept))
    for part, name, own in zip(parts, names, settings, strict=True):
        for row in part.rows:
            run = " ".join(filter(None, (row.get("run"), name)))
            values = {key: own.get(key, row.get(key)) for key in swept}
            lists = {key: x for key, x in values.items() if isinstance(x, list | tuple)}
            values |= {key: curves.value_text(key, x) for key, x in lists.items()}
            whole.rows.append({key: row.get(key) for key in columns} | {"run": run} | values)
            if point := part.points.get(key_of(row)):
                whole.points[key_of(whole.rows[-1])] = point
    return whole


_IN_THE_ROWS = ("seed", "snr_db", "detectors")
"""Swept keys that name no curve: the rows have them already, or are pooled over them."""


class Part(NamedTuple):
    """One evaluation of a sweep."""

    report: Report
    settings: Mapping[str, Any] = {}
    """The swept values that hold for all of it."""
    models: Mapping[str, Mapping[str, Any]] = {}
    """For the label of each trained model, its own swept values. The others are baselines."""


def _varied(runs: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Each run's flat settings, without the keys that name nothing."""
    flat = [flatten(dict(run)) for run in runs]
    keys = [k for run in flat for k, v in run.items() if v is not None and k not in _IN_THE_ROWS]
    return [{key: run.get(key) for key in keys} for run in flat]


def _with_models(part: Part) -> Report:
    models = dict(zip(part.models, _varied(list(part.models.values())), strict=True))
    rows = [
        row | {"method": row.get("method") or "trained"} | models[row["detector"]]
        if row["detector"] in models
        else row | ({"method": None} if models else {})
        for row in part.report.rows
    ]
    return dataclasses.replace(part.report, rows=rows, swept=list(next(iter(models.values()), ())))


def _pooled(rows: Sequence[Row], points: Sequence[Point | None]) -> tuple[Row, Point]:
    """One row from evaluations of the same detector on frames of different seeds."""
    known = [point for point in points if point is not None]
    if len(known) < len(points) or len({len(point.tallies) for point in known}) > 1:
        raise ValueError(
            f"The evaluations of {rows[0]['detector']} with different seeds cannot be pooled, "
            "since their .frames.json files are missing: run the sweep again, which rewrites them"
        )
    by_seed = zip(*(point.tallies for point in known), strict=True)
    point = Point([sum(rest, first) for first, *rest in by_seed], known[0].trained)
    point = point._replace(draws=[draws for part in known for draws in part.draws])
    complete = all(row.get("complete", True) for row in rows)
    return rows[0] | measures(point) | {"complete": complete} | additions(point), point


def _longer(*counted: tuple[Row, Point | None]) -> tuple[Row, Point | None]:
    """Of two counts of one detector on one seed's frames, that which holds the other."""
    (a, short), (b, long) = sorted(counted, key=lambda pair: pair[0]["frames"])
    x, y = (point and point.sample("ber") for point in (short, long))
    if a["bit_errors"] != (y.errors[:, : a["frames"]].sum() if x and y else b["bit_errors"]):
        raise ValueError(
            f"The jobs {a.get('job')} and {b.get('job')} differ in the errors of {a['detector']} "
            f"at {a['snr_db']:g} dB, and in no setting: delete the folder of the older one"
        )
    return b, long


def join(parts: Sequence[Part]) -> Report:
    """One report, whose runs are named for what was swept.

    Evaluations that differ only in their seed have met different frames, and are pooled.
    """
    settings = _varied([part.settings for part in parts])
    reports = [_with_models(part) for part in parts]
    names = [curves.label(own, list(own)) for own in settings]
    whole = together(reports, names, settings)
    sources = [(part, row) for part in parts for row in part.report.rows]
    found: dict[Key, dict[Any, tuple[Row, Point | None]]] = {}
    for row, (part, source) in zip(whole.rows, sources, strict=True):
        point, seed = part.report.points.get(key_of(source)), part.settings.get("seed")
        point = point and point._replace(draws=point.draws or [(str(seed), row["frames"])])
        by_seed = found.setdefault(key_of(row), {})
        by_seed[seed] = _longer(by_seed.get(seed, (row, point)), (row, point))
    whole.rows = []
    for key, by_seed in found.items():
        rows, points = zip(*by_seed.values(), strict=True)
        row, point = _pooled(rows, points) if len(rows) > 1 else (rows[0], points[0])
        whole.rows.append(row)
        whole.points |= {key: point} if point else {}
    return whole
