"""exp, log, pow, sin, cos and tanh without calls or branches, so that a loop that uses them is vectorised.

Each reduces its argument and sums a Taylor series. They are within a few units in the last place of the C
library's, except that pow's error grows with |log| of its result, and sin's and cos's past |x| = 10^6 to
that of x itself.
"""

import math
from decimal import Decimal

import numpy as np

from gpuagg.backends.numba.intrinsics import inline, polynomial


def _parts(digits: str, count: int) -> tuple[float, ...]:
    """A constant as a sum of floats, all but the last with 32 bits, whose multiples by a small integer are exact."""
    rest, parts = Decimal(digits), []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(float(rest))
        parts.append(math.ldexp(math.trunc(mantissa * 2**32), exponent - 32))
        rest -= Decimal(parts[-1])
    return (*parts, float(rest))


LOG_2 = _parts("0.693147180559945309417232121458176568075500134360255", 2)
HALF_PI = _parts("1.570796326794896619231321691639751442098584699687553", 3)

EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))
SIN_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7, 0, -1))
COS_SERIES = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))
ATANH_SERIES = tuple(2 / (2 * n + 1) for n in range(9, 0, -1))

# Adding this rounds to a whole number, which then stands in the low bits of the sum.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inline
def bits_of(x: float) -> int:
    return np.float64(x).view(np.int64)  # type: ignore[return-value]


@inline
def from_bits(bits: int) -> float:
    return np.int64(bits).view(np.float64)


@inline
def power_of_two(k: int) -> float:
    return from_bits((k + 1023) << 52)


@inline
def split_exp(x: float) -> tuple[int, float]:
    """k and p with exp(x) = 2^k (1 + p)."""
    shifted = x * (1 / math.log(2)) + ROUNDER
    k = shifted - ROUNDER
    r = (x - k * LOG_2[0]) - k * LOG_2[1]
    return bits_of(shifted) - ROUNDER_BITS, r * polynomial(r, EXP_SERIES)


@inline
def exp(x: float) -> float:
    x = -750.0 if x < -750.0 else x
    k, p = split_exp(710.0 if x > 710.0 else x)
    # In two halves, each of which is a normal number even where the result is not.
    return (1.0 + p) * power_of_two(k >> 1) * power_of_two(k - (k >> 1))


@inline
def tanh(x: float) -> float:
    k, p = split_exp(40.0 if abs(x) > 20.0 else 2 * abs(x))
    exp_minus_one = power_of_two(k) * p + (power_of_two(k) - 1.0)
    return math.copysign(exp_minus_one / (exp_minus_one + 2.0), x)


@inline
def log(x: float) -> float:
    subnormal = x < 2.0**-1022
    bits = bits_of(x * (2.0**54 if subnormal else 1.0))
    k = (bits - SQRT_HALF_BITS) >> 52
    f = from_bits(bits - (k << 52)) - 1.0
    exponent = from_bits(k + ROUNDER_BITS) - (ROUNDER + 54.0 if subnormal else ROUNDER)
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    s = f / (2.0 + f)
    result = exponent * LOG_2[0] + (f - (s * (f - s * s * polynomial(s * s, ATANH_SERIES)) - exponent * LOG_2[1]))
    result = result if x < math.inf else x
    return result if x > 0.0 else (-math.inf if x == 0.0 else math.nan)


@inline
def power(base: float, exponent: float) -> float:
    size = 1.0 if exponent == 0.0 else exp(exponent * log(abs(base)))
    odd = np.floor(exponent / 2) != exponent / 2
    sign = math.nan if np.floor(exponent) != exponent else (-1.0 if odd else 1.0)
    return size * (sign if base < 0.0 else 1.0)


@inline
def wave(x: float, quarter_turns: int) -> float:
    """sin(x + quarter_turns π / 2)."""
    shifted = x * (2 / math.pi) + ROUNDER
    k = shifted - ROUNDER
    r = ((x - k * HALF_PI[0]) - k * HALF_PI[1]) - k * HALF_PI[2]
    quadrant = bits_of(shifted) + quarter_turns
    sine, cosine = r + r * (r * r) * polynomial(r * r, SIN_SERIES), polynomial(r * r, COS_SERIES)
    return from_bits(bits_of(cosine if quadrant & 1 else sine) ^ ((quadrant & 2) << 62))


@inline
def sin(x: float) -> float:
    return wave(x, 0)


@inline
def cos(x: float) -> float:
    return wave(x, 1)
