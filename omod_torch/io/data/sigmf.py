"""SigMF recordings (sigmf.org): a pair of files, a collection of those, or an archive of either.

The format's own library unpacks an archive into memory, and indexes samples as if no header lay
between two captures. So the few fields that matter are read here.
"""

import hashlib
import itertools
import json
import re
import shutil
import tarfile
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import datetime
from fractions import Fraction
from pathlib import Path, PureWindowsPath
from typing import Any

from omod_torch.guards.arguments import integer
from omod_torch.io.data.array import Array, Gap, Unusable
from omod_torch.io.data.captures import (
    part_type,
    samples_in,
    side_by_side,
    whole_samples,
)

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ENDINGS = (META, DATA, COLLECTION, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
Fields = Mapping[str, Any]


def sigmf_arrays(path: Path, stack: ExitStack) -> dict[str, Array]:
    if path.suffix.lower() not in (META, DATA, COLLECTION):
        path = _unpacked(path, Path(stack.enter_context(tempfile.TemporaryDirectory())))
    if path.suffix.lower() != COLLECTION:
        return {"q": _recording(path.with_suffix(META), stack)}
    streams = json.loads(path.read_bytes())["collection"]["core:streams"]
    names = [x["name"] if isinstance(x, dict) else x[0] for x in streams]
    places = [path.parent / name for name in (PureWindowsPath(x).name for x in names)]
    files = [(x / x.name if x.is_dir() else x).with_name(x.name + META) for x in places]
    return {"q": side_by_side([_recording(file, stack) for file in files])}


def _unpacked(path: Path, folder: Path) -> Path:
    """The collection, or else the one recording, of an archive."""
    if path.suffix.lower() == ".zip":
        shutil.unpack_archive(path, folder, "zip")
    else:
        with tarfile.open(path) as archive:
            for member in (member for member in archive if member.isfile()):
                member.name = Path(member.name).name  # so that it stays inside the folder
                archive.extract(member, folder, set_attrs=False)
    found = [*folder.rglob(f"[!.]*{COLLECTION}")] or [*folder.rglob(f"[!.]*{META}")]
    if len(found) != 1:
        raise Unusable(f"{path} holds {len(found)} recordings: unpack it, and name them")
    return found[0]


def _count(fields: Fields, key: str, default: int = 0) -> int:
    value = fields.get(f"core:{key}")
    return integer(f"SigMF's core:{key}", default if value is None else value, 0)


def _time(capture: Fields, rate: float | None) -> tuple[Fraction, Fraction] | None:
    """A capture's time, and the unit of its last digit, both in samples."""
    if not rate or not (text := capture.get("core:datetime")):
        return None
    whole, _, digits = re.sub(r"Z$|\+00:?00$", "", text).partition(".")
    unit = Fraction(1, 10 ** len(digits))
    seconds = int(datetime.fromisoformat(whole + "Z").timestamp()) + Fraction(f"0.{digits}0")
    return seconds * Fraction(rate), unit * Fraction(rate)


def _gap(before: Fields, now: Fields, rate: float | None) -> int | None:
    """The samples lost between two captures; None for a break of unknown length."""
    if len({x["core:frequency"] for x in (before, now) if "core:frequency" in x}) > 1:
        return None
    samples = _count(now, "sample_start") - (start := _count(before, "sample_start"))
    if "core:global_index" in now:
        lost = _count(now, "global_index") - _count(before, "global_index", start) - samples
        return lost if lost >= 0 else None
    if not ((first := _time(before, rate)) and (second := _time(now, rate))):
        return 0
    late, unit = second[0] - first[0] - samples, max(first[1], second[1])
    return (
        0 if abs(late) < max(unit, Fraction(1)) else round(late) if unit <= 1 and late > 0 else None
    )


def _recording(path: Path, stack: ExitStack) -> Array:
    if not path.is_file():
        raise Unusable(f"There is no {path}. For samples without metadata, pass --raw")
    meta = json.loads(path.read_bytes())
    about, captures = meta["global"], meta.get("captures") or [{}]
    data = path.with_name(PureWindowsPath(about.get("core:dataset") or path.stem + DATA).name)
    if not (data := data if data.is_file() else path.with_suffix(DATA)).is_file():
        raise Unusable(f"{path} has no samples: {data.name} must lie beside it")
    file, expected = stack.enter_context(data.open("rb")), about.get("core:sha512")
    if expected and hashlib.file_digest(file, "sha512").hexdigest() != expected.lower():
        raise Unusable(f"The samples of {path} do not match its core:sha512: it is damaged")
    part, channels = part_type(about.get("core:datatype")), _count(about, "num_channels", 1)
    starts = [_count(capture, "sample_start") for capture in captures]
    if (offset := _count(about, "offset")) <= starts[0]:  # indices count from the offset
        starts = [start - offset for start in starts]
    headers = list(itertools.accumulate(_count(x, "header_bytes") for x in captures))
    size, row = data.stat().st_size - _count(about, "trailing_bytes"), 2 * part.itemsize * channels
    count = whole_samples(path, size - headers[-1], row)
    if starts != sorted(starts) or starts[-1] > count:
        raise Unusable(
            f"The captures of {path} must start in rising order within its {count} samples, and "
            f"start at {starts[:8]}: the file may be truncated"
        )
    runs = [
        (0, 0),
        *((at, skipped + at * row) for at, skipped in zip(starts, headers, strict=True)),
    ]
    samples, rate = samples_in(file, part, (count, channels), runs), about.get("core:sample_rate")
    lost = [_gap(*pair, rate) for pair in itertools.pairwise(captures)]
    gaps = (Gap(*pair) for pair in zip(starts[1:], lost, strict=True))
    samples.gaps = tuple(gap for gap in gaps if gap.lost != 0 and gap.at < count)
    tuned = ((at, x.get("core:frequency")) for at, x in zip(starts, captures, strict=True))
    samples.carriers = {at: hertz / rate for at, hertz in tuned if hertz and rate}
    if (time := _time(captures[0], rate)) and time[1] <= 1:
        samples.began = time[0] - starts[0]
    return samples
