"""How well-known tools number a constellation's points. Only the BER of a file depends on it."""

import torch
from torch import Tensor

from omod_torch.link.constellation import Alphabet, Psk

OURS = "3GPP TS 38.211 and Sionna"


def _ungrayed(code: Tensor) -> Tensor:
    for shift in (1, 2, 4):
        code = code ^ code >> shift
    return code


def as_bits(index: Tensor, count: int) -> Tensor:
    """The most significant first."""
    return (index[..., None] >> torch.arange(count).flip(0) & 1).to(torch.int8)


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
        points = {
            "MATLAB's qammod": gray.conj(),
            "MATLAB's qammod with 'bin'": at(column, row).conj(),
            "IEEE 802.11": gray,
        }
    tables = {OURS: as_bits(index, count)} | {
        name: alphabet.to_bits(x) for name, x in points.items()
    }
    mirrored = (as_bits(index, count).long() << torch.arange(count)).sum(1)
    return tables | {
        f"{name}, least significant bit first": table[mirrored] for name, table in tables.items()
    }
