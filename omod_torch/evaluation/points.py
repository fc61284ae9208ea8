"""Counts as rows, and rows as CSV files that read back even after a spreadsheet has saved them."""

import csv
import io
import math
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from omod_torch.evaluation.ratios import Sample, widened
from omod_torch.io.files import check_version, write_text
from omod_torch.simulation import Scenario
from omod_torch.simulation.tally import RATES, Tally, confidence_interval, rate_bound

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
    if lacking := [x for x in f"{_ALWAYS}|lost_frames|gmi|blocks".split("|") if x not in row]:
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


Key = tuple[str, str, float]
"""A row's run, detector and SNR."""


def key_of(row: Mapping[str, Any]) -> Key:
    return row.get("run") or "", row["detector"], row["snr_db"]


class Point(NamedTuple):
    """What a row is made of: a tally for each seed of a method, on the same frames."""

    tallies: Sequence[Tally]
    trained: bool = False
    """Whether another seed would have given another model."""
    draws: Sequence[tuple[str, int]] = ()
    """Which frames those are: the first so many of each named sequence, in turn."""

    def sample(self, rate: str) -> Sample | None:
        """None for counts of a release that did not keep each frame's errors."""
        logs = [tally.by_frame() for tally in self.tallies]
        errors, first = [log[rate] for log in logs if log is not None], self.tallies[0]
        if len(errors) < len(logs):
            return None
        trials = getattr(first, f"{RATES[rate]}s") / first.frames
        draws = self.draws or [("", first.frames)]
        frames = np.concatenate([(zlib.crc32(x.encode()) << 31) + np.arange(n) for x, n in draws])
        return Sample(np.array(errors, np.float64), trials, self.trained, frames)

    def interval(self, rate: str) -> tuple[float, float] | tuple[None, None]:
        """The 95% interval of `ber`, `ser` or `bler`, for frames and seeds alike."""
        unit, first = RATES[rate], self.tallies[0]
        trials = getattr(first, f"{unit}s")
        if trials and (sample := self.sample(rate)) is not None:
            mean = sample.errors.mean(0)
            return widened(sample, *confidence_interval(mean.sum(), mean @ mean, trials, len(mean)))
        if not trials or rate == "ser":
            return None, None
        errors, squared = getattr(first, f"{unit}_errors"), getattr(first, f"squared_{unit}_errors")
        return confidence_interval(errors, squared, trials, first.frames)


def measures(point: Point) -> Row:
    """The columns of the first release. Counts are summed over the seeds, apart from `frames`."""
    t = sum(point.tallies, Tally())
    low, high = point.interval("ber")
    row: Row = {"frames": point.tallies[0].frames, "bits": t.bits, "bit_errors": t.bit_errors}
    row |= {"ber": t.ber, "ber_low": low, "ber_high": high, "ser": t.symbol_errors / t.symbols}
    row |= {"iterations": t.iterations / t.frames, "ms_per_frame": 1e3 * t.seconds / t.frames}
    row |= {key: getattr(t, key) for key in ("symbol_errors", "frame_errors", "lost_frames")}
    row |= dict.fromkeys(("gmi", "predicted_ber", "blocks", "block_errors"))
    row |= dict.fromkeys(("bler", "bler_low", "bler_high"))
    if t.soft_bits:
        row["gmi"] = 1 - t.cross_entropy / t.soft_bits
        row["predicted_ber"] = t.predicted_errors / t.soft_bits
    if t.blocks:
        row |= {"blocks": t.blocks, "block_errors": t.block_errors}
        row["bler"] = t.block_errors / t.blocks
        row["bler_low"], row["bler_high"] = point.interval("bler")
    return row


def additions(point: Point) -> Row:
    """The columns that files of earlier releases may lack. A new measure belongs here.

    `curves.NAMES` has its name on an axis.
    """
    t, seeds = sum(point.tallies, Tally()), len(point.tallies)
    low, high = point.interval("ser")
    row: Row = {"lost_rate_high": rate_bound(t.lost_frames / seeds, t.frames // seeds)}
    row["suspect_frames"] = t.suspect_frames if t.judged_frames == t.frames else None
    row |= {"ser_low": low, "ser_high": high, "seeds": seeds}
    rates = [tally.ber for tally in point.tallies]
    return row | {"ber_best": min(rates), "ber_worst": max(rates)}


def ebn0_offset_db(scenario: Scenario) -> float:
    """Eb/N0 less the SNR: for a user of average power, per information bit, without the gain."""
    system, code = scenario.system, scenario.code
    bits = code.k if code else system.used_tones * system.constellation.bits_per_symbol
    return -10 * math.log10(system.users * bits / system.subcarriers)
