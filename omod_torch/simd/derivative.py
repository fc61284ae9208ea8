"""The derivative of an expression, in reverse mode. It is an expression too."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from omod_torch.simd.expression import Expression, Place, read, trace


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
