"""What compiled Python code names. It needs no source file, so this works in a notebook."""

import dis
import functools
from collections.abc import Iterator
from itertools import pairwise
from types import CodeType
from typing import NamedTuple

_GLOBALS = ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL", "DELETE_GLOBAL")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", *_ATTRIBUTES)


class Names(NamedTuple):
    used: frozenset[str]
    """Every global, attribute and variable of a closure, and every string."""
    read: frozenset[str]
    """Those that are loaded other than to append to them."""
    globals: tuple[str, ...]
    imports: tuple[str, ...]


def nested(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


@functools.lru_cache(maxsize=1024)
def names(code: CodeType) -> Names:
    used, read, outer, imports = set(code.co_freevars), set(), set(), set()
    for part in nested(code):
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        read |= {constant for constant in part.co_consts if isinstance(constant, str)}
        used |= {*part.co_names, *read}
        outer |= {step.argval for step in steps if step.opname in _GLOBALS}
        imports |= {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        for step, then in pairwise(steps):
            appends = then.opname in _ATTRIBUTES and then.argval in ("append", "extend")
            if step.opname in _LOADS and not appends:
                read.add(step.argval)
    outer = set(filter(str.isidentifier, outer))  # tools that rewrite code add others
    return Names(frozenset(used), frozenset(read), tuple(sorted(outer)), tuple(sorted(imports)))
