"""What a model holds beyond its constructor's arguments and its weights.

That is found by comparing it with a twin that was built from those two alone.
"""

import base64
import dis
import functools
import math
import numbers
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.guards.fingerprint import is_library, nested
from omod_torch.runtime import replay

_MOST_ENTRIES = 2**20  # of an array in a description; safetensors allows its header 100 MB
_DEEPEST = 8  # levels of objects within an attribute
_ABSENT = object()
_OF_TORCH = frozenset(vars(nn.Module()))
_NO_PART_OF_AN_ANSWER = frozenset(
    {"backend", "check_inputs", "provenance", "arguments", "_warned", replay.ATTRIBUTE}
)


class Changes(NamedTuple):
    kept: dict[str, Any]
    """By dotted name, as JSON holds them."""
    lost: list[str]
    """The names of those that only code could set."""


def changes(model: nn.Module, twin: nn.Module) -> Changes:
    """How `model` differs from `twin`, weights aside."""
    found = Changes({}, [])
    for name, value in _differences(model, twin, ""):
        try:
            found.kept[name] = _encoded(value)
        except TypeError:
            found.lost.append(name)
    return found


def restore(model: nn.Module, kept: Mapping[str, Any]) -> None:
    for dotted, value in kept.items():
        owner, _, name = dotted.rpartition(".")
        if name in _OF_TORCH or name.startswith("__"):
            raise AttributeError(f"{dotted} is no attribute that a file may set")
        setattr(model.get_submodule(owner), name, _decoded(value))


def _differences(model: Any, twin: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    if model is twin:
        return
    if model is None or twin is None or not _same_class(model, twin):
        yield prefix.rstrip(".") or "class", _ABSENT
        return
    if "_orig_mod" in model._modules:  # all else on it is torch.compile's
        yield from _differences(model._orig_mod, twin._orig_mod, f"{prefix}_orig_mod.")
        return
    for hooks in ("_forward_hooks", "_forward_pre_hooks"):
        if not _same(list(getattr(model, hooks).values()), list(getattr(twin, hooks).values())):
            yield prefix + hooks.lstrip("_"), _ABSENT
    own, fresh = _held(model), _held(twin)
    for name in own | fresh:
        value = own.get(name, _ABSENT)
        if name not in fresh and not hasattr(type(model), name) and _is_a_record(model, name):
            continue
        if not _same(value, fresh.get(name, _ABSENT)):
            yield prefix + name, value
    for name in model._modules | twin._modules:
        part, its_twin = model._modules.get(name), twin._modules.get(name)
        yield from _differences(part, its_twin, f"{prefix}{name}.")


def _held(module: nn.Module) -> dict[str, Any]:
    """Its attributes, and the buffers that `state_dict` leaves out."""
    unstored = module._non_persistent_buffers_set
    held = vars(module) | {k: v for k, v in module._buffers.items() if k in unstored}
    return {
        name: value
        for name, value in held.items()
        if name not in _OF_TORCH | _NO_PART_OF_AN_ANSWER
        and not (name[0] == "_" and (is_library(type(module)) or hasattr(nn.Module, name)))
    }


def _is_a_record(module: nn.Module, name: str) -> bool:
    """Whether a new attribute is a private cache, or an object that its class never reads."""
    if isinstance(getattr(module, name), bool | int | float | str):
        return False
    members = (
        getattr(member, "fget", member)
        for kind in type(module).__mro__
        if not is_library(kind)
        for member in vars(kind).values()
    )
    return name[0] == "_" or not any(
        step.argval == name and step.opname.startswith("LOAD")
        for member in members
        if isinstance(member, FunctionType)
        for code in nested(getattr(member, "__wrapped__", member).__code__)
        for step in dis.get_instructions(code)
    )


def _same_class(a: object, b: object) -> bool:
    """By name: a notebook's cell that is run again defines its classes anew."""
    return all(getattr(type(a), k) == getattr(type(b), k) for k in ("__module__", "__qualname__"))


def _same(a: Any, b: Any, depth: int = 0) -> bool:
    if a is b or depth > _DEEPEST:
        return True
    if isinstance(a, numbers.Number) and isinstance(b, numbers.Number):
        return bool(a == b or (a != a and b != b))
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(_same(x, y, depth + 1) for x, y in zip(a, b, strict=True))
    if isinstance(a, Tensor) and isinstance(b, Tensor):  # `model.to` changes type and device
        return a.is_complex() == b.is_complex() and torch.equal(a.detach().to(b), b)
    if not _same_class(a, b):
        return False
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b)
    if isinstance(a, Mapping):
        return a.keys() == b.keys() and all(_same(a[k], b[k], depth + 1) for k in a)
    if isinstance(a, type | ModuleType | BuiltinFunctionType):
        return a.__name__ == b.__name__
    if (parts := _parts(a)) is not None:
        return _same(parts, _parts(b), depth)
    # Locks, generators and the like are equal to nothing but themselves.
    return type(a).__eq__ is object.__eq__ and not callable(a) or bool(a == b)


def _parts(x: Any) -> Any:
    """What a function or an object consists of, if that can be read."""
    if isinstance(x, FunctionType):
        cells = [cell.cell_contents for cell in x.__closure__ or ()]
        free = [item for item in cells if not isinstance(item, nn.Module)]
        return x.__code__, x.__defaults__, x.__kwdefaults__, free
    if isinstance(x, MethodType):
        return x.__func__, None if isinstance(x.__self__, nn.Module) else x.__self__
    if isinstance(x, functools.partial):
        return x.func, x.args, x.keywords
    if isinstance(x, nn.Module):
        return _held(x), dict(x.state_dict()), dict(x._modules)
    return getattr(x, "__dict__", None) or None


def _encoded(x: Any) -> Any:
    """`x` as JSON holds it. TypeError if it cannot."""
    if isinstance(x, np.generic):
        x = x.item()
    if x is None or type(x) in (bool, int, float, str):
        return x
    if type(x) is list:
        return [_encoded(item) for item in x]
    if type(x) is tuple:
        return {"tuple": _encoded(list(x))}
    if type(x) is dict:
        return {"dict": [_encoded(list(pair)) for pair in x.items()]}
    if type(x) is complex:
        return {"complex": [x.real, x.imag]}
    if type(x) not in (Tensor, np.ndarray) or math.prod(x.shape) > _MOST_ENTRIES:
        raise TypeError(type(x))
    values = x.numpy(force=True) if isinstance(x, Tensor) else x
    if values.dtype.kind not in "biufc":
        raise TypeError(values.dtype)
    data = base64.b64encode(values.tobytes()).decode()
    return {"tensor" if isinstance(x, Tensor) else "array": [values.dtype.str, values.shape, data]}


def _decoded(x: Any) -> Any:
    if not isinstance(x, dict):
        return [_decoded(item) for item in x] if isinstance(x, list) else x
    ((kind, value),) = x.items()
    if kind in ("tensor", "array"):
        dtype, shape, data = value
        values = np.frombuffer(base64.b64decode(data), dtype).reshape(shape).copy()
        return torch.from_numpy(values) if kind == "tensor" else values
    if kind == "complex":
        return complex(*value)
    return {"tuple": tuple, "dict": dict}[kind](_decoded(value))
