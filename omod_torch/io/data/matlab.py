"""MATLAB's files: versions 4 to 7 through SciPy, and 7.3, like any HDF5 file, through h5py.

Readers such as mat-io and pymatreader load a variable whole, and pymatreader drops axes of length
1. Here a version 7.3 array is read in slices, and every size is checked before it is allocated.
"""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from omod_torch.guards import optional, require_memory
from omod_torch.io.data.array import WHOLE_LIMIT, Array, as_complex, held, refuse_size, unusable

_KINDS = dict.fromkeys(("char", "string"), "text")
_KINDS |= dict.fromkeys(("function", "function_handle"), "a function")
_NUMERIC = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}


def _unpacked(name: str, value: Any) -> Iterator[Array]:
    """A variable as SciPy loads it: numbers, a sparse matrix, a cell array or a struct."""
    value = value.toarray() if hasattr(value, "toarray") else value
    if type(value) is not np.ndarray:
        yield unusable(name, "an object")
    elif value.dtype.names:
        for field in value.dtype.names:
            each = value[field]
            yield from _unpacked(f"{name}/{field}", each.flat[0] if each.size == 1 else each)
    elif not value.dtype.hasobject:
        yield held(name, value, matlab=True)
    elif _stacks([getattr(c, "shape", None) for c in value.flat], value.shape) and all(
        type(c) is np.ndarray and c.dtype.kind in "biufc" for c in value.flat
    ):
        yield held(name, np.stack(list(value.flat)), matlab=True)
    else:
        yield unusable(name, "a cell array that is no row of equal matrices")


def _stacks(shapes: Sequence[Any], cell: tuple[int, ...]) -> bool:
    return len(set(shapes)) == 1 and None not in shapes and math.prod(cell) == max(cell)


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    import scipy.io

    try:
        return scipy.io.whosmat(path)
    except TypeError:  # it stumbles over MATLAB's objects, such as strings and tables
        found = []
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _, single in scipy.io.matlab.varmats_from_mat(file):
                with suppress(TypeError):
                    found += scipy.io.whosmat(io.BytesIO(single.getvalue()))
        return found


def classic_arrays(path: Path, stack: ExitStack) -> dict[str, Array]:
    """Versions up to 7 hold variables of at most 2 GiB, which can only be read whole."""
    import scipy.io

    @cache
    def whole(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the names of objects that are skipped
            return scipy.io.loadmat(path, variable_names=[name])[name]

    def fetch(name: str, shape: tuple[int, ...], index: tuple[slice, ...]) -> Any:
        refuse_size(name, shape, 2 * WHOLE_LIMIT)
        require_memory(32 * math.prod(shape), f"Reading {name}", "Save it with -v7.3.")
        return whole(name)[index]

    arrays = []
    for name, shape, kind in (x for x in _variables(path) if not x[0].startswith("__")):
        if kind in _NUMERIC:
            empty = "" if all(shape) else "empty"
            arrays.append(Array(name, shape, partial(fetch, name, shape), True, empty))
        elif kind not in ("struct", "cell", "sparse", "logical"):
            arrays.append(unusable(name, _KINDS.get(kind, "an object")))
        elif 16 * math.prod(shape) > 2 * WHOLE_LIMIT:
            arrays.append(unusable(name, "too large to be read whole"))
        else:
            try:
                value = whole(name).astype(bool) if kind == "logical" else whole(name)
                arrays += list(_unpacked(name, value))
            except (TypeError, ValueError, NotImplementedError, MemoryError):
                arrays.append(unusable(name, f"a {kind} that SciPy cannot read"))
    return {array.name: array for array in arrays}


def _not_numbers(item: Any) -> str:
    """MATLAB stores text as integers, and an empty array as its sizes."""
    kind = item.attrs.get("MATLAB_class", b"double")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if item.shape is None or item.attrs.get("MATLAB_empty") or not item.size:
        return "empty"
    if item.dtype.kind in "SU":
        return "text"
    return "" if kind in (*_NUMERIC, "logical", "cell") else _KINDS.get(kind, "an object")


def hdf5_arrays(path: Path, stack: ExitStack, matlab: bool) -> dict[str, Array]:
    h5py = optional("h5py", "Reading HDF5 and MATLAB v7.3")
    file, arrays = stack.enter_context(h5py.File(path, "r")), {}

    def cells(name: str, item: Any) -> Array:
        members: Any = [file[r] if r else None for r in item[()].flat] if item.size <= 2**20 else []
        plain = all(isinstance(m, h5py.Dataset) and m.dtype != object for m in members)
        numbers = plain and not any(map(_not_numbers, members))
        if not (numbers and _stacks([m.shape for m in members], item.shape or (1,))):
            return unusable(name, "a cell array that is no row of equal matrices")

        def fetch(index: tuple[slice, ...]) -> Any:
            return np.stack([as_complex(cell[index[:0:-1]].T) for cell in members[index[0]]])

        return Array(name, (len(members), *members[0].shape[::-1]), fetch, matlab=True)

    def visit(name: str, item: Any) -> None:
        if name.startswith("#"):
            return
        if not isinstance(item, h5py.Dataset):
            if "MATLAB_sparse" in item.attrs:
                arrays[name] = unusable(name, "sparse (save it with full)")
        elif what := _not_numbers(item):
            arrays[name] = unusable(name, what)
        elif h5py.check_ref_dtype(item.dtype):
            arrays[name] = cells(name, item)
        elif matlab or "MATLAB_class" in item.attrs:
            kind = bool if item.attrs.get("MATLAB_class") == b"logical" else item.dtype
            shape = item.shape[::-1]
            arrays[name] = Array(name, shape, lambda at: item[at[::-1]].T.astype(kind), True)
        else:
            arrays[name] = Array(name, item.shape, item.__getitem__)

    file.visititems(visit)
    return arrays
