"""The description of a slot: what each user sends on each tone of each symbol."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from omod_torch.guards.arguments import set_fields, tensor
from omod_torch.link.pilots import places
from omod_torch.link.streams import prefixes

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
            raise ValueError(
                f"modulation_order {list(order.shape)} must broadcast to [S, N, W] = {list(shape)}"
            )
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
