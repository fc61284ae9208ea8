"""A detector's recordings: which are kept, and when another is worth making.

Making one takes about as long as `COST` calls in Python. So where that might not pay, it waits
until as many calls have asked for it.
"""

from collections import Counter, OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from omod_torch.runtime.result import Detection
from omod_torch.simd.tape import Tape

MOST_BYTES = 2**26
"""Of a detector's recordings, with the tensors that they keep alive."""
COST = 20
_FREE_STATES = 16  # that are recorded at first sight, even if none of them comes again
_REMEMBERED = 4096  # keys that were asked for and not recorded
_OVERHEAD = 512  # bytes of Python's and torch's own, for each object

Key = tuple[str, Hashable]
"""A state of the detector, and the size of a call."""


@dataclass
class Entry:
    pinned: list[Any]
    """The objects whose addresses are in its key."""
    tape: Tape | None = None
    """None if the detector cannot be recorded."""
    layout: Detection | None = None
    """A result that holds the number of each of the tape's outputs."""
    counts: set[int] = field(default_factory=set)
    """The numbers of channels for which the user's code is known to treat each apart."""
    used: int = 0


class Shelf:
    def __init__(self) -> None:
        self._entries: dict[Key, Entry] = {}
        self._asked: OrderedDict[Key, tuple[int, int]] = OrderedDict()  # how often, and since when
        self._states: Counter[str] = Counter()
        self._storages: Counter[int] = Counter()
        self._clock, self._credit, self.nbytes = 0, _FREE_STATES * COST, 0

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Key) -> Entry | None:
        self._clock += 1
        if (entry := self._entries.get(key)) is not None:
            entry.used = self._clock
            self._credit += self._credit < _FREE_STATES * COST
        return entry

    def admits(self, key: Key) -> bool:
        """Whether to record for a `key` that is not here."""
        full = self.nbytes >= MOST_BYTES
        if not full and (self._states[key[0]] or self._credit >= COST):
            return True
        count, since = self._asked.pop(key, (0, self._clock))
        if full and self._entries[self._oldest()].used > since:  # all here are wanted as much
            count, since = 0, self._clock
        self._asked[key] = count + 1, since
        if len(self._asked) > _REMEMBERED:
            self._asked.popitem(last=False)
        return count >= COST

    def put(self, key: Key, entry: Entry) -> None:
        if key in self._entries:
            self._count(key, self._entries.pop(key), -1)
        elif not self._states[key[0]]:
            self._credit = max(0, self._credit - COST)
        while self._entries and self.nbytes >= MOST_BYTES:
            oldest = self._oldest()
            self._count(oldest, self._entries.pop(oldest), -1)
        self._asked.pop(key, None)
        self._entries[key], entry.used = entry, self._clock
        self._count(key, entry, 1)

    def _oldest(self) -> Key:
        return min(self._entries, key=lambda key: self._entries[key].used)

    def _count(self, key: Key, entry: Entry, sign: int) -> None:
        size = _OVERHEAD + 8 * len(entry.pinned)
        if entry.tape is not None:
            size += entry.tape.program.nbytes
            for address, storage in entry.tape.constants.items():
                if self._storages[address] == (sign < 0):  # the first to hold it, or the last
                    size += _OVERHEAD + storage.nbytes()
                _add(self._storages, address, sign)
        _add(self._states, key[0], sign)
        self.nbytes += sign * size


def _add(counter: Counter[Any], key: Hashable, change: int) -> None:
    counter[key] += change
    if not counter[key]:
        del counter[key]
