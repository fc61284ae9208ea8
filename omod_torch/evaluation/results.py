"""Rows as CSV files, which read back as they were even after a spreadsheet has saved them."""

import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omod_torch.io.files import check_version, write_text

FORMAT_VERSION = 2
"""Version 1 wrote text as it was, even where a spreadsheet would take it for a formula."""
Row = dict[str, Any]
_FORMULAS = tuple("=+-@'＝＋－＠")
_WORDS = {"true": True, "false": False, "": None}
_NAMES = ("detector", "against", "run", "method", "job")
_COUNTS = r"(lost_|suspect_)?frames|bits|blocks|(bit|symbol|frame|block)_errors|seeds|parameters"
_MEASURES = r"snr_db|ebn0_db|(b|s|bl|predicted_b)er(_\w+)?|gmi|iterations|ms_per_frame|flops"
_ALWAYS = r"detector|snr_db|frames|bits|bit_errors|ber_low|ber_high|ser|iterations|ms_per_frame"


def _cell(key: str, value: Any) -> Any:
    """Text gets an apostrophe if a spreadsheet would run it, or if it would not read back."""
    if not isinstance(value, str) or not value:
        return value
    is_kept = not value.startswith(_FORMULAS) and _parse(key, value, True) == value
    return value if is_kept else f"'{value}"


def write_csv(rows: Sequence[Row], path: Path) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row if key != "format_version"))
    writer = csv.writer(text := io.StringIO())
    writer.writerow([*(_cell("detector", key) for key in columns), "format_version"])
    writer.writerows([*(_cell(x, row.get(x)) for x in columns), FORMAT_VERSION] for row in rows)
    write_text(path, text.getvalue())


def _parse(key: str, cell: str, marked: bool) -> Any:
    """With `marked`, an apostrophe in front says that a cell is text."""
    if marked and cell.startswith("'"):
        return cell[1:]
    if key in _NAMES or (text := cell.strip()).lower() in _WORDS:
        return cell.strip() if key in _NAMES else _WORDS[text.lower()]
    if re.fullmatch(r"-?\d+", text):
        return float(text) if re.fullmatch(_MEASURES, key) and key != "flops" else int(text)
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text


def _row(line: dict[str, str], path: Path) -> Row:
    version = _parse("", line.get("format_version", ""), False)
    check_version(version, FORMAT_VERSION, path)
    row = {key: _parse(key, cell, version > 1) for key, cell in line.items() if key}
    if lacking := [
        x for x in (*_ALWAYS.split("|"), "lost_frames", "gmi", "blocks") if x not in row
    ]:
        raise ValueError(f"it lacks the column {lacking[0]}")
    for key in filter(re.compile(f"{_COUNTS}|{_MEASURES}").fullmatch, row):
        kinds = (int,) if re.fullmatch(_COUNTS, key) else (int, float)
        may_lack = row[key] is None and not re.fullmatch(f"{_ALWAYS}|lost_frames", key)
        if not (may_lack or (type(row[key]) in kinds and math.isfinite(row[key]))):
            raise ValueError(f"{key} is {line[key]!r}, and must be a plain number")
    row["ber"] = row["bit_errors"] / max(row["bits"], 1)  # a spreadsheet keeps the digits it shows
    if not row["ber_low"] <= row["ber"] * 1.01 <= row["ber_high"] * 1.02 > 0:
        raise ValueError("its intervals have lost their digits, or contradict its counts")
    return row


def read_csv(path: Path) -> list[Row]:
    """The rows of a UTF-8 file, with commas, semicolons or tabs, and either decimal mark."""
    try:
        text = path.read_bytes().decode("utf-8-sig")
        separator = max(",;\t", key=text.partition("\n")[0].count)
        header, *body = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        names = [_parse("detector", name, True) for name in header]
        lines = [dict(zip(names, cells, strict=True)) for cells in body if any(cells)]
        if not lines or "bit_errors" not in names:
            raise ValueError("it has no rows, or its first line does not name the columns")
        return [_row(line, path) for line in lines]
    except (ValueError, csv.Error) as error:
        raise ValueError(
            f"{path} cannot be read ({error}). Save it as CSV in UTF-8 with plain numbers, or run "
            "the same evaluation again, which rewrites it from counts.json."
        ) from error
