"""The whitelist: every operation that a formula can hold, one row each."""

from collections.abc import Callable
from operator import add, mul, neg, sub, truediv
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model import intervals as iv

if TYPE_CHECKING:
    from gpuagg.compiler.llvm.vectors import Operations, Vector


class Operation(NamedTuple):
    """How to evaluate, bound, differentiate and compile one operation.

    Attributes:
        numpy: Its value for arrays.
        bounds: Its rule of interval arithmetic.
        slope: Its derivative, as a formula in the arguments a, b, c and their slopes da, db, dc.
        vector: Its code for the CPU. That takes the `Operations`, and then the arguments.
        cuda: Its code for a GPU, with {0}, {1} and {2} for the arguments.
        total: Whether it is defined for all real arguments.
        smooth: Whether it is differentiable for all of them too.
        costly: Whether its code for the CPU is long.
    """

    arity: int
    numpy: Callable[..., Floats]
    bounds: Callable[..., iv.Interval]
    slope: str
    vector: Callable[..., "Vector"]
    cuda: str
    smooth: bool = True
    total: bool = True
    costly: bool = False


def _comparison(test: np.ufunc, bounds: Callable[..., iv.Interval], symbol: str) -> Operation:
    def vector(code: "Operations", a: "Vector", b: "Vector") -> "Vector":
        return code.indicator(a.compare(symbol, b))

    return Operation(2, lambda a, b: test(a, b) * 1.0, bounds, "0", vector, f"{{0}} {symbol} {{1}}", smooth=False)


def _extreme(function: np.ufunc, symbol: str, cuda: str) -> Operation:
    def vector(code: "Operations", a: "Vector", b: "Vector") -> "Vector":
        return code.minimum(a, b) if function is np.minimum else code.maximum(a, b)

    slope = f"where(a {symbol} b, da, db)"
    return Operation(2, function, iv.increasing(function), slope, vector, f"{cuda}({{0}}, {{1}})", smooth=False)


def _erf(a: Floats) -> Floats:
    from scipy.special import erf

    return np.asarray(erf(a))


def _elementary(
    name: str,
    function: Callable[[Floats], Floats],
    slope: str,
    bounds: Callable[[iv.Interval], iv.Interval] | None = None,
    total: bool = True,
) -> Operation:
    """An elementary function of one argument. Without `bounds`, it must be one that rises."""
    bounds = bounds or iv.increasing(function)
    return Operation(
        arity=1,
        numpy=function,
        bounds=bounds,
        slope=slope,
        vector=lambda code, a: code.elementary(name, a),
        cuda=name + "({0})",
        smooth=total,
        total=total,
        costly=True,
    )


def _arithmetic(
    function: Callable[..., Floats],
    bounds: Callable[..., iv.Interval],
    slope: str,
    vector: Callable[..., "Vector"],
    cuda: str,
    *,
    total: bool = True,
) -> Operation:
    """An operation of one or two arguments, as its `cuda` text shows, whose vector code needs only these."""
    arity = 2 if "{1}" in cuda else 1
    return Operation(arity, function, bounds, slope, lambda _, *args: vector(*args), cuda, smooth=total, total=total)


# What a user may call by name.
FUNCTIONS = {
    "min": _extreme(np.minimum, "<", "lesser"),
    "max": _extreme(np.maximum, ">", "greater"),
    "abs": Operation(1, np.abs, iv.absolute, "where(a < 0, -da, da)", lambda _, a: abs(a), "fabs({0})", smooth=False),
    "sqrt": _arithmetic(
        np.sqrt, iv.increasing(np.sqrt), "0.5 / sqrt(a) * da", lambda a: a.code.sqrt(a), "sqrt({0})", total=False
    ),
    "exp": _elementary("exp", np.exp, "exp(a) * da"),
    "log": _elementary("log", np.log, "1 / a * da", total=False),
    "log10": _elementary("log10", np.log10, "1 / log(10) / a * da", total=False),
    "sin": _elementary("sin", np.sin, "cos(a) * da", iv.wave(np.sin, np.pi / 2)),
    "cos": _elementary("cos", np.cos, "-sin(a) * da", iv.wave(np.cos, 0.0)),
    "tan": _elementary("tan", np.tan, "(1 + tan(a)^2) * da", iv.tangent, total=False),
    "atan": _elementary("atan", np.arctan, "1 / (1 + a^2) * da"),
    "sinh": _elementary("sinh", np.sinh, "cosh(a) * da"),
    "cosh": _elementary("cosh", np.cosh, "sinh(a) * da", iv.even(np.cosh)),
    "tanh": _elementary("tanh", np.tanh, "(1 - tanh(a)^2) * da"),
    "erf": _elementary("erf", _erf, "2 / sqrt(pi) * exp(-a^2) * da"),
    "where": Operation(
        3,
        np.where,
        iv.where,
        "where(a, db, dc)",
        lambda code, a, b, c: code.where(code.is_true(a), b, c),
        "{0} != 0 ? {1} : {2}",
        smooth=False,
    ),
}

# Functions that the parser writes out in the others, as formulas in the arguments a and b.
ABBREVIATIONS = {"ln": "log(a)", "pow": "a^b", "sign": "(a > 0) - (a < 0)", "heaviside": "((a > 0) + (a >= 0)) / 2"}

COMPARISONS = {
    "<": _comparison(np.less, iv.less, "<"),
    "<=": _comparison(np.less_equal, iv.less_or_equal, "<="),
    "==": _comparison(np.equal, iv.equal, "=="),
}

OPERATIONS = {
    **FUNCTIONS,
    **COMPARISONS,
    "+": _arithmetic(np.add, iv.increasing(np.add), "da + db", add, "{0} + {1}"),
    "-": _arithmetic(np.subtract, iv.subtract, "da - db", sub, "{0} - {1}"),
    "*": _arithmetic(np.multiply, iv.multiply, "da * b + a * db", mul, "{0} * {1}"),
    "/": _arithmetic(np.divide, iv.divide, "1 / b * da - a / b^2 * db", truediv, "{0} / {1}", total=False),
    # np.power rounds differently when an exponent is shared, which would tie a member to its batch.
    "^": Operation(
        2,
        np.float_power,
        iv.power,
        "b * a^(b - 1) * da + a^b * log(a) * db",
        lambda code, a, b: code.elementary("power", a, b),
        "pow({0}, {1})",
        smooth=False,
        total=False,
        costly=True,
    ),
    "negate": _arithmetic(np.negative, iv.negate, "-da", neg, "-{0}"),
    "square": _arithmetic(np.square, iv.even(np.square), "2 * a * da", lambda a: a * a, "{0} * {0}"),
    # The product in a slope: where sqrt(max(u - 1, 0)) is flat, the chain rule gives infinity times zero.
    "chain": _arithmetic(
        iv.absorbing_product,
        iv.multiply,
        "da * b + a * db",
        lambda a, b: a.code.where(a.compare("==", 0.0) | b.compare("==", 0.0), 0.0, a * b),
        "{0} == 0 || {1} == 0 ? 0 : {0} * {1}",
    ),
}
