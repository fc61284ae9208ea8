"""A user's own set of channels."""

import os
from collections.abc import Sequence
from pathlib import Path

import torch

from omod_torch.guards.arguments import choice, integer
from omod_torch.io.data.array import Array, find, listing, pick
from omod_torch.io.data.arrays import open_arrays
from omod_torch.io.data.layout import Layout, resolve
from omod_torch.link import StoredChannels, StoredUsers


def load_channels(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    domain: str | None = None,
    axes: str | None = None,
    rows: Sequence[int] | str | None = None,
    power_control: bool | None = None,
    gain: float | None = None,
) -> StoredChannels | StoredUsers:
    """A channel model for `System` that draws from a .npz, .npy, .pt, HDF5 or MATLAB file.

    The file holds whole channels, `taps [B, M, N, L]` or `h [B, M, N, W]` with DC first. Or it
    holds single users, of whom each frame draws N different ones: `users [U, M, L]`, or
    `users [U, M]` for one tap. Its scale is kept.

    Args:
        variable: the array's name, if it is none of those; `domain` or `axes` then says what it is.
        domain: `taps` or `h`.
        axes: the array's order, if it is another, such as `MNLB`. A `U` marks single users, as in
            `UML`, `UMW` or `UM`.
        rows: use only the channels, or users, from `rows[0]` to before `rows[1]`, to keep training
            and evaluation apart.
        power_control: scale each single user to the same mean power.
        gain: scale a set of single users to this mean power. The paper's channel has 16.
    """
    axes = None if axes is None else str(axes).upper()
    with open_arrays(Path(path).expanduser()) as arrays:
        name, array = _chosen(arrays, variable, path)
        single = "U" in axes if axes else name == "users" and len(array.shape) < 4
        if domain is None and name not in ("taps", "h"):
            domain = (
                "h" if "W" in (axes or "") else "taps" if single or "L" in (axes or "") else None
            )
            if domain is None:
                raise ValueError(
                    f"Say whether {name} holds impulse or frequency responses: `domain` "
                    "is taps or h"
                )
        role = choice("`domain` of the channels", domain or name, ("taps", "h"))
        if single:
            layout = _users(array, role, axes)
        else:
            layout = resolve({role: array}, {role: axes} if axes else {}, "the option `axes`:")[
                role
            ]
        values = layout.read(_rows(rows, layout.sizes.get("B", 1)))[:, 0]
    size = values.shape[-1] if layout.role == "h" else None
    values = values if size is None else torch.fft.ifft(values)
    if single:
        return StoredUsers(values[:, :, 0], size, power_control=power_control or False, gain=gain)
    if power_control or gain is not None:
        raise ValueError("power_control and gain are for a set of single users: see `axes`")
    return StoredChannels(values, size)


def _chosen(arrays: dict[str, Array], variable: str | None, path: object) -> tuple[str, Array]:
    if variable is not None:
        found = {variable.rpartition("/")[2]: pick(arrays, variable)}
    else:
        found = {name: find(arrays, name) for name in ("taps", "h")}
        if not any(found.values()):  # `users` may also be a mere count beside whole channels
            found = {"users": find(arrays, "users")}
        if not any(found.values()):
            found = {name: array for name, array in arrays.items() if len(array.shape) > 1}
    named = [(name, array) for name, array in found.items() if array is not None]
    if len(named) != 1:
        raise ValueError(f"{path} holds {listing(arrays)}: name the channels with `variable`")
    return named[0]


def _users(array: Array, role: str, axes: str | None) -> Layout:
    """Single users read as channels with N = 1."""
    letters = axes or ("UM" + ("L" if role == "taps" else "W"))[: max(len(array.shape), 2)]
    missing = len(letters) - len(array.shape)
    if (
        len(set(letters)) < len(letters)
        or set(letters) - {"C"} not in (set("UM"), set("UML"), set("UMW"))
        or (missing and not (array.matlab and missing > 0))
        or dict(zip(letters, array.shape, strict=False)).get("C", 2) != 2
    ):
        raise ValueError(
            f"{array.name} {list(array.shape)} does not fit the axes {letters}. Single users have "
            "the axes U and M in any order, with L taps or W tones if they are not narrowband, and "
            "C for real and imaginary parts."
        )
    return Layout(array, "h" if "W" in letters else "taps", letters.replace("U", "B"))


def _rows(rows: Sequence[int] | str | None, count: int) -> slice:
    if rows is None:
        return slice(None)
    ends: Sequence[object] = rows if isinstance(rows, Sequence) else ()
    if isinstance(rows, str) and rows.count(":") == 1 and rows.replace(":", "0").isdigit():
        first, stop = rows.split(":")
        ends = (int(first or 0), int(stop or count))
    if len(ends) != 2 or isinstance(ends, str):
        raise ValueError(f"rows must be [first, stop], counted from 0, got {rows!r}")
    low, high = (integer("Each of rows", end, 0) for end in ends)
    if not low < high <= count:
        raise ValueError(f"rows must lie within the file's {count} channels, got {[low, high]}")
    return slice(low, high)
