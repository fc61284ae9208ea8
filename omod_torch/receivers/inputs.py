"""Checks of what the channel estimator and the receiver are given."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards import integer, numeric, require_memory, tensor
from omod_torch.link import ResourceGrid, tone_mask
from omod_torch.link.adc import constant
from omod_torch.ops.portable import valid_codes
from omod_torch.receivers.layout import SlotLayout


def _but_third(x: Tensor) -> tuple[int, ...]:
    return (*x.shape[:2], x.shape[3])


def check_pilots(pilot_q: Tensor, pilots: Tensor, taps: int) -> None:
    if not (pilot_q.is_complex() and pilots.is_complex()):
        raise TypeError("pilot_q and pilots must be complex tensors")
    if pilots.ndim != 4 or pilot_q.ndim != 4 or _but_third(pilot_q) != _but_third(pilots):
        got = f"{list(pilot_q.shape)} and {list(pilots.shape)}"
        raise ValueError(f"Expected pilot_q [B, P, M, W] and pilots [B, P, N, W], got {got}")
    if pilot_q.device != pilots.device or not pilot_q.shape[2]:
        raise ValueError("pilot_q must have at least one antenna, and lie on the device of pilots")
    parts = torch.view_as_real(pilots.detach().resolve_conj()).flatten(1)
    largest = parts.abs().amax(1) if parts.shape[1] else parts.sum(1)
    if not ((largest > 0) & (largest < torch.inf)).all():
        raise ValueError("pilots must be finite, and not zero throughout a frame")
    if taps > pilots.shape[-1]:
        raise ValueError(f"{taps} taps do not fit in {pilots.shape[-1]} subcarriers")


def check_codes(name: str, q: Tensor, adc_bits: int) -> None:
    top = 2**adc_bits - 1
    if not q.is_complex() or not valid_codes(torch.view_as_real(q.resolve_conj()), top).all():
        raise ValueError(
            f"{name} must hold the odd integers of a {adc_bits}-bit ADC, with no NaN: "
            "±1±1j for one bit. omod.signs converts raw samples."
        )


def pilot_grid(receiver: Any, pilots: Tensor, symbols: int, prefix: Any = None) -> ResourceGrid:
    """Of slots with whole symbols of `pilots [..., P, N, W]`, and the `receiver`'s data tones."""
    size, given = pilots.shape[-1], receiver.data_tones
    need = 64 * symbols * pilots.numel() // pilots.shape[-3]
    require_memory(need, "A slot", "Pass shorter ones.")
    tones = tone_mask(torch.ones(size, dtype=torch.bool) if given is None else given, size)
    if (outside := (pilots != 0).flatten(0, -2).any(0) & ~(tones := tones.to(pilots.device))).any():
        raise ValueError(
            "pilots must be 0 outside data_tones, which are DC first, and they are not at index "
            f"{int(outside.nonzero()[0])}. A count of tones includes DC: if DC is empty, as in "
            "Wi-Fi, give data_tones as a mask. Tones with pilots alone need an omod.ResourceGrid."
        )
    orders = tones * receiver.constellation.bits_per_symbol
    return ResourceGrid.of_pilots(pilots, symbols, receiver.pilot_symbols, orders, prefix)


def check_own_grid(receiver: Any, grid: Any, **others: Any) -> None:
    if not isinstance(grid, ResourceGrid):
        raise TypeError(f"grid must be an omod.ResourceGrid, got a {type(grid).__name__}")
    others |= {"pilot_symbols": receiver.pilot_symbols, "data_tones": receiver.data_tones}
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"The resource grid describes the whole slot: drop {', '.join(given)}")


def stream_grid(receiver: Any, signs: Any, pilots: Any, symbols: Any, prefix: Any) -> ResourceGrid:
    """Of a recording, on the device of its `signs`. `pilots` are `[P, N, W]`, or the grid."""
    shape = list(getattr(signs, "shape", []))
    if len(shape) != 2 or not shape[0]:
        got = f"{type(signs).__name__} of shape {shape}"
        raise ValueError(f"signs must be a complex tensor or array [M, samples], got {got}")
    if isinstance(grid := pilots, ResourceGrid):
        check_own_grid(receiver, grid, symbols=symbols, cyclic_prefix=prefix)
    else:
        pilots = tensor("pilots", pilots).detach()
        if pilots.ndim != 3 or not pilots.numel() or not pilots.isfinite().all():
            raise ValueError(f"pilots must be finite and [P, N, W], got shape {list(pilots.shape)}")
        if len(pilots) >= (symbols := integer("symbols", symbols)):
            raise ValueError(f"symbols counts the whole slot: {symbols} leave no data")
        pilots = pilots if pilots.is_complex() else pilots.to(torch.complex64)
        check_pilots(pilots[None], pilots[None], receiver.taps)
        grid = pilot_grid(receiver, pilots, symbols, prefix)
    if grid.cyclic_prefix is None or grid.known.ndim != 3:
        raise ValueError("A recording needs cyclic_prefix, and the same pilots in every slot")
    if shape[1] < shape[0] and shape[1] < grid.known[:, 0].numel() <= shape[0]:
        raise ValueError(f"signs must be [M, samples], with time last; got {shape}")
    double = isinstance(signs, Tensor) and signs.dtype == grid.known.dtype == torch.complex128
    device = signs.device if isinstance(signs, Tensor) else grid.known.device
    need = 64 * shape[0] * sum(grid.cyclic_prefix)  # type: ignore[arg-type]
    require_memory(need, "A slot's prefixes", "They count samples.", device)
    return replace(grid, known=grid.known.to(device, torch.cdouble if double else torch.cfloat))


