"""Channel models. Each draws impulse responses `[frames, M, N, taps]`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from omod_torch.guards.arguments import integer, number
from omod_torch.link.random import complex_normal, uniform


class Channel(Protocol):
    """What `System` asks of a channel model."""

    @property
    def taps(self) -> int:
        """Length of the impulse response."""

    @property
    def gain(self) -> float:
        """Mean of |h|²: the expected power of one impulse response."""

    def __call__(
        self, frames: int, antennas: int, users: int, subcarriers: int, generator: torch.Generator
    ) -> Tensor:
        """Complex taps `[frames, antennas, users, taps]`, on the generator's device."""


@dataclass(frozen=True)
class Multipath:
    """The paper's channel: each tap is a sum of plane waves on a uniform linear array.

    tap[m] = Σ_j α_j exp(-2πi · spacing · m · sin θ_j), with α ~ CN(0, 1/paths) and θ uniform on
    (-π/2, π/2). `spacing` is in wavelengths. Each tap has unit power, so `gain` equals `taps`.
    """

    taps: int = 16
    paths: int = 4
    spacing: float = 0.5

    def __post_init__(self) -> None:
        integer("taps", self.taps)
        integer("paths", self.paths)
        number("spacing", self.spacing, 0, above=True)

    @property
    def gain(self) -> float:
        return float(self.taps)

    def __call__(
        self, frames: int, antennas: int, users: int, subcarriers: int, generator: torch.Generator
    ) -> Tensor:
        shape = (frames, self.paths, 1, users * self.taps)
        alpha = complex_normal(shape, generator) / math.sqrt(self.paths)
        slope = -2 * math.pi * self.spacing * torch.sin(math.pi * (uniform(shape, generator) - 0.5))
        # With m = 8 i + j, a wave is the product of two short tables of sines and cosines.
        coarse = torch.arange(0, antennas, 8, device=generator.device)[:, None] * slope
        fine = torch.arange(8, device=generator.device)[:, None] * slope
        coarse = (alpha * torch.complex(coarse.cos(), coarse.sin()))[:, :, :, None]
        fine = torch.complex(fine.cos(), fine.sin())[:, :, None]
        taps = coarse[:, 0] * fine[:, 0]
        for path in range(1, self.paths):
            taps.addcmul_(coarse[:, path], fine[:, path])
        taps = taps.flatten(1, 2)[:, :antennas]
        return taps.unflatten(-1, (users, self.taps))


@dataclass(frozen=True)
class Rayleigh:
    """Independent Gaussian taps, scaled to a total power of `gain`.

    `profile_db` gives the relative power of each of the `taps` taps; by default they are equal.
    """

    taps: int = 16
    profile_db: Sequence[float] | None = None
    gain: float = 1.0

    def __post_init__(self) -> None:
        integer("taps", self.taps)
        number("gain", self.gain, 0, above=True)
        if self.profile_db is not None:
            entries = len([number("profile_db", level) for level in self.profile_db])
            if entries != self.taps:
                raise ValueError(f"profile_db has {entries} entries: set taps to {entries} too")

    def __call__(
        self, frames: int, antennas: int, users: int, subcarriers: int, generator: torch.Generator
    ) -> Tensor:
        levels = [0.0] * self.taps if self.profile_db is None else list(self.profile_db)
        power = 10 ** (torch.tensor(levels, device=generator.device) / 10)
        size = (self.gain * power / power.sum()).sqrt()
        return size * complex_normal((frames, antennas, users, self.taps), generator)


class StoredChannels:
    """Draws, with replacement, from a fixed set of impulse responses `[count, M, N, taps]`.

    Responses that come from a frequency response hold only at its number of `subcarriers`.
    """

    def __init__(self, responses: Tensor, subcarriers: int | None = None) -> None:
        if responses.ndim != 4 or not responses.numel():
            raise ValueError(f"A channel set is [count, M, N, taps], got {list(responses.shape)}")
        if not responses.isfinite().all():
            raise ValueError("The channel set holds NaN or Inf")
        self.responses = responses.to(torch.complex64)
        self.taps, self.subcarriers = responses.shape[-1], subcarriers
        self.gain = self.taps * float(self.responses.abs().square().mean())
        if self.gain == 0:
            raise ValueError("The channel set is zero everywhere")

    def __call__(
        self, frames: int, antennas: int, users: int, subcarriers: int, generator: torch.Generator
    ) -> Tensor:
        count, held_antennas, held_users, _ = self.responses.shape
        if (held_antennas, held_users) != (antennas, users):
            raise ValueError(
                f"The channel set has {held_antennas} antennas and {held_users} users, and the "
                f"system has {antennas} and {users}. Set the system's size to the set's."
            )
        if self.subcarriers not in (None, subcarriers):
            raise ValueError(
                f"The channel set has {self.subcarriers} subcarriers, and the system {subcarriers}"
            )
        index = torch.randint(count, (frames,), generator=generator, device=generator.device)
        return self.responses[index.to(self.responses.device)].to(generator.device)
