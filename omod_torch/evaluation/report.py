"""What an evaluation returns."""

import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omod_torch.evaluation import legends, plots, results
from omod_torch.evaluation.results import Row
from omod_torch.guards.arguments import choice


@dataclass(repr=False)
class Report:
    """The rows of `results.csv`. It prints as a table, in a terminal and in a notebook."""

    rows: list[Row]
    """One dict for each detector and SNR. `pandas.DataFrame(report.rows)` takes them."""
    title: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    """Of the link, with flat keys such as `system.users`."""
    extra: Sequence[str] = ()
    """Further columns of the table."""

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        y: str = "ber",
        x: str = "snr_db",
        title: str | None = None,
    ) -> Any:
        """Draw the curves, and return the matplotlib figure.

        Args:
            path: also write it to this `.pdf`, `.svg` or `.png` file.
            y: `ber`, `bler`, `gmi`, `iterations` or `ms_per_frame`.
            x: `snr_db`, or `ebn0_db` for Eb/N0.
            title: by default the link; `""` for none.
        """
        choice("axis x", x, plots.AXES)
        if all(row[choice("quantity y", y, plots.QUANTITIES)] is None for row in self.rows):
            raise ValueError(f"No row has {y}: gmi needs a detector with LLRs, and bler a code")
        names = legends.curve_names(self.rows, [row.get("run", "") for row in self.rows])
        rows = [row | {"curve": name} for row, name in zip(self.rows, names, strict=True)]
        figure = plots.curves(rows, y, x, "curve", self.title if title is None else title)
        if path is not None:
            plots.save(figure, Path(path).expanduser())
        return figure

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows as `results.csv` holds them."""
        results.write_csv(self.rows, Path(path).expanduser())

    @staticmethod
    def merge(reports: "Sequence[Report] | Mapping[str, Report]") -> "Report":
        """One report with a column `run`: the given names, or what differs between the links."""
        parts = list(reports.values() if isinstance(reports, Mapping) else reports)
        keys = legends.distinguishing([part.settings for part in parts])
        names = (
            list(reports)
            if isinstance(reports, Mapping)
            else [legends.label(p.settings, keys) for p in parts]
        )
        rows = [
            row | {"run": name}
            for name, part in zip(names, parts, strict=True)
            for row in part.rows
        ]
        if len({(row["run"], row["detector"], row["snr_db"]) for row in rows}) < len(rows):
            raise ValueError(
                "Two of these reports have the same link and detector: pass a dict that names them"
            )
        shared = [
            x for x in parts[0].title.split(", ") if all(x in p.title.split(", ") for p in parts)
        ]
        return Report(rows, ", ".join(shared), extra=["run"])

    def __repr__(self) -> str:
        return f"{self.title}\n{results.format_table(self.rows, self.extra)}".lstrip("\n")

    def _repr_html_(self) -> str:
        lines = zip(*results.table_columns(self.rows, self.extra), strict=True)
        body = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line) + "</tr>"
            for number, line in enumerate(lines)
            for tag in ["td" if number else "th"]
        )
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>"
