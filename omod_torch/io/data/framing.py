"""Cut a file's arrays into OFDM symbols: captures, and cyclic prefixes."""

import math

import numpy as np
import torch
from torch import Tensor

from omod_torch.guards.arguments import integer
from omod_torch.io.data import captures
from omod_torch.io.data.array import Array
from omod_torch.io.data.conventions import Conventions
from omod_torch.io.data.layout import Layout, NoReading, resolve
from omod_torch.link.constellation import Alphabet, alphabet


def layouts(
    arrays: dict[str, Array], axes: dict[str, str], conventions: Conventions
) -> dict[str, Layout]:
    """How to read each role's array."""
    if isinstance(conventions.cyclic_prefix, list):
        raise ValueError("Only a recording with pilots takes several values in --cyclic-prefix")
    prefix = integer("--cyclic-prefix", conventions.cyclic_prefix or 0, 0)
    name_indices(arrays, axes, alphabet(conventions.qam))
    if conventions.skip and not arrays["q"].stream:
        raise ValueError("--skip is for a capture, and q is already cut into symbols")
    if arrays["q"].stream:
        arrays["q"], axes["q"] = _cut_capture(arrays, axes, prefix, conventions)
    try:
        return resolve(arrays, axes, prefix=prefix)
    except NoReading:
        for length in range(1, max(arrays["q"].shape, default=0) // 2 + 1) if not prefix else ():
            sizes = {size + length for role, a in arrays.items() if role != "q" for size in a.shape}
            if sizes & set(arrays["q"].shape) and _fits(arrays, axes, length):
                raise ValueError(
                    f"q has {length} samples more than there are subcarriers. If these are a "
                    f"cyclic prefix, remove them with --cyclic-prefix {length}."
                ) from None
        raise


def name_indices(arrays: dict[str, Array], axes: dict[str, str], constellation: Alphabet) -> None:
    """Give symbols that number their points the role `indices`. Parts of points would have
    signs."""
    symbols = arrays.get("symbols")
    if symbols is None or "C" in axes.get("symbols", "").upper() or symbols.is_complex:
        return
    some = slice(max(1, 2**16 * max(symbols.shape, default=1) // math.prod(symbols.shape)))
    values = symbols.read(int(np.argmax(symbols.shape or (1,))), some)
    if ((values >= 0) & (values <= 2**constellation.bits_per_symbol) & (values % 1 == 0)).all():
        arrays["indices"] = arrays.pop("symbols")
        axes |= {"indices": axes.pop("symbols")} if "symbols" in axes else {}


def check_subcarriers(conventions: Conventions, found: int) -> None:
    if conventions.subcarriers not in (None, found):
        raise ValueError(f"--subcarriers is {conventions.subcarriers}, and the file has {found}")


def _cut_capture(
    arrays: dict[str, Array], axes: dict[str, str], prefix: int, conventions: Conventions
) -> tuple[Array, str]:
    if "pilots" in arrays:
        raise ValueError("A capture holds its own pilot symbols: leave pilot_q out")
    if "q" in axes:
        raise ValueError("A capture holds each sample's antennas in turn: drop --axes q=...")
    role = "h" if "h" in arrays else "taps"
    sizes = resolve({role: arrays[role]}, {k: v for k, v in axes.items() if k == role})[role].sizes
    if (size := sizes.get("W", conventions.subcarriers)) is None:
        raise ValueError(
            "Neither a capture nor taps show the length of an OFDM symbol: pass --subcarriers"
        )
    length, skip = integer("--subcarriers", size) + prefix, integer("--skip", conventions.skip, 0)
    symbols = captures.in_symbols(arrays["q"], sizes["M"], length, skip)
    count, channels = symbols.shape[0], sizes.get("B", 1)
    if channels in (1, count) or count % channels:
        return symbols, "BWM"
    repeats = count // channels

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[0].indices(channels)
        part = symbols.read(0, slice(first * repeats, stop * repeats))
        return part.reshape(-1, repeats, *part.shape[1:])[(slice(None), *index[1:])]

    return Array(symbols.name, (channels, repeats, *symbols.shape[1:]), fetch), "BTWM"


def _fits(arrays: dict[str, Array], axes: dict[str, str], prefix: int) -> bool:
    try:
        return bool(resolve(arrays, axes, prefix=prefix))
    except ValueError:
        return False


def refuse_prefix(q: Tensor) -> None:
    """Taps do not say how long a symbol is, so look for a start of `q` that repeats its end."""
    q, length = q.flatten(0, -2)[:512], q.shape[-1]
    power = q.abs().square().mean()
    lags = torch.fft.ifft(torch.fft.fft(q, 2 * length).abs().square().mean(0)) / power
    prefix = torch.arange(1, length // 2 + 1)
    # Without a prefix a symbol is cyclic: its end and start are as alike as any samples that close.
    excess = (lags[length - prefix].conj() / prefix - lags[prefix] / (length - prefix)).real
    evidence = torch.where(excess > 0.25, excess * (len(q) * prefix).sqrt(), 0)
    if len(prefix) and evidence.max() > 8:
        found = int(prefix[evidence.argmax()])
        raise ValueError(
            f"The first {found} samples of q repeat its last ones, as a cyclic prefix does. Remove "
            f"it with --cyclic-prefix {found}, or pass --cyclic-prefix 0 if there is none."
        )
