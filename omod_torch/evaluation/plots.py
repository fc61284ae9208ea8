"""Figures of result rows. They need no display, and leave pyplot's state alone."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from omod_torch.evaluation.results import Row
from omod_torch.io.files import atomic

LABELS = {
    "snr_db": "SNR (dB)",
    "model.layers": "Layers",
    "system.users": "Users",
    "system.adc_bits": "ADC bits",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "gmi": "GMI per bit",
    "iterations": "Mean iterations",
    "ms_per_frame": "Runtime per frame (ms)",
}


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=120)


def curves(
    rows: Sequence[Row], y: str, x: str = "snr_db", by: str = "detector", title: str = ""
) -> Figure:
    """Column `y` against `x`, one curve for each value of `by`.

    Error rates get their 95% intervals. A point with no errors is drawn apart from its curve, as
    an open triangle at its upper bound.
    """
    figure = Figure(figsize=(7.6, 4.6), layout="constrained")
    axes = figure.subplots()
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
            label=str(name),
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
    if len(ticks := sorted({row[x] for row in rows})) <= 12:
        axes.set_xticks(ticks)
    axes.set_title(title, fontsize=10)
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)
    figure.legend(loc="outside right upper", fontsize=8.5, frameon=False)
    return figure


def write_all(rows: Sequence[Row], folder: Path, title: str) -> None:
    """One figure for each quantity that `rows` have."""
    for y, name in (
        ("ber", "ber"),
        ("iterations", "iterations"),
        ("ms_per_frame", "runtime"),
        ("gmi", "gmi"),
        ("bler", "bler"),
    ):
        if any(row[y] is not None for row in rows):
            save(curves(rows, y, title=title), folder / f"{name}.png")
