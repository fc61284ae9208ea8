"""Named arrays from .npz, .pt, HDF5 and MATLAB files, read in slices where the format allows.

An array is shown as its writer saw it: MATLAB's axes in MATLAB's order, complex numbers as
complex, and a cell array of matrices with the cell's axis first.
"""

import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

WHOLE_LIMIT = 2**31
"""Bytes of the largest array, or slice of one, that is read into memory."""
FILE_LIMIT = 2**40
"""Bytes of the largest array that a file may declare."""

_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass
class Array:
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[tuple[slice, ...]], Any]
    matlab: bool = False
    """MATLAB drops trailing axes of length 1, and gives every array at least two."""

    def __post_init__(self) -> None:
        _refuse(self.name, self.shape, FILE_LIMIT)

    def read(self, axis: int | None = None, rows: slice = slice(None)) -> np.ndarray:
        """The whole array, or `rows` along `axis`."""
        index = tuple(rows if a == axis else slice(None) for a in range(len(self.shape)))
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, index, strict=True)]
        _refuse(self.name, sizes, WHOLE_LIMIT)
        return self._get(index)

    def peek(self) -> np.ndarray:
        """The first entry."""
        return self._get((slice(1),) * len(self.shape))

    def _get(self, index: tuple[slice, ...]) -> np.ndarray:
        if 0 in self.shape:
            raise ValueError(f"{self.name} is empty: its shape is {list(self.shape)}")
        try:
            values = _complex(np.asarray(self.fetch(index)))
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{self.name} cannot be read; the file may be truncated ({error})"
            ) from error
        if values.dtype.kind not in "biufc":
            raise ValueError(f"{self.name} must hold numbers, not {values.dtype}")
        return np.array(values, dtype=values.dtype.newbyteorder("="))


def _complex(values: np.ndarray) -> np.ndarray:
    """Compound (real, imaginary) records as complex numbers; anything else as it is."""
    for real, imag in (("real", "imag"), ("r", "i"), ("re", "im")):
        if values.dtype.names == (real, imag):
            return values[real] + 1j * values[imag]
    return values


def _refuse(name: str, shape: Any, limit: int) -> None:
    if (size := 16 * math.prod(shape)) > limit:
        raise ValueError(
            f"{name} declares the shape {list(shape)}, {size / 2**30:,.1f} GiB as complex numbers, "
            f"past the limit of {limit / 2**30:,.0f} GiB. Split the file, or save frames along a "
            "batch axis as .npz, HDF5 or MATLAB v7.3, which are read in pieces."
        )


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Array]]:
    """The arrays in `path`, by name. Nothing is unpickled."""
    with path.open("rb") as file:
        head = file.read(520)
    with ExitStack() as stack:
        reader: Callable[[Path, ExitStack], dict[str, Array]]
        if _HDF5 in (head[:8], head[512:]):
            reader = partial(_hdf5, matlab=head.startswith(b"MATLAB"))
        elif path.suffix.lower() in (".pt", ".pth"):
            reader = _torch
        elif head.startswith(b"PK"):
            reader = _npz
        elif path.suffix.lower() == ".mat":
            reader = _matlab
        else:
            raise ValueError(f"{path} is not a .npz, .pt, HDF5 or MATLAB file")
        try:
            arrays = reader(path, stack)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise ValueError(
                f"{path} cannot be read; it may be truncated or of another kind: {error}"
            ) from error
        yield arrays


def _npz(path: Path, stack: ExitStack) -> dict[str, Array]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def entry(member: zipfile.ZipInfo) -> Array:
        name = member.filename.removesuffix(".npy")
        with archive.open(member) as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            (shape, fortran, dtype), start = header(file), file.tell()

        @cache
        def spool() -> Any:
            """Unpacked to disk, since a zip member can be neither mapped nor read out of order."""
            if dtype.hasobject:
                raise ValueError(
                    f"{name} holds Python objects, which are never unpickled: save a numeric array"
                )
            if start + math.prod(shape) * dtype.itemsize != member.file_size:
                raise ValueError(
                    f"{name} declares the shape {list(shape)}, which its data does not fill"
                )
            if member.file_size > shutil.disk_usage(tempfile.gettempdir()).free:
                raise ValueError(
                    f"{name} does not fit in the temporary folder: set TMPDIR to a larger disk"
                )
            target = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            with archive.open(member) as source:
                shutil.copyfileobj(source, target)
            target.flush()
            return target

        def fetch(index: tuple[slice, ...]) -> Any:
            mapped = np.memmap(spool(), dtype, "r", start, shape or (1,), "F" if fortran else "C")
            return mapped.reshape(shape)[index] if not shape else mapped[index]

        return Array(name, shape, fetch)

    entries = [entry(member) for member in archive.infolist() if member.filename.endswith(".npy")]
    return {array.name: array for array in entries}


def _torch(path: Path, stack: ExitStack) -> dict[str, Array]:
    held = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    if not isinstance(held, dict):
        raise ValueError("it must hold a dict of tensors")

    def fetch(value: torch.Tensor, index: tuple[slice, ...]) -> Any:
        part = value[index]
        return (part.float() if part.dtype == torch.bfloat16 else part).numpy(force=True)

    tensors = {
        str(name): value
        if isinstance(value, torch.Tensor)
        else torch.tensor(value, dtype=torch.float64)
        for name, value in held.items()
        if isinstance(value, torch.Tensor | int | float)
    }
    return {name: Array(name, tuple(x.shape), partial(fetch, x)) for name, x in tensors.items()}


def _matlab(path: Path, stack: ExitStack) -> dict[str, Array]:
    """Versions up to 7 hold variables of at most 2 GiB, which can only be read whole."""
    import scipy.io

    @cache
    def whole(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def fetch(name: str, index: tuple[slice, ...]) -> Any:
        return whole(name)[index]

    arrays = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind in ("struct", "char", "object", "function", "sparse"):
            continue
        _refuse(name, shape, 2 * WHOLE_LIMIT)
        if kind != "cell":
            arrays[name] = Array(name, shape, partial(fetch, name), matlab=True)
        elif math.prod(shape) == max(shape) and len({np.shape(c) for c in whole(name).flat}) == 1:
            stacked = np.stack(list(whole(name).flat))
            arrays[name] = Array(name, stacked.shape, stacked.__getitem__, matlab=True)
    return arrays


def _hdf5(path: Path, stack: ExitStack, matlab: bool) -> dict[str, Array]:
    try:
        import h5py
    except ImportError as error:
        raise ImportError("HDF5 and MATLAB v7.3 files need h5py: pip install h5py") from error
    file, arrays = stack.enter_context(h5py.File(path, "r")), {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        if not (matlab or "MATLAB_class" in item.attrs):
            arrays[name] = Array(name, item.shape, item.__getitem__)
        elif not h5py.check_ref_dtype(item.dtype):
            arrays[name] = Array(
                name, item.shape[::-1], lambda index: item[index[::-1]].T, matlab=True
            )
        elif item.size == max(item.shape):
            _refuse(name, item.shape, WHOLE_LIMIT)
            cells = [file[reference] for reference in item[()].flat]
            if len({getattr(cell, "shape", None) for cell in cells}) == 1 and isinstance(
                cells[0], h5py.Dataset
            ):

                def fetch(index: tuple[slice, ...]) -> Any:
                    return np.stack([_complex(cell[index[:0:-1]].T) for cell in cells[index[0]]])

                arrays[name] = Array(name, (len(cells), *cells[0].shape[::-1]), fetch, matlab=True)

    file.visititems(visit)
    return arrays
