"""Torch's elementwise functions on a kernel's vectors: of floats, integers and complex numbers.

The tables go by ATen's names. NaN and Inf come out as in torch; the sign of a zero may not.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from omod_torch.simd.code import FLOAT, INT32, Code, Value, polynomial

Table = dict[str, Callable[..., Any]]
DOUBLE = ir.DoubleType()
_LN_2 = math.log(2)


def _series(term: Callable[[int], float], count: int) -> tuple[float, ...]:
    return tuple(term(k) for k in reversed(range(count)))


# Taylor series, each long enough for float32 on the range where it is used.
_EXPM1 = _series(lambda k: 1 / math.factorial(k + 1), 8)
_SIN = _series(lambda k: (-1) ** k / math.factorial(2 * k + 1), 7)
_ATAN = _series(lambda k: (-1) ** k / (2 * k + 1), 9)
_ERF = _series(lambda k: 2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1), 11)
# Abramowitz and Stegun, 7.1.26: erfc(x) exp(x²) in t = 1 / (1 + 0.3275911 x), to 1.5e-7.
_ERFC = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592, 0.0)


def _instruction(name: str) -> Callable[..., Value]:
    return lambda c, a, b: c.wrap(getattr(c.builder, name)(*c.align(a, b)))


def _finite(x: Value) -> Value:
    return abs(x) < math.inf


def _negative(x: Value) -> Value:
    """Whether the sign bit is set."""
    return x.cast("bitcast", INT32) < 0


def _floor(c: Code, x: Value) -> Value:
    return c.intrinsic("floor", x)


def _maximum(c: Code, a: Value, b: Value) -> Value:
    return c.where(b.equals(b), c.maximum(a, b), b)


def _minimum(c: Code, a: Value, b: Value) -> Value:
    return c.where(b.equals(b), c.minimum(a, b), b)


def _exp2(c: Code, x: Value) -> Value:
    high, low = x > 64.0, x < -64.0
    rest = x - c.where(high, 64.0, c.where(low, -64.0, 0.0))
    scale = c.where(high, 2.0**64, c.where(low, 2.0**-64, 1.0))
    return c.where(x.equals(x), c.exp2(c.minimum(c.maximum(rest, -125.0), 125.0)) * scale, x)


def _exp(c: Code, x: Value) -> Value:
    return _exp2(c, x * (1 / _LN_2))


def _expm1(c: Code, x: Value) -> Value:
    return c.where(abs(x) < 0.5, x * polynomial(x, _EXPM1), _exp(c, x) - 1)


def _log2(c: Code, x: Value) -> Value:
    tiny = x < 2.0**-126
    within = c.log2(c.where(tiny, x * 2.0**64, x)) - c.where(tiny, 64.0, 0.0)
    return c.where((x > 0) & (x < math.inf), within, c.where(x.equals(0), -math.inf, c.sqrt(x)))


def _log1p(c: Code, x: Value) -> Value:
    """The factor undoes the rounding of 1 + x."""
    rounded = (1 + x) - 1
    value = _log2(c, 1 + x) * _LN_2 * (x / rounded)
    return c.where(rounded.equals(0) | x.equals(math.inf), x, value)


def _tanh(c: Code, x: Value) -> Value:
    grown = _expm1(c, 2 * c.minimum(x, 20.0))
    return grown / (grown + 2)


def _pow(c: Code, a: Value, b: Value) -> Value:
    size = c.where(b.equals(0) | abs(a).equals(1), 1.0, _exp2(c, b * _log2(c, abs(a))))
    whole, even = _floor(c, b).equals(b), _floor(c, b * 0.5).equals(b * 0.5)
    signed = c.where(_negative(a) & whole & ~even, -size, size)
    return c.where((a < 0) & _finite(a) & ~whole, math.nan, signed)


def _erf(c: Code, x: Value) -> Value:
    far = 1 - polynomial(1 / (1 + 0.3275911 * abs(x)), _ERFC) * _exp(c, -(x * x))
    return c.where(abs(x) < 1, x * polynomial(x * x, _ERF), c.where(x < 0, -far, far))


def _wide(c: Code, instruction: str, a: Value, b: Value | float) -> Value:
    """Arithmetic on vectors of float64."""
    other = b.node if isinstance(b, Value) else a.node.type([DOUBLE(b)] * c.lanes)
    return c.wrap(getattr(c.builder, instruction)(a.node, other))


def _wide_floor(c: Code, x: Value) -> Value:
    return c.call(f"llvm.floor.v{c.lanes}f64", x.node.type, [x.node])


def _sine(c: Code, x: Value, lead: float = 0.0) -> Value:
    """sin(x + π lead). Whole half turns are taken off in float64."""
    halves = _wide(c, "fadd", _wide(c, "fmul", x.cast("fpext", DOUBLE), 1 / math.pi), lead)
    whole = _wide_floor(c, _wide(c, "fadd", halves, 0.5))
    pairs = _wide(c, "fmul", whole, 0.5)
    odd = _wide(c, "fsub", pairs, _wide_floor(c, pairs)).cast("fptrunc", FLOAT) > 0
    rest = _wide(c, "fsub", halves, whole).cast("fptrunc", FLOAT) * math.pi
    value = rest * polynomial(rest * rest, _SIN)
    return c.where(odd, -value, value)


def _divmod(c: Code, a: Value, b: Value) -> tuple[Value, Value]:
    """For a finite `b` other than 0. In float32, a / b could round up to a whole number."""
    x, y = a.cast("fpext", DOUBLE), b.cast("fpext", DOUBLE)
    whole = _wide_floor(c, _wide(c, "fdiv", x, y))
    rest = _wide(c, "fsub", x, _wide(c, "fmul", whole, y)).cast("fptrunc", FLOAT)
    return c.where(_finite(a), whole.cast("fptrunc", FLOAT), math.nan), rest


def _whole_divmod(c: Code, a: Value, b: Value) -> tuple[Value, Value]:
    whole = _instruction("sdiv")(c, a, b)
    rest = a - whole * b
    over = ((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0))
    return c.where(over, whole - 1, whole), c.where(over, rest + b, rest)


def _ratio(c: Code, a: Value, b: Value) -> tuple[Value, Value]:
    """The larger of |a| and |b|, and the smaller over it."""
    large, small = _maximum(c, abs(a), abs(b)), _minimum(c, abs(a), abs(b))
    return large, c.where(large.equals(0), 0.0, c.where(small.equals(large), 1.0, small / large))


def _hypot(c: Code, a: Value, b: Value) -> Value:
    large, ratio = _ratio(c, a, b)
    endless = abs(a).equals(math.inf) | abs(b).equals(math.inf)
    return c.where(endless, math.inf, large * c.sqrt(1 + ratio * ratio))


def _atan2(c: Code, y: Value, x: Value) -> Value:
    ratio = _ratio(c, y, x)[1]
    upper = ratio > math.tan(math.pi / 8)
    t = c.where(upper, (ratio - 1) / (ratio + 1), ratio)
    angle = t * polynomial(t * t, _ATAN) + c.where(upper, math.pi / 4, 0.0)
    angle = c.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return c.intrinsic("copysign", c.where(_negative(x), math.pi - angle, angle), y)


def _lerp(c: Code, a: Value, b: Value, weight: Value) -> Value:
    near = abs(weight) < 0.5
    return c.where(near, a, b) + c.where(near, weight, weight - 1) * (b - a)


class Complex:
    """Vectors of real and imaginary parts. A real number has None for the second."""

    def __init__(self, real: Value, imag: Value | None = None) -> None:
        self.real, self.imag = real, imag

    def parts(self) -> tuple[Value, Value]:
        return self.real, self.real.code.constant(0.0) if self.imag is None else self.imag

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
        c, (a, b), (x, y) = self.real.code, self.parts(), other.parts()
        wide = abs(x) >= abs(y)  # Smith's method, which squares nothing
        ratio = c.where(wide, y, x) / c.where(wide, x, y)
        u, v = c.where(wide, 1.0, ratio), c.where(wide, ratio, 1.0)
        below, zero = x * u + y * v, x.equals(0) & y.equals(0)
        return Complex(
            c.where(zero, a * math.inf, (a * u + b * v) / below),
            c.where(zero, b * math.inf, (b * u - a * v) / below),
        )


def _chosen(c: Code, condition: Value, a: Complex, b: Complex) -> Complex:
    return Complex(*[c.where(condition, x, y) for x, y in zip(a.parts(), b.parts(), strict=True)])


def _polar(c: Code, size: Value, angle: Value) -> Complex:
    return Complex(size * _sine(c, angle, 0.5), size * _sine(c, angle))


def _same(c: Code, a: Complex, b: Complex) -> Value:
    return a.real.equals(b.real) & a.parts()[1].equals(b.parts()[1])


def _direction(c: Code, a: Complex) -> Complex:
    size = _hypot(c, *a.parts())
    return _chosen(c, size.equals(0), a, a / Complex(size))


def _complex_lerp(c: Code, a: Complex, b: Complex, weight: Complex) -> Complex:
    near = (weight * weight.conj()).real < 0.25
    share = Complex(c.where(near, weight.real, weight.real - 1), weight.imag)
    return _chosen(c, near, a, b) + share * (b - a)


_RING: Table = {
    "clone": lambda c, a: a,
    "add": lambda c, a, b: a + b,
    "sub": lambda c, a, b: a - b,
    "rsub": lambda c, a, b: b - a,
    "mul": lambda c, a, b: a * b,
    "addcmul": lambda c, a, b, d: a + b * d,
}
_ORDERED: Table = {
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "clamp": lambda c, a, low, high: _minimum(c, _maximum(c, a, low), high),
    "relu": lambda c, a: c.maximum(a, 0),
    "where": lambda c, condition, a, b: c.where(condition > 0, a, b),
    "lt": lambda c, a, b: a < b,
    "le": lambda c, a, b: a <= b,
    "gt": lambda c, a, b: a > b,
    "ge": lambda c, a, b: a >= b,
    "eq": lambda c, a, b: a.equals(b),
    "ne": lambda c, a, b: ~a.equals(b),
    "isnan": lambda c, a: ~a.equals(a),
    "logical_not": lambda c, a: a.equals(0),
    "logical_and": lambda c, a, b: ~(a.equals(0) | b.equals(0)),
    "logical_or": lambda c, a, b: ~(a.equals(0) & b.equals(0)),
}
INTEGERS: Table = {
    **_RING,
    **_ORDERED,
    "neg": lambda c, a: 0 - a,
    "abs": lambda c, a: c.maximum(a, 0 - a),
    "sign": lambda c, a: c.minimum(c.maximum(a, -1), 1),
    "floor_divide": lambda c, a, b: _whole_divmod(c, a, b)[0],
    "remainder": lambda c, a, b: _whole_divmod(c, a, b)[1],
    "bitwise_and": lambda c, a, b: a & b,
    "bitwise_or": lambda c, a, b: a | b,
    "bitwise_xor": _instruction("xor"),
    "bitwise_not": lambda c, a: -1 - a,
}
FLOATS: Table = {
    **_RING,
    **_ORDERED,
    "div": lambda c, a, b: a / b,
    "floor_divide": lambda c, a, b: _divmod(c, a, b)[0],
    "remainder": lambda c, a, b: _divmod(c, a, b)[1],
    "lerp": _lerp,
    "neg": lambda c, a: -a,
    "abs": lambda c, a: abs(a),
    "sign": lambda c, a: c.where(a > 0, 1.0, c.where(a < 0, -1.0, 0.0)),
    "floor": _floor,
    "ceil": lambda c, a: c.intrinsic("ceil", a),
    "trunc": lambda c, a: c.intrinsic("trunc", a),
    "round": lambda c, a: c.intrinsic("rint", a),
    "reciprocal": lambda c, a: 1 / a,
    "sqrt": lambda c, a: c.sqrt(a),
    "rsqrt": lambda c, a: 1 / c.sqrt(a),
    "hypot": _hypot,
    "pow": _pow,
    "exp": _exp,
    "exp2": _exp2,
    "expm1": _expm1,
    "log": lambda c, a: _log2(c, a) * _LN_2,
    "log2": _log2,
    "log10": lambda c, a: _log2(c, a) * math.log10(2),
    "log1p": _log1p,
    "sigmoid": lambda c, a: 1 / (1 + _exp(c, -a)),
    "logit": lambda c, a: _log2(c, a / (1 - a)) * _LN_2,
    "tanh": _tanh,
    "erf": _erf,
    "sin": _sine,
    "cos": lambda c, a: _sine(c, a, 0.5),
    "atan": lambda c, a: _atan2(c, a, c.constant(1.0)),
    "atan2": _atan2,
    "angle": lambda c, a: c.where(a < 0, math.pi, c.where(a.equals(a), 0.0, a)),
}
COMPLEX: Table = {
    **_RING,
    "div": lambda c, a, b: a / b,
    "reciprocal": lambda c, a: Complex(c.constant(1.0)) / a,
    "neg": lambda c, a: -a,
    "_conj_physical": lambda c, a: a.conj(),
    "lerp": _complex_lerp,
    "where": lambda c, condition, a, b: _chosen(c, condition.real > 0, a, b),
    "complex": lambda c, a, b: Complex(a.real, b.real),
    "polar": lambda c, a, b: _polar(c, a.real, b.real),
    "abs": lambda c, a: _hypot(c, *a.parts()),
    "angle": lambda c, a: _atan2(c, a.imag, a.real),
    "sgn": _direction,
    "exp": lambda c, a: _polar(c, _exp(c, a.real), a.imag),
    "eq": _same,
    "ne": lambda c, a, b: ~_same(c, a, b),
    "isnan": lambda c, a: ~_same(c, a, a),
}
