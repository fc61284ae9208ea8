"""Faults of the receiver's hardware, errors of its timing, and errors in what it is told."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from omod_torch.guards.arguments import interval, number, set_fields
from omod_torch.link.random import complex_normal, spread_gains, uniform, upload
from omod_torch.link.waveform import Timing

Amount = float | Sequence[float]
# The range of each error of timing. They lie far beyond any radio's, and keep the sizes finite.
_TIMING = dict.fromkeys(("carrier_offset", "timing_offset"), (-1e4, 1e4))
_TIMING |= {"user_delay": (0.0, 1e4), "clock_error_ppm": (-1e4, 1e4)}


class Drawn(NamedTuple):
    """The faults of B frames, on the generator's device."""

    gains: Tensor
    """`[B, M]` amplitudes, of mean power 1."""
    offset: Tensor
    """`[B, M]` complex, relative to the root mean square of the ADCs' input."""
    stuck: Tensor
    """`[B, M]` complex: the signs that a stuck antenna gives, and 0 for the others."""
    flip_rate: Tensor
    """`[B, M]`, inversion included."""
    noise_factor: Tensor
    """`[B]` the stated noise level over the true one."""

    def spoil(self, q: Tensor, top: int, generator: torch.Generator) -> Tensor:
        """The outputs `q [B, T, M, W]`, whose largest is `top`, as the faulty ADCs give them."""
        parts = torch.view_as_real(q)
        if self.flip_rate.any():
            rate = upload(self.flip_rate, q.device)[:, None, :, None, None]
            flipped = uniform(parts.shape, generator, q.device) < rate
            q = torch.view_as_complex(torch.where(flipped, -parts, parts))
        stuck = upload(self.stuck, q.device)[:, None, :, None]
        return torch.where(stuck != 0, (top * stuck).to(q.dtype), q)


@dataclass(frozen=True)
class Impairments:
    """Each amount is a number, or a pair `(low, high)` from which every frame draws its own.

    Which antennas are hit is drawn for each frame. The symbols and pilots of a frame share them.

    Args:
        gain_spread_db: the antennas' gains lie evenly over this many dB, with a mean power of 1.
            They are part of `h`.
        offset: the standard deviation of each comparator's offset, relative to that of the
            input at an average antenna.
        stuck: this many antennas always give the same, largest code.
        inverted: this many others give the negated code.
        flip_rate: the share of all ADC outputs that are negated at random.
        noise_error_db: `Frames.noise_var` is this many dB above the true noise level.
        probability: that each kind of fault is present in a frame.
        carrier_offset: the receiver's carrier is off by this many tones, for all users alike.
            `System` has each user's own `frequency_offset`.
        timing_offset: every symbol is cut this many samples late, or early if it is negative.
        user_delay: each user arrives up to this many samples late. Neither need be whole.
        clock_error_ppm: the receiver's sampling period is too long by so many parts in a million.

    Examples:
        >>> Impairments(gain_spread_db=(0, 30), stuck=2)
        Impairments(gain_spread_db=(0.0, 30.0), offset=0.0, stuck=2.0, ...)
    """

    gain_spread_db: Amount = 0.0
    offset: Amount = 0.0
    stuck: Amount = 0
    inverted: Amount = 0
    flip_rate: Amount = 0.0
    noise_error_db: Amount = 0.0
    probability: float = 1.0
    _: KW_ONLY
    carrier_offset: Amount | None = None
    timing_offset: Amount | None = None
    user_delay: Amount | None = None
    clock_error_ppm: Amount | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            given, label = getattr(self, name), f"impairments.{name}"
            given = given.tolist() if hasattr(given, "tolist") else given
            if given is None and name in _TIMING:
                continue
            ranged = isinstance(given, Sequence) and not isinstance(given, str)
            ranged = ranged and name != "probability"
            low, high = interval(label, tuple(given) if ranged else (given, given))
            least, most = _TIMING.get(name, (-300 if name == "noise_error_db" else 0, high))
            if number(label, low, least) > most or high > most:
                raise ValueError(f"{label} must be at most {most:g}, got {given}")
            if name in ("flip_rate", "probability") and high > 1:
                raise ValueError(f"{label} is a share, and must be at most 1, got {given}")
            if name in ("stuck", "inverted") and not (low.is_integer() and high.is_integer()):
                raise ValueError(f"{label} counts antennas, and must be whole, got {given}")
            set_fields(self, **{name: (low, high) if ranged else low})

    def _range(self, name: str) -> tuple[float, float]:
        value = getattr(self, name) or 0.0
        return value if isinstance(value, tuple) else (value, value)

    def __bool__(self) -> bool:
        return any(any(self._range(f.name)) for f in fields(self) if f.name != "probability")

    @property
    def out_of_step(self) -> bool:
        """Whether there is any error of the carrier or of the timing."""
        return any(any(self._range(name)) for name in _TIMING)

    def check(self, antennas: int) -> None:
        if (most := self._range("stuck")[1] + self._range("inverted")[1]) > antennas:
            raise ValueError(f"The impairments break {most:g} antennas, and there are {antennas}")

    def _amount(self, name: str, frames: int, generator: torch.Generator, whole: bool) -> Tensor:
        (low, high), (place, luck) = self._range(name), uniform((2, frames, 1), generator)
        value = low + place * (high - low + whole)
        return (value.floor() if whole else value) * (luck < self.probability)

    def draw_timing(self, own_offsets: Tensor, generator: torch.Generator) -> list[Timing]:
        """For each of B frames, whose users have the carrier offsets `own_offsets [B, N]`."""
        amounts = (self._amount(name, len(own_offsets), generator, False) for name in _TIMING)
        carrier, late, most, ppm = (x.cpu().double() for x in amounts)
        delay = most * uniform(own_offsets.shape, generator).cpu()
        each = enumerate(carrier + own_offsets.cpu())
        return [Timing(x, delay[b], 1e-6 * float(ppm[b]), float(late[b])) for b, x in each]

    def draw(self, frames: int, antennas: int, generator: torch.Generator) -> Drawn:
        def amount(name: str, whole: bool = False) -> Tensor:
            return self._amount(name, frames, generator, whole)

        rank = uniform((frames, antennas), generator).argsort(1)
        stuck, inverted, rate = amount("stuck", True), amount("inverted", True), amount("flip_rate")
        negative = uniform((frames, antennas, 2), generator) < 0.5
        signs = torch.view_as_complex(1 - 2 * negative.float())
        return Drawn(
            spread_gains(amount("gain_spread_db"), antennas, generator),
            amount("offset") * complex_normal((frames, antennas), generator),
            signs * (rank < stuck),
            torch.where(rank < stuck, 0.5, torch.where(rank < stuck + inverted, 1 - rate, rate)),
            10 ** (amount("noise_error_db")[:, 0] / 10),
        )
