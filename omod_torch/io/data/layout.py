"""Work out which axis of a stored array is which, from the sizes that must agree."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from omod_torch.io.data.array import Array

AXES = {"q": "MW", "h": "MNW", "taps": "MNL", "symbols": "NW", "bits": "NWK", "indices": "NW"}
AXES |= {"pilot_q": "PMW", "pilots": "PNW"}
"""Each role's own axes, in the library's order. B and T may lead."""
_PER_CHANNEL = ("h", "taps", "pilot_q", "pilots")

LETTERS = (
    "B frames, T symbols per channel, M antennas, N users, W time or subcarrier, L taps, P pilot "
    "symbols, K bits of a symbol, C real and imaginary part, I for W with those parts interleaved, "
    "1 an axis of length 1"
)


class NoReading(ValueError):
    """No order of the axes makes the sizes agree."""


@dataclass(frozen=True)
class Layout:
    """An array with a letter for each axis. Letters past its last axis have length 1."""

    array: Array
    role: str
    letters: str
    prefix: int = 0
    """Entries at the start of W that are left out."""

    @property
    def sizes(self) -> dict[str, int]:
        return {k: n - self.prefix * (k == "W") for k, n in self._stored_sizes.items()}

    @property
    def _stored_sizes(self) -> dict[str, int]:
        return dict(zip(self.letters, self.array.shape + (1,) * len(self.letters), strict=False))

    def read(self, rows: slice = slice(None)) -> Tensor:
        """Complex `[B or 1, T or 1, *own axes]`, for `rows` of the batch."""
        sizes = self._stored_sizes
        axis = self.letters.index("B") if sizes.get("B", 1) > 1 else None
        values = self.array.read(axis, rows)
        values = values.reshape([-1 if i == axis else sizes[k] for i, k in enumerate(self.letters)])
        letters, order = self.letters, "BT" + AXES[self.role]
        if "C" in letters:
            if np.iscomplexobj(values):
                raise ValueError(f"{self.array.name} is complex, so it has no axis C of parts")
            real, imag = np.moveaxis(values, letters.index("C"), 0)
            values, letters = real + 1j * imag, letters.replace("C", "")
        absent = "".join(letter for letter in order if letter not in letters)
        values, letters = values.reshape(values.shape + (1,) * len(absent)), letters + absent
        values = values.transpose([letters.index(letter) for letter in order])[..., self.prefix :]
        return torch.from_numpy(np.ascontiguousarray(values, dtype=np.complex128))


def _candidates(
    array: Array, role: str, letters: str | None, squeezed: bool, slots: bool
) -> Iterator[Layout]:
    """Every reading of `array` as `letters`, or in the library's order, with N or P `squeezed` out.

    In a file of `slots`, T may lead alone.
    """
    own = AXES[role]
    if letters is None:
        forms = [lead + own for lead in ("", "B", "BT", *"T" * slots)]
        for letter in "NP" * squeezed:
            forms += [form.replace(letter, "") for form in forms if letter in form]
        if role not in ("bits", "indices") and not array.is_complex:  # a channel may be real
            forms = [form + "C" for form in forms] + forms * (role in ("h", "taps", "pilots"))
    else:
        forms, used = [letters], set(letters)
        if len(used) < len(letters) or not set(own) - {"N", "P"} <= used <= set(own + "BTC"):
            cause = f"The axes of {role} must be {own} in some order, with B, T or C if present"
            raise ValueError(f"{cause}; got {letters}. ({LETTERS})")
        if role in ("q", "symbols", "pilot_q") and "C" not in used and not array.is_complex:
            raise ValueError(f"{array.name} is real: its axes must include C, for the two parts")
    for form in forms:
        extra, layout = array.shape[len(form) :], Layout(array, role, form)
        fits = len(form) == len(array.shape) or (array.matlab and all(size == 1 for size in extra))
        if role == "q" and letters is None and len(form) > len(array.shape):
            continue  # any matrix would pass for a batch with W = 1
        shared = role not in _PER_CHANNEL or layout.sizes.get("T", 1) == 1
        if fits and shared and layout.sizes.get("C", 2) == 2:
            yield layout


def _without(array: Array, spare: list[int]) -> Array:
    """`array` without these axes of length 1."""
    kept = [axis for axis in range(len(array.shape)) if axis not in spare]

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        whole = [index[kept.index(a)] if a in kept else slice(1) for a in range(len(array.shape))]
        return array._get(tuple(whole)).squeeze(tuple(spare))

    return Array(array.name, tuple(array.shape[axis] for axis in kept), fetch, array.matlab)


def _deinterleaved(array: Array, axis: int) -> Array:
    if array.shape[axis] % 2 or array.is_complex:
        raise ValueError(f"{array.name} has no axis I: that is real, and of even length")
    shape = (*array.shape[:axis], array.shape[axis] // 2, *array.shape[axis + 1 :])

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = index[axis].indices(shape[axis])
        values = array._get((*index[:axis], slice(2 * first, 2 * stop), *index[axis + 1 :]))
        values = values.swapaxes(0, axis)
        return (values[::2] + 1j * values[1::2]).swapaxes(0, axis)

    return Array(array.name, shape, fetch, array.matlab)


def _plain(array: Array, order: str) -> tuple[Array, str]:
    """`array` and its `order`, without the letters I and 1."""
    if "I" in order[: len(array.shape)]:
        array, order = _deinterleaved(array, order.index("I")), order.replace("I", "W", 1)
    spare = [axis for axis, letter in enumerate(order[: len(array.shape)]) if letter == "1"]
    if any(array.shape[axis] != 1 for axis in spare):
        raise ValueError(f"{array.name} {list(array.shape)} has no axis of length 1 as in {order}")
    return _without(array, spare) if spare else array, order.replace("1", "")


def _forms(
    array: Array, role: str, order: str | None, attempt: int
) -> Iterator[tuple[Array, str | None]]:
    yield array, order
    if order is None and attempt >= 2 and 1 in array.shape:
        yield _without(array, [axis for axis, size in enumerate(array.shape) if size == 1]), None
    interleaved = role == "q" and array.shape and not array.shape[-1] % 2
    if order is None and attempt >= 3 and interleaved and not array.is_complex:
        yield _deinterleaved(array, len(array.shape) - 1), None


def _agree(layouts: tuple[Layout, ...]) -> bool:
    first = {"B": 1, "T": 1} | layouts[0].sizes
    for layout in layouts:
        sizes = {"B": 1, "T": 1, "N": 1, "P": 1} | layout.sizes
        for letter in set("BT" + AXES[layout.role]):
            free = "T" if layout.role == "pilot_q" else "BT" * (layout.role in _PER_CHANNEL)
            shared = letter in free and sizes[letter] == 1
            if not shared and first.setdefault(letter, sizes[letter]) != sizes[letter]:
                return False
    return min(first.values()) > 0 and first.get("L", 0) <= first.get("W", first.get("L", 0))


def _meaning(layouts: tuple[Layout, ...]) -> tuple[tuple[tuple[int, str], ...], ...]:
    return tuple(tuple((i, k) for i, k in enumerate(x.letters) if x.sizes[k] > 1) for x in layouts)


def resolve(
    arrays: Mapping[str, Array], axes: Mapping[str, str], option: str = "--axes", prefix: int = 0
) -> dict[str, Layout]:
    """The one reading of `arrays`, by role, in which all sizes agree. `axes` fixes some orders.

    Each symbol of q starts with a cyclic `prefix`.
    """
    arrays, axes = dict(arrays), {role: str(order).upper() for role, order in axes.items()}
    for role, order in axes.items():
        arrays[role], axes[role] = _plain(arrays[role], order)
    readings: dict[object, tuple[Layout, ...]] = {}

    def readings_of(role: str, attempt: int) -> Iterator[Layout]:
        for form, order in _forms(arrays[role], role, axes.get(role), attempt):
            for layout in _candidates(form, role, order, attempt > 0, "pilots" in arrays):
                yield replace(layout, prefix=prefix if role in ("q", "pilot_q") else 0)

    for attempt in range(4):  # as they are; without N; without spare axes; with q interleaved
        options = [readings_of(role, attempt) for role in arrays]
        for layouts in filter(_agree, itertools.product(*options)):
            readings.setdefault(_meaning(layouts), layouts)
        if readings:
            break
    found = ", ".join(f"{a.name} {list(a.shape)}" for a in arrays.values())

    if len(readings) > 1:
        spelt = [" ".join(f"{x.role}={x.letters}" for x in own) for own in readings.values()]
        ways = f"Settle it with {' or '.join(f'{option} {way}' for way in spelt)}. ({LETTERS})"
        raise ValueError(f"The shapes {found} can be read in more than one way. {ways}")
    if not readings:
        tried = " ".join(f"{role}={axes.get(role, '[B]' + AXES[role])}" for role in arrays)
        advice = f"Give each array's order with {option}. ({LETTERS})"
        raise NoReading(f"The shapes {found} do not fit the order {tried}. {advice}")
    return dict(zip(arrays, next(iter(readings.values())), strict=True))
