"""A stored array, read in slices where its format allows."""

import functools
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from omod_torch.guards import require_memory

WHOLE_LIMIT = 2**31
"""Bytes of the largest array, or slice of one, that is read into memory."""
FILE_LIMIT = 2**40
"""Bytes of the largest array that a file may declare."""


class Gap(NamedTuple):
    at: int
    """The first sample of a capture that does not follow on the one before."""
    lost: int | None
    """The samples that are missing there, if that is known."""


class Unusable(ValueError):
    """A file can be read, and holds what cannot be used."""


@dataclass(eq=False)
class Array:
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[tuple[slice, ...]], Any]
    matlab: bool = False
    """MATLAB drops trailing axes of length 1, and gives every array at least two."""
    unusable: str = ""
    """What this is, if it is no array of numbers."""
    stream: bool = False
    """A capture `[samples, antennas]` that is not yet cut into OFDM symbols."""
    gaps: tuple[Gap, ...] = ()
    carriers: Mapping[int, float] | None = None
    """Of a SigMF recording: from each of these samples on, the carrier over the sample rate."""
    began: Fraction | None = None
    """The time of its first sample, in samples, if the metadata gives it so finely."""

    def __post_init__(self) -> None:
        if not self.stream:  # whose shape comes from its file's size, and from no header
            refuse_size(self.name, self.shape, FILE_LIMIT)

    def read(self, axis: int | None = None, rows: slice = slice(None)) -> np.ndarray:
        """The whole array, or `rows` along `axis`."""
        index = tuple(rows if a == axis else slice(None) for a in range(len(self.shape)))
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, index, strict=True)]
        refuse_size(self.name, sizes, WHOLE_LIMIT)
        require_memory(3 * 16 * math.prod(sizes), f"Reading {self.name}", "Split the file.")
        return self._get(index)

    def peek(self) -> np.ndarray:
        """The first entry."""
        return self._get((slice(1),) * len(self.shape))

    @functools.cached_property
    def is_complex(self) -> bool:
        return bool(np.iscomplexobj(self.peek()))

    def _get(self, index: tuple[slice, ...]) -> np.ndarray:
        if self.unusable:
            raise ValueError(f"{self.name} is {self.unusable}, and must be an array of numbers")
        if 0 in self.shape:
            raise ValueError(f"{self.name} is empty: its shape is {list(self.shape)}")
        try:
            values = as_complex(np.asarray(self.fetch(index)))
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
            raise ValueError(f"{self.name} cannot be read; it may be truncated ({error})") from None
        if values.dtype.kind not in "biufc":
            raise ValueError(f"{self.name} must hold numbers, not {values.dtype}")
        return np.array(values, dtype=values.dtype.newbyteorder("="))


def as_complex(values: np.ndarray) -> np.ndarray:
    """Compound (real, imaginary) records as complex numbers; anything else as it is."""
    for real, imag in (("real", "imag"), ("r", "i"), ("re", "im")):
        if values.dtype.names == (real, imag):
            return values[real] + 1j * values[imag]
    return values


def refuse_size(name: str, shape: Any, limit: int) -> None:
    if (size := 16 * math.prod(shape)) > limit:
        raise Unusable(
            f"{name} declares the shape {list(shape)}, {size / 2**30:,.1f} GiB as complex numbers, "
            f"past the limit of {limit / 2**30:,.0f} GiB. Split the file, or save frames along a "
            "batch axis as .npz, HDF5 or MATLAB v7.3, which are read in pieces."
        )


def held(name: str, values: Any, matlab: bool = False) -> Array:
    """An array that is in memory."""
    if (values := np.asarray(values)).dtype.kind not in "biufc":
        return unusable(name, "text" if values.dtype.kind in "SU" else "no plain array")
    return Array(name, values.shape, values.__getitem__, matlab, "" if values.size else "empty")


def unusable(name: str, what: str) -> Array:
    return Array(name, (), lambda index: None, unusable=what)


def listing(arrays: Mapping[str, Array]) -> str:
    kinds = {k: f"({a.unusable})" if a.unusable else list(a.shape) for k, a in arrays.items()}
    parts = [f"{name} {kind}" for name, kind in kinds.items()]
    return ", ".join(parts[:40] + ["..."] * (len(parts) > 40)) or "no arrays"


_PARTS = (("re", "im"), ("real", "imag"), ("r", "i"), ("i", "q"))


def _imaginary_twin(arrays: Mapping[str, Array], name: str) -> str | None:
    """The array that holds the imaginary parts, if `name` looks like it holds the real ones."""
    shape = arrays[name].shape
    alike = {k.lower(): k for k, a in arrays.items() if a.shape == shape and not a.unusable}
    for real, imag in _PARTS:
        for pattern in (f"{real}$", f"(?<![^/]){real}(?=[^/]+$)"):
            if (twin := alike.get(re.sub(pattern, imag, name.lower(), count=1), name)) != name:
                return twin
    return None


def _joined(name: str, real: Array, imag: Array) -> Array:
    if real.shape != imag.shape or real.is_complex or imag.is_complex:
        raise ValueError(f"{name} must name two real arrays of one shape")
    return Array(name, real.shape, lambda at: real._get(at) + 1j * imag._get(at), real.matlab)


def pick(arrays: Mapping[str, Array], name: str) -> Array | None:
    """The array that the user named. `rx.q` stands for `rx/q`, and `A+B` for A + iB."""

    def one(name: str) -> Array | None:
        return arrays.get(name) or arrays.get(name.strip().replace(".", "/").lstrip("/"))

    if (array := one(name)) is None:
        parts: Any = [one(part) for part in re.split("[+,]", name)]
        return _joined(name, *parts) if len(parts) == 2 and all(parts) else None
    if not array.is_complex and (twin := _imaginary_twin(arrays, array.name)):
        cause = f"{array.name} is real, and {twin} looks like its imaginary part"
        raise ValueError(f"{cause}: name both, as {array.name}+{twin}")
    return array


def find(arrays: Mapping[str, Array], role: str) -> Array | None:
    """The array that is called `role`: alone, as the one such field of a struct, or in two
    parts.
    """
    usable = {name: array for name, array in arrays.items() if not array.unusable}
    if role in usable:
        return usable[role]
    if len(fields := [name for name in usable if name.rpartition("/")[2] == role]) == 1:
        return usable[fields[0]]
    for name in usable:
        if name in (f"{role}_re", f"{role}_real") and (twin := _imaginary_twin(usable, name)):
            return _joined(f"{name}+{twin}", usable[name], usable[twin])
    return None
