"""The walk over all that an object's behaviour rests on: its attributes, and the user's code.

`Walk` describes that by content, in a form that stored runs keep and so must not change.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
import numbers
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

LIBRARIES = frozenset(
    {"omod_torch", "torch", "numpy", "scipy", "lightning", "sionna", *sys.stdlib_module_names}
) - {"__main__"}
_WITHOUT_EFFECT = ("backend", "check_inputs", "training", "provenance", "arguments")
_DEEPEST = 12


def short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def content(x: Tensor | np.ndarray) -> bytes:
    if isinstance(x, Tensor):
        dense = x.detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
        x = dense.reshape(-1).view(torch.uint8).numpy()
    return x.tobytes()


def digest(*values: Any) -> str:
    """Of `values` by content."""
    return short_hash(json.dumps([Walk().value(x) for x in values], sort_keys=True).encode())


def nested(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def is_library(thing: Any) -> bool:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return not isinstance(name, str) or name.partition(".")[0] in LIBRARIES


def is_installed(module: ModuleType | None) -> bool:
    file = Path(getattr(module, "__file__", None) or "")
    return not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


class Walk:
    """Turns a value into plain data. Arrays, and code that is no library's, become digests."""

    def value(self, x: Any, depth: int = 0) -> Any:
        if x is None or isinstance(x, bool | str):
            return x
        if isinstance(x, numbers.Real):
            return int(x) if isinstance(x, numbers.Integral) else float(x)
        if isinstance(x, Tensor | np.ndarray):
            return self.array(x)
        if depth > _DEEPEST or isinstance(x, ModuleType):
            return None
        if isinstance(x, Mapping):
            return self.mapping(x, depth + 1)
        if isinstance(x, list | tuple):
            return [self.value(item, depth + 1) for item in x]
        if isinstance(x, functools.partial):
            return self.value((x.func, x.args, x.keywords), depth + 1)
        if isinstance(x, type | FunctionType):
            return self.code(x)
        return self.instance(x, depth + 1)

    def array(self, x: Tensor | np.ndarray) -> Any:
        return short_hash(content(x))

    def mapping(self, x: Mapping[Any, Any], depth: int) -> Any:
        return {str(key): self.value(item, depth) for key, item in x.items()}

    def instance(self, x: Any, depth: int) -> Any:
        return {"class": self.value(type(x)), **(self.value(_attributes(x), depth) or {})}

    def code(self, x: type | FunctionType) -> Any:
        cells = [cell.cell_contents for cell in getattr(x, "__closure__", None) or ()]
        held = [item for item in cells if isinstance(item, numbers.Real | str | Tensor)]
        parts = list(self._reachable(x, set()))
        compiled = short_hash("\n".join(parts).encode()) if parts else None
        return " ".join(filter(None, (x.__qualname__, compiled, digest(held) if held else None)))

    def _reachable(self, thing: Any, seen: set[int]) -> Iterator[str]:
        """The compiled code of a class or function of the user's, and of all that it names."""
        if id(thing) in seen or is_library(thing):
            return
        seen.add(id(thing))
        if isinstance(thing, type):
            for base in thing.__bases__:
                yield from self._reachable(base, seen)
            for name, member in vars(thing).items():
                member = getattr(member, "fget", None) or getattr(member, "__func__", member)
                yield from self._entry(name, member, seen, ())
        elif isinstance(thing := inspect.unwrap(thing), FunctionType):
            yield repr(self.value([thing.__defaults__, thing.__kwdefaults__], _DEEPEST - 2))
            names: list[str] = []
            for code in nested(thing.__code__):
                constants = [
                    sorted(map(repr, c)) if isinstance(c, frozenset) else c
                    for c in code.co_consts
                    if not isinstance(c, CodeType)
                ]
                yield repr((code.co_code, code.co_names, constants))
                names += code.co_names
            for name in dict.fromkeys(names):
                if name in thing.__globals__:
                    yield from self._entry(name, thing.__globals__[name], seen, tuple(names))

    def _entry(self, name: str, x: Any, seen: set[int], names: tuple[str, ...]) -> Iterator[str]:
        if isinstance(x, ModuleType):
            key = hash((id(x), names))
            if not is_library(x) and not is_installed(x) and key not in seen:
                seen.add(key)
                for attribute in (n for n in dict.fromkeys(names) if n in vars(x)):
                    yield from self._entry(attribute, vars(x)[attribute], seen, names)
        elif isinstance(x, type) or (callable(x) and isinstance(inspect.unwrap(x), FunctionType)):
            yield from self._reachable(x, seen)
        elif not name.startswith("__") and isinstance(
            x, numbers.Real | str | tuple | Tensor | np.ndarray
        ):
            yield f"{name}={self.value(x, _DEEPEST - 2)}"


def _attributes(x: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(x):
        return {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}
    own = getattr(x, "__dict__", {})
    held = {k: v for k, v in own.items() if k[0] != "_" and k not in _WITHOUT_EFFECT}
    if isinstance(x, nn.Module):
        held |= {**x._parameters, **x._buffers, **x._modules}
    return held | ({"revision": x.revision} if hasattr(x, "revision") else {})
