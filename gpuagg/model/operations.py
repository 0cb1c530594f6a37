"""The whitelist: every operation that a formula can hold, one row each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model import intervals as iv


class Operation(NamedTuple):
    """How to evaluate, bound, differentiate and print one operation.

    `slope` is a formula in the arguments a, b, c and their slopes da, db, dc.
    `continuous` says that the operation is defined and continuous for all real arguments.
    """

    arity: int
    numpy: Callable[..., Floats]
    bounds: Callable[..., iv.Interval]
    slope: str
    numba: str
    continuous: bool = True


def _comparison(test: np.ufunc, bounds: Callable[..., iv.Interval], symbol: str) -> Operation:
    return Operation(2, lambda a, b: test(a, b) * 1.0, bounds, "0", f"1.0 if {{0}} {symbol} {{1}} else 0.0", False)


def _rising(arity: int, function: np.ufunc, slope: str, numba: str, continuous: bool = True) -> Operation:
    return Operation(arity, function, iv.increasing(function), slope, numba, continuous)


# What a user may call by name.
FUNCTIONS = {
    "min": _rising(2, np.minimum, "where(a < b, da, db)", "{0} if {0} < {1} else {1}"),
    "max": _rising(2, np.maximum, "where(a > b, da, db)", "{0} if {0} > {1} else {1}"),
    "abs": Operation(1, np.abs, iv.absolute, "where(a < 0, -da, da)", "abs({0})"),
    "sqrt": _rising(1, np.sqrt, "0.5 / sqrt(a) * da", "math.sqrt({0})", continuous=False),
    "exp": _rising(1, np.exp, "exp(a) * da", "math.exp({0})"),
    "log": _rising(1, np.log, "1 / a * da", "math.log({0})", continuous=False),
    "sin": Operation(1, np.sin, iv.wave(np.sin, np.pi / 2), "cos(a) * da", "math.sin({0})"),
    "cos": Operation(1, np.cos, iv.wave(np.cos, 0.0), "-sin(a) * da", "math.cos({0})"),
    "tanh": _rising(1, np.tanh, "(1 - tanh(a)^2) * da", "math.tanh({0})"),
    "where": Operation(3, np.where, iv.where, "where(a, db, dc)", "{1} if {0} != 0.0 else {2}", False),
}

COMPARISONS = {
    "<": _comparison(np.less, iv.less, "<"),
    "<=": _comparison(np.less_equal, iv.less_or_equal, "<="),
    "==": _comparison(np.equal, iv.equal, "=="),
}

OPERATIONS = {
    **FUNCTIONS,
    **COMPARISONS,
    "+": _rising(2, np.add, "da + db", "{0} + {1}"),
    "-": Operation(2, np.subtract, iv.subtract, "da - db", "{0} - {1}"),
    "*": Operation(2, np.multiply, iv.multiply, "da * b + a * db", "{0} * {1}"),
    "/": Operation(2, np.divide, iv.divide, "1 / b * da - a / b^2 * db", "{0} / {1}", False),
    # np.power rounds differently when an exponent is shared, which would tie a member to its batch.
    "^": Operation(2, np.float_power, iv.power, "b * a^(b - 1) * da + a^b * log(a) * db", "{0} ** {1}", False),
    "negate": Operation(1, np.negative, iv.negate, "-da", "-{0}"),
    "square": Operation(1, np.square, iv.square, "2 * a * da", "{0} * {0}"),
    # The product in a slope: where sqrt(max(u - 1, 0)) is flat, the chain rule gives infinity times zero.
    "chain": Operation(2, iv.absorbing_product, iv.multiply, "da * b + a * db", "{0} * {1}"),
}
