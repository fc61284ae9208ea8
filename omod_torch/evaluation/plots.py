"""Figures of result rows. They need no display, and leave pyplot's state alone."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from omod_torch.evaluation import canvas
from omod_torch.evaluation.curves import SNR_AXES, Panel, axis_name, is_number, value_text
from omod_torch.evaluation.points import Row
from omod_torch.guards import choice, listed, new_figure, number, set_fields
from omod_torch.simulation import RATES

# 7 patterns, 9 markers and 10 colours: no two of 63 curves look the same in grey.
_DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (4, 1.2, 1, 1.2, 1, 1.2)), (0, (2, 3)))
_MARKERS = "os^Dx*+p<"
_NO_ERRORS = "no errors: upper bound"
_COINCIDING = 0.012
"""Of the axis: points closer than this hide each other."""


@dataclass(frozen=True)
class Style:
    """`plots` in `configs/evaluate.yaml`."""

    formats: Sequence[str] = ("png",)
    x: str = "snr_db"
    y: Sequence[str] | None = None
    detectors: Sequence[str] | None = None
    labels: Mapping[str, str] | None = None
    title: str | None = None
    width: float | None = None
    height: float | None = None
    style: Any = None

    def __post_init__(self) -> None:
        for name in ("formats", "y", "detectors"):
            if (given := getattr(self, name)) is not None or name == "formats":
                if not isinstance(given, str | list | tuple):
                    raise TypeError(f"plots.{name} must be a list, got {given!r}")
                set_fields(self, **{name: [str(item) for item in listed(given)]})
        for ending in self.formats:
            choice("figure format", ending, canvas.FORMATS)
        for name in ("width", "height"):  # with less than 1.5 inches the axes' labels have no room
            if (size := getattr(self, name)) is not None:
                set_fields(self, **{name: number(f"{name}, in inches,", size, 1.5, below=100)})
        if isinstance(self.title, bool):
            raise TypeError(f"title must be text, or '' for none, got {self.title!r}")
        if self.style is not None:
            with canvas.styled(self.style):
                pass

    def paths(self, stem: Path) -> list[Path]:
        return [stem.with_name(f"{stem.name}.{ending}") for ending in self.formats]


def draw(panels: Sequence[Panel], y: str, title: str, style: Style, paths: Sequence[Path]) -> Any:
    """Column `y` in each of `panels`, as a figure that is also written to `paths`.

    Error rates get their 95% intervals: as a band for a method with several seeds. A point with no
    errors is drawn apart from its curve, as an open triangle at its upper bound.
    """
    return canvas.render(lambda: _figure(panels, y, title, style), paths, style.style, style.width)


def _size(count: int, style: Style) -> tuple[float, float, int]:
    """The width, the height without a legend below, and the panels in a row."""
    from matplotlib import rcParams, rcParamsDefault

    own = rcParams["figure.figsize"] != rcParamsDefault["figure.figsize"]
    usual = (7.6, 4.6) if count == 1 else (3.4 * min(count, 3) + 1.6, 3.0)
    width, height = rcParams["figure.figsize"] if own else usual
    width = style.width or width
    columns = min(count, 3, max(1, int(width / 2.2)))
    if style.width or (own and count > 1):
        height = max(1.9, min(0.72 * width / columns, 4.6))
    return width, style.height or height * -(-count // columns), columns


def _figure(panels: Sequence[Panel], y: str, title: str, style: Style) -> Any:
    from matplotlib.lines import Line2D

    width, height, columns = _size(len(panels), style)
    figure, lines = new_figure(width, height), -(-len(panels) // columns)
    names = dict.fromkeys(name for panel in panels for name in panel.curves)
    looks, handles = dict(zip(names, _looks(len(names)), strict=True)), dict[Any, Any]()
    shared = len({panel.title for panel in panels}) == 1
    if shared and (where := panels[0].title):
        title = f"{title}, {where[0].lower()}{where[1:]}" if title else where * (style.title != "")
    room = (width * (0.7 if width >= canvas.NARROW else 1) - 0.7) / columns
    for place, panel in enumerate(panels):
        first = figure.axes[0] if shared and place else None
        axes = figure.add_subplot(lines, columns, place + 1, sharey=first)
        handles |= _panel(axes, panel, y, looks)
        _name(axes.xaxis.label, panel.x, room)
        if place % columns == 0:
            _name(axes.yaxis.label, y, height / lines - 0.5)
        canvas.fit(axes.title, title if len(panels) == 1 else "" if shared else panel.title, room)
    for axes in figure.axes[: 1 if shared else None]:
        _scale(axes, y, panels if shared else [panels[figure.axes.index(axes)]])
    if title and len(panels) > 1:
        canvas.fit(figure.suptitle("", fontsize="medium"), title, 0.6 * width)
    entries = {name: handles[name] for name in names if name in handles}
    if None in handles:
        entries[_NO_ERRORS] = Line2D([], [], ls="", marker="v", color="grey", mfc="none")
    canvas.add_legend(figure, entries, grow=style.height is None)
    return figure


def _name(text: Any, key: str, inches: float) -> None:
    if key == "ebn0_db":
        text.set_text("$E_b/N_0$ (dB)")
    else:
        canvas.fit(text, axis_name(key), inches)


def _looks(count: int) -> list[dict[str, Any]]:
    """For each curve: what the user's cycle sets, and our dashes and markers for the rest."""
    from matplotlib import rcParams

    cycles = (itertools.cycle(x) for x in (_DASHES, _MARKERS, rcParams["axes.prop_cycle"]))
    usual = {"color": "black", "markerfacecolor": "none"}
    usual |= {"linewidth": rcParams["lines.linewidth"], "markersize": rcParams["lines.markersize"]}
    each = zip(range(count), *cycles, strict=False)
    return [usual | {"linestyle": dashes, "marker": mark} | own for _, dashes, mark, own in each]


