"""A network's per-layer scalars: the range of each, and the values that it may be fixed at."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.guards import number


class Constraint(NamedTuple):
    """A scalar is `limit` of a free parameter, whose name has this `prefix`."""

    prefix: str
    limit: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    least: float = -math.inf
    most: float = math.inf


CONSTRAINTS = {
    "free": Constraint("", torch.clone, torch.clone),
    "positive": Constraint("log_", torch.exp, torch.log, 0.0),
    "fraction": Constraint("logit_", torch.sigmoid, torch.logit, 0.0, 1.0),
}


class Weights:
    """One layer's parameters by name, and its number from 0 as `index`.

    A `Network` hands one to each call of `layer`. Each parameter broadcasts to `[B, N, W]`.

    Examples:
        >>> import torch
        >>> from omod_torch import unfolding
        >>> weights = unfolding.Weights(2, step=torch.tensor(0.5))
        >>> weights.index, weights.step
        (2, tensor(0.5000))
    """

    def __init__(self, index: int, **values: Tensor) -> None:
        self.index, self._values = index, values

    def __getattr__(self, name: str) -> Tensor:
        if name == "_values" or name not in self._values:
            raise AttributeError(f"There is no weights.{name}: declare it with per_layer")
        return self._values[name]


def fixed_values(fixed: Any, layers: int) -> dict[str, float | list[float]]:
    """The argument `fixed` as plain numbers: for each name one value, or one for each layer."""
    if not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must map names to values, as in {{'beta': 0}}, got {fixed!r}")
    found: dict[str, float | list[float]] = {}
    for name, value in fixed.items():
        value, what = value.tolist() if hasattr(value, "tolist") else value, f"fixed[{name!r}]"
        if isinstance(value, str) or not hasattr(value, "__len__"):
            found[name] = number(what, value)
        elif len(value) == layers:
            found[name] = [number(what, each) for each in value]
        else:
            raise ValueError(f"{what} needs one value or {layers}, got {len(value)}")
    return found


def fixed_row(name: str, value: float | list[float], constraint: str, layers: int) -> Tensor:
    """`[layers]`. A fixed value may lie on the edge of its range, which a learned one cannot."""
    _, _, _, least, most = CONSTRAINTS[constraint]
    if not all(least <= x <= most for x in (value if isinstance(value, list) else [value])):
        raise ValueError(f"fixed[{name!r}] must be from {least:g} to {most:g}, got {value}")
    return torch.tensor(value, dtype=torch.float32).expand(layers).contiguous()
