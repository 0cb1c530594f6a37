"""The elementary functions of formulas on vectors of float64, without calls or branches.

Each reduces its argument and sums a polynomial. They are within a few units in the last place of the C library's,
except that pow's error grows with |log| of its result, and that of sin, cos and tan past |x| = 10^6 to that of x.
"""

import math
from decimal import Decimal

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from gpuagg.arrays import Floats
from gpuagg.compiler.llvm.vectors import Vector, splat, whole_like


def _parts(digits: str, count: int) -> tuple[float, ...]:
    """A constant as a sum of floats, all but the last with 32 bits, whose multiples by a small integer are exact."""
    rest, parts = Decimal(digits), []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(float(rest))
        parts.append(math.ldexp(math.trunc(mantissa * 2**32), exponent - 32))
        rest -= Decimal(parts[-1])
    return (*parts, float(rest))


def _economised(series: list[float], terms: int, low: float, high: float) -> list[float]:
    """The first terms of a Taylor series, with the rest folded into them by Chebyshev's method."""
    rest = Polynomial([0.0] * terms + series[terms:]).convert(domain=[low, high], kind=Chebyshev)
    return [float(a.real) + b for a, b in zip(rest.truncate(terms).convert(kind=Polynomial).coef, series, strict=False)]


_LOG_2 = _parts("0.693147180559945309417232121458176568075500134360255", 2)
_HALF_PI = _parts("1.570796326794896619231321691639751442098584699687553", 3)

