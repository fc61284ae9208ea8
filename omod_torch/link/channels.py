"""Channel models. Each draws impulse responses `[frames, M, N, taps]`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Generator, Tensor

from omod_torch.guards import arguments, is_library, require_memory
from omod_torch.guards.arguments import integer, number, set_fields, whole_fields
from omod_torch.link import ofdm
from omod_torch.link.random import Device, complex_normal, spread_gains, uniform, upload

_WAVES = 8  # that make up a Rayleigh tap which moves


class ShortWindowWarning(UserWarning):
    """A channel has energy at delays beyond the taps that are kept, or looked for.

    The remedy is to raise `taps`.

    Examples:
        >>> import warnings, omod_torch as omod
        >>> warnings.simplefilter("error", omod.ShortWindowWarning)
    """


class Channel(Protocol):
    """What `System` asks of a channel model.

    All randomness must come from the generator. A model whose taps do not depend on the number
    of subcarriers may say so with `any_subcarriers = True`: training then uses shorter frames.
    One that moves has a `doppler` above 0. It is then also called with `times=`, the middle of each
    of T symbols in units of 1 / subcarrier spacing, and returns `[frames, T, M, N, taps]`.
    One that takes `device=` is asked to build its taps there, where that is not the generator's
    device. The taps of any other are copied.
    """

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


Size = tuple[int, int, int, int]


class Model:
    """One of our channels: each builds its taps on any device."""

    def __call__(
        self,
        frames: int,
        antennas: int,
        users: int,
        subcarriers: int,
        generator: torch.Generator,
        times: Tensor | None = None,
        device: Device = None,
    ) -> Tensor:
        return self._draw(
            (frames, antennas, users, subcarriers), generator, times, device or generator.device
        )

    def _draw(self, size: Size, generator: Generator, times: Any, device: torch.device) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class _Moving(Model):
    speed: float | None = None
    """In km/h. Each path then has the Doppler shift of a random direction of departure."""
    carrier_frequency: float | None = None
    subcarrier_spacing: float | None = None
    """In Hz; by default 3.5 GHz and 30 kHz. They matter only with a speed."""

    @property
    def doppler(self) -> float:
        return ofdm.doppler_shift(self.speed, self.carrier_frequency, self.subcarrier_spacing)

    def _turned(self, shape: tuple[int, ...], times: Tensor, generator: torch.Generator) -> Tensor:
        bearing = math.pi * uniform(shape, generator, times.device)
        return ofdm.turned(self.doppler * bearing.cos(), times)


def _require_paths(entries: int, paths: int, device: torch.device) -> None:
    """Whether the memory holds so many complex `entries` for each path."""
    require_memory(8 * entries * paths, f"A channel of {paths} paths", "Lower `paths`.", device)


@dataclass(frozen=True)
class Multipath(_Moving):
    """The paper's channel: each tap is a sum of plane waves on a uniform linear array.

    tap[m] = Σ_j α_j exp(-2πi · spacing · m · sin θ_j), with α ~ CN(0, 1/paths) and θ uniform on
    (-π/2, π/2). `spacing` is in wavelengths. Each tap has unit power, so `gain` equals `taps`.

    Like every channel model, it is called by `System`, and gives taps `[frames, M, N, taps]`.

    Examples:
        >>> import torch, omod_torch as omod
        >>> channel = omod.Multipath(taps=8, paths=2)
        >>> channel(5, 32, 4, 64, torch.Generator()).shape, channel.gain
        (torch.Size([5, 32, 4, 8]), 8.0)
    """

    taps: int = 16
    paths: int = 4
    spacing: float = 0.5
    any_subcarriers = True

    def __post_init__(self) -> None:
        whole_fields(self, taps=1, paths=1)
        number("spacing", self.spacing, 0, above=True)
        number("speed", self.doppler)

    @property
    def gain(self) -> float:
        return float(self.taps)

    def _draw(self, size: Size, generator: Generator, times: Any, device: torch.device) -> Tensor:
        frames, antennas, users, subcarriers = size
        shape = (frames, self.paths, 1, users * self.taps)
        waves = frames * users * self.taps * (1 if times is None else len(times))
        _require_paths(waves * (antennas // 2 + 24), self.paths, device)
        alpha = complex_normal(shape, generator, device) / math.sqrt(self.paths)
        theta = math.pi * (uniform(shape, generator, device) - 0.5)
        slope = -2 * math.pi * self.spacing * theta.sin()
        if times is not None:
            alpha = (alpha[:, None] * self._turned(shape, times, generator)).flatten(0, 1)
            slope = slope[:, None].expand(-1, len(times), -1, -1, -1).flatten(0, 1)
        # With m = 8 i + j, a wave is the product of two short tables of sines and cosines.
        coarse = torch.arange(0, antennas, 8, device=device)[:, None] * slope
        fine = torch.arange(8, device=device)[:, None] * slope
        coarse = (alpha * torch.complex(coarse.cos(), coarse.sin()))[:, :, :, None]
        fine = torch.complex(fine.cos(), fine.sin())[:, :, None]
        taps = coarse[:, 0] * fine[:, 0]
        for path in range(1, self.paths):
            taps.addcmul_(coarse[:, path], fine[:, path])
        taps = taps.flatten(1, 2)[:, :antennas].unflatten(-1, (users, self.taps))
        return taps if times is None else taps.unflatten(0, (frames, len(times)))


@dataclass(frozen=True)
class Rayleigh(_Moving):
    """Independent Gaussian taps, scaled to a total power of `gain`.

    `profile_db` gives the relative power of each tap in dB; by default they are equal. A call gives
    taps `[frames, M, N, taps]`.

    Examples:
        >>> import torch, omod_torch as omod
        >>> channel = omod.Rayleigh(taps=3, profile_db=[0, -3, -6])
        >>> omod.System(32, 4, 64, 16, channel=channel).sample(5, 10.0, torch.Generator()).h.shape
        torch.Size([5, 32, 4, 64])
    """

    taps: int = 16
    profile_db: Sequence[float] | None = None
    gain: float = 1.0
    any_subcarriers = True

    def __post_init__(self) -> None:
        whole_fields(self, taps=1)
        number("gain", self.gain, 0, above=True)
        number("speed", self.doppler)
        if self.profile_db is not None:
            entries = len(arguments.series("profile_db", self.profile_db))
            if entries != self.taps:
                raise ValueError(f"profile_db has {entries} entries: set taps to {entries} too")

    def _draw(self, size: Size, generator: Generator, times: Any, device: torch.device) -> Tensor:
        frames, antennas, users, subcarriers = size
        levels = [0.0] * self.taps if self.profile_db is None else list(self.profile_db)
        power = 10 ** (torch.tensor(levels, dtype=torch.float32, device=generator.device) / 10)
        gains = upload((self.gain * power / power.sum()).sqrt(), device)
        shape = (frames, antennas, users, self.taps)
        if times is None:
            return gains * complex_normal(shape, generator, device)

        def wave() -> Tensor:
            drawn = complex_normal(shape, generator, device)[:, None]
            return drawn * self._turned(shape, times, generator)

        return gains * sum(wave() for _ in range(_WAVES)) / math.sqrt(_WAVES)


@dataclass(frozen=True)
class Clustered(Model):
    """A few paths per user on a half-wavelength linear array, the first one the strongest.

    Users lie in a narrow sector, as along a street, so some have nearly the same channel. Every
    user's response is scaled to the power `gain`. A call gives taps `[frames, M, N, taps]`.

    Args:
        paths: each is `decay_db` dB weaker than the one before, and lies on a random tap.
        sector: in degrees, over which the users' bearings are spread.
        scatter: in degrees, the standard deviation of the later paths about that bearing.

    Examples:
        >>> import torch, omod_torch as omod
        >>> taps = omod.Clustered(sector=20.0, gain=16.0)(5, 32, 4, 64, torch.Generator())
        >>> taps.shape, round(float(taps.abs().square().sum(-1).mean()))
        (torch.Size([5, 32, 4, 16]), 16)
    """

    taps: int = 16
    paths: int = 4
    decay_db: float = 8.0
    sector: float = 30.0
    scatter: float = 5.0
    gain: float = 1.0
    any_subcarriers = True

    def __post_init__(self) -> None:
        whole_fields(self, taps=1, paths=1)
        number("gain", self.gain, 0, above=True)
        for name in ("decay_db", "sector", "scatter"):
            number(name, getattr(self, name), 0)

    def _draw(self, size: Size, generator: Generator, times: Any, device: torch.device) -> Tensor:
        frames, antennas, users, subcarriers = size
        shape, device = (frames, users, self.paths), device or generator.device
        _require_paths(3 * frames * antennas * users, self.paths, device)
        order = torch.arange(self.paths, device=device, dtype=torch.float32)
        bearing = self.sector * (uniform((frames, users, 1), generator, device) - 0.5)
        scattered = self.scatter * math.sqrt(2) * complex_normal(shape, generator, device).real
        sine = (bearing + scattered * (order > 0)).deg2rad().sin()
        along = torch.arange(antennas, device=device)[:, None, None] * sine[:, None]
        phase = uniform(shape, generator, device)[:, None] * 2 - along
        waves = torch.polar((10 ** (-self.decay_db * order / 20)).expand_as(phase), math.pi * phase)
        delay = (uniform(shape, generator, device) * self.taps).long() * (order > 0)
        taps = waves.new_zeros(frames, antennas, users, self.taps)
        return with_gain(taps.scatter_add(3, delay[:, None].expand_as(waves), waves), self.gain)


def with_gain(taps: Tensor, gain: float) -> Tensor:
    """`taps [..., M, N, L]`, with each user's mean power over the antennas scaled to `gain`."""
    power = taps.abs().square().sum(-1, keepdim=True).mean(-3, keepdim=True)
    return taps * (gain / power).sqrt()


