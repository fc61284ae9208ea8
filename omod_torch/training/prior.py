"""Training a channel prior: it learns to take white noise off a system's taps."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from omod_torch.link import System, complex_normal, stream, uniform
from omod_torch.link.channels import draw_taps
from omod_torch.receivers.channel_prior import by_delay
from omod_torch.training.module import Score, Training


class Noisy(NamedTuple):
    """Single users, of unit mean power in a tap."""

    clean: Tensor
    noisy: Tensor
    error_var: Tensor

    def to(self, device: torch.device) -> "Noisy":
        return Noisy(*[x.to(device) for x in self])


@dataclass
class NoisyTaps(Dataset[Noisy]):
    """Batch `index`. Its array is part of the system's, and now and then planar or uncalibrated."""

    system: System
    snr_range: tuple[float, float]
    frames: int
    name: str
    seed: int

    def __getitem__(self, index: int) -> Noisy:
        system = self.system
        generator = stream(self.name, self.seed, index)
        low, high = self.snr_range
        size, kind, roughness = uniform((3,), generator).tolist()
        antennas = max(1, round(system.antennas * min(1, 2 ** (1 - 4 * size))))
        sizes = self.frames, antennas, system.users, system.subcarriers
        drawn = draw_taps(system.channel, sizes, generator, None, None)
        taps = drawn.transpose(1, 2).flatten(0, 1).to(torch.complex64)
        if kind < 0.15:  # errors of phase and gain
            taps = taps * (roughness**2 * complex_normal((antennas, 1), generator)).exp()
        elif kind < 0.25:  # rows of a planar array, one after the other
            place, row = torch.arange(antennas), 2 ** (2 + int(3 * roughness))
            tilt = math.pi * (uniform((len(taps), 1, taps.shape[2]), generator) - 0.5)
            taps = taps[:, place % row] * torch.exp(1j * tilt * (place // row)[:, None])
        taps = taps / (taps.abs().square().mean((1, 2), keepdim=True) + 1e-30).sqrt()
        snr_db = low + (high - low) * uniform((len(taps), 1), generator)
        error_var = 10 ** (-(snr_db + 2 * uniform(taps[:, 0].shape, generator) - 1) / 10)
        noise = error_var.sqrt()[:, None] * complex_normal(taps.shape, generator)
        return Noisy(taps, taps + noise, error_var)


def _errors(found: Tensor, clean: Tensor) -> Tensor:
    """`[U, L]`."""
    return torch.view_as_real(found - clean).square().sum(3).mean(1) + 1e-12


class PriorTraining(Training):
    """Callbacks can monitor `validation/log_error`, which is 0 for the delay profile alone."""

    monitor = "validation/log_error"
    iterates = False

    @property
    def training_frames(self) -> Dataset[Any]:
        system, frames = self.scenario.system, self.settings.batch_size
        return NoisyTaps(system, self.snr_range, frames, "training", self.seed)

    @property
    def validation_frames(self) -> Dataset[Any]:
        endless = NoisyTaps(self.scenario.system, self.snr_range, 1, "validation", self.seed)
        return Subset(endless, range(self.settings.validation_frames))

    def loss(self, batch: Noisy, number: int) -> dict[str, Tensor]:
        found = self.model(batch.noisy, batch.error_var)
        if callable(self.settings.loss):
            return {"loss": self.settings.loss(found, batch.clean)}
        errors = _errors(found.taps, batch.clean)
        ratio = errors.detach() / found.error_var
        weights = (errors.detach() + found.error_var.detach()) / 2
        honesty = ((ratio - ratio.log()) * weights).sum(1) / weights.sum(1)
        return {"loss": errors.mean(1).log().mean() + 0.3 * honesty.mean()}

    def measure(self, model: nn.Module, batch: Noisy) -> Tensor:
        clean, *given = batch
        own, plain = (_errors(f(*given).taps, clean).mean(1) for f in (model, by_delay))
        return (own / plain).log().cpu()

    def judge(self, measured: list[Tensor]) -> tuple[Score, dict[str, float]]:
        score = float(torch.cat(measured).mean())
        return (0, score), {"validation/log_error": score}
