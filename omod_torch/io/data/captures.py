"""Captures from radios: SigMF recordings, and bare files of interleaved I and Q.

Both hold, for each time sample, one complex number from each antenna in turn.
"""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from omod_torch.io.data.array import Array

SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data")
RAW = {
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "ci8"),
    **dict.fromkeys((".cs16", ".sc16", ".ci16"), "ci16_le"),
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32_le"),
    ".cu8": "cu8",
    **dict.fromkeys((".bin", ".dat", ".iq", ".raw"), ""),
}
"""The type of sample, in SigMF's spelling, that a file's ending stands for."""


class CaptureError(ValueError):
    pass


class Raw(NamedTuple):
    datatype: str | None = None


def _as_samples(pairs: np.ndarray) -> np.ndarray:
    """Integers keep their values, since they may be an ADC's codes. Unsigned ones are centred."""
    centre = np.iinfo(pairs.dtype).max / 2 if pairs.dtype.kind == "u" else 0
    parts = pairs.astype(np.float64) - centre
    return parts[..., 0] + 1j * parts[..., 1]


def _part_type(datatype: str) -> np.dtype:
    if not (found := re.fullmatch(r"c(i8|u8|[iu]16|[iuf]32|f64)(?:_([lb])e)?", datatype.lower())):
        raise CaptureError(
            "A capture must hold complex samples, such as ci8, cu8, ci16_le or cf32_le, "
            f"not {datatype!r}"
        )
    return np.dtype(f"{'>' if found[2] == 'b' else '<'}{found[1][0]}{int(found[1][1:]) // 8}")


def raw_arrays(path: Path, stack: ExitStack, raw: Raw) -> dict[str, Array]:
    """The file does not say how many antennas it has, so it is shown as one."""
    if not (datatype := raw.datatype or RAW.get(path.suffix.lower())):
        raise CaptureError(
            f"{path} does not say what its samples are. If it holds interleaved I and Q, "
            "pass --raw ci16_le, or ci8, cu8 or cf32_le"
        )
    part, size = _part_type(datatype), path.stat().st_size
    if not size or size % (2 * part.itemsize):
        raise CaptureError(
            f"{path} has {size} bytes, which is no whole number of {datatype} samples"
        )
    pairs = np.memmap(path, part, "r").reshape(-1, 1, 2)
    return {"q": Array("q", pairs.shape[:2], lambda index: _as_samples(pairs[index]), stream=True)}


def sigmf_arrays(path: Path, stack: ExitStack) -> dict[str, Array]:
    try:
        import sigmf
    except ImportError as error:
        raise ImportError("SigMF recordings need their library: pip install sigmf") from error
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about metadata that does not matter here
        recording: Any = sigmf.fromfile(str(path), autoscale=False)
    part = _part_type(recording.get_global_field("core:datatype"))
    antennas = recording.get_global_field("core:num_channels", 1)
    if recording.data_file is None and getattr(recording, "data_buffer", None) is None:
        raise CaptureError(f"{path} has no samples: its .sigmf-data file must lie beside it")
    centre = np.iinfo(part).max / 2 * (1 + 1j) if part.kind == "u" else 0

    def fetch(index: tuple[slice, ...]) -> Any:
        return (np.asarray(recording[index[0]]).reshape(-1, antennas) - centre)[:, index[1]]

    return {"q": Array("q", (len(recording), antennas), fetch, stream=True)}


def in_symbols(capture: Array, antennas: int, length: int, skip: int) -> Array:
    """`[symbols, length, antennas]`: the whole OFDM symbols after the first `skip` samples."""
    rows, columns = capture.shape
    if columns not in (1, antennas):
        raise ValueError(
            f"The capture has {columns} channels, and the channel has {antennas} antennas"
        )
    per_sample = antennas // columns
    count, spare = divmod(rows - skip * per_sample, length * per_sample)
    if count < 1 or spare:
        raise ValueError(
            f"The capture has {rows / per_sample - skip:g} samples of {antennas} "
            "antennas, which is no "
            f"whole number of OFDM symbols of {length}. Check --cyclic-prefix and --skip."
        )

    def fetch(index: tuple[slice, ...]) -> Any:
        first, stop, _ = index[0].indices(count)
        part = slice(*((skip + at * length) * per_sample for at in (first, stop)))
        return capture.read(0, part).reshape(-1, length, antennas)[:, index[1], index[2]]

    return Array(capture.name, (count, length, antennas), fetch)
