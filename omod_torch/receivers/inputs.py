"""Checks of what the channel estimator and the receiver are given."""

from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.memory import require_memory
from omod_torch.link.tones import tone_mask
from omod_torch.ops.portable import valid_codes


def check_pilots(pilot_q: Tensor, pilots: Tensor, taps: int) -> None:
    if not (pilot_q.is_complex() and pilots.is_complex()):
        raise TypeError("pilot_q and pilots must be complex tensors")
    if pilots.ndim != 4 or pilot_q.ndim != 4 or pilot_q[:, :, 0].shape != pilots[:, :, 0].shape:
        raise ValueError(
            f"Expected pilot_q [B, P, M, W] and pilots [B, P, N, W], got {list(pilot_q.shape)} "
            f"and {list(pilots.shape)}"
        )
    if not pilots.isfinite().all() or not pilots.flatten(1).any(1).all():
        raise ValueError("pilots must be finite, and not zero throughout a frame")
    if taps > pilots.shape[-1]:
        raise ValueError(f"{taps} taps do not fit in {pilots.shape[-1]} subcarriers")


def checked_tones(
    receiver: Any, q: Tensor, pilot_q: Tensor, pilots: Tensor, prior_llr: Tensor | None
) -> Tensor:
    """The mask `[W]` of the data tones, once the inputs are known to fit the `receiver`."""
    check_pilots(pilot_q, pilots, receiver.taps)
    (users, size), top = pilots.shape[2:], 2**receiver.adc_bits - 1
    if not q.is_complex() or q.ndim != 4 or not q.numel() or q[:, 0].shape != pilot_q[:, 0].shape:
        raise ValueError(
            f"q must be complex [B, T, M, W], like pilot_q {list(pilot_q.shape)}, and "
            f"not empty; got {q.dtype} {list(q.shape)}"
        )
    if len({x.device for x in (q, pilot_q, pilots)}) > 1:
        raise ValueError("q, pilot_q and pilots must be on one device")
    for name, x in (("q", q), ("pilot_q", pilot_q)):
        if not valid_codes(torch.view_as_real(x.resolve_conj()), top).all():
            raise ValueError(
                f"{name} must hold the odd codes of a {receiver.adc_bits}-bit ADC, with no NaN: "
                "±1±1j for one bit. omod.signs converts raw samples."
            )
    tones = (
        torch.ones(size, dtype=torch.bool) if receiver.data_tones is None else receiver.data_tones
    )
    tones = tone_mask(tones, size).to(q.device)
    if pilots[..., ~tones].any():
        raise ValueError("pilots must be 0 outside data_tones, which are DC first")
    if not (sounded := pilots != 0).any(3).any(1).all():
        raise ValueError("Every user must send a pilot in every slot")
    if (samples := int(sounded.any(2).sum((1, 2)).min())) < users * receiver.taps:
        raise ValueError(
            f"{samples} pilot samples are fewer than {users} users × {receiver.taps} taps: send "
            "more pilot symbols, or lower taps"
        )
    shape = [*q.shape[:2], users, size, receiver.constellation.bits_per_symbol]
    if prior_llr is not None and (list(prior_llr.shape) != shape or prior_llr.isnan().any()):
        raise ValueError(
            f"prior_llr must have llr's shape {shape} and no NaN; got {list(prior_llr.shape)}"
        )
    need = (
        8 * (q.shape[1] + pilots.shape[1]) * q[0, 0].numel() * 12
        + 200 * (users * receiver.taps) ** 2
    )
    require_memory(need, "A slot", "Lower taps, or pass shorter slots.", q.device)
    return tones


def per_slot(name: str, value: Any, pilots: Tensor) -> Tensor:
    values = torch.as_tensor(value).detach()
    if values.is_complex() or values.numel() not in (1, len(pilots)):
        raise ValueError(f"{name} must be a real number, or one for each of {len(pilots)} slots")
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not below zero")
    return values.to(pilots.device, pilots.dtype.to_real()).flatten().expand(len(pilots))
