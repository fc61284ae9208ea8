"""A radio's samples: bare interleaved I and Q, or SigMF (sigmf.org) files and collections."""

import bisect
import hashlib
import itertools
import json
import re
import shutil
import tarfile
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path, PureWindowsPath
from typing import IO, Any

import numpy as np

from omod_torch.guards import integer
from omod_torch.io.data.array import Array, Gap, Unusable

RAW = dict.fromkeys((".cs8", ".sc8", ".ci8"), "ci8") | {".cu8": "cu8"}
RAW |= dict.fromkeys((".cs16", ".sc16", ".ci16"), "ci16_le")
RAW |= dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32_le")
RAW |= dict.fromkeys((".bin", ".dat", ".iq", ".raw"), "")
"""The type of sample, in SigMF's spelling, that a file's ending stands for."""


def part_type(datatype: Any) -> np.dtype:
    """That of I and of Q, in a sample of SigMF's `datatype`."""
    pattern = r"c(i8|u8|[iu]16|[iuf]32|f64)(?:_([lb])e)?"
    if not (found := re.fullmatch(pattern, str(datatype).strip().lower())):
        kinds = "ci8, cu8, ci16_le or cf32_le"
        raise Unusable(f"A capture must hold complex samples, such as {kinds}, not {datatype!r}")
    return np.dtype(f"{'>' if found[2] == 'b' else '<'}{found[1][0]}{int(found[1][1:]) // 8}")


def whole_samples(name: object, size: int, sample: int) -> int:
    """How many samples of so many bytes are in `size`. A recorder that is stopped leaves a part."""
    if size < sample:
        raise Unusable(f"{name} holds {max(size, 0)} bytes of samples, and one takes {sample}")
    if size % sample:
        warnings.warn(f"{name} ends in a part of a sample, which is left out", stacklevel=2)
    return size // sample


def samples_in(
    file: IO[bytes], part: np.dtype, shape: tuple[int, int], runs: Sequence[tuple[int, int]]
) -> Array:
    """`[samples, channels]`. Each of the `runs` is its first sample, and the byte that is at.

    Integers keep their values, since they may be an ADC's outputs. Unsigned ones are centred.
    """
    firsts, row = [first for first, _ in runs] + [shape[0]], 2 * part.itemsize * shape[1]
    centre = np.iinfo(part).max / 2 if part.kind == "u" else 0

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        (at, stop, _), data = index[0].indices(shape[0]), bytearray()
        while at < stop:
            run = bisect.bisect_right(firsts, at) - 1
            count = min(stop, firsts[run + 1]) - at
            file.seek(runs[run][1] + (at - firsts[run]) * row)
            if len(read := file.read(count * row)) < count * row:
                raise EOFError("it ends early")
            data, at = data + read, at + count
        parts = np.frombuffer(data, part).astype(np.float64) - centre
        return parts.view(np.complex128).reshape(-1, shape[1])[:, index[1]]

    return Array("q", shape, fetch, stream=True)


def raw_arrays(path: Path, stack: ExitStack, raw: str | None = None) -> dict[str, Array]:
    """The file does not say how many antennas it has, so it is shown as one."""
    if not (datatype := raw or RAW.get(path.suffix.lower())):
        advice = "If it holds interleaved I and Q, pass --raw ci16_le, or ci8, cu8 or cf32_le"
        raise Unusable(f"{path} does not say what its samples are. {advice}")
    part = part_type(datatype)
    count = whole_samples(path, path.stat().st_size, 2 * part.itemsize)
    return {"q": samples_in(stack.enter_context(path.open("rb")), part, (count, 1), [(0, 0)])}