@dataclass(frozen=True)
class Mixed(Model):
    """Each frame comes from one of several `channels`, all scaled to one mean `gain`.

    A call gives taps `[frames, M, N, taps]`, as many as the longest of the channels has.

    Args:
        weights: how often each is drawn; by default equally.
        user_spread_db: in the share `unequal` of the frames, the users' powers lie evenly over a
            number of dB that is drawn from this range.

    Examples:
        >>> import torch, omod_torch as omod
        >>> channel = omod.Mixed([omod.Multipath(8), omod.Rayleigh(4)], weights=[3, 1])
        >>> channel(5, 32, 4, 64, torch.Generator()).shape
        torch.Size([5, 32, 4, 8])
    """

    channels: Sequence[Channel]
    weights: Sequence[float] | None = None
    gain: float = 16.0
    user_spread_db: Sequence[float] = (0.0, 0.0)
    unequal: float = 1.0

    def __post_init__(self) -> None:
        listed = isinstance(self.channels, Sequence) and not isinstance(self.channels, str)
        if not (listed and self.channels):
            raise ValueError(f"channels must list one or more models, got {self.channels!r}")
        for channel in self.channels:
            check_channel(channel, "Each of channels")
            if getattr(channel, "doppler", 0):
                raise ValueError("The channels of a mix cannot move: drop their speed")
        given = [] if self.weights is None else arguments.series("weights", self.weights, 0)
        weights = given or [1.0] * len(self.channels)
        if len(weights) != len(self.channels) or not any(weights):
            raise ValueError(f"weights needs {len(self.channels)} entries, not all 0: {weights}")
        set_fields(self, weights=weights)
        number("gain", self.gain, 0, above=True)
        number("unequal", self.unequal, 0)
        number("user_spread_db", arguments.interval("user_spread_db", self.user_spread_db)[0], 0)

    @property
    def taps(self) -> int:
        return max(channel.taps for channel in self.channels)

    @property
    def any_subcarriers(self) -> bool:
        return all(getattr(channel, "any_subcarriers", False) for channel in self.channels)

    def _draw(self, size: Size, generator: Generator, times: Any, device: torch.device) -> Tensor:
        frames, antennas, users, subcarriers = size
        edges = torch.tensor(self.weights, dtype=torch.float32, device=generator.device).cumsum(0)
        chosen = torch.bucketize(uniform((frames,), generator) * edges[-1], edges[:-1], right=True)
        parts = {}
        for index in chosen.unique().tolist():
            channel, count = self.channels[index], int((chosen == index).sum())
            size = count, antennas, users, subcarriers
            drawn = draw_taps(channel, size, generator, None, device)
            parts[index] = drawn * math.sqrt(self.gain / channel.gain)
        length = max([self.taps, *(part.shape[-1] for part in parts.values())])
        taps = torch.zeros(frames, antennas, users, length, dtype=torch.complex64, device=device)
        for index, part in parts.items():
            rows = upload((chosen == index).nonzero()[:, 0], device)
            taps[rows, :, :, : part.shape[-1]] = part.to(taps.dtype)
        (low, high), (place, luck) = self.user_spread_db, uniform((2, frames, 1), generator)
        spread = (low + place * (high - low)) * (luck < self.unequal)
        return taps * upload(spread_gains(spread, users, generator), device)[:, None, :, None]


