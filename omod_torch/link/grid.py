"""The description of a slot: its used tones, its pilots, and what each user sends where."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards import integer, listed, numeric, require_memory, set_fields, tensor
from omod_torch.link.constellation import Constellation
from omod_torch.link.random import Device, random_bits
from omod_torch.link.waveform import prefixes


def centre_tones(used: int, subcarriers: int) -> Tensor:
    """The bool mask `[W]`, DC first, of the `used` tones around DC: 100 gives -50 ... 49.

    Examples:
        >>> import omod_torch as omod
        >>> omod.centre_tones(4, 8).int().tolist()
        [1, 1, 0, 0, 0, 0, 1, 1]
    """
    used = integer("The number of data tones", used)
    subcarriers = integer("subcarriers", subcarriers)
    if used > subcarriers:
        raise ValueError(f"{used} data tones do not fit in {subcarriers} subcarriers")
    require_memory(subcarriers + 24 * used, f"A mask of {subcarriers} subcarriers", "Use fewer.")
    mask = torch.zeros(subcarriers, dtype=torch.bool)
    mask[torch.arange(used) - used // 2] = True
    return mask


def tone_mask(data_tones: Any, subcarriers: int | None = None) -> Tensor:
    """Check `data_tones` and return it as a bool tensor `[W]`."""
    mask = numeric("data_tones", data_tones).clone()
    if mask.dtype != torch.bool or mask.ndim != 1:
        cause = f"data_tones must be a bool mask [W], got {mask.dtype} of shape {list(mask.shape)}"
        raise ValueError(f"{cause}. omod.centre_tones(used, W) builds one.")
    if subcarriers is not None and len(mask) != subcarriers:
        raise ValueError(f"data_tones has {len(mask)} entries for {subcarriers} subcarriers")
    if not mask.any():
        raise ValueError("data_tones is False everywhere: at least one tone must carry data")
    return mask


def same_tones(*masks: Tensor | None) -> bool:
    """None stands for all tones."""
    return len({None if x is None or x.all() else tuple(x.tolist()) for x in masks}) == 1


def places(pilots: int, data: int, pilot_symbols: Sequence[int] | None) -> list[int]:
    """The place in the slot of each data symbol, and then of each pilot.

    By default the pilots are spread evenly: two lie at 3 and 10 in a slot of 14.
    """
    count = pilots + data
    if pilot_symbols is None:
        pilot_symbols = [((2 * k + 1) * count - 1) // (2 * pilots) for k in range(pilots)]
    own = [integer("pilot_symbols", k, 0) for k in listed(pilot_symbols)]
    if len(own) != pilots or len(set(own)) < pilots or max(own, default=0) >= max(count, 1):
        raise ValueError(f"pilot_symbols must be {pilots} different places below {count}: {own}")
    return [k for k in range(count) if k not in own] + own


def draw(
    shape: tuple[int, ...],
    energy: float,
    comb: int,
    generator: torch.Generator,
    dtype: torch.dtype,
    device: Device = None,
) -> Tensor:
    """Random QPSK `[..., N, W]` of mean `energy`. User n has the tones w = n modulo `comb`."""
    if integer("pilot_comb", comb) > shape[-2]:
        raise ValueError(f"pilot_comb={comb} leaves tones that none of {shape[-2]} users sounds")
    points = Constellation(4).from_bits(random_bits((*shape, 2), generator, device), dtype)
    users, tones = (torch.arange(size, device=points.device) for size in shape[-2:])
    return math.sqrt(comb * energy / 2) * points * (users[:, None] % comb == tones % comb)


MODULATIONS = {1: "bpsk", 2: "qpsk", 3: "8psk", 4: "16qam", 6: "64qam", 8: "256qam", 10: "1024qam"}
"""By the bits in a symbol."""


@dataclass(frozen=True, eq=False)
class ResourceGrid:
    """A slot of S symbols. Each cell holds data, holds a known value, or is empty.

    Args:
        known: `[S, N, W]` complex: the pilots, DC first and on the scale of the data; elsewhere 0.
            Slots that come cut may each have their own, `[B, S, N, W]`.
        modulation_order: whole numbers that broadcast to `[S, N, W]`: the bits in each data cell,
            and elsewhere 0. The receiver's constellation is the largest. Any other is BPSK, QPSK,
            8-PSK or QAM, with the same mean energy.
        cyclic_prefix: in samples: one number, or one for each symbol. A recording needs it.

    Examples:
        >>> import torch, omod_torch as omod
        >>> known, order = torch.zeros(4, 1, 8, dtype=torch.cfloat), torch.full((4, 1, 8), 4)
        >>> known[0, :, ::2], order[0, :, ::2] = 10**0.5, 0  # pilots among the data
        >>> order[1] = 1  # a header in BPSK
        >>> int(omod.ResourceGrid(known, order, cyclic_prefix=2).modulation_order.sum())
        88
    """

    known: Tensor
    modulation_order: Tensor
    cyclic_prefix: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        known = tensor("known", self.known).detach().resolve_conj()
        order = tensor("modulation_order", self.modulation_order).to(known.device)
        if not known.is_complex() or known.ndim not in (3, 4) or not known.isfinite().all():
            raise ValueError(f"known must be finite, complex and [S, N, W]: {list(known.shape)}")
        shape = known.shape[-3:]
        sizes = zip(order.shape[::-1], shape[::-1], strict=False)
        if order.ndim > 3 or any(a not in (1, b) for a, b in sizes):
            raise ValueError(f"modulation_order must broadcast to [S, N, W] = {list(shape)}")
        found = set(order.cpu().unique().tolist()) - {0} if not order.is_complex() else set()
        if order.dtype is torch.bool or not found or not found <= MODULATIONS.keys():
            raise ValueError(
                f"modulation_order holds the bits of each data cell, one of {list(MODULATIONS)}, "
                f"and 0 in the other cells; got {order.dtype} with {sorted(found)}"
            )
        if ((known != 0) & (order != 0)).any():
            raise ValueError("A cell holds data or a known value: set modulation_order to 0 there")
        set_fields(self, known=known, modulation_order=order.long().expand(shape))
        if self.cyclic_prefix is not None:
            set_fields(self, cyclic_prefix=prefixes(self.cyclic_prefix, shape[0]))

    @staticmethod
    def of_pilots(
        pilots: Tensor,
        symbols: int,
        pilot_symbols: Sequence[int] | None,
        orders: Tensor,
        cyclic_prefix: int | Sequence[int] | None = None,
    ) -> "ResourceGrid":
        """Whole symbols of `pilots [..., P, N, W]`; the others have the `orders [W]`."""
        count = pilots.shape[-3]
        at = places(count, symbols - count, pilot_symbols)[symbols - count :]
        sent = dict(zip(at, pilots.unbind(-3), strict=True))
        known = torch.stack([sent.get(k, 0 * sent[at[0]]) for k in range(symbols)], -3)
        order = torch.stack([orders * (k not in at) for k in range(symbols)])[:, None]
        return ResourceGrid(known, order, cyclic_prefix)
