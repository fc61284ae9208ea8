"""A step as an `Expression`, which is then the key of its kernels.

A built-in step is traced once. A user's may read globals and closures, so it is traced in every
call, and the numbers and tensors that it brings in become further values of the kernel.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from omod_torch.ops.steps import (
    ON_TENSORS,
    Structure,
    flatten,
    is_built_in,
    is_record,
    unflatten,
)
from omod_torch.simd.expression import Expression, Tracer

_MOST_VARIANTS = 64  # of a built-in step's constants; beyond that it counts as a user's
_variants: dict[Any, set[Any]] = {}


class Traced(NamedTuple):
    expression: Expression
    structure: Structure
    several: bool
    """Whether the step returned a tuple."""

    def restore(self, leaves: Sequence[Any]) -> Any:
        """What the step returned, from the results of the `expression`."""
        results = unflatten(leaves, self.structure)
        return tuple(results) if self.several else results[0]


def _trace(
    step: Callable[..., Any], structure: Structure, absent: Any, constants: Any, own: bool = False
) -> tuple[Traced, list[Any]]:
    xp = Tracer(len(absent), numbers_too=own)
    symbols = [None if none else x for x, none in zip(xp.symbols, absent, strict=True)]
    found = step(xp, *unflatten(symbols, structure), **dict(constants))
    several = isinstance(found, tuple) and not is_record(found)
    results, shape = flatten(found if several else (found,))
    expression = xp.expression(results)
    for term in expression.terms.values():
        if type(term.function) is str:
            getattr(ON_TENSORS, term.function)  # which refuses a function that no step has
    return Traced(expression, shape, several), xp.brought


_once = functools.cache(_trace)


def _are_settled(step: Callable[..., Any], constants: tuple[Any, ...]) -> bool:
    """Whether `constants` are this package's, and not one of an endless row of values."""
    if not is_built_in(constants):
        return False
    if len(known := _variants.setdefault(step, set())) < _MOST_VARIANTS:
        known.add(constants)
    return constants in known


def traced(
    step: Callable[..., Any], values: Sequence[Any], constants: dict[str, Any]
) -> tuple[Traced, list[Any]]:
    """`step(xp, *values, **constants)`, and the inputs of its expression."""
    leaves, structure = flatten(values)
    given = step, structure, tuple([x is None for x in leaves]), tuple(constants.items())
    fixed = is_built_in(step) and (not constants or _are_settled(step, tuple(constants.values())))
    found, brought = _once(*given) if fixed else _trace(*given, own=True)
    return found, leaves + brought
