"""A figure in the user's own style and of a given width: its legend, its text, and its file."""

import logging
import os
import shutil
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omod_torch.evaluation.latex import escape
from omod_torch.guards import choice
from omod_torch.io.files import atomic

FORMATS = ("png", "pdf", "svg")
NARROW = 5.0
"""Inches. A narrower figure is one for a paper's column."""
_OURS = {
    "pdf.fonttype": 42,  # TrueType, as publishers ask
    "svg.fonttype": "none",  # text stays text
    "savefig.dpi": 120,
    "axes.grid": True,
    "grid.alpha": 0.35,
    "axes.titlesize": "medium",
    "legend.fontsize": "small",
    "legend.frameon": False,
    "legend.handlelength": 3.2,  # room for a pattern of dashes beside the marker
    "lines.linewidth": 1.3,
    "lines.markersize": 5.5,
}
_IN_A_COLUMN = {
    "font.size": 8,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.8,
    "savefig.dpi": 300,
}
_MOST_LEGEND_WIDTH, _MOST_LEGEND_HEIGHT = 0.3, 0.55
"""Shares of the figure: beside the axes, and below them in a figure of a given height."""


@contextmanager
def styled(style: Any = None, width: float | None = None) -> Iterator[None]:
    """The user's rcParams, and `style` on top of them. Ours fill in where they set nothing."""
    import matplotlib.style

    params: Any = matplotlib.rcParams
    defaults: Any = matplotlib.rcParamsDefault
    ours: Any = _OURS | (_IN_A_COLUMN if (width or params["figure.figsize"][0]) < NARROW else {})
    with matplotlib.rc_context({k: v for k, v in ours.items() if params[k] == defaults[k]}):
        try:
            matplotlib.style.use(os.path.expanduser(style) if type(style) is str else style or {})
        except (OSError, KeyError, ValueError, TypeError, AttributeError) as error:
            raise ValueError(f"style is no name, file or rcParams of matplotlib: {error}") from None
        if params["text.usetex"] and not shutil.which("latex"):
            warnings.warn("text.usetex is set, and there is no LaTeX: doing without.", stacklevel=1)
            params["text.usetex"] = False
        yield


def render(draw: Callable[[], Any], paths: Sequence[Path], style: Any, width: float | None) -> Any:
    """The figure that `draw` makes in this `style`, written to each of `paths`."""
    for path in paths:
        choice("figure format", path.suffix.lstrip(".").lower(), FORMATS)
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # it logs each glyph of a PDF
    with styled(style, width):
        figure = draw()
        for path in paths:
            with atomic(path) as temporary:
                figure.savefig(temporary)
    return figure


def write(text: Any, words: str, most: int = 10**6) -> None:
    """Give matplotlib's `text` these `words` as they are, in lines of at `most` so many letters."""
    parts = [textwrap.wrap(x, most) if len(x) > most else [x] for x in words.splitlines()]
    lines = [line for part in parts for line in part]
    text.set_parse_math(False)
    text.set_text("\n".join(map(escape, lines) if text.get_usetex() else lines))


def literal(words: str) -> str:
    """`words` for text that matplotlib makes itself, such as a tick's."""
    from matplotlib import rcParams

    return escape(words) if rcParams["text.usetex"] else words.replace("$", r"\$")


def _inches(figure: Any, artist: Any) -> tuple[float, float]:
    box = artist.get_window_extent(figure.canvas.get_renderer())
    return box.width / figure.dpi, box.height / figure.dpi


def fit(text: Any, words: str, inches: float) -> None:
    """`write`, in as many lines as this length needs."""
    write(text, words)
    most = len(words)
    while most > 8 and (length := _inches(text.figure, text)[text.get_rotation() == 90]) > inches:
        write(text, words, most := max(8, min(most - 1, int(most * inches / length))))


def add_legend(figure: Any, entries: Mapping[str, Any], grow: bool) -> None:
    """Beside the axes if there is room, and otherwise below, where the figure may `grow` for it."""
    width, height = figure.get_size_inches()

    def place(loc: str, columns: int, most: int) -> tuple[float, float]:
        figure.legends.clear()
        legend = figure.legend(entries.values(), ["x"] * len(entries), loc=loc, ncols=columns)
        for text, name in zip(legend.get_texts(), entries, strict=True):
            write(text, name, most)
        for handle in legend.legend_handles:  # an enlarged marker must not reach the next line
            handle.set_markersize(min(handle.get_markersize(), legend.prop.get_size()))
        return _inches(figure, legend)

    most = max(1, *map(len, entries))
    wide, high = place("outside right upper", 1, most)
    if width >= NARROW and wide <= _MOST_LEGEND_WIDTH * width and high <= height - 0.2:
        return
    room = width - 0.2
    while most > 8 and wide > room:
        most = max(8, min(most - 1, int(most * room / wide)))
        wide, high = place("outside lower center", 1, most)
    for columns in range(min(len(entries), int(room / wide) + 1), 0, -1):
        wide, high = place("outside lower center", columns, most)
        if wide <= room:
            break
    if grow:
        figure.set_size_inches(width, height + high)
    elif high > _MOST_LEGEND_HEIGHT * height:
        cause = f"The legend takes {high:.1f} of the figure's {height:g} inches"
        raise ValueError(f"{cause}: raise height or leave it out, or choose fewer detectors")
