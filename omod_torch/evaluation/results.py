"""Counts as rows of results.csv, as a printed table, and as the state that a run resumes from."""

import csv
import dataclasses
import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omod_torch.evaluation.monte_carlo import Counts, Plan
from omod_torch.io.files import check_version, write_text
from omod_torch.receivers.tally import Tally, confidence_interval

FORMAT_VERSION = 1
Row = dict[str, Any]


def _row(t: Tally) -> Row:
    low, high = confidence_interval(t.bit_errors, t.squared_bit_errors, t.bits, t.frames)
    row: Row = {"frames": t.frames, "bits": t.bits, "bit_errors": t.bit_errors}
    row |= {"ber": t.ber, "ber_low": low, "ber_high": high, "ser": t.symbol_errors / t.symbols}
    row |= {"iterations": t.iterations / t.frames, "ms_per_frame": 1e3 * t.seconds / t.frames}
    row |= {
        "symbol_errors": t.symbol_errors,
        "frame_errors": t.frame_errors,
        "lost_frames": t.lost_frames,
    }
    row |= dict.fromkeys(
        ("gmi", "predicted_ber", "blocks", "block_errors", "bler", "bler_low", "bler_high")
    )
    if t.soft_bits:
        row |= {
            "gmi": 1 - t.cross_entropy / t.soft_bits,
            "predicted_ber": t.predicted_errors / t.soft_bits,
        }
    if t.blocks:
        low, high = confidence_interval(t.block_errors, t.squared_block_errors, t.blocks, t.frames)
        row |= {
            "blocks": t.blocks,
            "block_errors": t.block_errors,
            "bler": t.block_errors / t.blocks,
        }
        row |= {"bler_low": low, "bler_high": high}
    return row


def to_rows(counts: Counts, plan: Plan) -> list[Row]:
    """One row per detector and SNR that has any frames."""
    return [
        {
            "detector": name,
            "snr_db": snr,
            **_row(tallies[name]),
            "complete": name not in plan.unfinished(tallies),
        }
        for name in next(iter(counts.values()), {})
        for snr, tallies in sorted(counts.items())
        if tallies[name].frames
    ]


def write_csv(rows: Sequence[Row], path: Path) -> None:
    text = io.StringIO()
    columns = [
        *dict.fromkeys(key for row in rows for key in row if key != "format_version"),
        "format_version",
    ]
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({**row, "format_version": FORMAT_VERSION} for row in rows)
    write_text(path, text.getvalue())


def _parse(key: str, text: str) -> Any:
    if key == "detector":
        return text
    if text.lower() in ("", "true", "false"):
        return {"": None, "true": True, "false": False}[text.lower()]
    if not math.isfinite(float(text)):
        raise ValueError(f"{key} is {text}")
    return int(text) if text.isdigit() else float(text)


def read_csv(path: Path) -> list[Row]:
    """The rows of a results.csv that an evaluation wrote."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            lines = [line for line in csv.DictReader(file) if any(line.values())]
        rows = [{k: _parse(k, text.strip()) for k, text in line.items() if k} for line in lines]
        columns = _row(Tally(frames=1, bits=1, symbols=1))
        needed = ["detector", "snr_db", *(k for k, value in columns.items() if value is not None)]
        if not rows or any(row[key] is None for row in rows for key in needed):
            raise ValueError("values are missing")
        if missing := columns.keys() - rows[0].keys():
            raise KeyError(*missing)
    except (ValueError, KeyError, AttributeError, csv.Error) as error:
        raise ValueError(
            f"{path} is not as evaluate.py wrote it ({error}). Run the same evaluation command "
            "again: it rewrites the file from counts.json."
        ) from error
    for row in rows:
        check_version(row.get("format_version"), FORMAT_VERSION, path)
    return rows


def write_counts(counts: Counts, path: Path) -> None:
    points = [
        [snr, {k: dataclasses.asdict(t) for k, t in tallies.items()}]
        for snr, tallies in counts.items()
    ]
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, "points": points}))


def read_counts(path: Path) -> Counts:
    try:
        held = json.loads(path.read_text(encoding="utf-8"))
        check_version(held.get("format_version"), FORMAT_VERSION, path)
        return {snr: {k: Tally(**t) for k, t in tallies.items()} for snr, tallies in held["points"]}
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error}): start again with overwrite=true") from error


def rate_text(row: Row, rate: str = "ber") -> str:
    """A rate, or its upper bound where no error was seen."""
    return f"{row[rate]:.2e}" if row[rate] else f"<{row[f'{rate}_high']:.1e}"


def format_table(rows: Sequence[Row], extra: Sequence[str] = ()) -> str:
    """`rows` as aligned text, with the `extra` columns after the usual ones."""

    def cells(row: Row) -> dict[str, str]:
        shown = {
            "detector": row["detector"] + ("" if row.get("complete", True) else " (partial)"),
            "SNR": f"{row['snr_db']:g}",
            "frames": str(row["frames"]),
            "errors": str(row["bit_errors"]),
            "BER": rate_text(row),
            "95% interval": f"{row['ber_low']:.1e} - {row['ber_high']:.1e}",
            "lost": str(row["lost_frames"]),
            "GMI": "" if row["gmi"] is None else f"{row['gmi']:.4f}",
            "BLER (errors)": f"{rate_text(row, 'bler')} ({row['block_errors']})"
            if row["blocks"]
            else "",
            "iterations": f"{row['iterations']:.1f}",
            "ms/frame": f"{row['ms_per_frame']:.2f}",
        }
        return shown | {key: "" if row.get(key) is None else str(row[key]) for key in extra}

    body = [cells(row) for row in rows]
    columns = [
        [key, *(line[key] for line in body)] for key in body[0] if any(line[key] for line in body)
    ]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(
        "  ".join(
            c.rjust(w) if i else c.ljust(w)
            for i, (c, w) in enumerate(zip(line, widths, strict=True))
        )
        for line in zip(*columns, strict=True)
    )


def snr_at(rows: Sequence[Row], ber: float) -> Mapping[str, float]:
    """Where each detector's curve first falls through `ber`, between points at most 2 dB apart."""
    found: dict[str, float] = {}
    for a, b in zip(rows, rows[1:], strict=False):
        close = a["detector"] == b["detector"] and b["snr_db"] - a["snr_db"] <= 2
        if close and a["ber"] >= ber > b["ber"] > 0:
            share = math.log(a["ber"] / ber) / math.log(a["ber"] / b["ber"])
            found.setdefault(a["detector"], a["snr_db"] + share * (b["snr_db"] - a["snr_db"]))
    return found