def whole_slots(q: Tensor, pilot_q: Tensor, pilots: Tensor, taps: int) -> Tensor:
    """The ADC outputs of the data and then the pilots, once they are known to fit each other."""
    check_pilots(pilot_q, pilots, taps)
    if not q.is_complex() or q.ndim != 4 or not q.numel() or q[:, 0].shape != pilot_q[:, 0].shape:
        got = f"pilot_q {list(pilot_q.shape)}, and not empty; got {q.dtype} {list(q.shape)}"
        raise ValueError(f"q must be complex [B, T, M, W], like {got}")
    if q.device != pilots.device:
        raise ValueError("q, pilot_q and pilots must be on one device")
    return torch.cat((q, pilot_q), 1)


def slot_priors(prior_llr: Any, slots: int, layout: SlotLayout) -> Tensor | None:
    """`[B, S, N, W, bits]`, from those of the data symbols."""
    if prior_llr is None:
        return None
    given = tensor("prior_llr", prior_llr)
    rest = (layout.users, layout.size, layout.alphabet.bits_per_symbol)
    shape = [slots, len(layout.carrying), *rest]
    if list(given.shape) != shape or given.is_complex() or given.isnan().any():
        raise ValueError(f"prior_llr must be real, with llr's shape {shape} and no NaN")
    whole = layout.times.new_zeros(slots, layout.symbols, *rest)
    whole[:, layout.carrying] = given.detach().to(whole)
    return whole


def slot_thresholds(name: str, value: Any, codes: Tensor, like: Tensor) -> Tensor | None:
    """`[B, S, M, W or 1]` for `codes [B, S, M, W]`, of the type `like`; None if all are 0.

    With three axes the first is the slots', as in the `Frames.thresholds` of single symbols.
    """
    if value is None:
        return None
    if getattr(value, "ndim", 0) == 3:
        if len(value) == codes.shape[1] > 1:
            raise ValueError(
                f"{name} of shape {list(value.shape)} may be meant for the symbols or the slots: "
                f"pass {name}[None] or {name}[:, None]"
            )
        value = tensor(name, value)[:, None]
    t = constant(name, value, codes.shape, like)
    return t.expand(*codes.shape[:3], -1) if t.any() else None


def joined_thresholds(
    q: Tensor, pilot_q: Tensor, of_data: Any, of_pilots: Any, like: Tensor
) -> Tensor | None:
    """`slot_thresholds` of the data and then the pilots, which by default have the same."""
    if of_pilots is None and getattr(of_data, "ndim", 0) == 4 and of_data.shape[1] > 1:
        raise ValueError("thresholds differ from symbol to symbol: give pilot_thresholds too")
    data = slot_thresholds("thresholds", of_data, q, like)
    if of_pilots is None:
        pilots = None if data is None else data[:, :1].expand(-1, pilot_q.shape[1], -1, -1)
    else:
        pilots = slot_thresholds("pilot_thresholds", of_pilots, pilot_q, like)
    if not (given := [t for t in (data, pilots) if t is not None]):
        return None
    size = max(t.shape[3] for t in given)
    a, b = (like.new_zeros(()) if t is None else t for t in (data, pilots))
    return torch.cat((a.expand(*q.shape[:3], size), b.expand(*pilot_q.shape[:3], size)), 1)


def per_slot(name: str, value: Any, pilots: Tensor) -> Tensor:
    values = numeric(name, value).detach()
    if values.is_complex() or values.numel() not in (1, len(pilots)):
        raise ValueError(f"{name} must be a real number, or one for each of {len(pilots)} slots")
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not below zero")
    return values.to(pilots.device, pilots.dtype.to_real()).flatten().expand(len(pilots))
