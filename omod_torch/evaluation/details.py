"""The JSON file beside a report's CSV: each frame's errors, and how the report is shown."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omod_torch.evaluation.counts import plain, tally_from
from omod_torch.evaluation.points import Key, Point, Row, key_of
from omod_torch.io.files import read_json, write_json

FORMAT_VERSION = 1
KINDS = {"title": str, "settings": dict, "extra": list, "swept": list, "wanted": dict}
"""The fields of `Report` that the file keeps, beside the points."""


def beside(path: Path) -> Path:
    return path.with_name(f"{path.stem}.frames.json")


def write(path: Path, fields: Mapping[str, Any], points: Mapping[Key, Point]) -> None:
    held = {"format_version": FORMAT_VERSION} | {key: KINDS[key](fields[key]) for key in KINDS}
    each = ((key, x, [plain(t) for t in x.tallies]) for key, x in points.items())
    listed = [{"key": k, "trained": x.trained, "draws": x.draws, "seeds": s} for k, x, s in each]
    write_json(beside(path), held | {"points": listed})


def amend(path: Path, **fields: Any) -> None:
    """Replace some fields of a file that `read` has accepted, if there is one."""
    if (path := beside(path)).exists():
        write_json(path, json.loads(path.read_bytes()) | fields)


def _sums(point: Point) -> tuple[int, ...]:
    totals = (sum(getattr(t, key) for t in point.tallies) for key in ("bits", "bit_errors"))
    return (*{t.frames for t in point.tallies}, *totals)


def read(path: Path, rows: Sequence[Row]) -> dict[str, Any]:
    """The fields of the `Report` whose `rows` are in `path`; none if there is no such file.

    A point is kept only if it adds up to its row, which may have been edited or replaced.
    """
    if not (path := beside(path)).exists():
        return {}
    advice = "run the evaluation again, which rewrites it, or delete it"
    held = read_json(path, FORMAT_VERSION, advice)
    try:
        if wrong := [key for key, kind in KINDS.items() if not isinstance(held[key], kind)]:
            raise TypeError(f"{wrong[0]} is of the wrong kind")
        each = ((x, [tally_from(seed) for seed in x["seeds"]]) for x in held["points"])
        points = {
            tuple(x["key"]): Point(t, bool(x["trained"]), x.get("draws", ())) for x, t in each
        }
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}): {advice}") from error
    sums = {key_of(row): (row["frames"], row["bits"], row["bit_errors"]) for row in rows}
    kept = {key: point for key, point in points.items() if _sums(point) == sums.get(key)}
    return {key: held[key] for key in KINDS} | {"points": kept}
