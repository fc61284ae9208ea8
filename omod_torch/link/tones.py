"""Masks of the subcarriers that carry data."""

from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import integer, numeric
from omod_torch.guards.memory import require_memory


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
    require_memory(
        subcarriers + 24 * used, f"A mask of {subcarriers} subcarriers", "Use fewer subcarriers."
    )
    mask = torch.zeros(subcarriers, dtype=torch.bool)
    mask[torch.arange(used) - used // 2] = True
    return mask


def tone_mask(data_tones: Any, subcarriers: int | None = None) -> Tensor:
    """Check `data_tones` and return it as a bool tensor `[W]`."""
    mask = numeric("data_tones", data_tones).clone()
    if mask.dtype != torch.bool or mask.ndim != 1:
        raise ValueError(
            f"data_tones must be a bool mask [W], got {mask.dtype} of shape {list(mask.shape)}. "
            "omod.centre_tones(used, W) builds one."
        )
    if subcarriers is not None and len(mask) != subcarriers:
        raise ValueError(f"data_tones has {len(mask)} entries for {subcarriers} subcarriers")
    if not mask.any():
        raise ValueError("data_tones is False everywhere: at least one tone must carry data")
    return mask


def same_tones(*masks: Tensor | None) -> bool:
    """None stands for all tones."""
    return len({None if x is None or x.all() else tuple(x.tolist()) for x in masks}) == 1
