"""Rows as tables for the terminal and for notebooks."""

import html
from collections.abc import Sequence

from omod_torch.evaluation.curves import value_text
from omod_torch.evaluation.points import Row
from omod_torch.simulation import RATES

Table = list[dict[str, str]]
"""Each line's cells, by their heading. A column with no text is left out."""
NOISE = "noise"
_NOISE_SHARE = 0.5
"""Noise explains a row's lost frames if it would lose at least this share of them on its own."""


def rate_text(row: Row, rate: str = "ber") -> str:
    """A rate, or its upper bound where no error was seen."""
    return f"{row[rate]:.2e}" if row[rate] else f"<{row[f'{rate}_high']:.1e}"


def _lost(row: Row) -> dict[str, str]:
    share = row["lost_frames"] / (row["frames"] * (row.get("seeds") or 1))
    if share and (row.get("lost_to_noise") or 0) >= _NOISE_SHARE * share:
        return {"lost": f"{row['lost_frames']} ({NOISE})", "lost rate": ""}
    bound = row.get("lost_rate_high")
    return {"lost": str(row["lost_frames"]), "lost rate": f"<{bound:.1e}" if bound else ""}


def of_results(rows: Sequence[Row], extra: Sequence[str] = ()) -> Table:
    """The usual columns, and then the `extra` ones."""

    def cells(row: Row) -> dict[str, str]:
        blocks = f"{rate_text(row, 'bler')} ({row['block_errors']})" if row["blocks"] else ""
        shown = {
            "detector": row["detector"] + ("" if row.get("complete", True) else " (partial)"),
            "seeds": str(row["seeds"]) if (row.get("seeds") or 1) > 1 else "",
            "SNR": f"{row['snr_db']:g}",
            "frames": str(row["frames"]),
            "errors": str(row["bit_errors"]),
            "BER": rate_text(row),
            "95% interval": f"{row['ber_low']:.1e} - {row['ber_high']:.1e}",
            **_lost(row),
            "suspect": str(row.get("suspect_frames") or ""),
            "GMI": "" if row["gmi"] is None else f"{row['gmi']:.4f}",
            "BLER (errors)": blocks,
            "iterations": f"{row['iterations']:.1f}",
            "ms/frame": f"{row['ms_per_frame']:.2f}",
            "operations": f"{row['flops']:.2e}" if row.get("flops") else "",
        }
        return shown | {k: "" if row.get(k) is None else value_text(k, row[k]) for k in extra}

    return [cells(row) for row in rows]


def footnote(table: Table) -> str:
    if not any(line["lost"].endswith(f"({NOISE})") for line in table):
        return ""
    return f"({NOISE}): at this SNR, noise alone puts about as many frames above a BER of 0.05."


def of_comparisons(rows: Sequence[Row]) -> Table:
    def cells(row: Row) -> dict[str, str]:
        shown = {key: row.get(key, "") for key in ("detector", "against", "run")}
        shown["SNR"] = f"{row['snr_db']:g}"
        shown["ratio"] = "no errors" if row["ratio"] is None else f"{row['ratio']:.3g}"
        shown["95% interval"] = f"{row['ratio_low']:.3g} - {row['ratio_high']:.3g}"
        return shown | {"p": f"{row['p']:.2g}" if row["p"] >= 1e-4 else "<0.0001"}

    return [cells(row) for row in rows]


def of_crossings(rows: Sequence[Row]) -> Table:
    def cells(row: Row) -> dict[str, str]:
        rate, known = next(rate for rate in RATES if row.get(rate)), row["snr_db"] is not None
        return {
            "detector": row["detector"],
            "run": row.get("run", ""),
            "target": f"{rate.upper()} {row[rate]:g}",
            "SNR": f"{row['snr_db']:.2f}" if known else "",
            "95% interval": f"{row['low']:.2f} to {row['high']:.2f}" if known else "",
            "note": row["note"],
        }

    return [cells(row) for row in rows]


def lines(table: Table) -> list[list[str]]:
    """The headings, and then each line's cells."""
    keys = [key for key in (table[0] if table else ()) if any(line[key] for line in table)]
    return [keys, *([line[key] for key in keys] for line in table)]


def as_text(table: Table) -> str:
    """Aligned. A line break or another control character in a label is shown as its escape."""
    shown = [[_printable(cell) for cell in line] for line in lines(table)]
    first, *widths = [max(map(len, column)) for column in zip(*shown, strict=True)] or [0]
    cells = ([x[0].ljust(first), *map(str.rjust, x[1:], widths)] for x in shown if x)
    return "\n".join(map("  ".join, cells))


def _printable(cell: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in cell)


def as_html(table: Table, caption: str) -> str:
    body = ""
    for line in lines(table):
        tag = "td" if body else "th"
        body += f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in line)}</tr>"
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"
