"""Moments of a truncated standard normal variable, stable in the far tails.

Functions that take `xp` are plain arithmetic on its values, so that they serve tensors and the
fused kernels' vectors alike.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omod_torch.simd.code import polynomial

# Minimax fit of ψ(-a) - a on a >= 0, highest power first; relative error 3.2e-6.
_NUMERATOR = (1.0, 7.24932738175674, 24.863061814200375, 40.56148819898161)
_DENOMINATOR = (1.0, 7.248676169089001, 26.901585510322345, 54.30834675066748, 50.83644636257931)

Tail = Callable[[Any], tuple[Any, Any]]


def _excess(z: Tensor, value: Tensor) -> Tensor:
    """z + ψ(z). The sum cancels in the left tail, where Laplace's continued fraction serves."""
    edge = 50.0 if z.dtype == torch.float64 else 6.0
    a = (-z).clamp_min(edge)
    fraction = a
    for term in range(7, 1, -1):
        fraction = a + term / fraction
    return torch.where(z < -edge, 1 / fraction, z + value)


class _Psi(torch.autograd.Function):
    """Autograd through erfcx cancels in one tail and overflows in the other."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        value = math.sqrt(2 / math.pi) / torch.special.erfcx(z * -math.sqrt(0.5))
        ctx.save_for_backward(z, value)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        z, value = ctx.saved_tensors
        return -grad * value * _excess(z, value)


def psi(z: Tensor, floor: float = 0.0) -> Tensor:
    """ψ(z) = φ(z) / (Φ(z) + floor), elementwise on a real tensor.

    >>> psi(torch.tensor([-1e4, 0.0, 1e4]))
    tensor([1.0000e+04, 7.9788e-01, 0.0000e+00])
    """
    if floor:
        density = torch.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
        return density / (0.5 * torch.erfc(z * -math.sqrt(0.5)) + floor)
    return _Psi.apply(z)


def exact_tail(z: Tensor) -> tuple[Tensor, Tensor]:
    """ψ(z) and z + ψ(z)."""
    value = psi(z)
    return value, _excess(z, value)


def psi_derivative(z: Tensor) -> Tensor:
    """ψ'(z) = -ψ(z) (z + ψ(z)), elementwise on a real tensor."""
    value, excess = exact_tail(z)
    return -value * excess


def rational_tail(xp: Any, z: Any, floor: float = 0.0) -> tuple[Any, Any]:
    """ψ(z) and z + ψ(z) from one exponential and one division, for |z| up to 1e7.

    The error in ψ is below 1e-5 · max(ψ, 1e-6). The second value is valid without a floor.
    """
    a = abs(z)
    top, bottom = polynomial(a, _NUMERATOR), polynomial(a, _DENOMINATOR)
    hazard = a * bottom + top  # ψ(-a) · bottom
    # The clamp keeps the density, and all that is computed from it, clear of denormals.
    exponent = xp.clamp_min(z * z * (-0.5 / math.log(2)) - math.log2(2 * math.pi) / 2, -70.0)
    density, left = xp.exp2(exponent), z < 0
    if floor:
        cdf = xp.where(left, density * bottom, hazard - density * bottom) + floor * hazard
        value = density * hazard / cdf
        return value, z + value
    ratio = xp.where(left, top, density * hazard) / xp.where(
        left, bottom, hazard - density * bottom
    )
    shifted = a + ratio
    return xp.where(left, shifted, ratio), xp.where(left, ratio, shifted)


class Truncated(NamedTuple):
    """A standard normal variable x, given that `sign` · x lies between `near` and `far`."""

    sign: Any
    near: Any
    far: Any
    mean: Any
    """The mean of `sign` · x."""
    slope: Any
    """1 - variance; for a half-line, -ψ'."""
    gap: Any
    """`mean` - `near`, without cancellation."""
    near_density: Any
    far_density: Any
    """The truncated density at each end; None where there is no far end."""


def half_line(tail: Tail, sign: Any, z: Any) -> Truncated:
    """x given that `sign` · x > -z."""
    value, excess = tail(z)
    return Truncated(sign, -z, None, value, value * excess, excess, value, None)


def adc_interval(xp: Any, tail: Tail, code: Any, z: Any, half_step: Any, top: Any) -> Truncated:
    """x given that the ADC maps z + x to `code`; `top` is its largest code.

    The interval is mirrored to lie mostly above zero, and taken as the tail past its near end
    less the tail past its far end. Only ratios of the two tails enter, so nothing underflows.
    """
    centre = code * half_step - z
    bounded = abs(code) < top
    sign = xp.where(xp.where(bounded, centre, code) < 0, -1.0, 1.0)
    near = sign * centre - half_step
    far = xp.where(bounded, near + 2 * half_step, abs(near) + 1)
    near_mean, near_excess = tail(-near)
    far_mean, far_excess = tail(-far)
    exponent = xp.clamp_min((near - far) * (near + far) * (0.5 / math.log(2)), -60.0)
    ratio = xp.where(bounded, xp.exp2(exponent), 0.0) * near_mean / far_mean
    scale = 1 / xp.clamp_min(1 - ratio, 1e-6)
    spread = (far_mean - near_mean) * scale
    mean, gap = near_mean - ratio * spread, near_excess - ratio * spread
    slope = (
        near_mean * near_excess - ratio * far_mean * far_excess
    ) * scale + ratio * spread * spread
    return Truncated(sign, near, far, mean, slope, gap, near_mean * scale, ratio * far_mean * scale)
