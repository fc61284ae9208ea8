"""The frames of training and validation, drawn or recorded. A batch follows from its number."""

import dataclasses
import multiprocessing
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from omod_torch.detectors.registry import detector
from omod_torch.guards import numeric, tensor
from omod_torch.link import Device, Frames, Rayleigh, System, alphabet, stream, uniform
from omod_torch.simulation import Scenario, Trial

_HELD_OUT = 0.2  # of the frames: the last ones, since neighbours in a recording are alike


@dataclass(frozen=True)
class Recorded(Scenario):
    """Frames that are drawn from `frames`. `system` has only their sizes and their gain."""

    frames: Any = None
    held_out: Any = None
    taught: bool = False
    """Whether a detector's decisions stand in for the symbols that were sent."""

    def draw(self, count: int, snr_db: Any, generator: Any, device: Any = None) -> Trial:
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
        wanted = "q [B, M, W] and h [B, M, N, W], or both with an axis T after B"
        raise ValueError(f"frames need {wanted}; got {list(q.shape)} and {list(h.shape)}")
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


STRESS_DB = 10.0
"""Validation also looks this far above the trained range, for lost frames."""


def narrowed(scenario: Scenario, subcarriers: int | None) -> Scenario:
    """`scenario` on fewer subcarriers, where that leaves the statistics of a tone as they are."""
    system, scenario = scenario.system, dataclasses.replace(scenario, code=None)
    plain = system.data_tones is None and not isinstance(system.thresholds, torch.Tensor)
    plain &= scenario.csi.method == "perfect" and not isinstance(scenario, Recorded)
    plain &= getattr(system.channel, "any_subcarriers", False)
    fewer = subcarriers is not None and 2 * system.channel.taps <= subcarriers < system.subcarriers
    return scenario.with_system(subcarriers=subcarriers) if plain and fewer else scenario


class Link(NamedTuple):
    """One of the links that a run trains on, with the frames of a step and of a validation."""

    scenario: Scenario
    batch_size: int
    validation_frames: int

    def __str__(self) -> str:
        system = self.scenario.system
        return f"{system.antennas}x{system.users}x{system.subcarriers}"


class TrainingFrames(Dataset[Trial]):
    """The `links` take turns. A batch has one frame from each of equal parts of the SNR range."""

    def __init__(
        self, links: Sequence[Link], snr_range: tuple[float, float], seed: int, device: Device
    ) -> None:
        self.links, self.snr_range, self.seed, self.device = links, snr_range, seed, device

    def link(self, index: int) -> Link:
        return self.links[index % len(self.links)]

    def __getitem__(self, index: int) -> Trial:
        generator, (low, high) = stream("training", self.seed, index), self.snr_range
        scenario, size, _ = self.link(index)
        place = (torch.arange(size) + uniform((size,), generator)) / size
        return scenario.draw(size, low + (high - low) * place, generator, self.device)


class Point(NamedTuple):
    """Where a model is validated."""

    link: int
    snr_db: float


class ValidationFrames(Dataset[tuple[Point, Trial]]):
    """The same frames every time. A link has the same channels, bits and noise at each SNR."""

    def __init__(
        self, links: Sequence[Link], snr_range: tuple[float, float], seed: int, device: Device
    ) -> None:
        (low, high), self.links, self.seed, self.device = snr_range, links, seed, device
        self.snrs = sorted({round(low + (high - low) * i / 4, 2) for i in range(5)})
        self.snrs += [high + STRESS_DB]
        if isinstance(links[0].scenario, Recorded):
            self.snrs = [round((low + high) / 2, 2)]
        self.batches = [
            (Point(number, snr), first, min(size, link.validation_frames - first))
            for number, link in enumerate(links)
            for size in [link.scenario.frames_per_draw(link.validation_frames)]
            for snr in self.snrs
            for first in range(0, link.validation_frames, size)
        ]

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, index: int) -> tuple[Point, Trial]:
        point, first, size = self.batches[index]
        if isinstance(scenario := self.links[point.link].scenario, Recorded):
            return point, scenario.held_out.rows(slice(first, first + size))
        generator = stream("validation", self.seed, first, f"link {point.link}")
        return point, scenario.draw(size, point.snr_db, generator, self.device)


def _unchanged(batch: object) -> object:
    return batch


def loader(frames: Dataset[Any], indices: Sequence[int], workers: int) -> DataLoader[object]:
    # Inside joblib's workers the default way to start a process is one that a loader cannot use.
    methods = multiprocessing.get_all_start_methods()
    foreign = workers and multiprocessing.get_start_method() not in methods
    # A generator of its own keeps the loader from drawing on the global one.
    options: Any = {"multiprocessing_context": methods[0]} if foreign else {}
    options |= {"collate_fn": _unchanged, "generator": torch.Generator()}
    return DataLoader(frames, None, sampler=indices, num_workers=workers, **options)


class Stream:
    """One epoch's batches, as a loader that Lightning can checkpoint and resume midway."""

    def __init__(self, frames: Dataset[Any], indices: range, workers: int) -> None:
        self.frames, self.indices, self.workers, self.served = frames, indices, workers, 0

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Any]:
        for batch in loader(self.frames, self.indices[self.served :], self.workers):
            self.served += 1
            yield batch

    def state_dict(self) -> dict[str, int]:
        return {"served": self.served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.served = state["served"]
