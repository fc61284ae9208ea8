"""A user's own set of channels."""

import os
from pathlib import Path

import torch

from omod_torch.guards.arguments import choice
from omod_torch.io.arrays import open_arrays
from omod_torch.io.layout import resolve
from omod_torch.link import StoredChannels


def load_channels(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    domain: str | None = None,
    axes: str | None = None,
    rows: tuple[int, int] | None = None,
) -> StoredChannels:
    """A channel model for `System` that draws from a .npz, .pt, HDF5 or MATLAB file.

    The file holds `taps [B, M, N, L]`, or `h [B, M, N, W]` with DC first. Its scale is kept.

    Args:
        variable: the array's name, if it is neither of those; `domain` then says which it is.
        domain: `taps` or `h`.
        axes: the array's order, if it is another, such as `MNLB`.
        rows: use only the channels from `rows[0]` to before `rows[1]`, to keep training and
            evaluation apart.
    """
    with open_arrays(Path(path).expanduser()) as arrays:
        names = (
            [name for name in ("taps", "h") if name in arrays] if variable is None else [variable]
        )
        if len(names) != 1 or names[0] not in arrays:
            raise ValueError(f"{path} holds {', '.join(arrays)}: name the channels with `variable`")
        role = choice("`domain` of the channels", domain or names[0], ("taps", "h"))
        layout = resolve(
            {role: arrays[names[0]]}, {role: axes} if axes else {}, "the option `axes`:"
        )[role]
        count = layout.sizes.get("B", 1)
        if rows is not None and not 0 <= rows[0] < rows[1] <= count:
            raise ValueError(f"rows must lie within the file's {count} channels, got {list(rows)}")
        values = layout.read(slice(None) if rows is None else slice(*rows))[:, 0]
    if role == "taps":
        return StoredChannels(values)
    return StoredChannels(torch.fft.ifft(values), subcarriers=values.shape[-1])
