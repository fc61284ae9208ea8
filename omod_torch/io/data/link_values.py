"""What a file says of its link (constellation, noise, ADC, tones), and of what was sent."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from omod_torch.guards import number
from omod_torch.io.data.array import Array
from omod_torch.io.data.conventions import Conventions
from omod_torch.io.data.layout import AXES, LETTERS, Layout
from omod_torch.link.constellation import Alphabet, Psk, all_labels, alphabet
from omod_torch.link.grid import centre_tones, tone_mask


def constellation(arrays: Mapping[str, Array], conventions: Conventions) -> Alphabet:
    found = alphabet(conventions.qam)
    if "qam" in arrays and (stated := arrays["qam"].peek().item()) != found.qam:
        raise ValueError(f"The file says qam = {stated:g}, and you say {found}")
    return found


def per_frame(arrays: Mapping[str, Array], role: str, shape: tuple[int, int]) -> Tensor | None:
    """One value, or one for each of `shape = (B, T)` frames, as `[B or 1, T or 1]`."""
    if role not in arrays:
        return None
    name, values = arrays[role].name, torch.from_numpy(arrays[role].read())
    real = values.dtype != torch.bool and not values.is_complex()
    if not (real and (values.double().isfinite() & (values.double() >= 0)).all()):
        raise ValueError(f"{name} must be a real number, finite and not below zero")
    if values.numel() in (1, shape[0]) and values.squeeze().ndim <= 1:
        return values.double().reshape(-1, 1)
    if values.shape != shape:
        cause = f"{name} has shape {list(values.shape)}: give one value, or one for each"
        raise ValueError(f"{cause} of {shape[0]} frames, or check --axes")
    return values.double()


def noise_var(
    arrays: Mapping[str, Array], conventions: Conventions, shape: tuple[int, int]
) -> Tensor | None:
    """As `per_frame`. Only a file with pilots may leave it out."""
    if (given := conventions.noise_var) is not None:
        return torch.full((1, 1), number("--noise-var", given, 0), dtype=torch.float64)
    stated, sigma = per_frame(arrays, "noise_var", shape), per_frame(arrays, "sigma", shape)
    found = [x for x in (stated, None if sigma is None else 2 * sigma.square()) if x is not None]
    if found and not torch.allclose(found[0], found[-1], rtol=1e-3, atol=0):
        raise ValueError("noise_var is not 2 sigma²: choose one, as in --names noise_var=noise_var")
    if not found and "pilots" not in arrays:
        advice = "pass --noise-var, or --names noise_var=NAME"
        raise ValueError(f"The file has no number called noise_var or sigma: {advice}")
    return found[0] if found else None


def data_tones(
    arrays: Mapping[str, Array], conventions: Conventions, subcarriers: int
) -> Tensor | None:
    """The mask `[W]`, DC first, or None if every tone carries data."""
    if conventions.data_tones is not None:
        return centre_tones(conventions.data_tones, subcarriers)
    if "data_tones" not in arrays:
        return None
    values = torch.from_numpy(arrays["data_tones"].read()).flatten()
    if not ((values == 0) | (values == 1)).all():
        raise ValueError("data_tones must be a mask with a 0 or 1 per tone, not a list of indices")
    return conventions.uncentre(tone_mask(values.bool(), subcarriers))


def layout(array: Array, role: str, order: str | None, codes: Layout) -> Layout:
    """How to read `array`: in this `order`, or else in that of the `codes` or the library's.

    One number for each antenna may be a vector. A cyclic prefix is cut as that of the outputs is.
    """
    parts = "" if array.is_complex else "C"
    sizes = codes.sizes | {"C": 2}
    for letters in [order.upper()] if order else _orders(codes, parts):
        found = Layout(array, codes.role, letters)
        own, spare = found.sizes, array.shape[len(letters) :]
        if own.get("W", 1) == sizes["W"] + codes.prefix:
            found = Layout(array, codes.role, letters, codes.prefix)
        if (
            (len(letters) == len(array.shape) or (array.matlab and math.prod(spare) == 1))
            and len(own) == len(letters)
            and set(letters) <= set("BTC" + AXES[codes.role])
            and (own.get("M"), own.get("C")) == (sizes["M"], 2 if parts else None)
            and all(size in (1, sizes.get(letter)) for letter, size in found.sizes.items())
        ):
            return found
    raise ValueError(
        f"{array.name} {list(array.shape)} does not fit {codes.role}={codes.letters}. Thresholds "
        "are complex, and have the axes of q, of which all but M may be left out: give "
        f"their order with --axes {role}=... ({LETTERS})"
    )


def _orders(codes: Layout, parts: str) -> list[str]:
    own = codes.letters
    own = own if parts and "C" in own else own.replace("C", "") + parts
    usual = "BT" + AXES[codes.role] + parts
    without = [str.maketrans("", "", letters) for letters in ("", "T", "P", "BT", "BTP", "BTPW")]
    return [order.translate(table) for order in (own, usual) for table in without] + ["WM" + parts]


OURS = "3GPP TS 38.211 and Sionna"


def _ungrayed(code: Tensor) -> Tensor:
    for shift in (1, 2, 4):
        code = code ^ code >> shift
    return code


def labellings(alphabet: Alphabet) -> dict[str, Tensor]:
    """For each convention, our bits `[points, bits]` of the point that has each index."""
    count = alphabet.bits_per_symbol
    index = torch.arange(2**count)
    if isinstance(alphabet, Psk):
        points = {"MATLAB's pskmod with 'bin'": torch.exp(2j * torch.pi * index / len(index))}
    else:
        column, row = index >> alphabet.width, index & alphabet.bound

        def at(column: Tensor, row: Tensor) -> Tensor:
            return torch.complex(2.0 * column - alphabet.bound, 2.0 * row - alphabet.bound)

        gray = at(_ungrayed(column), _ungrayed(row))
        points = {"MATLAB's qammod": gray.conj()}
        points |= {"MATLAB's qammod with 'bin'": at(column, row).conj(), "IEEE 802.11": gray}
    ours = all_labels(count, index.device)
    tables = {OURS: ours.to(torch.int8)} | {k: alphabet.to_bits(x) for k, x in points.items()}
    mirrored = (ours << torch.arange(count)).sum(1)
    return tables | {f"{k}, least significant bit first": x[mirrored] for k, x in tables.items()}


def sent_bits(
    held: Mapping[str, Tensor], conventions: Conventions, data_tones: Tensor | None
) -> dict[str, Tensor]:
    """The bits under each labelling that the file may follow; empty if it does not say."""
    points, tones = alphabet(conventions.qam), slice(None) if data_tones is None else data_tones
    if "symbols" in held:
        symbols = conventions.uncentre(held["symbols"]) * conventions.scale
        return {OURS: _from_symbols(symbols, points, tones)}
    if "indices" in held:
        index = conventions.uncentre(held["indices"].real).long()
    elif "bits" in held:
        bits, width = conventions.uncentre(held["bits"].real, -2), points.bits_per_symbol
        if bits.shape[-1] != width or not ((bits == 0) | (bits == 1)).all():
            raise ValueError(f"The sent bits must be 0 or 1, {width} to a symbol: check --qam")
        index = (bits.long() << torch.arange(width).flip(0)).sum(-1)
    else:
        return {}
    tables = labellings(points)
    found = {name: table[index] for name, table in tables.items() if index.max() < len(table)}
    if "indices" in held and (index[..., tones] > 0).all():
        found |= {f"{name}, counted from 1": table[index - 1] for name, table in tables.items()}
    return found


def _from_symbols(symbols: Tensor, constellation: Alphabet, tones: Tensor | slice) -> Tensor:
    bits = constellation.to_bits(symbols)
    on_grid = (symbols - constellation.from_bits(bits)).abs() < 1e-2
    if not on_grid[..., tones].all():
        raise ValueError(
            f"The sent symbols are not {constellation} points: QAM lies on the odd-integer grid, "
            "and PSK on the unit circle. Check --qam; pass --unit-energy if they have unit energy, "
            "and --data-tones if some tones are unused."
        )
    count, top = on_grid.numel(), torch.view_as_real(symbols).abs().max()
    if count >= 200 and top < constellation.bound / 2:
        raise ValueError(f"With no part above {top:g}, these are not {constellation}. Check --qam.")
    return bits
