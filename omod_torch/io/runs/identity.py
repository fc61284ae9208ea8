"""What a result depends on, by content: so that a folder is never resumed with another question."""

import dataclasses
import functools
import hashlib
import inspect
import json
import numbers
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.unfolding.network import EXTRA_STATE

_LIBRARIES = {
    "omod_torch",
    "torch",
    "numpy",
    "scipy",
    "lightning",
    "sionna",
    *sys.stdlib_module_names,
}
_WITHOUT_EFFECT = ("backend", "check_inputs", "training", "provenance", "arguments")
_DEEPEST = 12


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _bytes(x: Tensor) -> bytes:
    return (
        x.detach().cpu().resolve_conj().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes()
    )


def weights_digest(module: nn.Module) -> str | None:
    """Of the parameters and stored buffers, or None if there are none."""
    state = module.state_dict().items()
    weights = [x for name, x in state if isinstance(x, Tensor) and not name.endswith(EXTRA_STATE)]
    return _hash(b"".join(map(_bytes, weights))) if weights else None


def digest(*values: Any) -> str:
    return _hash(json.dumps([describe(value) for value in values], sort_keys=True).encode())


def describe(value: Any, depth: int = 0) -> Any:
    """`value` as plain data. Arrays, and code that is no library's, stand as their digests."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Tensor | np.ndarray):
        return _hash(_bytes(value) if isinstance(value, Tensor) else value.tobytes())
    if depth > _DEEPEST or isinstance(value, ModuleType):
        return None
    if isinstance(value, Mapping):
        return {str(key): describe(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, depth + 1) for item in value]
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords], depth + 1)
    if isinstance(value, type | FunctionType):
        cells = getattr(value, "__closure__", None) or ()
        held = [
            c.cell_contents
            for c in cells
            if isinstance(c.cell_contents, numbers.Real | str | Tensor)
        ]
        return " ".join(filter(None, (value.__qualname__, _code(value), held and digest(held))))  # type: ignore[arg-type]
    return {"class": describe(type(value)), **describe(_attributes(value), depth + 1)}


def _attributes(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    held = {
        k: v
        for k, v in getattr(value, "__dict__", {}).items()
        if k[0] != "_" and k not in _WITHOUT_EFFECT
    }
    if isinstance(value, nn.Module):
        held |= {**value._parameters, **value._buffers, **value._modules}
    return held | ({"revision": value.revision} if hasattr(value, "revision") else {})


def is_library(thing: Any) -> bool:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return not isinstance(name, str) or name.partition(".")[0] in _LIBRARIES - {"__main__"}


def _code(thing: type | FunctionType) -> str | None:
    parts = list(_reachable(thing, set()))
    return _hash("\n".join(parts).encode()) if parts else None


def _reachable(thing: Any, seen: set[int]) -> Iterator[str]:
    """The compiled code of a class or function of the user's, and of all that it names.

    Compiled code needs no source file, so this works in a notebook, and it ignores comments.
    """
    if id(thing) in seen or is_library(thing):
        return
    seen.add(id(thing))
    if isinstance(thing, type):
        for base in thing.__bases__:
            yield from _reachable(base, seen)
        for name, member in vars(thing).items():
            member = getattr(member, "fget", None) or getattr(member, "__func__", member)
            yield from _named(name, member, seen, ())
    elif isinstance(thing := inspect.unwrap(thing), FunctionType):
        yield repr(describe([thing.__defaults__, thing.__kwdefaults__], _DEEPEST - 2))
        names: list[str] = []
        for code in _nested(thing.__code__):
            constants = [
                sorted(map(repr, c)) if isinstance(c, frozenset) else c
                for c in code.co_consts
                if not isinstance(c, CodeType)
            ]
            yield repr((code.co_code, code.co_names, constants))
            names += code.co_names
        for name in dict.fromkeys(names):
            if name in thing.__globals__:
                yield from _named(name, thing.__globals__[name], seen, tuple(names))


def _named(name: str, value: Any, seen: set[int], names: tuple[str, ...]) -> Iterator[str]:
    if isinstance(value, ModuleType):
        installed = Path(getattr(value, "__file__", None) or "").is_relative_to(
            sysconfig.get_path("purelib")
        )
        if (
            not is_library(value)
            and not installed
            and (key := hash((id(value), names))) not in seen
        ):
            seen.add(key)
            for attribute in (n for n in dict.fromkeys(names) if n in vars(value)):
                yield from _named(attribute, vars(value)[attribute], seen, names)
    elif isinstance(value, type) or isinstance(
        inspect.unwrap(value) if callable(value) else None, FunctionType
    ):
        yield from _reachable(value, seen)
    elif not name.startswith("__") and isinstance(
        value, numbers.Real | str | tuple | Tensor | np.ndarray
    ):
        yield f"{name}={describe(value, _DEEPEST - 2)}"


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
