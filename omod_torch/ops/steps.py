"""Steps: elementwise mathematics that is written once, and runs on tensors or inside a kernel.

A step is a function `step(xp, *values, **constants)`. Each value is a `Real`, or a record (a
named tuple) of them. It returns a value, a record, or a tuple of these.
"""

from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from omod_torch.ops import gaussian

_PLAIN = frozenset((bool, int, float, str, type(None)))
Step = Callable[..., Any]
V = TypeVar("V")
"""The type of a record's fields: `Tensor` around a step, and `Real` inside it.

Examples:
    >>> import torch
    >>> from omod_torch import unfolding
    >>> belief: unfolding.Gaussian[torch.Tensor]  # a Gaussian[V], around a step
"""


class Truth(Protocol):
    """An elementwise condition, for `Math.where`."""

    def __and__(self, other: Any, /) -> "Truth": ...
    def __or__(self, other: Any, /) -> "Truth": ...


class Real(Protocol):
    """Real numbers inside a step. The parts of a complex number are treated one by one.

    They have arithmetic, `abs` and comparisons, but no shape and no indexing.

    Examples:
        >>> import torch
        >>> from omod_torch import unfolding
        >>> def shrink(xp: unfolding.Math, x: unfolding.Real) -> unfolding.Real:
        ...     return x / (1 + abs(x))
        >>> shrink(unfolding.Operator.math, torch.tensor([-3.0, 1.0]))
        tensor([-0.7500,  0.5000])
    """

    def __add__(self, other: Any, /) -> "Real": ...
    def __radd__(self, other: Any, /) -> "Real": ...
    def __sub__(self, other: Any, /) -> "Real": ...
    def __rsub__(self, other: Any, /) -> "Real": ...
    def __mul__(self, other: Any, /) -> "Real": ...
    def __rmul__(self, other: Any, /) -> "Real": ...
    def __truediv__(self, other: Any, /) -> "Real": ...
    def __rtruediv__(self, other: Any, /) -> "Real": ...
    def __neg__(self) -> "Real": ...
    def __abs__(self) -> "Real": ...
    def __lt__(self, other: Any, /) -> Truth: ...
    def __le__(self, other: Any, /) -> Truth: ...
    def __gt__(self, other: Any, /) -> Truth: ...
    def __ge__(self, other: Any, /) -> Truth: ...


Pair = tuple[Real, Real]


class Math(Protocol):
    """The functions that a step may call, as `xp`.

    `where`, `maximum`, `minimum`, `clamp_min`, `clamp_max`, `sqrt`, `log`, `log2`, `tanh` and
    `sigmoid` are as in torch. The others are described below.

    Examples:
        >>> import torch
        >>> from omod_torch import unfolding
        >>> def soft_threshold(xp: unfolding.Math, x, level):
        ...     return xp.maximum(x - level, 0 * x) + xp.minimum(x + level, 0 * x)
        >>> soft_threshold(unfolding.Operator.math, torch.tensor([-3.0, 0.5]), 1.0)
        tensor([-2.,  0.])
    """

    def where(self, condition: Truth, a: Real | float, b: Real | float, /) -> Real: ...
    def maximum(self, a: Real, b: Real, /) -> Real: ...
    def minimum(self, a: Real, b: Real, /) -> Real: ...
    def clamp_min(self, x: Real, least: float, /) -> Real: ...
    def clamp_max(self, x: Real, most: float, /) -> Real: ...
    def sqrt(self, x: Real, /) -> Real: ...
    def log2(self, x: Real, /) -> Real: ...
    def log(self, x: Real, /) -> Real: ...
    def tanh(self, x: Real, /) -> Real: ...
    def sigmoid(self, x: Real, /) -> Real: ...

    def exp(self, x: Real, /) -> Real:
        """e^x. A kernel holds x within ±87."""

    def round(self, x: Real, /) -> Real:
        """The nearest whole number, with halves rounded up. Its gradient is taken as 1."""

    def exp2(self, x: Real, /) -> Real:
        """2^x, for |x| < 126."""

    def tail(self, z: Real, /) -> tuple[Real, Real]:
        """ψ(z) = φ(z) / Φ(z), and z + ψ(z)."""

    def normal(self, z: Real, /) -> tuple[Real, Real]:
        """φ(z) and Φ(z)."""

    def psi(self, z: Real, floor: Real | float, /) -> Real:
        """φ(z) / (Φ(z) + `floor`)."""

    def swap(self, x: Real, /) -> Real:
        """The other part of each complex number. Not in a sweep."""

    def pair(self, real: Real | float, imag: Real | float, /) -> Real:
        """`real` in the real parts and `imag` in the imaginary ones. Not in a sweep."""

    def total(self, x: Real, /) -> Real:
        """A result only: each user's sum `[B, N, 1, 1]`; in a sweep, each comparator's."""

    def join(self, parts: list[Real], /) -> Real:
        """A result only: `parts` side by side along the last axis. Not in a sweep."""


