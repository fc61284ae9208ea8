"""A user's own set of channels."""

import math
import os
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from omod_torch.guards import arguments, choice, digest, integer, require_memory
from omod_torch.io.data.array import Array, find, listing, pick
from omod_torch.io.data.arrays import open_arrays
from omod_torch.io.data.layout import Layout, _plain, resolve
from omod_torch.link import StoredChannels, StoredUsers
from omod_torch.link.stored import Origin

_JUDGED_ROWS = 64  # of a set, to tell its domain
# A response fills this share of its axis, or less, in the one domain as against the other. Taps of
# equal power give 1, and 3/4 of the window in use gives 0.75 (`test_channels`).
_NARROWER = 0.85
_LEAST_EVIDENCE = 256  # values; in fewer, chance alone gives such a ratio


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

    The file holds whole channels, `taps [B, M, N, L]` or `h [B, M, N, W]` with DC first; flat ones
    need `axes="BMN"`. Or it holds single users, of whom each frame draws N different ones:
    `users [U, M, L]`, or `users [U, M]` for one tap. Its scale is kept.

    Args:
        variable: the array's name, if it is none of those; `domain` or `axes` then says what it is.
        domain: `taps` or `h`. Without it, an array whose values contradict its name is reported.
        axes: the array's order, if it is another, such as `MNLB`. A `U` marks single users, as in
            `UML`, `UMW` or `UM`, and a `1` an axis of length 1.
        rows: use only the channels, or users, from `rows[0]` to before `rows[1]`. By default
            training takes the first 80%, and an evaluation those that none of its models has seen.
        power_control: scale each single user to the same mean power.
        gain: scale a set of single users to this mean power. The paper's channel has 16.

    Examples:
        >>> import tempfile, torch, omod_torch as omod
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torch.save({"taps": torch.randn(9, 16, 2, 4) + 0j}, f"{folder}/set.pt")
        ...     channel = omod.load_channels(f"{folder}/set.pt")
        >>> omod.System(16, 2, 32, 16, channel=channel).sample(3, 5.0, torch.Generator()).h.shape
        torch.Size([3, 16, 2, 32])
    """
    if not isinstance(axes, str | None) or not isinstance(variable, str | None):
        raise TypeError(f"variable and axes must be text, got {variable!r} and {axes!r}")
    axes, power_control = axes and axes.upper(), arguments.flag("power_control", power_control)
    by_letter = "h" if "W" in (axes or "") else "taps" if "L" in (axes or "") else None
    if domain is not None:
        choice("`domain` of the channels", domain, ("taps", "h"))
        if by_letter not in (None, domain):
            raise ValueError(f"domain={domain} and axes={axes} disagree: L is for taps, W for h")
    with open_arrays(arguments.path("path", path)) as arrays:
        name, array = _chosen(arrays, variable, path)
        sized = sum(size > 1 for size in array.shape)
        single = "U" in axes if axes else name == "users" and sized < 4
        by_name = name if name in ("taps", "h") else (single or axes) and "taps"
        if not (role := domain or by_letter or by_name):
            raise ValueError(f"Say with `domain` whether {name} holds taps or h, over the tones")
        if single:
            layout = _users(array, role, axes)
        elif axes and set(axes) - {"C"} == set("BMN") and len(axes) == len(array.shape):  # flat
            layout, by_letter = Layout(array, "taps", axes), "taps"
        else:
            given = {role: axes} if axes else {}
            layout = resolve({role: array}, given, "the option `axes`:")[role]
        chosen = _rows(rows, count := layout.sizes.get("B", 1))
        entries = math.prod(array.shape) // max(count, 1) * len(range(count)[chosen])
        require_memory(48 * entries, f"The channel set in {path}", "Take part of it with `rows`.")
        values, ends = layout.read(chosen)[:, 0], (slice(0, 1), slice(count - 1, count))
        known_as = digest(count, *(layout.read(end).to(torch.complex64) for end in ends))
    origin = Origin(known_as, torch.arange(count)[chosen], rows is not None)
    if not (domain or by_letter):
        _check_domain(values, role, name)
    size = values.shape[-1] if layout.role == "h" else None
    values = values if size is None else torch.fft.ifft(values)
    if single:
        users = StoredUsers(values[:, :, 0], size, power_control=power_control, gain=gain)
        return users.from_file(origin)
    if power_control or gain is not None:
        raise ValueError("power_control and gain are for a set of single users: see `axes`")
    return StoredChannels(values, size).from_file(origin)


def _check_domain(values: Tensor, role: str, name: str) -> None:
    """A channel's power lies in few delays, and on all tones. `values` is `[B, M, N, L or W]`."""
    values = values[:: max(1, len(values) // _JUDGED_ROWS)]
    if values.numel() < _LEAST_EVIDENCE:
        return
    as_stored, as_taps = _width(values), _width(torch.fft.ifft(values))
    if role == "taps" and as_taps < _NARROWER * as_stored:
        found, other = "frequency responses", "h"
    elif role == "h" and as_stored < _NARROWER * as_taps:
        found, other = "impulse responses", "taps"
    else:
        return
    advice = f"{name} looks like {found}: say domain={other}, or domain={role} if it is not"
    if name != role:  # nothing but a default speaks against it
        raise ValueError(advice)
    warnings.warn(f"{advice}. It is read as {role}.", stacklevel=3)


def _width(responses: Tensor) -> float:
    """Over how many entries of the last axis a user's power spreads, on a geometric mean."""
    power = responses.abs().square().mean(1)
    shares = power / power.sum(-1, keepdim=True)
    return float((-shares.square().sum(-1).log()).nanmean().exp())  # blank users give NaN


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
    if not axes:
        # Beyond three, axes of length 1 are spare: a user's own antenna, or a single instant.
        spare = [len(array.shape) > 3 and size == 1 for size in array.shape]
        usual = iter("UM" + ("L" if role == "taps" else "W"))
        axes = "".join("1" if skip else next(usual) for skip in spare or [False])
        axes += "M" * ("M" not in axes)
    array, letters = _plain(array, axes)
    missing = len(letters) - len(array.shape)
    if (
        len(set(letters)) < len(letters)
        or set(letters) - {"C"} not in (set("UM"), set("UML"), set("UMW"))
        or (missing and not (array.matlab and missing > 0))
        or dict(zip(letters, array.shape, strict=False)).get("C", 2) != 2
    ):
        raise ValueError(
            f"{array.name} {list(array.shape)} does not fit the axes {letters}. Single users have "
            "the axes U and M in any order, with L taps or W tones if they are not narrowband, "
            "C for real and imaginary parts, and 1 for an axis of length 1."
        )
    return Layout(array, "h" if "W" in letters else "taps", letters.replace("U", "B"))


def _rows(rows: Sequence[int] | str | None, count: int) -> slice:
    if rows is None:
        return slice(None)
    if isinstance(rows, slice | range) and rows.step in (None, 1):
        rows = (rows.start or 0, count if rows.stop is None else rows.stop)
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