def by_antenna(capture: Array, antennas: int) -> Array:
    """`[samples, antennas]`, also from a capture that shows its antennas in turn as one channel."""
    rows, columns = capture.shape
    if columns == antennas:
        return capture
    if columns != 1 or rows < antennas:
        held = f"{rows} samples of {columns} channel(s)"
        raise ValueError(f"The capture has {held}, which does not fit {antennas} antennas")

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[0].indices(rows // antennas)
        values = capture.read(0, slice(first * antennas, stop * antennas))
        return values.reshape(-1, antennas)[:, index[1]]

    gaps = tuple(Gap(at // antennas, lost and lost // antennas) for at, lost in capture.gaps)
    carriers = capture.carriers and {at // antennas: x for at, x in capture.carriers.items()}
    shape = rows // antennas, antennas
    return replace(capture, shape=shape, fetch=fetch, stream=True, gaps=gaps, carriers=carriers)


def side_by_side(captures: Sequence[Array]) -> Array:
    """One capture whose channels are those of all `captures`, over the time that they share."""
    if len({capture.gaps for capture in captures}) > 1:
        raise Unusable("The antennas' recordings have lost different samples: split them there")
    began = [capture.began for capture in captures if capture.began is not None]
    timed = len(began) == len(captures) and not captures[0].gaps
    skips = [round(max(began) - time) for time in began] if timed else [0] * len(captures)
    if (rows := min(x.shape[0] - skip for x, skip in zip(captures, skips, strict=True))) < 1:
        raise Unusable("By their core:datetime, the antennas' recordings share no time")

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[0].indices(rows)
        parts = [captures[k].read(0, slice(first + n, stop + n)) for k, n in enumerate(skips)]
        return np.hstack(parts)[:, index[1]]

    return replace(captures[0], shape=(rows, sum(x.shape[1] for x in captures)), fetch=fetch)


def gaps_filled(capture: Array) -> Array:
    """`capture` with noise where samples were lost, so that all others keep their time."""
    rows, columns = capture.shape
    if any(lost is None for _, lost in capture.gaps) or sum(n or 0 for _, n in capture.gaps) > rows:
        raise ValueError(
            f"The capture has a gap of unknown or great length at sample {capture.gaps[0].at}, so "
            "its symbols cannot be counted. Split it there, or give pilots in place of the channel."
        )
    ends = np.array([0, *(at for at, _ in capture.gaps), rows])
    shifts = np.cumsum([0, *(lost or 0 for _, lost in capture.gaps)])

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[0].indices(rows + int(shifts[-1]))
        signs = np.random.default_rng(first).choice([-1.0, 1.0], (stop - first, 2 * columns))
        values = signs.view(np.complex128)
        lows, highs = np.maximum(ends[:-1] + shifts, first), np.minimum(ends[1:] + shifts, stop)
        for low, high, shift in zip(lows, highs, shifts, strict=True):
            if low < high:
                recorded = slice(low - shift, high - shift)
                values[low - first : high - first] = capture.read(0, recorded)
        return values[:, index[1]]

    return Array(capture.name, (rows + int(shifts[-1]), columns), fetch, stream=True)


def in_symbols(capture: Array, antennas: int, length: int, skip: int) -> Array:
    """`[symbols, length, antennas]`: the whole OFDM symbols after the first `skip` samples."""
    capture = by_antenna(capture, antennas)
    if gaps := capture.gaps:
        capture = gaps_filled(capture)
        warnings.warn(
            f"The capture has {len(gaps)} gap(s), the first of {gaps[0].lost} lost samples at "
            f"sample {gaps[0].at}. Noise stands in for them, so the symbols keep their numbers.",
            stacklevel=2,
        )
    count, spare = divmod(capture.shape[0] - skip, length)
    if count < 1:
        raise ValueError(
            f"The capture has {capture.shape[0]} samples of {antennas} antennas, and so no OFDM "
            f"symbol of {length} after the first {skip}. Check --cyclic-prefix and --skip."
        )
    if spare:
        message = f"The capture's last {spare} samples are no whole symbol of {length}"
        warnings.warn(f"{message}, and are left out", stacklevel=2)

    def fetch(index: tuple[slice, ...]) -> Any:
        first, stop, _ = index[0].indices(count)
        part = slice(skip + first * length, skip + stop * length)
        return capture.read(0, part).reshape(-1, length, antennas)[:, index[1], index[2]]

    return Array(capture.name, (count, length, antennas), fetch)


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
    if abs(late) < max(unit, Fraction(1)):
        return 0
    return round(late) if unit <= 1 and late > 0 else None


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
    runs = [(0, 0), *((at, headers[k] + at * row) for k, at in enumerate(starts))]
    samples, rate = samples_in(file, part, (count, channels), runs), about.get("core:sample_rate")
    lost = [_gap(*pair, rate) for pair in itertools.pairwise(captures)]
    gaps = (Gap(*pair) for pair in zip(starts[1:], lost, strict=True))
    samples.gaps = tuple(gap for gap in gaps if gap.lost != 0 and gap.at < count)
    tuned = ((at, x.get("core:frequency")) for at, x in zip(starts, captures, strict=True))
    samples.carriers = {at: hertz / rate for at, hertz in tuned if hertz and rate}
    if (time := _time(captures[0], rate)) and time[1] <= 1:
        samples.began = time[0] - starts[0]
    return samples