_PROTOCOL = (
    "A channel has `taps`, the length of its responses, and `gain`, their mean power. Called as "
    "channel(frames, antennas, users, subcarriers, generator) it returns a complex tensor "
    "[frames, antennas, users, taps]."
)


def check_channel(channel: Any, name: str = "channel") -> None:
    whole = callable(channel) and hasattr(channel, "taps") and hasattr(channel, "gain")
    if isinstance(channel, type) or not whole:
        raise TypeError(f"{name} must be a model, as omod.Rayleigh(), got {channel!r}. {_PROTOCOL}")
    integer("The channel's taps", channel.taps)
    number("The channel's gain", channel.gain, 0, above=True)


def draw_taps(
    channel: Channel, size: Sequence[int], generator: torch.Generator, times: Any, device: Device
) -> Tensor:
    """Call `channel`, hold it to the protocol, and return its taps on `device`."""
    frames, antennas, users, subcarriers = size
    sent = device not in (None, generator.device) and "device" in arguments.keywords(channel)
    options: Any = {"device": device} if sent else {}
    if times is not None:
        options["times"] = times.to(device if sent else generator.device)
    taps = channel(frames, antennas, users, subcarriers, generator, **options)
    shape = [frames, *(() if times is None else times.shape), antennas, users]
    name = type(channel).__name__
    if not isinstance(taps, Tensor) or list(taps.shape[:-1]) != shape:
        found = list(taps.shape) if isinstance(taps, Tensor) else type(taps).__name__
        raise ValueError(f"{name} gave {found} for {shape}. {_PROTOCOL}")
    # Our own models' taps are finite, and a look at them would make the host wait for a device.
    if not (sent and is_library(type(channel))) and not taps.sum().isfinite():
        raise ValueError(f"{name} gave taps that hold NaN or Inf")
    return upload(taps, device)
