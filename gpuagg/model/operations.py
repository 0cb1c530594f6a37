"""The whitelist: every operation that a formula can hold, one row each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model import intervals as iv


class Operation(NamedTuple):
    """How to evaluate, bound, differentiate and print one operation.

    `slope` is a formula in the arguments a, b, c and their slopes da, db, dc.
    `smooth` says that the operation is defined and differentiable for all real arguments.
    """

    arity: int
    numpy: Callable[..., Floats]
    bounds: Callable[..., iv.Interval]
    slope: str
    numba: str
    cuda: str
    smooth: bool = True


def _comparison(test: np.ufunc, bounds: Callable[..., iv.Interval], symbol: str) -> Operation:
    text = f"{{0}} {symbol} {{1}}"
    return Operation(2, lambda a, b: test(a, b) * 1.0, bounds, "0", f"1.0 if {text} else 0.0", text, smooth=False)


def _rising(arity: int, function: np.ufunc, slope: str, numba: str, cuda: str, smooth: bool = True) -> Operation:
    return Operation(arity, function, iv.increasing(function), slope, numba, cuda, smooth)


def _arithmetic(
    function: Callable[..., Floats], bounds: Callable[..., iv.Interval], slope: str, text: str, smooth: bool = True
) -> Operation:
    """One that both languages write alike."""
    return Operation(1 + ("{1}" in text), function, bounds, slope, text, text, smooth)


# What a user may call by name.
FUNCTIONS = {
    "min": _rising(2, np.minimum, "where(a < b, da, db)", "{0} if {0} < {1} else {1}", "lesser({0}, {1})", False),
    "max": _rising(2, np.maximum, "where(a > b, da, db)", "{0} if {0} > {1} else {1}", "greater({0}, {1})", False),
    "abs": Operation(1, np.abs, iv.absolute, "where(a < 0, -da, da)", "abs({0})", "fabs({0})", smooth=False),
    "sqrt": _rising(1, np.sqrt, "0.5 / sqrt(a) * da", "math.sqrt({0})", "sqrt({0})", smooth=False),
    "exp": _rising(1, np.exp, "exp(a) * da", "elementary.exp({0})", "exp({0})"),
    "log": _rising(1, np.log, "1 / a * da", "elementary.log({0})", "log({0})", smooth=False),
    "sin": Operation(1, np.sin, iv.wave(np.sin, np.pi / 2), "cos(a) * da", "elementary.sin({0})", "sin({0})"),
    "cos": Operation(1, np.cos, iv.wave(np.cos, 0.0), "-sin(a) * da", "elementary.cos({0})", "cos({0})"),
    "tanh": _rising(1, np.tanh, "(1 - tanh(a)^2) * da", "elementary.tanh({0})", "tanh({0})"),
    "where": Operation(
        3, np.where, iv.where, "where(a, db, dc)", "{1} if {0} != 0.0 else {2}", "{0} != 0 ? {1} : {2}", smooth=False
    ),
}

COMPARISONS = {
    "<": _comparison(np.less, iv.less, "<"),
    "<=": _comparison(np.less_equal, iv.less_or_equal, "<="),
    "==": _comparison(np.equal, iv.equal, "=="),
}

OPERATIONS = {
    **FUNCTIONS,
    **COMPARISONS,
    "+": _arithmetic(np.add, iv.increasing(np.add), "da + db", "{0} + {1}"),
    "-": _arithmetic(np.subtract, iv.subtract, "da - db", "{0} - {1}"),
    "*": _arithmetic(np.multiply, iv.multiply, "da * b + a * db", "{0} * {1}"),
    "/": _arithmetic(np.divide, iv.divide, "1 / b * da - a / b^2 * db", "{0} / {1}", smooth=False),
    # np.power rounds differently when an exponent is shared, which would tie a member to its batch.
    "^": Operation(
        2,
        np.float_power,
        iv.power,
        "b * a^(b - 1) * da + a^b * log(a) * db",
        "elementary.power({0}, {1})",
        "pow({0}, {1})",
        smooth=False,
    ),
    "negate": _arithmetic(np.negative, iv.negate, "-da", "-{0}"),
    "square": _arithmetic(np.square, iv.square, "2 * a * da", "{0} * {0}"),
    # The product in a slope: where sqrt(max(u - 1, 0)) is flat, the chain rule gives infinity times zero.
    "chain": _arithmetic(iv.absorbing_product, iv.multiply, "da * b + a * db", "{0} * {1}"),
}
