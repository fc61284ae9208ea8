"""An object as plain data, by content. Stored runs keep this form, so it must not change."""

import dataclasses
import functools
import hashlib
import inspect
import json
import numbers
import sys
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_LIBRARIES = {"omod_torch", "torch", "numpy", "scipy", "lightning", "sionna"}
_LIBRARIES |= sys.stdlib_module_names
_WITHOUT_EFFECT = {"backend", "check_inputs", "provenance", "arguments", *vars(nn.Module())}
_WITHOUT_EFFECT |= {"_warned", "_constraints", "_judged", "_replay"}
_DEEPEST = 12


def short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def content(x: Tensor | np.ndarray) -> bytes:
    if isinstance(x, Tensor):
        dense = x.detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
        x = dense.reshape(-1).view(torch.uint8).numpy()
    return x.tobytes()


def digest(*values: Any) -> str:
    return short_hash(json.dumps(describe(values, -1), sort_keys=True).encode())


def is_library(thing: Any) -> bool:
    """Whether a class or a function is this package's, or that of one it builds on."""
    return str(getattr(thing, "__module__", None) or "builtins").partition(".")[0] in _LIBRARIES


def describe(x: Any, depth: int = 0, own: list[Any] | None = None) -> Any:
    """`x` as plain data. Arrays become digests, and so does the user's code, which `own` gets."""
    inner = functools.partial(describe, depth=depth + 1, own=own)
    if x is None or isinstance(x, bool | str):
        return x
    if isinstance(x, numbers.Real):
        return int(x) if isinstance(x, numbers.Integral) else float(x)
    if isinstance(x, Tensor | np.ndarray):
        return short_hash(content(x))
    if depth > _DEEPEST or isinstance(x, ModuleType):
        return None
    if isinstance(x, Mapping):
        return {str(key): inner(item) for key, item in x.items()}
    if isinstance(x, list | tuple):
        return [inner(item) for item in x]
    if isinstance(x, set | frozenset | complex | range):
        return sorted(map(repr, x)) if isinstance(x, set | frozenset) else repr(x)
    if isinstance(x, functools.partial):
        return inner((x.func, x.args, x.keywords))
    if not isinstance(x, type | FunctionType | BuiltinFunctionType):
        return {"class": inner(type(x)), **(inner(attributes(x, deep=True)) or {})}
    cells = [cell.cell_contents for cell in getattr(x, "__closure__", None) or ()]
    held = [item for item in cells if isinstance(item, numbers.Real | str | Tensor)]
    if (code := "\n".join(_code(x))) and own is not None:
        own.append(x)
    parts = x.__qualname__, code and short_hash(code.encode()), digest(held) if held else ""
    return " ".join(filter(None, parts))


def attributes(x: Any, deep: bool = False) -> dict[str, Any]:
    """What `x` holds, less a library's private state. `deep` adds a module's weights and parts."""
    if dataclasses.is_dataclass(x):
        return {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}
    held = {
        name: value
        for name, value in getattr(x, "__dict__", {}).items()
        if name not in _WITHOUT_EFFECT and not (name[0] == "_" and is_library(type(x)))
    }
    if isinstance(x, nn.Module):
        hooks = [*x._forward_pre_hooks.values(), *x._forward_hooks.values()]
        held |= {"hooks": hooks} if hooks else {}
        held |= {**x._parameters, **x._buffers, **x._modules} if deep else {}
    return held | ({"revision": x.revision} if hasattr(x, "revision") else {})


def _code(x: Any) -> Iterator[str]:
    """The compiled code and the constants of a class or a function of the user's."""
    if isinstance(x, CodeType):
        plain = [c for c in x.co_consts if not isinstance(c, CodeType)]
        plain = [sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in plain]
        yield repr((x.co_code, x.co_names, plain))
        yield from (line for c in x.co_consts if isinstance(c, CodeType) for line in _code(c))
    elif isinstance(x, type) and not is_library(x):
        yield from (line for base in x.__bases__ for line in _code(base))
        for name, member in vars(x).items():
            member = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if isinstance(member, FunctionType):
                yield from _code(inspect.unwrap(member))
            elif name[:2] != "__" and isinstance(member, numbers.Real | str | tuple | Tensor):
                yield f"{name}={describe(member, _DEEPEST - 2)}"
    elif isinstance(x, FunctionType) and not is_library(x):
        yield repr(describe([x.__defaults__, x.__kwdefaults__], _DEEPEST - 2))
        yield from _code(x.__code__)


def weights_digest(module: nn.Module) -> str | None:
    """Of the parameters and stored buffers, or None if there are none."""
    state = module.state_dict().items()
    weights = [x for name, x in state if isinstance(x, Tensor) and "_extra_state" not in name]
    return short_hash(b"".join(map(content, weights))) if weights else None
