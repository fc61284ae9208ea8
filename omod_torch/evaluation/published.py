"""Published figures, as a column beside ours."""

from collections.abc import Mapping, Sequence
from typing import Any

from omod_torch.evaluation.results import Row
from omod_torch.guards.arguments import choice, number, series

_KEYS = ("column", "snr_db", "values")


def add(rows: Sequence[Row], paper: Mapping[str, Any]) -> str:
    """Give `rows` the figures of `paper`, as in `configs/study`, and return their column."""
    if not isinstance(paper, Mapping) or set(paper) != set(_KEYS):
        raise ValueError(f"paper must be a dict of {', '.join(_KEYS)}, got {paper!r}")
    if not isinstance(paper["values"], Mapping):
        raise TypeError("paper.values must be a dict with a list of figures for each detector")
    column = f"paper_{choice('paper.column', paper['column'], rows[0])}"
    snrs, figures = series("paper.snr_db", paper["snr_db"]), {}
    for name, values in paper["values"].items():
        if not hasattr(values, "__len__") or len(values) != len(snrs):
            raise ValueError(f"paper.values.{name} must list one figure for each of paper.snr_db")
        for snr, value in zip(snrs, values, strict=True):
            figures[str(name), snr] = None if value is None else number("paper.values", value)
    for row in rows:
        row[column] = figures.get((row["detector"], row["snr_db"]))
    return column
