"""The one form of an elementwise function: a list of operations, from which kernels are printed.

A function of a namespace `xp` and some values is run once on symbols. Calling the `Expression` that
results repeats it with any other `xp`: that of a printer, of torch, or of a further trace.
"""

import functools
import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

_MOST_NUMBERS = 256  # further ones are written into the kernel: a launch has limited room
_TWO_VALUED = ("tail", "normal")


@dataclass
class Total:
    """Marks a result as one to be summed."""

    value: Any


@dataclass
class Joined:
    """Marks several results as one, side by side."""

    parts: Sequence[Any]


class Place(NamedTuple):
    """Of a value in an expression: among its inputs, or among its terms."""

    given: bool
    number: int


class Term(NamedTuple):
    function: Any
    """One of Python's operators, or the name of a function of `xp`."""
    arguments: tuple[Any, ...]
    """Places, numbers, and tuples of these."""
    part: int | None = None
    """Which value is meant, of a function that has two."""


class Expression:
    """A function of so many `inputs`. Equal ones are one object, so they are cheap to look up."""

    def __init__(self, inputs: int, terms: tuple[Term, ...], results: tuple[Any, ...]) -> None:
        self.inputs, self.results = inputs, results
        needed, self.terms = set(results), dict[Place, Term]()
        for number in reversed(range(len(terms))):
            if (place := Place(False, number)) in needed:
                self.terms[place] = term = terms[number]
                needed.update(term.arguments[0] if term.function == "join" else term.arguments)
        self.terms = dict(reversed(self.terms.items()))
        """Those that a result needs, in order."""

    def __call__(self, xp: Any, *values: Any) -> list[Any]:
        known = self.evaluate(xp, values)
        return [read(x, known) for x in self.results]

    def evaluate(self, xp: Any, values: Sequence[Any]) -> dict[Any, Any]:
        """The value at every place."""
        known: dict[Any, Any] = {Place(True, k): x for k, x in enumerate(values)}
        for place, (function, arguments, part) in self.terms.items():
            if (key := (function, arguments)) not in known:
                apply = getattr(xp, function) if type(function) is str else function
                known[key] = apply(*read(arguments, known))
            known[place] = known[key] if part is None else known[key][part]
        return known

    @functools.cached_property
    def kinds(self) -> list[int | None]:
        """For each result: 0 for a total, or how many values lie side by side in it, or None."""

        def kind(place: Place) -> int:
            function, arguments, _ = self.terms.get(place, Term(None, ()))
            return 0 if function == "total" else len(arguments[0]) if function == "join" else 1

        return [None if place is None else kind(place) for place in self.results]


def read(x: Any, known: dict[Any, Any]) -> Any:
    """An argument of a term, with the `known` values for its places."""
    if type(x) is Place:
        return known[x]
    return [read(item, known) for item in x] if type(x) is tuple else x


def _operator(function: Callable[..., Any], swap: bool = False) -> Any:
    return lambda x, *other: x.xp.term(function, *((*other, x) if swap else (x, *other)))


class Symbol:
    """A value whose operators call `xp.term`."""

    __array_ufunc__ = None

    def __init__(self, xp: Any, place: Any) -> None:
        self.xp, self.place = xp, place

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, swap=True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, swap=True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, swap=True)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _operator(operator.truediv, swap=True)
    __lt__, __le__ = _operator(operator.lt), _operator(operator.le)
    __gt__, __ge__ = _operator(operator.gt), _operator(operator.ge)
    __and__, __or__ = _operator(operator.and_), _operator(operator.or_)
    __xor__, __invert__ = _operator(operator.xor), _operator(operator.invert)
    __neg__, __abs__ = _operator(operator.neg), _operator(operator.abs)

    def __pow__(self, power: Any) -> Any:
        if type(power) is not int or power < 1:
            raise TypeError("A step takes whole powers from 1 up: use xp.sqrt, xp.exp and xp.log")
        return self if power == 1 else self * self ** (power - 1)

    def __getitem__(self, index: Any) -> Any:
        raise TypeError(
            "A kernel's value has no shape, and is no tensor. Write the step with xp and single "
            "weights, as examples/learned_likelihood.py does, or pass backend='portable'."
        )

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is unknown while it is written: use `where`")


class Tracer:
    """The `xp` that writes down what it is asked, and each operation once.

    Tensors that the function brings in become further inputs, and are listed in `brought`. With
    `numbers_too` so do its numbers, and changing those then compiles nothing.
    """

    def __init__(self, inputs: int, numbers_too: bool = False) -> None:
        self.symbols = [Symbol(self, Place(True, k)) for k in range(inputs)]
        self.brought: list[Tensor | float] = []
        self._room, self._terms = _MOST_NUMBERS * numbers_too, dict[Term, Place]()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _TWO_VALUED:
            return lambda z: tuple(self.term(name, z, part=part) for part in (0, 1))
        return functools.partial(self.term, name)

    def _argument(self, x: Any) -> Any:
        if type(x) is Symbol:
            return x.place
        if isinstance(x, list | tuple):
            return tuple(map(self._argument, x))
        number = isinstance(x, numbers.Real)
        if isinstance(x, Tensor) or (number and len(self.brought) < self._room):
            self.brought.append(float(x) if number else x)
            return Place(True, len(self.symbols) + len(self.brought) - 1)
        return float(x) if number and type(x) is not int else x

    def term(self, function: Any, *arguments: Any, part: int | None = None) -> Symbol:
        term = Term(function, self._argument(arguments), part)
        return Symbol(self, self._terms.setdefault(term, Place(False, len(self._terms))))

    def expression(self, results: Sequence[Any]) -> Expression:
        places = self._argument(results)
        return _one_of_each(len(self.symbols) + len(self.brought), tuple(self._terms), places)


_one_of_each = functools.cache(Expression)


def trace(function: Callable[..., Sequence[Any]], inputs: int) -> Expression:
    """Of `function(xp, *values)`, which returns a list of values or None."""
    xp = Tracer(inputs)
    return xp.expression(function(xp, *xp.symbols))
