"""Captures from radios: for each time sample, one complex number from each antenna in turn.

They are read from the file piece by piece, and never mapped, so their length costs no memory.
"""

import bisect
import re
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from omod_torch.io.data.array import Array, Gap, Unusable

RAW = {
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "ci8"),
    **dict.fromkeys((".cs16", ".sc16", ".ci16"), "ci16_le"),
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32_le"),
    ".cu8": "cu8",
    **dict.fromkeys((".bin", ".dat", ".iq", ".raw"), ""),
}
"""The type of sample, in SigMF's spelling, that a file's ending stands for."""


def part_type(datatype: Any) -> np.dtype:
    """That of I and of Q, in a sample of SigMF's `datatype`."""
    pattern = r"c(i8|u8|[iu]16|[iuf]32|f64)(?:_([lb])e)?"
    if not (found := re.fullmatch(pattern, str(datatype).strip().lower())):
        raise Unusable(
            "A capture must hold complex samples, such as ci8, cu8, ci16_le or cf32_le, "
            f"not {datatype!r}"
        )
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

    Integers keep their values, since they may be an ADC's codes. Unsigned ones are centred.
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
        raise Unusable(
            f"{path} does not say what its samples are. If it holds interleaved I and Q, "
            "pass --raw ci16_le, or ci8, cu8 or cf32_le"
        )
    part = part_type(datatype)
    count = whole_samples(path, path.stat().st_size, 2 * part.itemsize)
    return {"q": samples_in(stack.enter_context(path.open("rb")), part, (count, 1), [(0, 0)])}


def by_antenna(capture: Array, antennas: int) -> Array:
    """`[samples, antennas]`, also from a capture that shows its antennas in turn as one channel."""
    rows, columns = capture.shape
    if columns == antennas:
        return capture
    if columns != 1 or rows < antennas:
        raise ValueError(
            f"The capture has {rows} samples of {columns} channel(s), which does not fit "
            f"{antennas} antennas"
        )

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
        parts = (
            x.read(0, slice(first + n, stop + n)) for x, n in zip(captures, skips, strict=True)
        )
        return np.hstack(list(parts))[:, index[1]]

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
                values[low - first : high - first] = capture.read(
                    0, slice(low - shift, high - shift)
                )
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
        warnings.warn(
            f"The capture's last {spare} samples are no whole symbol of {length}, and are left out",
            stacklevel=2,
        )

    def fetch(index: tuple[slice, ...]) -> Any:
        first, stop, _ = index[0].indices(count)
        part = slice(skip + first * length, skip + stop * length)
        return capture.read(0, part).reshape(-1, length, antennas)[:, index[1], index[2]]

    return Array(capture.name, (count, length, antennas), fetch)