class _NamesItsFunctions(type):
    def __getattr__(cls, name: str) -> Any:
        known = ", ".join(x for x in vars(Math) if not x.startswith("_"))
        raise AttributeError(f"A step has no xp.{name}. It has {known}")


class TorchMath(metaclass=_NamesItsFunctions):
    """`Math` as ordinary tensor operations."""

    where = staticmethod(torch.where)
    clamp_min = staticmethod(torch.clamp_min)
    clamp_max = staticmethod(torch.clamp_max)
    sqrt = staticmethod(torch.sqrt)
    exp2 = staticmethod(torch.exp2)
    log2 = staticmethod(torch.log2)
    exp = staticmethod(torch.exp)
    log = staticmethod(torch.log)
    tanh = staticmethod(torch.tanh)
    sigmoid = staticmethod(torch.sigmoid)
    tail = staticmethod(gaussian.exact_tail)
    normal = staticmethod(gaussian.exact_normal)
    psi = staticmethod(gaussian.floored_psi)

    @staticmethod
    def maximum(a: Tensor, b: Tensor | float) -> Tensor:
        return torch.maximum(a, b) if isinstance(b, Tensor) else a.clamp_min(b)

    @staticmethod
    def minimum(a: Tensor, b: Tensor | float) -> Tensor:
        return torch.minimum(a, b) if isinstance(b, Tensor) else a.clamp_max(b)

    @staticmethod
    def round(x: Tensor) -> Tensor:
        return (x.detach() + 0.5).floor() + (x - x.detach())

    @staticmethod
    def swap(x: Tensor) -> Tensor:
        return x.flip(-1)

    @staticmethod
    def pair(real: Any, imag: Any) -> Tensor:
        like = real if isinstance(real, Tensor) else imag
        return torch.where(torch.arange(2, device=like.device) == 0, real, imag)

    @staticmethod
    def total(x: Tensor) -> Any:
        return x.sum((-2, -1), keepdim=True)

    @staticmethod
    def join(parts: list[Tensor]) -> Tensor:
        return torch.cat(parts, dim=-1)


ON_TENSORS: Any = TorchMath
"""Pass this as `xp` to call a step directly on tensors."""


def is_built_in(x: Any) -> bool:
    """Whether the step or constant `x` is this package's, and so always means the same."""
    if type(x) is FunctionType:
        return not x.__closure__ and str(x.__globals__.get("__name__")).startswith("omod_torch.")
    if isinstance(x, tuple):
        return all(map(is_built_in, x))
    return type(x) in _PLAIN or type(x).__module__.startswith("omod_torch.")


Structure = tuple[Any, ...]
"""For each of a list of values, its record type or None."""


def is_record(value: object) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


def flatten(values: Iterable[Any]) -> tuple[list[Any], Structure]:
    """`values` with each record replaced by its fields."""
    leaves: list[Any] = []
    structure: list[Any] = []
    for value in values:
        if isinstance(value, tuple):
            leaves += value
            structure.append(type(value))
        else:
            leaves.append(value)
            structure.append(None)
    return leaves, tuple(structure)


def unflatten(leaves: Iterable[Any], structure: Structure) -> list[Any]:
    """Undo `flatten`."""
    take = iter(leaves).__next__
    return [kind(*[take() for _ in kind._fields]) if kind else take() for kind in structure]


def each_leaf(function: Callable[[Any], Any], values: Iterable[Any]) -> list[Any]:
    """`values`, with `function` applied to each, or to each field of a record."""
    return [type(v)(*map(function, v)) if isinstance(v, tuple) else function(v) for v in values]
