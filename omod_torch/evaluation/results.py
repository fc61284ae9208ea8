"""Counts as rows of results.csv, and as a table."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omod_torch.evaluation.monte_carlo import Counts, Plan
from omod_torch.io.files import check_version, write_text
from omod_torch.io.text import read_text
from omod_torch.simulation.scenario import Scenario
from omod_torch.simulation.tally import Tally, confidence_interval, rate_bound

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


def _additions(t: Tally, ebn0_db: float) -> Row:
    """The columns that files of the first release lack."""
    return {
        "lost_rate_high": rate_bound(t.lost_frames, t.frames),
        "suspect_frames": t.suspect_frames if t.judged_frames == t.frames else None,
        "ebn0_db": ebn0_db,
    }


def ebn0_offset_db(scenario: Scenario) -> float:
    """Eb/N0 less the SNR: for a user of average power, per information bit, without the gain."""
    system = scenario.system
    bits = (
        scenario.code.k
        if scenario.code
        else system.used_tones * system.constellation.bits_per_symbol
    )
    return -10 * math.log10(system.users * bits / system.subcarriers)


def to_rows(counts: Counts, plan: Plan, scenario: Scenario) -> list[Row]:
    """One row per detector and SNR that has any frames."""
    return [
        {
            "detector": name,
            "snr_db": snr,
            **_row(tallies[name]),
            "complete": name not in plan.unfinished(tallies),
            **_additions(tallies[name], snr + ebn0_offset_db(scenario)),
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


_TRUTHS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar", "yes"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar", "no"), False),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "null", "none"), None),
}
_COUNTS = (
    "frames",
    "bits",
    "bit_errors",
    "symbol_errors",
    "frame_errors",
    "lost_frames",
    "blocks",
    "block_errors",
    "suspect_frames",
    "format_version",
)


def _parse(key: str, text: str) -> Any:
    """A cell as a spreadsheet may have rewritten it. A count has no decimals, and a rate no
    groups.
    """
    text = re.sub(r'^="(.*)"$', r"\1", text.strip())
    if key == "detector" or text.lower() in _TRUTHS:
        return text if key == "detector" else _TRUTHS[text.lower()]
    plain = re.sub(r"[\s'’]", "", text).replace("−", "-")
    if key in _COUNTS and re.fullmatch(r"\d{1,3}([.,])\d{3}(\1\d{3})*", plain):
        plain = re.sub("[.,]", "", plain)
    if "," in plain and "." in plain:  # the first one groups thousands
        plain = plain.replace(min(",.", key=plain.index), "")
    try:
        value = float(re.sub(r"^\((.*)\)$", r"-\1", plain).replace(",", ".").removesuffix("%"))
    except ValueError:
        if key in _COUNTS or key in _row(Tally(frames=1, bits=1, symbols=1)) or key == "snr_db":
            raise ValueError(f"{key} is {text!r}") from None
        return text
    if not math.isfinite(value) or (key in _COUNTS and not value.is_integer()):
        raise ValueError(f"{key} is {text}")
    return int(value) if key in _COUNTS else value / 100 if plain.endswith("%") else value


def _lines(text: str) -> Iterator[dict[str, str]]:
    """The rows under the header, which may have a title above it and any usual separator."""
    lines = text.split("\n")
    start = next((i for i, line in enumerate(lines) if "bit_errors" in line.lower()), None)
    if start is None:
        raise ValueError("it has no header")
    separator = max(",;\t|", key=lines[start].count)
    header, *body = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    names = [name.strip().lower() for name in header]
    for cells in body:
        if sum(bool(cell.strip()) for cell in cells) > 1 and cells != header:
            if any(cell.strip() for cell in cells[len(names) :]):
                raise ValueError("a row has more cells than the header")
            yield {k: v for k, v in itertools.zip_longest(names, cells, fillvalue="") if k}


def read_csv(path: Path) -> list[Row]:
    """The rows of a results.csv that an evaluation wrote, even if a spreadsheet has saved it
    since.
    """
    try:
        rows = [
            {k: _parse(k, text) for k, text in line.items()} for line in _lines(read_text(path))
        ]
        columns = _row(Tally(frames=1, bits=1, symbols=1))
        needed = ["detector", "snr_db", *(k for k, value in columns.items() if value is not None)]
        if not rows or any(row[key] in (None, "") for row in rows for key in needed):
            raise ValueError("values are missing")
        if missing := columns.keys() - rows[0].keys():
            raise KeyError(*missing)
        for row in rows:  # a spreadsheet keeps only the digits that it shows
            if not 0 <= row["bit_errors"] <= row["bits"] > 0:
                raise ValueError("its counts contradict each other")
            row["ber"] = row["bit_errors"] / row["bits"]
            if not row["ber_low"] <= row["ber"] * 1.01 <= row["ber_high"] * 1.02 > 0:
                raise ValueError("its intervals have lost their digits")
    except (ValueError, KeyError, AttributeError, TypeError, csv.Error) as error:
        raise ValueError(
            f"{path} is not as evaluate.py wrote it ({error}). Run the same evaluation command "
            "again: it rewrites the file from counts.json."
        ) from error
    for row in rows:
        check_version(row.get("format_version"), FORMAT_VERSION, path)
    return rows


def rate_text(row: Row, rate: str = "ber") -> str:
    """A rate, or its upper bound where no error was seen."""
    return f"{row[rate]:.2e}" if row[rate] else f"<{row[f'{rate}_high']:.1e}"


def table_columns(rows: Sequence[Row], extra: Sequence[str] = ()) -> list[list[str]]:
    """Each column's heading and cells, with the `extra` columns after the usual ones."""

    def cells(row: Row) -> dict[str, str]:
        shown = {
            "detector": row["detector"] + ("" if row.get("complete", True) else " (partial)"),
            "SNR": f"{row['snr_db']:g}",
            "frames": str(row["frames"]),
            "errors": str(row["bit_errors"]),
            "BER": rate_text(row),
            "95% interval": f"{row['ber_low']:.1e} - {row['ber_high']:.1e}",
            "lost": str(row["lost_frames"]),
            "lost rate": f"<{rate_bound(row['lost_frames'], row['frames']):.1e}",
            "suspect": str(row.get("suspect_frames") or ""),
            "GMI": "" if row["gmi"] is None else f"{row['gmi']:.4f}",
            "BLER (errors)": f"{rate_text(row, 'bler')} ({row['block_errors']})"
            if row["blocks"]
            else "",
            "iterations": f"{row['iterations']:.1f}",
            "ms/frame": f"{row['ms_per_frame']:.2f}",
        }
        return shown | {key: "" if row.get(key) is None else str(row[key]) for key in extra}

    body = [cells(row) for row in rows]
    return [
        [key, *(line[key] for line in body)] for key in body[0] if any(line[key] for line in body)
    ]


def format_table(rows: Sequence[Row], extra: Sequence[str] = ()) -> str:
    """`table_columns` as aligned text."""
    columns = table_columns(rows, extra)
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