_EXP = _economised([1 / math.factorial(n) for n in range(1, 20)], 12, -0.35, 0.35)
_SIN = _economised([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 16)], 8, 0, 2.47)
_ATANH = _economised([2 / (2 * n + 1) for n in range(1, 16)], 7, 0, 0.0295)
_ATAN = _economised([(-1) ** n / (2 * n + 1) for n in range(1, 28)], 11, 0, 0.172)
_SINH = _economised([1 / math.factorial(2 * n + 1) for n in range(1, 14)], 7, 0, 1)
_ERF = _economised([(-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(1, 24)], 12, 0, 1)


def _scaled_erfc(t: Floats) -> Floats:
    """exp(x²) erfc(x). As x goes from 1 to 6, where erf is 1, t = (3.5 x - 9) / (x + 2) goes from -1.83 to 1.5."""
    return np.array([math.exp(x * x) * math.erfc(x) for x in (9 + 2 * t) / (3.5 - t)])


_ERFC = Chebyshev.interpolate(_scaled_erfc, 18, domain=[-11 / 6, 1.5]).convert(kind=Polynomial).coef.real.tolist()

# Adding this rounds to a whole number, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52


def _pattern(number: float) -> int:
    return int(np.float64(number).view(np.int64))


class _Bits:
    """The bits of a vector of floats, as integers."""

    def __init__(self, like: Vector, raw: ir.Value | None = None) -> None:
        self._like, self._builder = like, like.code.builder
        self.raw = self._builder.bitcast(like.plain, whole_like(like.raw.type)) if raw is None else raw

    def apply(self, operation: str, other: "_Bits | int") -> "_Bits":
        operand = other.raw if isinstance(other, _Bits) else splat(self.raw.type, other)
        return _Bits(self._like, getattr(self._builder, operation)(self.raw, operand))

    def real(self) -> Vector:
        return Vector(self._like.code, self._builder.bitcast(self.raw, self._like.raw.type))

    def power_of_two(self) -> Vector:
        """2^k, for the whole number k that stands in the low bits."""
        return self.apply("add", 1023).apply("shl", 52).real()


def _polynomial(x: Vector, coefficients: list[float]) -> Vector:
    """c0 + c1 x + ..., with even and odd terms apart, which halves the chain of operations that wait for each other."""
    square, sums = x * x, []
    for *lower, highest in (coefficients[::2], coefficients[1::2]):
        total = x.like(highest)
        for coefficient in reversed(lower):
            total = total * square + coefficient
        sums.append(total)
    return sums[0] + sums[1] * x


def _split_exp(x: Vector) -> tuple[_Bits, Vector]:
    """k and p with exp(x) = 2^k (1 + p)."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LOG_2[0] - k * _LOG_2[1]
    return _Bits(shifted), r * _polynomial(r, _EXP)


def exp(x: Vector) -> Vector:
    k, p = _split_exp(x.code.minimum(x.like(710.0), x.code.maximum(x.like(-750.0), x)))
    # In two halves, each of which is a normal number even where the result is not.
    half = k.apply("lshr", 1)
    result = (1.0 + p) * half.power_of_two() * k.apply("sub", half).power_of_two()
    return Vector(x.code, result.raw)


def tanh(x: Vector) -> Vector:
    k, p = _split_exp(x.code.minimum(x.like(40.0), 2.0 * abs(x)))
    scale = k.power_of_two()
    exp_minus_one = (scale - 1.0) + scale * p
    return _with_sign_of(x, exp_minus_one / (exp_minus_one + 2.0))


def _with_sign_of(x: Vector, size: Vector) -> Vector:
    return Vector(x.code, x.code.intrinsic("copysign", size.plain, x.plain))


def _odd_series(x: Vector, coefficients: list[float]) -> Vector:
    """x + c0 x³ + c1 x⁵ + ..."""
    return x + x * (x * x) * _polynomial(x * x, coefficients)


def sinh(x: Vector) -> Vector:
    growth = exp(abs(x))
    return x.code.where(abs(x) < 1.0, _odd_series(x, _SINH), _with_sign_of(x, 0.5 * growth - 0.5 / growth))


def cosh(x: Vector) -> Vector:
    growth = exp(abs(x))
    return 0.5 * growth + 0.5 / growth


def erf(x: Vector) -> Vector:
    size = x.code.minimum(x.like(6.0), abs(x))
    tail = exp(-(size * size)) * _polynomial((3.5 * size - 9.0) / (size + 2.0), _ERFC)
    return x.code.where(size < 1.0, _odd_series(x, _ERF) * (2 / math.sqrt(math.pi)), _with_sign_of(x, 1.0 - tail))


def atan(x: Vector) -> Vector:
    """The nearest of 0, π/4 and π/2, and the arctangent of what is left."""
    where, size = x.code.where, abs(x)
    small, large = size < math.tan(math.pi / 8), size > math.tan(3 * math.pi / 8)
    rest = where(small, size, where(large, -1.0, size - 1.0)) / where(small, 1.0, where(large, size, size + 1.0))
    nearest = where(small, 0.0, where(large, x.like(math.pi / 2), math.pi / 4))
    return _with_sign_of(x, nearest + _odd_series(rest, _ATAN))


def log(x: Vector) -> Vector:
    where, subnormal = x.code.where, x < 2.0**-1022
    bits = _Bits(where(subnormal, x * 2.0**54, x))
    biased = bits.apply("add", _pattern(1.0) - _pattern(math.sqrt(0.5))).apply("lshr", 52)
    f = bits.apply("sub", biased.apply("shl", 52)).apply("add", _pattern(1.0)).real() - 1.0
    k = biased.apply("or_", _pattern(_ROUNDER)).real() - where(subnormal, x.like(_ROUNDER + 1077), _ROUNDER + 1023)
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    s = f / (2.0 + f)
    result = f - (s * (f - s * s * _polynomial(s * s, _ATANH)) - k * _LOG_2[1]) + k * _LOG_2[0]
    return where(x > 0.0, where(x < math.inf, result, x), where(x.compare("==", 0.0), x.like(-math.inf), math.nan))


def log10(x: Vector) -> Vector:
    return log(x) * math.log10(math.e)


def power(base: Vector, exponent: Vector) -> Vector:
    where, rounded = base.code.where, exponent + _ROUNDER
    size = where(exponent.compare("==", 0.0), 1.0, exp(exponent * log(abs(base))))
    sign = _Bits(rounded).apply("shl", 63).apply("or_", _pattern(1.0)).real()
    return where(base < 0.0, size * where(exponent.compare("==", rounded - _ROUNDER), sign, math.nan), size)


def _wave(x: Vector, quarter_turns: int) -> Vector:
    """sin(x + quarter_turns π / 2), as ± the sine of what is left after whole half turns."""
    turns = x * (1 / math.pi)
    shifted = (turns + 0.5 if quarter_turns else turns) + _ROUNDER
    k, r = shifted - _ROUNDER, x
    k = k - 0.5 if quarter_turns else k
    for part in _HALF_PI:
        r = r - k * (2 * part)
    sine = _odd_series(r, _SIN)
    return _Bits(sine).apply("xor", _Bits(shifted).apply("shl", 63)).real()


def sin(x: Vector) -> Vector:
    return _wave(x, 0)


def cos(x: Vector) -> Vector:
    return _wave(x, 1)


def tan(x: Vector) -> Vector:
    return sin(x) / cos(x)
