"""Recorded frames, in place of a simulated link."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from omod_torch.detectors.registry import detector
from omod_torch.guards.arguments import numeric, tensor
from omod_torch.link import Frames, Rayleigh, System
from omod_torch.link.constellation import alphabet
from omod_torch.simulation.scenario import Scenario, Trial

_HELD_OUT = 0.2  # of the frames: the last ones, since neighbours in a recording are alike


@dataclass(frozen=True)
class Recorded(Scenario):
    """Frames that are drawn from `frames`. `system` has only their sizes and their gain."""

    frames: Any = None
    held_out: Any = None
    taught: bool = False
    """Whether a detector's decisions stand in for the symbols that were sent."""

    def draw(
        self, count: int, snr_db: Any, generator: torch.Generator, device: Any = None
    ) -> Trial:
        chosen = torch.randperm(len(self.frames.h), generator=generator)[:count]
        return self.frames.rows(chosen).to(device or "cpu")

    @property
    def snr_range(self) -> tuple[float, float]:
        noise_var = torch.cat((self.frames.noise_var, self.held_out.noise_var)).clamp_min(1e-20)
        snr_db = 10 * (self.system.transmit_power / noise_var).log10()
        return float(snr_db.min()), float(snr_db.max())


def _one_row_each(frames: Frames) -> Frames:
    """With one first axis in all fields, as `System.sample` gives them."""
    q, h = tensor("frames.q", frames.q), tensor("frames.h", frames.h)
    if q.ndim not in (3, 4) or h.ndim > q.ndim + 1 or h.shape[-3::2] != q.shape[-2:]:
        raise ValueError(
            "frames need q [B, M, W] and h [B, M, N, W], or both with an axis T after B; got "
            f"{list(q.shape)} and {list(h.shape)}"
        )
    axes = {"q": 2, "h": 3, "symbols": 2, "bits": 3, "thresholds": 2, "noise_var": 0, "adc_step": 0}
    found: dict[str, Any] = dict.fromkeys(field.name for field in fields(Frames))
    for name, own in axes.items():
        if (given := getattr(frames, name)) is not None:
            x = numeric(f"frames.{name}", given).detach().cpu()
            x = x[:, None] if x.ndim == own + 1 and q.ndim == 4 else x
            x = x.expand(*q.shape[:-2], *x.shape[x.ndim - own :]).flatten(0, q.ndim - 3)
            found[name] = x.to(torch.complex64 if x.is_complex() else torch.float32)
    return Frames(**found)


def recorded(frames: Frames, model: nn.Module, teacher: Any) -> Recorded:
    """`frames`, for the link of `model`. Without symbols, they get the decisions of `teacher`."""
    frames, qam = _one_row_each(frames), getattr(model, "qam", None)
    if (count := len(frames.q)) < 2 or qam is None:
        raise ValueError("Training on frames needs two or more, and a model with an attribute qam")
    link = {key: getattr(model, key) for key in ("data_tones", "adc_bits") if hasattr(model, key)}
    tones, points = link.get("data_tones"), alphabet(qam)
    gain = float(frames.h[..., slice(None) if tones is None else tones].abs().square().mean())
    antennas, users, size = frames.h.shape[1:]
    name = None if points.qam else points.name
    system = System(antennas, users, size, points.qam, modulation=name, **link)
    if system.adc_bits > 1 and frames.adc_step is None:
        raise ValueError("Frames of an ADC with several bits need adc_step")
    scenario = Recorded(replace(system, channel=Rayleigh(1, gain=gain)))
    whole = Trial(frames, frames.h, frames.noise_var, None)
    if taught := teacher is not None or (frames.symbols is None and frames.bits is None):
        frames.bits, frames.symbols = _decisions(scenario, whole, teacher or "ep"), None  # type: ignore[assignment]
    frames.bits = (points.to_bits(frames.symbols) if frames.bits is None else frames.bits).char()
    frames.symbols = points.from_bits(frames.bits) * (1 if tones is None else tones.cpu())
    first = count - max(1, round(_HELD_OUT * count))
    parts = {"frames": whole.rows(slice(first)), "held_out": whole.rows(slice(first, None))}
    return replace(scenario, **parts, taught=taught)  # type: ignore[arg-type]


@torch.no_grad()
def _decisions(scenario: Scenario, whole: Trial, teacher: Any) -> Tensor:
    if isinstance(teacher, str):
        teacher = detector(teacher, **scenario.detector_options())
    device = next(teacher.parameters(), whole.h).device
    parts = torch.arange(len(whole.h)).split(scenario.frames_per_draw(256))
    return torch.cat([scenario.detect(teacher, whole.rows(x).to(device)).bits.cpu() for x in parts])