def _is_log(y: str, values: Sequence[float]) -> bool:
    if y.removeprefix("paper_") in (*RATES, "predicted_ber"):
        return any(values)
    return y != "gmi" and min(values, default=0) > 0 and max(values) > 8 * min(values)


def _shown(row: Row, y: str) -> float:
    """Where a row is drawn: an error rate without errors, at its upper bound."""
    return row[y] or (row.get(f"{y}_high") or 0 if y in RATES else 0)


def _places(axes: Any, x: str, rows: Sequence[Row]) -> dict[str, float]:
    """Set up the x axis, and say where on it the `repr` of each value lies."""
    from matplotlib.ticker import MaxNLocator

    values: list[Any] = list({repr(row.get(x)): row.get(x) for row in rows}.values())
    if not all(map(is_number, values)):
        names = [value_text(x, value) for value in values]
        tilt = {"rotation": 25, "ha": "right"} if sum(map(len, names)) > 24 else {}
        axes.set_xticks(range(len(names)), [canvas.literal(name) for name in names], **tilt)
        axes.set_xlim(-0.4, len(values) - 0.6)
        return {repr(value): k for k, value in enumerate(values)}
    ordered = sorted(values)
    logarithmic = x not in SNR_AXES and len(values) > 1 and 0 < 30 * ordered[0] <= ordered[-1]
    gaps, short = np.diff(ordered), len(values) <= 9 and all(v == round(v, 3) for v in values)
    if logarithmic:
        axes.set_xscale("log")
    elif short and (len(values) == 1 or gaps.min() > gaps.sum() / 12):
        axes.set_xticks(ordered)
    else:
        whole = all(isinstance(value, int) for value in values)
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))
    return {repr(value): value for value in values}


def _hidden(curves: Mapping[str, Mapping[float, float]], y: str) -> dict[str, int]:
    """For each curve, how many later ones lie on top of it at half of its points or more."""
    values = [value for points in curves.values() for value in points.values()]
    scaled = math.log if _is_log(y, values) else float
    near = _COINCIDING * (scaled(max(values)) - scaled(min(values))) if values else 0

    def covers(upper: Mapping[float, float], lower: Mapping[float, float]) -> bool:
        close = [abs(scaled(upper[x]) - scaled(v)) <= near for x, v in lower.items() if x in upper]
        return 2 * sum(close) >= len(lower) > 0

    names, own = list(curves), list(curves.values())
    return {x: sum(covers(later, own[k]) for later in own[k + 1 :]) for k, x in enumerate(names)}


def _panel(axes: Any, panel: Panel, y: str, looks: Mapping[str, dict[str, Any]]) -> dict[Any, Any]:
    """Draw the curves. Returns each one's handle for the legend, and the key None for bounds."""
    x, is_rate = panel.x, y.removeprefix("paper_") in (*RATES, "predicted_ber")
    rows = [(k, row) for k, own in panel.curves.items() for row in own if row.get(y) is not None]
    places, curves = _places(axes, x, [row for _, row in rows]), dict[str, Any]()
    for name, row in rows:
        point = places[repr(row.get(x))], row
        bisect.insort(curves.setdefault(name, []), point, key=itemgetter(0))
    drawn = {k: {at: r[y] for at, r in own if r[y] or not is_rate} for k, own in curves.items()}
    hidden, stacked = _hidden(drawn, y), Counter[tuple[float, float]]()
    handles: dict[Any, Any] = {}
    for name, points in curves.items():
        look, below = dict(looks[name]), min(hidden[name], 3)
        look["markersize"] *= 1 + 0.45 * below  # so its markers show around those on top
        look["linewidth"] *= 1 + 0.3 * below
        values = [math.nan if is_rate and not row[y] else row[y] for _, row in points]
        (handles[name],) = axes.plot([at for at, _ in points], values, **look, label=name)
        _intervals(axes, points, y, look["color"])
        for spot in ((at, _shown(row, y)) for at, row in points if y in RATES and not row[y]):
            size = looks[name]["markersize"] * (1.1 + 0.7 * stacked[spot])  # around each other
            handles[None] = axes.plot(*spot, color=look["color"], marker="v", ms=size, mfc="none")
            stacked[spot] += 1
    return handles


def _intervals(axes: Any, points: Sequence[tuple[float, Row]], y: str, colour: Any) -> None:
    known = [(at, row) for at, row in points if row[y] and row.get(f"{y}_high") is not None]
    if y not in RATES or not known:
        return
    places = [at for at, _ in known]
    low = [max(row[f"{y}_low"], row[y] * 1e-6) for _, row in known]
    high = [row[f"{y}_high"] for _, row in known]
    if len(known) > 1 and any((row.get("seeds") or 1) > 1 for _, row in known):
        axes.fill_between(places, low, high, color=colour, alpha=0.16, linewidth=0)
    else:
        axes.vlines(places, low, high, color=colour, linewidth=0.9, alpha=0.6)


def _scale(axes: Any, y: str, panels: Sequence[Panel]) -> None:
    lines = [own for panel in panels for own in panel.curves.values()]
    values = [_shown(row, y) for own in lines for row in own if row.get(y) is not None]
    if not _is_log(y, values):
        if y != "gmi" and min(values, default=-1) >= 0:
            axes.set_ylim(0, 1.08 * max(values) or 1)
        return
    axes.set_yscale("log")
    if y in RATES:  # an interval from a few frames must not set the scale
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, min(filter(None, values)) / 5), min(top, 5 * max(values), 1.3))
