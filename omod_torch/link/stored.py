"""Channel models that draw from a fixed set: of whole channels, or of single users."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from omod_torch.guards import number, require_memory
from omod_torch.link.channels import Mixed, with_gain
from omod_torch.link.random import uniform

_TRAINING_SHARE = 0.8  # of a file's rows, unless the user chose some


class Origin(NamedTuple):
    """Where a set lies in its file."""

    name: str
    """A digest of the file's array."""
    numbers: Tensor
    """Of each row."""
    chosen: bool
    """Whether the user named these rows."""


class _Stored:
    """Impulse responses `[count, M, N, taps]`.

    Responses that come from a frequency response hold only at its number of `subcarriers`.
    """

    _origin: Origin | None = None

    def __init__(self, responses: Tensor, subcarriers: int | None) -> None:
        if not responses.isfinite().all():
            raise ValueError("The channel set holds NaN or Inf")
        self.responses = responses.to(torch.complex64)
        self.taps, self.subcarriers = responses.shape[-1], subcarriers
        self.gain = self.taps * float(self.responses.abs().square().mean())
        if self.gain == 0:
            raise ValueError("The channel set is zero everywhere")

    def from_file(self, origin: Origin) -> Self:
        self._origin = origin._replace(numbers=origin.numbers[getattr(self, "_heard", ...)])
        return self

    def only(self, rows: Tensor) -> Self:
        """Some `rows` of a file's set, at the gain of the whole."""
        assert self._origin is not None
        part = copy.copy(self)
        part.responses = self.responses[rows]
        part._origin = self._origin._replace(numbers=self._origin.numbers[rows])
        return part

    def _blank(self) -> Tensor:
        """`[count]` which rows hold a user without any channel."""
        return (~self.responses.transpose(1, 2).flatten(2).any(2)).any(1)

    def _check(self, antennas: int, subcarriers: int) -> None:
        if self.responses.shape[1] != antennas:
            raise ValueError(
                f"The channel set has {self.responses.shape[1]} antennas, and the system "
                f"{antennas}. Set the system's size to the set's, or give the array's `axes`, with "
                "a 1 for an axis of length 1, as in axes=U1M."
            )
        if self.subcarriers not in (None, subcarriers):
            raise ValueError(f"The channel set has {self.subcarriers} subcarriers: use as many")

    def _rows(self, index: Tensor) -> Tensor:
        return self.responses[index.to(self.responses.device)].to(index.device)


class StoredChannels(_Stored):
    """Draws, with replacement, from a fixed set of impulse responses `[count, M, N, taps]`."""

    def __init__(self, responses: Tensor, subcarriers: int | None = None) -> None:
        if responses.ndim != 4 or not responses.numel():
            raise ValueError(f"A channel set is [count, M, N, taps], got {list(responses.shape)}")
        super().__init__(responses, subcarriers)
        if (blank := self._blank()).any():
            warnings.warn(
                f"{int(blank.sum())} of the {len(blank)} rows of the channel set are blank for a "
                f"user, the first being row {int(blank.nonzero()[0])}. No detector can hear such a "
                "user, so the BER has a floor: remove them, or choose others with `rows`.",
                stacklevel=2,
            )

    def __call__(
        self, frames: int, antennas: int, users: int, subcarriers: int, generator: torch.Generator
    ) -> Tensor:
        count, held_antennas, held_users, _ = self.responses.shape
        if (held_antennas, held_users) != (antennas, users):
            raise ValueError(
                f"The channel set has {held_antennas} antennas and {held_users} users, and the "
                f"system has {antennas} and {users}. Set the system's size to the set's. If the "
                "array holds flat channels, say axes=BMN; if single users, UML, UMW or UM."
            )
        self._check(antennas, subcarriers)
        rows = torch.randint(count, (frames,), generator=generator, device=generator.device)
        return self._rows(rows)


