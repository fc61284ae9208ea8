"""Checks on plain arguments, shared by every layer."""

import difflib
import inspect
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch


def _scalar(value: Any) -> Any:
    """A NumPy or torch scalar as Python's."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def whole_fields(record: object, prefix: str = "", /, **least: int) -> None:
    """Check these fields as whole numbers. One whose default is None may be None."""
    for name, minimum in least.items():
        may_lack = getattr(type(record), name, 0) is None
        if (value := getattr(record, name)) is not None or not may_lack:
            set_fields(record, **{name: integer(prefix + name, value, minimum)})


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, or raise if it is not a whole number of at least `minimum`."""
    value = _scalar(value)
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def number(
    name: str,
    value: object,
    minimum: float = -math.inf,
    *,
    above: bool = False,
    below: float = math.inf,
) -> float:
    """Return `value` as a finite float of at least `minimum`, or strictly `above` it."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if float(value) < minimum or (above and value == minimum):
        raise ValueError(f"{name} must be {'above' if above else 'at least'} {minimum}: {value}")
    if float(value) >= below:
        raise ValueError(f"{name} must be below {below}, got {value}")
    return float(value)


def listed(value: Any) -> list[Any]:
    """The entries of a list, tuple, range or array. Anything else stands for a list of one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool. Text is refused, since "false" would count as true."""
    value = _scalar(value)
    if value is not None and not (isinstance(value, int) and value in (0, 1)):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def series(name: str, value: Any, minimum: float = -math.inf) -> list[float]:
    """Return a list, tuple, range or array of finite numbers as a list of floats."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, Sequence) or isinstance(value, str):
        raise TypeError(f"{name} must be a list of numbers, got {value!r}")
    return [number(name, entry, minimum) for entry in value]


def path(name: str, value: object) -> Path:
    """Return text or a path as a `Path`, with `~` expanded."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file's name or a Path, got {type(value).__name__}")
    return Path(value).expanduser()


def interval(name: str, value: Any) -> tuple[float, float]:
    """Return `value` as an ordered pair of finite floats."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"{name} must be a pair [low, high], got {value!r}")
    low, high = (number(name, end) for end in value)
    if low > high:
        raise ValueError(f"{name} must be [low, high] with low <= high, got {list(value)}")
    return low, high


def choice(what: str, value: object, known: Iterable[str]) -> str:
    """Return `value` if it is one of `known`; otherwise raise, suggesting the nearest."""
    names = list(known)
    if getattr(value, "ndim", 0) or value not in names:
        near = difflib.get_close_matches(str(value), names, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(names)}")
    return str(value)


def keywords(function: Callable[..., Any]) -> list[str]:
    """The named parameters of `function`."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def tensor(name: str, value: object) -> torch.Tensor:
    """`value` as a tensor. A NumPy array is converted; anything else is refused."""
    if isinstance(value, torch.Tensor):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        return torch.from_numpy(np.array(value, value.dtype.newbyteorder("="), order="C"))
    raise TypeError(f"{name} must be a torch.Tensor or a numeric NumPy array, got {type(value)}")


def numeric(name: str, value: Any, **kind: Any) -> torch.Tensor:
    """`torch.as_tensor(value, **kind)`: for a number, a list of numbers, an array or a tensor."""
    try:
        plain = tensor(name, value) if isinstance(value, np.ndarray) else value
        return torch.as_tensor(plain, **kind)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must hold numbers, got {reprlib.repr(value)}") from None


def among(value: Any, known: Iterable[int]) -> bool:
    """Whether `value` is one of these integers, and no float, bool or array that equals one."""
    value = _scalar(value)
    return isinstance(value, int) and not isinstance(value, bool) and value in known


def construct(kind: Callable[..., Any], what: str, options: Mapping[str, Any], **given: Any) -> Any:
    """`kind(**options, **given)`, with a misspelt option refused by name."""
    if not isinstance(options, Mapping):
        raise TypeError(f"{what} must be a dict of options, got {options!r}")
    parameters = inspect.signature(kind).parameters.values()
    for key in () if any(p.kind is p.VAR_KEYWORD for p in parameters) else options:
        choice(f"{what} key", key, [k for k in keywords(kind) if k not in given])
    return kind(**options, **given)


def set_fields(record: object, **values: Any) -> None:
    """Store the checked form of a frozen dataclass's fields."""
    vars(record).update(values)
