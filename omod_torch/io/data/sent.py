"""What a file says was sent, as our bits."""

from collections.abc import Mapping

import torch
from torch import Tensor

from omod_torch.io.data import labellings
from omod_torch.io.data.conventions import Conventions
from omod_torch.link.constellation import Alphabet, alphabet


def sent_bits(
    held: Mapping[str, Tensor], conventions: Conventions, data_tones: Tensor | None
) -> dict[str, Tensor]:
    """The bits under each labelling that the file may follow; empty if it does not say."""
    points, tones = alphabet(conventions.qam), slice(None) if data_tones is None else data_tones
    if "symbols" in held:
        symbols = conventions.uncentre(held["symbols"]) * conventions.scale
        return {labellings.OURS: _from_symbols(symbols, points, tones)}
    if "indices" in held:
        index = conventions.uncentre(held["indices"].real).long()
    elif "bits" in held:
        bits, width = conventions.uncentre(held["bits"].real, -2), points.bits_per_symbol
        if bits.shape[-1] != width or not ((bits == 0) | (bits == 1)).all():
            raise ValueError(f"The sent bits must be 0 or 1, {width} to a symbol: check --qam")
        index = (bits.long() << torch.arange(width).flip(0)).sum(-1)
    else:
        return {}
    tables = labellings.labellings(points)
    found = {name: table[index] for name, table in tables.items() if index.max() < len(table)}
    if "indices" in held and (index[..., tones] > 0).all():
        found |= {f"{name}, counted from 1": table[index - 1] for name, table in tables.items()}
    return found


def _from_symbols(symbols: Tensor, constellation: Alphabet, tones: Tensor | slice) -> Tensor:
    bits = constellation.to_bits(symbols)
    on_grid = (symbols - constellation.from_bits(bits)).abs() < 1e-2
    if not on_grid[..., tones].all():
        raise ValueError(
            f"The sent symbols are not {constellation} points: QAM lies on the "
            "odd-integer grid, and PSK on the unit circle. "
            "Check --qam; pass --unit-energy if they have unit energy, and --data-tones "
            "if some tones are unused."
        )
    count, top = on_grid.numel(), torch.view_as_real(symbols).abs().max()
    if count >= 200 and top < constellation.bound / 2:
        raise ValueError(
            f"No sent symbol has a part above {top:g}: they are not {constellation}. Check --qam."
        )
    return bits
