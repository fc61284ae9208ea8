"""Named arrays from NumPy, torch, HDF5 and MATLAB files, and from radio captures.

An array is shown as its writer saw it: MATLAB's axes in MATLAB's order, complex numbers as
complex, a cell array of matrices with the cell's axis first, and a struct's field as `rx/q`.
"""

import math
import pickle
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from omod_torch.io.data import captures, matlab
from omod_torch.io.data.array import Array, Unusable, held, unusable
from omod_torch.io.data.captures import ENDINGS, side_by_side, sigmf_arrays
from omod_torch.io.files import NUMPY

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NOT_RAW = r"\.(np[yz]|pth?|mat|h5|hdf5|sigmf|sigmf-meta|sigmf-collection|gz|xz|zip)"
_PICKLED = "holds Python objects, which are never unpickled: save numeric arrays with numpy.savez"
Reader = Callable[[Path, ExitStack], dict[str, Array]]


def _reader(path: Path, raw: str | None) -> Reader:
    with path.open("rb") as file:
        head, suffix = file.read(520), path.suffix.lower()
    if raw and not re.fullmatch(_NOT_RAW, suffix) or captures.RAW.get(suffix):
        return partial(captures.raw_arrays, raw=raw)  # samples may begin with any bytes
    if path.name.lower().endswith(ENDINGS):
        return sigmf_arrays
    if _HDF5 in (head[:8], head[512:]):
        return partial(matlab.hdf5_arrays, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"\x93NUMPY"):
        return _npy
    if suffix in (".pt", ".pth"):
        return _torch
    if head.startswith(b"PK"):
        return _npz
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b")):
        advice = "In Octave, load it and write it again with: save -v7 FILE.mat"
        raise ValueError(f"{path} is in one of Octave's own formats, or zipped. {advice}")
    if head.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in head[:4]):
        return matlab.classic_arrays
    if suffix in captures.RAW:
        return captures.raw_arrays
    if suffix == ".mat" and head and not head.strip(b"0123456789eE+-.NaInf \t\r\n"):
        raise ValueError(f"{path} is text, and `save -ascii` drops imaginary parts: use save -v7")
    cause = "not a .npz, .npy, .pt, HDF5, MATLAB or SigMF file" + ", and is empty" * (not head)
    raise ValueError(f"{path} cannot be read: it is {cause}")


@contextmanager
def open_arrays(path: Path, raw: str | None = None) -> Iterator[dict[str, Array]]:
    """The arrays in `path`, by name. No pickled code is run."""
    reader = _reader(path, raw)
    with ExitStack() as stack:
        try:
            arrays = reader(path, stack)
        except (ImportError, MemoryError, Unusable):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            cause = str(error).partition("\n")[0].partition(". ")[0]
            message = f"{path} cannot be read; it may be truncated or of another kind: {cause}"
            raise ValueError(message) from error
        yield arrays


def _npy(path: Path, stack: ExitStack) -> dict[str, Array]:
    try:
        mapped = np.load(path, mmap_mode="r")
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
        raise Unusable(f"{path} {_PICKLED}") from None
    return {path.stem: Array(path.stem, mapped.shape, mapped.__getitem__)}


def _npz(path: Path, stack: ExitStack) -> dict[str, Array]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def entry(member: zipfile.ZipInfo) -> Array:
        name = member.filename.removesuffix(".npy")
        with archive.open(member) as file:
            version = min(np.lib.format.read_magic(file)[0], 2)
            header = getattr(np.lib.format, f"read_array_header_{version}_0")
            (shape, fortran, dtype), start = header(file), file.tell()

        if dtype.kind in "SU" or 0 in shape:
            return unusable(name, "text" if dtype.kind in "SU" else "empty")

        @cache
        def spool() -> Any:
            """Unpacked to disk, since a zip member can be neither mapped nor read out of order."""
            if dtype.hasobject:
                raise ValueError(f"{name} {_PICKLED}")
            if start + math.prod(shape) * dtype.itemsize != member.file_size:
                raise ValueError(f"{name} declares a shape, {list(shape)}, that it does not fill")
            if member.file_size > shutil.disk_usage(tempfile.gettempdir()).free:
                raise ValueError(f"{name} does not fit in the temporary folder: set TMPDIR")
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
    try:
        with torch.serialization.safe_globals(NUMPY):
            loaded = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        if not (named := re.search(r"GLOBAL (\S+)|got <class '([^']+)", str(error))):
            raise ValueError("it is no file of torch.save") from error
        raise Unusable(
            f"{path} holds an object of the kind {named[1] or named[2]}, and pickled code is never "
            "run. Save a dict of tensors, NumPy arrays and numbers."
        ) from None

    def fetch(value: torch.Tensor, index: tuple[slice, ...]) -> Any:
        part = value[index]
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        return part.to(wider.get(part.dtype, part.dtype)).numpy(force=True)

    def entries(name: str, value: Any) -> Iterator[Array]:
        if isinstance(value, Mapping):
            for key, item in value.items():
                yield from entries(f"{name}/{key}".lstrip("/"), item)
        elif isinstance(value, torch.Tensor):
            yield Array(name, tuple(value.shape), partial(fetch, value))
        else:
            try:
                yield held(name, value)
            except (ValueError, TypeError, RuntimeError):
                yield unusable(name, "no plain array")

    root = "" if isinstance(loaded, Mapping) else path.stem
    return {array.name: array for array in entries(root, loaded)}


_SMALL = 2**16  # entries of an array that is read just to compare it


def _same(a: Array, b: Array) -> bool:
    small = a.shape == b.shape and math.prod(a.shape) <= _SMALL and not b.unusable
    return small and np.array_equal(a.read(), b.read())


class Files:
    """`arrays` has each name from the first of the `paths` that holds it.

    Several captures are the antennas of one. `raw` is the type of those that are bare samples.
    """

    def __init__(self, paths: Sequence[Path], raw: str | None, stack: ExitStack) -> None:
        self._held = [(path, stack.enter_context(open_arrays(path, raw))) for path in paths]
        captures = [held["q"] for _, held in self._held if "q" in held and held["q"].stream]
        if raw and not captures:
            raise ValueError("--raw is for files of bare samples, and there is none: drop it")
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError("A file is named twice")
        if len(captures) > 1:
            whole = {"q": side_by_side(captures)}
            self._held = [(x, whole if own.get("q") in captures else own) for x, own in self._held]
        self.arrays: dict[str, Array] = {}
        for _, arrays in self._held:
            self.arrays = arrays | self.arrays

    def check_used(self, used: Iterable[Array]) -> None:
        """Refuse a file that gave none of the arrays `used`, and name any that is passed over."""
        names = {part.strip() for array in used for part in (array.name, *array.name.split("+"))}
        for path, arrays in self._held:
            own = [name for name in arrays if name in names]
            hidden = [name for name in own if arrays[name] is not self.arrays[name]]
            if len(hidden) == len(own):
                why = f"an earlier file holds its {', '.join(own)}" if own else "none has a role"
                raise ValueError(
                    f"No array of {path} would be used, since {why}. Several files must complete "
                    "each other: run the command once for each set of frames, or see --names."
                )
            if differing := [x for x in hidden if not _same(self.arrays[x], arrays[x])]:
                message = f"{', '.join(differing)} of {path} is not used"
                warnings.warn(f"{message}: an earlier file holds one too", stacklevel=2)
