"""Write results that arrive in pieces to one .npz or .mat file, in bounded memory."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from omod_torch.guards import choice, optional
from omod_torch.io.files import atomic

FORMAT_VERSION = 1
LARGEST_V5 = 2**28
"""A .mat file of more bytes than this is written as v7.3, which can be filled in pieces."""


class _Spool(NamedTuple):
    file: IO[bytes]
    shape: tuple[int, ...]
    dtype: np.dtype

    def rows(self, count: int) -> np.ndarray:
        size = count * math.prod(self.shape[1:]) * self.dtype.itemsize
        return np.frombuffer(self.file.read(size), self.dtype).reshape(-1, *self.shape[1:])


@contextmanager
def writing(
    path: Path, lead: tuple[int, ...], others: Mapping[str, tuple[int, ...]] | None = None
) -> Iterator[Callable[[Mapping[str, np.ndarray]], None]]:
    """Yield a function that appends arrays `[B, T, ...]`, stored as `[*lead, ...]`.

    `others` has the leading shapes of those that differ. A first size of -1 is counted at the end.
    """
    choice("output format", path.suffix, (".npz", ".mat"))
    spools: dict[str, _Spool] = {}
    with atomic(path) as temporary, ExitStack() as stack:

        def append(arrays: Mapping[str, np.ndarray]) -> None:
            for name, values in arrays.items():
                if name not in spools:
                    file = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                    shape = (others or {}).get(name, lead) + values.shape[2:]
                    spools[name] = _Spool(file, shape, values.dtype)
                spools[name].file.write(values.tobytes())

        yield append
        size = sum(spool.file.tell() for spool in spools.values())
        for name, (file, shape, dtype) in spools.items():
            if shape[:1] == (-1,):
                rows = file.tell() // (math.prod(shape[1:]) * dtype.itemsize)
                spools[name] = _Spool(file, (rows, *shape[1:]), dtype)
            elif not shape and path.suffix == ".mat":  # MATLAB has no array without axes
                spools[name] = _Spool(file, (1,), dtype)
            file.seek(0)
        (_npz if path.suffix == ".npz" else _v5 if size <= LARGEST_V5 else _v73)(temporary, spools)


def _npz(path: Path, spools: Mapping[str, _Spool]) -> None:
    np.savez(path, format_version=FORMAT_VERSION)
    with zipfile.ZipFile(path, "a") as archive:
        for name, (file, shape, dtype) in spools.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                shutil.copyfileobj(file, member)


def _v5(path: Path, spools: Mapping[str, _Spool]) -> None:
    import scipy.io

    arrays = {name: spool.rows(spool.shape[0]) for name, spool in spools.items()}
    scipy.io.savemat(path, {"format_version": FORMAT_VERSION, **arrays})


def _v73(path: Path, spools: Mapping[str, _Spool]) -> None:
    h5py = optional("h5py", "Unlike .npz, a .mat file this large")
    with h5py.File(path, "w", userblock_size=512) as file:
        file["format_version"] = [[float(FORMAT_VERSION)]]
        file["format_version"].attrs["MATLAB_class"] = np.bytes_("double")
        for name, (_, shape, kind) in spools.items():
            dtype = np.dtype([("real", "f4"), ("imag", "f4")]) if kind.kind == "c" else kind
            count = min(shape[0], max(1, 2**18 // math.prod(shape[1:])))
            stored = file.create_dataset(name, shape[::-1], dtype, chunks=(*shape[:0:-1], count))
            stored.attrs["MATLAB_class"] = np.bytes_(dtype.name if dtype.kind == "i" else "single")
            for first in range(0, shape[0], count):
                stored[..., first : first + count] = spools[name].rows(count).view(dtype).T
    with path.open("rb+") as header:
        header.write(b"MATLAB 7.3 MAT-file, from omod_torch".ljust(116) + bytes(9) + b"\x02IM")
