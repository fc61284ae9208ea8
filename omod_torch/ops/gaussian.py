"""The standard normal distribution, stable in the far tails."""

import math
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards import number, tensor


def excess(z: Tensor, value: Tensor) -> Tensor:
    """z + ψ(z). The sum cancels in the left tail, where Laplace's continued fraction serves."""
    edge = 50.0 if z.dtype == torch.float64 else 6.0
    a = (-z).clamp_min(edge)
    fraction = a
    for term in range(7, 1, -1):
        fraction = a + term / fraction
    return (1 / fraction).where(z < -edge, z + value)


class _Psi(torch.autograd.Function):
    """Autograd through erfcx cancels in one tail and overflows in the other."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor) -> Tensor:
        return math.sqrt(2 / math.pi) / torch.special.erfcx(z * -math.sqrt(0.5))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        z, value = ctx.saved_tensors
        return -grad * value * excess(z, value)


class _PsiInBothModes(_Psi):
    """Adds the forward mode, which `torch.compile` cannot trace."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)
        ctx.save_for_forward(*inputs, output)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return _Psi.backward(ctx, tangent)


def psi(z: Tensor, floor: float = 0.0) -> Tensor:
    """ψ(z) = φ(z) / (Φ(z) + floor), elementwise on a real tensor of any shape.

    Examples:
        >>> psi(torch.tensor([-1e4, 0.0, 1e4]))
        tensor([1.0000e+04, 7.9788e-01, 0.0000e+00])
    """
    z = tensor("z", z)
    if isinstance(floor, Tensor) or (floor != 0 and number("floor", floor, 0)):
        return floored_psi(z, floor)
    return (_Psi if torch.compiler.is_compiling() else _PsiInBothModes).apply(z)


def floored_psi(z: Tensor, floor: Tensor | float) -> Tensor:
    density, cdf = exact_normal(z)
    return density / (cdf + floor)


def exact_tail(z: Tensor) -> tuple[Tensor, Tensor]:
    """ψ(z) and z + ψ(z)."""
    value = psi(z)
    return value, excess(z, value)


def exact_normal(z: Tensor) -> tuple[Tensor, Tensor]:
    """φ(z) and Φ(z). The clamp keeps both clear of denormals, which are slow."""
    edge = (30.0 if z.dtype == torch.float64 else 10.0) * math.sqrt(0.5)
    x = (z * -math.sqrt(0.5)).clamp(-edge, edge)
    return (-0.5 * math.log(2 * math.pi) - x * x).exp(), 0.5 * x.erfc()


def psi_derivative(z: Tensor) -> Tensor:
    """ψ'(z) = -ψ(z) (z + ψ(z)), elementwise on a real tensor of any shape.

    Examples:
        >>> import torch, omod_torch as omod
        >>> omod.psi_derivative(torch.zeros(1))  # -2 / π
        tensor([-0.6366])
    """
    value, beyond = exact_tail(tensor("z", z))
    return -value * beyond
