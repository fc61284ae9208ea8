"""The frames of training and validation. Each batch depends only on the seed and its number."""

import dataclasses
import multiprocessing
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Dataset

from omod_torch.link.random import Device, stream, uniform
from omod_torch.simulation.scenario import Scenario, Trial
from omod_torch.training.recorded import Recorded

STRESS_DB = 10.0
"""Validation also looks this far above the trained range, for lost frames."""


def narrowed(scenario: Scenario, subcarriers: int | None) -> Scenario:
    """`scenario` on fewer subcarriers, where that leaves the statistics of a tone as they are."""
    system, scenario = scenario.system, dataclasses.replace(scenario, code=None)
    if (
        subcarriers is None
        or isinstance(scenario, Recorded)
        or not getattr(system.channel, "any_subcarriers", False)
        or not 2 * system.channel.taps <= subcarriers < system.subcarriers
        or system.data_tones is not None
        or isinstance(system.thresholds, torch.Tensor)
        or scenario.csi.method != "perfect"
    ):
        return scenario
    return scenario.with_system(subcarriers=subcarriers)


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
    foreign = (
        workers
        and multiprocessing.get_start_method() not in multiprocessing.get_all_start_methods()
    )
    # A generator of its own keeps the loader from drawing on the global one.
    return DataLoader(
        frames,
        batch_size=None,
        sampler=indices,
        num_workers=workers,
        collate_fn=_unchanged,
        multiprocessing_context=multiprocessing.get_all_start_methods()[0] if foreign else None,
        generator=torch.Generator(),
    )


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
