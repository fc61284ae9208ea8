"""The one form of an elementwise function: a list of operations, from which kernels are printed.

A function of a namespace `xp` and some values is run once on symbols. Calling the `Expression` that
results repeats it with any other `xp`: that of a printer, of torch, or of a further trace.
"""

import functools
import math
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


def _choice(xp: Any, first: Any, g: Any) -> tuple[Any, Any]:
    return xp.where(first, g, 0.0), xp.where(first, 0.0, g)


def _maximum(xp: Any, g: Any, y: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return _choice(xp, a < b, g)[::-1]


def _minimum(xp: Any, g: Any, y: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return _choice(xp, a > b, g)[::-1]


def _excess(xp: Any, g: Any, y: Any, z: Any) -> tuple[Any]:
    """Deep in the tail 1 - ψ (z + ψ) is only rounding, and (z + ψ)² is close to it."""
    return (g * xp.where(z < -16.0, y * y, 1 - xp.tail(z)[0] * y),)


def _psi(xp: Any, g: Any, y: Any, z: Any, floor: Any) -> tuple[Any, Any]:
    density, cdf = xp.normal(z)
    scale = 1 / (cdf + floor)
    slope = -g * (density * scale)
    return slope * (z + density * scale), slope * scale


# From the gradient g of a term, its value y and its arguments, to the gradients of those.
_RULES: dict[Any, Callable[..., Any]] = {
    operator.add: lambda xp, g, y, a, b: (g, g),
    operator.sub: lambda xp, g, y, a, b: (g, -g),
    operator.mul: lambda xp, g, y, a, b: (g * b, g * a),
    operator.truediv: lambda xp, g, y, a, b: (g / b, -(g / b) * y),
    operator.neg: lambda xp, g, y, a: (-g,),
    operator.abs: lambda xp, g, y, a: (xp.where(a < 0, -g, g),),
    "where": lambda xp, g, y, condition, a, b: (None, *_choice(xp, condition, g)),
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "pair": lambda xp, g, y, a, b: (xp.pair(g, 0.0), xp.pair(0.0, g)),
    "swap": lambda xp, g, y, a: (xp.swap(g),),
    "total": lambda xp, g, y, a: (g,),
    "round": lambda xp, g, y, a: (g,),
    "sqrt": lambda xp, g, y, a: (g * (0.5 / y),),
    "exp": lambda xp, g, y, a: (g * y,),
    "exp2": lambda xp, g, y, a: (g * y * math.log(2),),
    "log": lambda xp, g, y, a: (g / a,),
    "log2": lambda xp, g, y, a: (g / (a * math.log(2)),),
    "tanh": lambda xp, g, y, a: (g * (1 - y * y),),
    "sigmoid": lambda xp, g, y, a: (g * (y * (1 - y)),),
    "psi": _psi,
    ("tail", 0): lambda xp, g, y, z: (-g * (y * xp.tail(z)[1]),),
    ("tail", 1): _excess,
    ("normal", 0): lambda xp, g, y, z: (-g * (z * y),),
    ("normal", 1): lambda xp, g, y, z: (g * xp.normal(z)[0],),
}


@functools.cache
def derivative(expression: Expression, wanted: str, fed: tuple[bool, ...]) -> Expression:
    """From the inputs of `expression` and the gradients of its results, to those of its inputs.

    Args:
        wanted: a letter for each input: its gradient is `f`ull, a `t`otal, or `-` left out.
        fed: for each result, whether it has a gradient. A joined one has one for each part.
    """
    seeded: list[Place] = []
    for place, given in zip(expression.results, fed, strict=True):
        term = expression.terms.get(place)
        seeded += (term.arguments[0] if term and term.function == "join" else [place]) * given

    def backward(xp: Any, *values: Any) -> list[Any]:
        known = expression.evaluate(xp, values[: expression.inputs])
        grads: dict[Place, Any] = {}

        def add(places: Any, shares: Any) -> None:
            for place, share in zip(places, shares, strict=True):
                if type(place) is Place and share is not None:
                    grads[place] = grads[place] + share if place in grads else share

        add(seeded, values[expression.inputs :])
        for place, (function, arguments, part) in reversed(expression.terms.items()):
            if place in grads:
                rule = _RULES[function if part is None else (function, part)]
                add(arguments, rule(xp, grads[place], known[place], *read(arguments, known)))
        found = [grads.get(Place(True, k), xp.constant(0.0)) for k in range(len(wanted))]
        pairs = zip(found, wanted, strict=True)
        return [x if kind == "f" else xp.total(x) for x, kind in pairs if kind != "-"]

    return trace(backward, expression.inputs + len(seeded))
