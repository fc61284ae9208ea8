"""Torch's elementwise functions, as functions of an `xp`: of floats, integers and complex numbers.

The tables go by ATen's names. NaN and Inf come out as in torch; the sign of a zero may not.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from omod_torch.simd.expression import Expression, trace
from omod_torch.simd.printer import polynomial

Value = Any
Table = dict[str, Callable[..., Any]]
_LN_2 = math.log(2)


def _series(term: Callable[[int], float], count: int) -> tuple[float, ...]:
    return tuple(term(k) for k in reversed(range(count)))


# Taylor series, each long enough for float32 on the range where it is used.
_EXPM1 = _series(lambda k: 1 / math.factorial(k + 1), 8)
_SIN = _series(lambda k: (-1) ** k / math.factorial(2 * k + 1), 7)
_ERF = _series(lambda k: 2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1), 11)
# Abramowitz and Stegun, 7.1.26: erfc(x) exp(x²) in t = 1 / (1 + 0.3275911 x), to 1.5e-7.
_ERFC = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592, 0.0)


def _finite(x: Value) -> Value:
    return abs(x) < math.inf


def _round(xp: Any, x: Value) -> Value:
    """A half goes to the even neighbour."""
    low = xp.floor(x)
    odd = xp.floor(low * 0.5) < low * 0.5
    return xp.where((x - low > 0.5) | ((x - low >= 0.5) & odd), low + 1, low)


def _maximum(xp: Any, a: Value, b: Value) -> Value:
    return xp.where(xp.equal(b, b), xp.maximum(a, b), b)


def _minimum(xp: Any, a: Value, b: Value) -> Value:
    return xp.where(xp.equal(b, b), xp.minimum(a, b), b)


def _exp2(xp: Any, x: Value) -> Value:
    high, low = x > 64.0, x < -64.0
    rest = x - xp.where(high, 64.0, xp.where(low, -64.0, 0.0))
    scale = xp.where(high, 2.0**64, xp.where(low, 2.0**-64, 1.0))
    return xp.where(xp.equal(x, x), xp.exp2(xp.minimum(xp.maximum(rest, -125.0), 125.0)) * scale, x)


def _exp(xp: Any, x: Value) -> Value:
    return _exp2(xp, x * (1 / _LN_2))


def _expm1(xp: Any, x: Value) -> Value:
    return xp.where(abs(x) < 0.5, x * polynomial(x, _EXPM1), _exp(xp, x) - 1)


def _log2(xp: Any, x: Value) -> Value:
    tiny = x < 2.0**-126
    return xp.log2(xp.where(tiny, x * 2.0**64, x)) - xp.where(tiny, 64.0, 0.0)


def _log1p(xp: Any, x: Value) -> Value:
    """The factor undoes the rounding of 1 + x."""
    rounded = (1 + x) - 1
    value = _log2(xp, 1 + x) * _LN_2 * (x / rounded)
    return xp.where(xp.equal(rounded, 0) | xp.equal(x, math.inf), x, value)


def _tanh(xp: Any, x: Value) -> Value:
    grown = _expm1(xp, 2 * xp.minimum(x, 20.0))
    return grown / (grown + 2)


def _pow(xp: Any, a: Value, b: Value) -> Value:
    size = xp.where(xp.equal(b, 0) | xp.equal(abs(a), 1), 1.0, _exp2(xp, b * _log2(xp, abs(a))))
    whole, even = xp.equal(xp.floor(b), b), xp.equal(xp.floor(b * 0.5), b * 0.5)
    signed = xp.where(((a < 0) | (1 / a < 0)) & whole & ~even, -size, size)  # -0 is negative
    return xp.where((a < 0) & _finite(a) & ~whole, math.nan, signed)


def _erf(xp: Any, x: Value) -> Value:
    far = 1 - polynomial(1 / (1 + 0.3275911 * abs(x)), _ERFC) * _exp(xp, -(x * x))
    return xp.where(abs(x) < 1, x * polynomial(x * x, _ERF), xp.where(x < 0, -far, far))


def _sine(xp: Any, x: Value, lead: float = 0.0) -> Value:
    """sin(x + π lead). Whole half turns are taken off in float64."""
    halves = xp.double(x) * (1 / math.pi) + lead
    whole = xp.floor(halves + 0.5)
    rest = xp.single(halves - whole) * math.pi
    value = rest * polynomial(rest * rest, _SIN)
    return xp.where(xp.floor(whole * 0.5) < whole * 0.5, -value, value)


def _divmod(xp: Any, a: Value, b: Value) -> tuple[Value, Value]:
    """For a finite `b` other than 0. In float32, a / b could round up to a whole number."""
    x, y = xp.double(a), xp.double(b)
    whole = xp.floor(x / y)
    return xp.where(_finite(a), xp.single(whole), math.nan), xp.single(x - whole * y)


def _whole_divmod(xp: Any, a: Value, b: Value) -> tuple[Value, Value]:
    whole = xp.quotient(a, b)
    rest = a - whole * b
    over = ((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0))
    return xp.where(over, whole - 1, whole), xp.where(over, rest + b, rest)


def _hypot(xp: Any, a: Value, b: Value) -> Value:
    size = xp.single(xp.sqrt(xp.double(a) * xp.double(a) + xp.double(b) * xp.double(b)))
    return xp.where(xp.equal(abs(a), math.inf) | xp.equal(abs(b), math.inf), math.inf, size)


class Complex:
    """Vectors of real and imaginary parts. A real number has None for the second."""

    def __init__(self, real: Value, imag: Value | None = None) -> None:
        self.real, self.imag = real, imag

    def parts(self) -> tuple[Value, Value]:
        return self.real, self.real.xp.constant(0.0) if self.imag is None else self.imag

    def conj(self) -> "Complex":
        return Complex(self.real, None if self.imag is None else -self.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, self.conj().imag)

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(*[a + b for a, b in zip(self.parts(), other.parts(), strict=True)])

    def __sub__(self, other: "Complex") -> "Complex":
        return self + -other

    def __mul__(self, other: "Complex") -> "Complex":
        if other.imag is None:
            return Complex(*[part * other.real for part in self.parts()])
        if self.imag is None:
            return other * self
        (a, b), (x, y) = self.parts(), other.parts()
        return Complex(a * x - b * y, a * y + b * x)

    def __truediv__(self, other: "Complex") -> "Complex":
        if other.imag is None:
            return Complex(*[part / other.real for part in self.parts()])
        xp, (a, b), (x, y) = self.real.xp, self.parts(), other.parts()
        wide = abs(x) >= abs(y)  # Smith's method, which squares nothing
        ratio = xp.where(wide, y, x) / xp.where(wide, x, y)
        u, v = xp.where(wide, 1.0, ratio), xp.where(wide, ratio, 1.0)
        below, zero = x * u + y * v, xp.equal(x, 0) & xp.equal(y, 0)
        parts = (a, a * u + b * v), (b, b * u - a * v)
        return Complex(*[xp.where(zero, x * math.inf, above / below) for x, above in parts])


def _chosen(xp: Any, condition: Value, a: Complex, b: Complex) -> Complex:
    return Complex(*[xp.where(condition, x, y) for x, y in zip(a.parts(), b.parts(), strict=True)])


def _polar(xp: Any, size: Value, angle: Value) -> Complex:
    return Complex(size * _sine(xp, angle, 0.5), size * _sine(xp, angle))


def _same(xp: Any, a: Complex, b: Complex) -> Value:
    return xp.equal(a.real, b.real) & xp.equal(a.parts()[1], b.parts()[1])


_RING: Table = {
    "clone": lambda xp, a: a,
    "add": lambda xp, a, b: a + b,
    "sub": lambda xp, a, b: a - b,
    "rsub": lambda xp, a, b: b - a,
    "mul": lambda xp, a, b: a * b,
    "addcmul": lambda xp, a, b, d: a + b * d,
}
_ORDERED: Table = {
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "clamp": lambda xp, a, low, high: _minimum(xp, _maximum(xp, a, low), high),
    "relu": lambda xp, a: xp.maximum(a, 0),
    "where": lambda xp, condition, a, b: xp.where(condition > 0, a, b),
    "lt": lambda xp, a, b: a < b,
    "le": lambda xp, a, b: a <= b,
    "gt": lambda xp, a, b: a > b,
    "ge": lambda xp, a, b: a >= b,
    "eq": lambda xp, a, b: xp.equal(a, b),
    "ne": lambda xp, a, b: ~xp.equal(a, b),
    "isnan": lambda xp, a: ~xp.equal(a, a),
    "logical_not": lambda xp, a: xp.equal(a, 0),
    "logical_and": lambda xp, a, b: ~(xp.equal(a, 0) | xp.equal(b, 0)),
    "logical_or": lambda xp, a, b: ~(xp.equal(a, 0) & xp.equal(b, 0)),
}
INTEGERS: Table = {
    **_RING,
    **_ORDERED,
    "neg": lambda xp, a: 0 - a,
    "abs": lambda xp, a: xp.maximum(a, 0 - a),
    "sign": lambda xp, a: xp.minimum(xp.maximum(a, -1), 1),
    "floor_divide": lambda xp, a, b: _whole_divmod(xp, a, b)[0],
    "remainder": lambda xp, a, b: _whole_divmod(xp, a, b)[1],
    "bitwise_and": lambda xp, a, b: a & b,
    "bitwise_or": lambda xp, a, b: a | b,
    "bitwise_xor": lambda xp, a, b: a ^ b,
    "bitwise_not": lambda xp, a: -1 - a,
}
FLOATS: Table = {
    **_RING,
    **_ORDERED,
    "div": lambda xp, a, b: a / b,
    "floor_divide": lambda xp, a, b: _divmod(xp, a, b)[0],
    "remainder": lambda xp, a, b: _divmod(xp, a, b)[1],
    "neg": lambda xp, a: -a,
    "abs": lambda xp, a: abs(a),
    "sign": lambda xp, a: xp.where(a > 0, 1.0, xp.where(a < 0, -1.0, 0.0)),
    "floor": lambda xp, a: xp.floor(a),
    "ceil": lambda xp, a: -xp.floor(-a),
    "trunc": lambda xp, a: xp.where(a < 0, -xp.floor(-a), xp.floor(a)),
    "round": _round,
    "reciprocal": lambda xp, a: 1 / a,
    "sqrt": lambda xp, a: xp.sqrt(a),
    "rsqrt": lambda xp, a: 1 / xp.sqrt(a),
    "hypot": _hypot,
    "pow": _pow,
    "exp": _exp,
    "exp2": _exp2,
    "expm1": _expm1,
    "log": lambda xp, a: _log2(xp, a) * _LN_2,
    "log2": _log2,
    "log10": lambda xp, a: _log2(xp, a) * math.log10(2),
    "log1p": _log1p,
    "sigmoid": lambda xp, a: 1 / (1 + _exp(xp, -a)),
    "logit": lambda xp, a: _log2(xp, a / (1 - a)) * _LN_2,
    "tanh": _tanh,
    "erf": _erf,
    "sin": _sine,
    "cos": lambda xp, a: _sine(xp, a, 0.5),
}
COMPLEX: Table = {
    **_RING,
    "div": lambda xp, a, b: a / b,
    "reciprocal": lambda xp, a: Complex(xp.constant(1.0)) / a,
    "neg": lambda xp, a: -a,
    "_conj_physical": lambda xp, a: a.conj(),
    "where": lambda xp, condition, a, b: _chosen(xp, condition.real > 0, a, b),
    "complex": lambda xp, a, b: Complex(a.real, b.real),
    "polar": lambda xp, a, b: _polar(xp, a.real, b.real),
    "abs": lambda xp, a: _hypot(xp, *a.parts()),
    "exp": lambda xp, a: _polar(xp, _exp(xp, a.real), a.imag),
    "eq": _same,
    "ne": lambda xp, a, b: ~_same(xp, a, b),
    "isnan": lambda xp, a: ~_same(xp, a, a),
}
# What a loop computes in.
_TABLES = {"float": FLOATS, "complex": COMPLEX, "int": INTEGERS, "long": INTEGERS}


def is_known(name: str, domain: str) -> bool:
    return name in _TABLES[domain]


class Form(NamedTuple):
    """How an operand is held."""

    complex: bool
    conj: bool = False
    neg: bool = False

    def signed(self, x: Any) -> Any:
        x = x.conj() if self.conj else x
        return -x if self.neg else x


@functools.cache
def expression(name: str, domain: str, out: Form, *given: Form) -> Expression:
    """The function `name`, from the parts of its operands in turn to those of its result."""

    def function(xp: Any, *values: Value) -> list[Value]:
        parts, operands = iter(values), []
        for form in given:
            x = [next(parts) for _ in range(1 + form.complex)]
            operands.append(form.signed(Complex(*x) if domain == "complex" else x[0]))
        y = out.signed(_TABLES[domain][name](xp, *operands))
        return list(y.parts()) if out.complex else [y.real if isinstance(y, Complex) else y]

    return trace(function, sum(1 + form.complex for form in given))
