"""What the printers of LLVM and of Triton share: the functions that follow from their few own.

A printer is an `xp` for an `Expression`. It has arithmetic, `where`, `sqrt`, `exp2` and `log2`.
"""

import math
from typing import Any

from omod_torch.simd.expression import Joined, Total

# Minimax fit of ψ(-a) - a on a >= 0, highest power first; relative error 3.2e-6.
_NUMERATOR = (1.0, 7.24932738175674, 24.863061814200375, 40.56148819898161)
_DENOMINATOR = (1.0, 7.248676169089001, 26.901585510322345, 54.30834675066748, 50.83644636257931)


def polynomial(x: Any, coefficients: tuple[float, ...]) -> Any:
    """Horner's rule, highest power first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def _rational(xp: Any, z: Any) -> tuple[Any, Any, Any, Any]:
    """φ(z), and with a = |z| three values in the ratio (ψ(-a) - a) : 1 : ψ(-a)."""
    a = abs(z)
    top, bottom = polynomial(a, _NUMERATOR), polynomial(a, _DENOMINATOR)
    # The clamp keeps the density, and all that is computed from it, clear of denormals.
    exponent = xp.clamp_min(z * z * (-0.5 / math.log(2)) - math.log2(2 * math.pi) / 2, -70.0)
    return xp.exp2(exponent), top, bottom, a * bottom + top


class Printer:
    """A NaN in the first argument of any of these comes through."""

    total, join = Total, Joined

    def maximum(xp: Any, a: Any, b: Any) -> Any:
        return xp.where(a < b, b, a)

    def minimum(xp: Any, a: Any, b: Any) -> Any:
        return xp.where(a > b, b, a)

    clamp_min, clamp_max = maximum, minimum

    def exp(xp: Any, x: Any) -> Any:
        return xp.exp2(xp.minimum(xp.maximum(x * (1 / math.log(2)), -125.5), 125.5))

    def round(xp: Any, x: Any) -> Any:
        return xp.floor(x + 0.5)

    def log(xp: Any, x: Any) -> Any:
        return xp.log2(x) * math.log(2)

    def sigmoid(xp: Any, x: Any) -> Any:
        return 1 / (1 + xp.exp(-x))

    def tanh(xp: Any, x: Any) -> Any:
        power = xp.minimum(xp.maximum(x * (2 / math.log(2)), -40.0), 40.0)
        return xp.where(xp.equal(x, x), 1 - 2 / (xp.exp2(power) + 1), x)

    def tail(xp: Any, z: Any) -> tuple[Any, Any]:
        """ψ(z) = φ(z) / Φ(z) and z + ψ(z) from one exponential and one division, for |z| up to 1e7.

        The error in ψ is below 1e-5 · max(ψ, 1e-6).
        """
        (density, top, bottom, hazard), left = _rational(xp, z), z < 0
        above, below = density * hazard, hazard - density * bottom
        ratio = xp.where(left, top, above) / xp.where(left, bottom, below)
        shifted = abs(z) + ratio
        return xp.where(left, shifted, ratio), xp.where(left, ratio, shifted)

    def normal(xp: Any, z: Any) -> tuple[Any, Any]:
        """φ(z) and Φ(z), with a relative error below 1e-5 wherever they exceed 1e-20."""
        density, _, bottom, hazard = _rational(xp, z)
        beyond = density * (bottom / hazard)
        return density, xp.where(z < 0, beyond, 1 - beyond)

    def psi(xp: Any, z: Any, floor: Any) -> Any:
        """φ(z) / (Φ(z) + floor) from the terms of `normal`, with one division in all."""
        density, _, bottom, hazard = _rational(xp, z)
        beyond = density * bottom
        return density * hazard / (xp.where(z < 0, beyond, hazard - beyond) + floor * hazard)
