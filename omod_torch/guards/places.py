"""The places in memory that a walk has read, and a quick test that none of them has changed."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from operator import is_
from typing import Any

from torch import Tensor

MISSING = ("missing",)
"""Stands for a name without a value."""


class _Reading:
    """An iterable that reads anew each time, as the view of a dict does."""

    def __init__(self, read: Callable[[], Iterable[Any]]) -> None:
        self._read = read

    def __iter__(self) -> Iterator[Any]:
        return iter(self._read())


def location(x: Tensor) -> Any:
    """Where a tensor's values lie."""
    try:
        return x.data_ptr(), x.shape, x.stride(), x.dtype
    except RuntimeError:  # it has no plain storage
        return id(x)


def is_plain(x: Any) -> bool:
    if isinstance(x, tuple | list):
        return all(map(is_plain, x))
    return x is None or isinstance(x, int | float | complex | str)


class Places:
    def __init__(self) -> None:
        self._views: list[Iterable[Any]] = []
        self._objects: list[Any] = []
        self._mappings: list[tuple[Mapping[Any, Any], dict[Any, Any]]] = []
        self._others: list[tuple[str, Iterable[Any], list[Any]]] = []
        self._measures: list[tuple[str, Callable[[Any], Any], Any, Any]] = []

    def _watch(self, *views: Iterable[Any]) -> list[Any]:
        found = list(chain(*views, MISSING))  # its end is marked: an item may move to the next
        self._views += [*views, MISSING]
        self._objects += found
        return found[:-1]

    def mapping(self, x: Mapping[Any, Any], keys: bool = True) -> dict[Any, Any]:
        """Watch a dict, or a class's namespace. Returns a copy."""
        self._watch(x.values(), x.keys()) if keys else self._watch(x.values())
        self._mappings.append((x, dict(x)))
        return self._mappings[-1][1]

    def items(self, name: str, x: Iterable[Any]) -> list[Any]:
        """Watch which objects `x` holds."""
        self._others.append((name, x, self._watch(x)))
        return self._others[-1][2]

    def reading(self, name: str, read: Callable[[], Iterable[Any]]) -> list[Any]:
        """Watch which objects `read` gives."""
        return self.items(name, _Reading(read))

    def entry(self, space: Mapping[str, Any], name: str) -> Any:
        """Watch one name in a large namespace."""
        return self.reading(name, lambda: (space.get(name, MISSING),))[0]

    def measure(self, name: str, measure: Callable[[Any], Any], x: Any) -> Any:
        """Watch the value of `measure(x)`."""
        self._measures.append((name, measure, x, found := measure(x)))
        return found

    def hold(self) -> bool:
        """Whether all is as it was."""
        return _same(list(chain.from_iterable(self._views)), self._objects) and all(
            [measure(x) == old for _, measure, x, old in self._measures]  # noqa: C419
        )

    def changes(self) -> Iterator[tuple[str, Any]]:
        """The name of each place that has changed, and its new value if it has just one."""
        for now, old in self._mappings:
            for key in {**old, **now}:
                if now.get(key, MISSING) is not old.get(key, MISSING):
                    yield str(key), now.get(key)
        yield from ((name, None) for name, x, old in self._others if not _same(list(x), old))
        yield from ((name, None) for name, measure, x, old in self._measures if measure(x) != old)

    def restore(self) -> None:
        """Put back what dicts and lists held."""
        for now, old in self._mappings:
            if isinstance(now, dict) and not _same(list(now.values()), list(old.values())):
                now.update(old)
                for key in now.keys() - old.keys():
                    del now[key]
        for _, x, items in self._others:
            if isinstance(x, list):
                x[:] = items


def _same(now: list[Any], old: list[Any]) -> bool:
    return len(now) == len(old) and all(map(is_, now, old))
