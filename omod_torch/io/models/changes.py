"""What was set on a model after it was built: a file holds numbers, text, lists and arrays."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omod_torch.guards.fingerprint import attributes, describe

_MOST_BYTES = 2**22  # of an array in a description; safetensors allows its header 100 MB


def changes(model: nn.Module, twin: nn.Module) -> dict[str, Any]:
    """How `model` differs from a `twin` of its arguments and weights, as a description's fields.

    `attributes` has those that a file can hold, by dotted name, and `lacks` the names of the
    others.
    """
    kept, lacks, twins = {}, [], dict(twin.named_modules())
    for prefix, part in model.named_modules():
        if type(part).__qualname__ != type(twins.get(prefix)).__qualname__:
            lacks.append(prefix)
            continue
        fresh = _settings(twins[prefix])
        for name, value in _settings(part).items():
            if describe(value) != describe(fresh.get(name, ...)):
                try:
                    kept[f"{prefix}.{name}".lstrip(".")] = _encoded(value)
                except TypeError:  # any other new object is what a call left behind
                    added = name[0] != "_" and (callable(value) or isinstance(value, Tensor | list))
                    lacks += [f"{prefix}.{name}".lstrip(".")] * (name in fresh or added)
    return {key: value for key, value in (("attributes", kept), ("lacks", lacks)) if value}


def _settings(module: nn.Module) -> dict[str, Any]:
    """Its attributes, and the buffers that `state_dict` leaves out. `to` changes none of them."""
    unstored = {name: module._buffers.get(name) for name in module._non_persistent_buffers_set}
    for name, x in unstored.items():
        if x is not None and (x.is_floating_point() or x.is_complex()):
            unstored[name] = x.to(torch.complex64 if x.is_complex() else torch.float32)
    return {} if "_orig_mod" in module._modules else attributes(module) | unstored


def restore(model: nn.Module, kept: Mapping[str, Any]) -> None:
    for dotted, value in kept.items():
        owner, _, name = dotted.rpartition(".")
        if name in vars(nn.Module()) or name.startswith("__"):
            raise AttributeError(f"{dotted} is no attribute that a file may set")
        setattr(model.get_submodule(owner), name, _decoded(value))


def _encoded(x: Any) -> Any:
    """`x` as JSON holds it. TypeError if it cannot."""
    x = x.item() if isinstance(x, np.generic) else x
    if x is None or type(x) in (bool, int, float, str):
        return x
    if type(x) is list:
        return [_encoded(item) for item in x]
    if type(x) in (tuple, dict, complex):
        parts = [x.real, x.imag] if type(x) is complex else x.items() if type(x) is dict else x
        return {type(x).__name__: [_encoded(part) for part in parts]}
    values = x.numpy(force=True) if type(x) is Tensor else x
    if type(values) is not np.ndarray or values.dtype.kind == "O" or values.nbytes > _MOST_BYTES:
        raise TypeError(type(x))
    data = base64.b64encode(values.tobytes()).decode()
    return {"tensor" if type(x) is Tensor else "array": [values.dtype.str, values.shape, data]}


def _decoded(x: Any) -> Any:
    if not isinstance(x, dict):
        return [_decoded(item) for item in x] if isinstance(x, list) else x
    ((kind, value),) = x.items()
    if kind in ("tensor", "array"):
        dtype, shape, data = value
        values = np.frombuffer(base64.b64decode(data), dtype).reshape(shape).copy()
        return torch.from_numpy(values) if kind == "tensor" else values
    return (
        complex(*value)
        if kind == "complex"
        else {"tuple": tuple, "dict": dict}[kind](_decoded(value))
    )
