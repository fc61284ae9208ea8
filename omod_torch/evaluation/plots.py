"""Figures of result rows. They need no display, and leave pyplot's state alone."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omod_torch.evaluation.results import Row
from omod_torch.guards.arguments import choice
from omod_torch.guards.environment import new_figure
from omod_torch.io.files import atomic

LABELS = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "$E_b/N_0$ (dB)",
    "model.layers": "Layers",
    "system.users": "Users",
    "system.adc_bits": "ADC bits",
    "channel.speed": "Speed (km/h)",
    "code.rounds": "Rounds with the decoder",
    "impairments.gain_spread_db": "Spread of the antennas' gains (dB)",
    "impairments.offset": "Comparator offset, relative to the input",
    "impairments.stuck": "Stuck antennas",
    "impairments.inverted": "Inverted antennas",
    "impairments.flip_rate": "Share of flipped signs",
    "impairments.noise_error_db": "Error in the stated noise level (dB)",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "gmi": "GMI per bit",
    "iterations": "Mean iterations",
    "ms_per_frame": "Runtime per frame (ms)",
}


FORMATS = ("png", "pdf", "svg")
AXES = ("snr_db", "ebn0_db")
QUANTITIES = {
    "ber": "ber",
    "iterations": "iterations",
    "ms_per_frame": "runtime",
    "gmi": "gmi",
    "bler": "bler",
}
"""The columns that get a figure, and its name."""


def save(figure: Any, path: Path) -> None:
    """Text stays text in an SVG, and a PDF embeds TrueType fonts, as publishers ask."""
    from matplotlib import rc_context

    choice("figure format", path.suffix.lstrip(".").lower(), FORMATS)
    with atomic(path) as temporary, rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        figure.savefig(temporary, dpi=120)


@dataclass(frozen=True)
class Style:
    """`plots` in `configs/evaluate.yaml`."""

    formats: Sequence[str] = ("png",)
    x: str = "snr_db"

    def __post_init__(self) -> None:
        listed = [self.formats] if isinstance(self.formats, str) else self.formats
        object.__setattr__(self, "formats", [choice("figure format", f, FORMATS) for f in listed])
        choice("axis in plots.x", self.x, AXES)

    def write(self, figure: Any, stem: Path) -> None:
        for ending in self.formats:
            save(figure, stem.with_name(f"{stem.name}.{ending}"))


def curves(
    rows: Sequence[Row], y: str, x: str = "snr_db", by: str = "detector", title: str = ""
) -> Any:
    """Column `y` against `x`, one curve for each value of `by`.

    Error rates get their 95% intervals. A point with no errors is drawn apart from its curve, as
    an open triangle at its upper bound.
    """
    figure = new_figure(7.6, 4.6)
    _draw(figure.subplots(), rows, y, x, by, title)
    figure.legend(loc="outside right upper", fontsize=8.5, frameon=False)
    return figure


def panels(rows: Sequence[Row], keys: Sequence[str]) -> Any:
    """The BER against each of `keys`, for runs that set one of them each. Unset stands for 0."""
    columns = min(3, len(keys))
    figure = new_figure(3.6 * columns + 1.4, 3.0 * -(-len(keys) // columns))
    from matplotlib.ticker import MaxNLocator

    several, first = len({row["snr_db"] for row in rows}) > 1, None
    for place, key in enumerate(keys, start=1):
        points = [
            row
            | {
                key: row.get(key) or 0,
                "curve": row["detector"] + f" at {row['snr_db']:g} dB" * several,
            }
            for row in rows
            if all(row.get(other) is None for other in keys if other != key)
        ]
        axes = figure.add_subplot(-(-len(keys) // columns), columns, place, sharey=first)
        _draw(axes, points, "ber", key, "curve", "")
        axes.xaxis.set_major_locator(MaxNLocator(5))
        first = first or axes
    assert first is not None
    first.autoscale(axis="y")
    figure.legend(
        *first.get_legend_handles_labels(), loc="outside right upper", fontsize=8.5, frameon=False
    )
    return figure


def _draw(axes: Any, rows: Sequence[Row], y: str, x: str, by: str, title: str) -> None:
    from matplotlib import colormaps

    names = dict.fromkeys(row[by] for row in rows if row[y] is not None)
    colours: Any = colormaps["tab10" if len(names) <= 10 else "tab20"]
    stacked: Counter[tuple[float, float]] = Counter()  # equal bounds are drawn around each other
    for name, colour, marker in zip(
        names, itertools.cycle(colours.colors), itertools.cycle("osD^PX*ph")
    ):
        points = sorted(
            (row for row in rows if row[by] == name and row[y] is not None), key=lambda row: row[x]
        )
        is_rate = y in ("ber", "bler")
        values = [math.nan if is_rate and not p[y] else p[y] for p in points]
        axes.plot(
            [p[x] for p in points],
            values,
            color=colour,
            marker=marker,
            ms=4.5,
            lw=1.3,
            label=str(name).replace("$", r"\$").lstrip("_"),
        )
        for p in points if is_rate else ():
            if p[y]:
                axes.plot(
                    [p[x]] * 2,
                    [p[f"{y}_low"] or math.nan, p[f"{y}_high"]],
                    color=colour,
                    lw=1,
                    alpha=0.6,
                )
            else:
                place = (p[x], p[f"{y}_high"])
                axes.plot(*place, color=colour, marker="v", ms=6 + 4 * stacked[place], mfc="none")
                stacked[place] += 1
    if stacked:
        axes.plot([], [], "v", color="grey", ms=8, mfc="none", label="no errors: upper bound")
    axes.set(xlabel=LABELS.get(x, x), ylabel=LABELS[y], yscale="linear" if y == "gmi" else "log")
    if y in ("ber", "bler"):  # an interval from a few frames must not set the scale
        lowest = min(row[y] or row[f"{y}_high"] for row in rows if row[y] is not None)
        axes.set_ylim(bottom=max(axes.get_ylim()[0], lowest / 10))
    if x != "ebn0_db" and len(ticks := sorted({row[x] for row in rows})) <= 12:
        axes.set_xticks(ticks)
    axes.set_title(title, fontsize=10)
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)


def write_all(rows: Sequence[Row], folder: Path, title: str, style: Style) -> None:
    """One figure for each quantity that `rows` have."""
    for y, name in QUANTITIES.items():
        if any(row[y] is not None for row in rows):
            style.write(curves(rows, y, style.x, title=title), folder / name)