class StoredUsers(_Stored):
    """Draws N different users for each frame, from single users' responses `[count, M, taps]`.

    Args:
        power_control: scale every user to the same mean power over the antennas.
        gain: scale the set to this mean power; by default it keeps its own.
    """

    def __init__(
        self,
        responses: Tensor,
        subcarriers: int | None = None,
        *,
        power_control: bool = False,
        gain: float | None = None,
    ) -> None:
        if responses.ndim != 3 or not responses.numel():
            raise ValueError(f"A set of users is [count, M, taps], got {list(responses.shape)}")
        if not isinstance(power_control, bool):
            raise ValueError(f"power_control must be true or false, got {power_control!r}")
        super().__init__(responses[:, :, None], subcarriers)
        self.any_subcarriers = subcarriers is None
        if (blank := self._blank()).any():
            text = f"{int(blank.sum())} of the {len(blank)} users in the channel set are blank, the"
            text += f" first being row {int(blank.nonzero()[0])}. They are left out."
            warnings.warn(text, stacklevel=2)
            self._heard = ~blank
            super().__init__(self.responses[~blank], subcarriers)
        wanted = self.gain if gain is None else number("gain", gain, 0, above=True)
        if power_control:
            self.responses = with_gain(self.responses.to(torch.cdouble), wanted).to(torch.cfloat)
        else:
            self.responses = self.responses * (wanted / self.gain) ** 0.5
        self.gain = wanted

    def __call__(
        self, frames: int, antennas: int, users: int, subcarriers: int, generator: torch.Generator
    ) -> Tensor:
        self._check(antennas, subcarriers)
        if users > (count := len(self.responses)):
            raise ValueError(f"The channel set has {count} users, and a frame needs {users}")
        require_memory(4 * frames * count, f"Choosing among {count} users", "Draw fewer frames.")
        chosen = uniform((frames, count), generator).topk(users).indices
        return self._rows(chosen)[:, :, :, 0].transpose(1, 2)


def _with_sets(channel: Any, change: Callable[[_Stored, Origin], Any]) -> Any:
    """`channel`, with `change` applied to each file's set in it."""
    if isinstance(channel, Mixed):
        channels = [_with_sets(x, change) for x in channel.channels]
        return dataclasses.replace(channel, channels=channels)
    origin = channel._origin if isinstance(channel, _Stored) else None
    return channel if origin is None else change(channel, origin)


def for_training(channel: Any, hold_out: bool) -> tuple[Any, list[list[Any]]]:
    """`channel`, and the name, the first row and the stop of each file's set that it draws from.

    With `hold_out`, the last fifth of a file is kept for evaluation, unless the user chose rows.
    """
    seen = []

    def first_rows(whole: _Stored, origin: Origin) -> _Stored:
        share = _TRAINING_SHARE if hold_out and not origin.chosen else 1
        rows = torch.arange(max(1, int(share * len(origin.numbers))))
        seen.append([origin.name, int(origin.numbers[0]), int(origin.numbers[rows[-1]]) + 1])
        return whole.only(rows)

    return _with_sets(channel, first_rows), seen


def unseen(channel: Any, seen: Sequence[Sequence[Any]]) -> Any:
    """`channel`, without the rows that `for_training` gave as `seen`, unless the user chose
    them."""

    def other_rows(whole: _Stored, origin: Origin) -> _Stored:
        fresh = torch.ones_like(origin.numbers, dtype=torch.bool)
        for name, first, stop in seen:
            fresh &= (origin.numbers < first) | (origin.numbers >= stop) | (name != origin.name)
        if fresh.all():
            return whole
        told = f"A model was trained on {int((~fresh).sum())} of these {len(fresh)} channels"
        if origin.chosen:
            warnings.warn(f"{told}, so its error rate is too low: choose other rows.", stacklevel=5)
            return whole
        if not fresh.any():
            raise ValueError(f"{told}, so no fair test is left. Train it on some `rows` only.")
        print(f"{told}. All detectors are evaluated on the other rows.")
        return whole.only(fresh)

    return _with_sets(channel, other_rows)
