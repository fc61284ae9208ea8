"""Torch's other operations in terms of those that `lowering` has.

Most come from torch's own decompositions. Those here stand in where torch has none, or ends in a
primitive of its compiler. Each takes ATen's arguments, and returns `NotImplemented` for the forms
that need no rewriting.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from omod_torch.simd import jit

_LONGEST_POWER = 16  # whole powers up to this are products


def _add(sign: int, a: Any, b: Any, alpha: Any = None) -> Any:
    return NotImplemented if alpha is None else a + b * (sign * alpha)


def _div(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":
        return a // b
    return (a / b).trunc() if rounding_mode and a.is_floating_point() else NotImplemented


def _pow(x: Any, power: Any) -> Any:
    if isinstance(power, Tensor | complex):
        return NotImplemented
    if abs(power) == 0.5:
        return x.sqrt() if power > 0 else x.rsqrt()
    if not abs(power) <= _LONGEST_POWER or power % 1:
        return NotImplemented
    x = x.to(torch.result_type(x, power))
    if power < 0:
        return _pow(x, -power).reciprocal()
    if power < 2:
        return x if power else torch.ones_like(x)
    half = _pow(x, int(power) // 2)
    return half * half * x if power % 2 else half * half


def _product(a: Tensor, b: Tensor) -> Any:
    return jit.redirection().target.product(a, b)


def _add_product(bias: Tensor, a: Tensor, b: Tensor, beta: Any = 1, alpha: Any = 1) -> Tensor:
    product = a @ b if (found := _product(a, b)) is NotImplemented else found
    product = product if alpha == 1 else alpha * product
    return torch.add(product, bias, alpha=beta) if beta else product


def _total(name: str, x: Tensor, *where: Any, dtype: torch.dtype | None = None) -> Any:
    if dtype in (None, x.dtype):
        return NotImplemented
    return getattr(torch, name)(x.to(dtype), *where)


def _truth(name: str, x: Tensor, *where: Any) -> Any:
    return NotImplemented if x.dtype == torch.bool else getattr(torch, name)(x != 0, *where)


def _squares(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def _var_mean(
    x: Tensor, dim: Any = None, *, correction: Any = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    mean = x.mean(dim, keepdim=True)
    freedom = x.numel() // mean.numel() - (1 if correction is None else correction)
    variance = _squares(x - mean).sum(dim, keepdim) / max(freedom, 0)
    return variance, mean.reshape(variance.shape)


def _norm(
    x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, *, dtype: Any = None
) -> Tensor:
    x = x.to(dtype or x.dtype)
    if order == 2:
        return _squares(x).sum(dim, keepdim).sqrt()
    if math.isinf(order):
        return (torch.amax if order > 0 else torch.amin)(x.abs(), dim or (), keepdim)
    if order == 0:
        return (x != 0).sum(dim, keepdim)
    return (x.abs() ** order).sum(dim, keepdim) ** (1 / order)


def _extreme(fold: Callable[..., Tensor], x: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    """The largest or least values; along a `dim`, also where each first occurs."""
    if dim is None:
        return fold(x)
    best, size = fold(x, dim, True), x.shape[dim]
    places = torch.arange(size, device=x.device).view(-1, *[1] * (x.ndim - 1 - dim % x.ndim))
    index = torch.where((x == best) | x.isnan(), places, size).amin(dim, keepdim)
    return best.reshape(index.shape), index


def _place(fold: Callable[..., Tensor], x: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _extreme(fold, x.flatten(), 0)[1].reshape([1] * x.ndim * keepdim)
    return _extreme(fold, x, dim, keepdim)[1]


def _diagonal_backward(grad: Tensor, sizes: list[int], *where: int) -> Tensor:
    (whole := grad.new_zeros(sizes)).diagonal(*where).copy_(grad)
    return whole


_REWRITES: dict[str, Callable[..., Any]] = {
    "add": partial(_add, 1),
    "sub": partial(_add, -1),
    "rsub": lambda a, b, alpha=None: _add(-1, b, a, alpha),
    "addcmul": lambda a, b, c, value=None: NotImplemented if value is None else a + value * b * c,
    "addcdiv": lambda a, b, c, value=1: a + value * b / c,
    "div": _div,
    "pow": _pow,
    "logit": lambda x, eps=None: NotImplemented if eps is None else x.clamp(eps, 1 - eps).logit(),
    "sgn": lambda x: torch.where(x == 0, x, x / x.abs()) if x.is_complex() else x.sign(),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "masked_fill": lambda x, mask, value: torch.where(mask, x.new_empty(()).fill_(value), x),
    "mm": _product,
    "bmm": _product,
    "addmm": _add_product,
    "baddbmm": _add_product,
    "mv": lambda a, b: (a * b).sum(1),
    "dot": lambda a, b: (a * b).sum(),
    "vdot": lambda a, b: (a.conj() * b).sum(),
    **{name: partial(_total, name) for name in ("sum", "mean", "prod")},
    **{name: partial(_truth, name) for name in ("any", "all")},
    "var_mean": _var_mean,
    "var": lambda *given, **options: _var_mean(*given, **options)[0],
    "std": lambda *given, **options: _var_mean(*given, **options)[0].sqrt(),
    "linalg_vector_norm": _norm,
    "max": partial(_extreme, torch.amax),
    "min": partial(_extreme, torch.amin),
    "argmax": partial(_place, torch.amax),
    "argmin": partial(_place, torch.amin),
    "diagonal_backward": _diagonal_backward,
}


def rewritten(name: str, given: Any, options: dict[str, Any]) -> Any:
    """The result of ATen's operation `name` by a rule of this file, or `NotImplemented`."""
    return _REWRITES[name](*given, **options) if name in _REWRITES else NotImplemented


def decomposed(function: Any, given: Any, options: dict[str, Any]) -> Any:
    """The same by torch's decomposition."""
    from torch._decomp import decomposition_table

    rule = decomposition_table.get(function)
    return NotImplemented if rule is None else rule(*given, **options)
