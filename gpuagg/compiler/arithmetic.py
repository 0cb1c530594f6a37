"""Python's operators and built-in functions of numbers, written in the operations of a target, which are C's."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np

from gpuagg.compiler.target import BOOL, COMPARISONS, DOUBLE, INT, SINGLE, Number, Refused, Value, is_whole, type_of
from gpuagg.compiler.writer import Writer, shared_type

_IN_PYTHON: dict[str, Callable[..., Number]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"//": operator.floordiv, "%": operator.mod, "**": operator.pow, "&": operator.and_, "|": operator.or_},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne},
}

_BEYOND_64_BITS = 2.0**63


class Arithmetic:
    """Python's arithmetic on numbers. Two constants are combined by Python itself."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._target = writer.target

    def operate(self, symbol: str, a: Number, b: Number) -> Number:
        """`a symbol b`, for one of Python's binary operators or comparisons."""
        kind = _operand_type(a, b)
        if not isinstance(a, Value) and not isinstance(b, Value):
            return _by_python(_IN_PYTHON[symbol], a, b)
        if symbol in COMPARISONS:
            return self._in_c(symbol, INT if kind == BOOL else kind, a, b)
        if symbol in ("//", "%", "&", "|") and kind not in (BOOL, INT):
            raise Refused(f"{symbol} takes only whole numbers. For floats, use math.floor(a / b)")
        if symbol in ("&", "|"):
            return self._in_c(symbol, kind, a, b)
        if kind == BOOL:
            raise Refused(f"Python and NumPy disagree on {symbol} between two bools. Convert one with int()")
        if symbol == "**":
            return self._power(a, b)
        if kind != INT:
            return self._in_c(symbol, kind, a, b)
        if symbol in ("+", "-", "*"):
            return self._of_ints(symbol, a, b)
        self._writer.require(lambda: self.operate("!=", b, 0), ZeroDivisionError, "division by zero")
        return self._in_c("/", DOUBLE, a, b) if symbol == "/" else self._floor_division(symbol, a, b)

    def negate(self, number: Number) -> Number:
        if type_of(number) == BOOL:
            raise Refused("NumPy cannot negate a bool. Use `not`, or convert it with int()")
        return self.operate("*", number, -1)

    def select(self, condition: Number, if_true: Number, if_false: Number) -> Number:
        """One of two numbers that have both been worked out."""
        kind = shared_type(if_true, if_false)
        if not isinstance(condition, Value):
            return if_true if condition else if_false
        return self._target.select(condition, *(self._writer.as_type(kind, n) for n in (if_true, if_false)))

    def call(self, function: Callable[..., object], arguments: list[Number]) -> Number:
        """A call of one of `FUNCTIONS`."""
        for argument in arguments:
            type_of(argument)
        if function not in (np.float32, np.float64) and not any(isinstance(a, Value) for a in arguments):
            return _by_python(function, *arguments)
        takes_several = function in (min, max)
        if (len(arguments) > 1) != takes_several or not arguments:
            raise Refused(f"{function.__name__} takes {'two or more numbers' if takes_several else 'one number'} here")
        return FUNCTIONS[function](self, *arguments)

    def _in_c(self, symbol: str, kind: str, a: Number, b: Number) -> Value:
        return self._target.operate(symbol, self._writer.as_type(kind, a), self._writer.as_type(kind, b))

    def _of_ints(self, symbol: str, a: Number, b: Number) -> Value:
        """A sum, difference or product, with what is known of it."""

        def fits() -> Number:
            return self.operate("<", self.absolute(self._in_c(symbol, DOUBLE, a, b)), _BEYOND_64_BITS)

        self._writer.require(fits, OverflowError, "an int outgrows 64 bits")
        result = self._in_c(symbol, INT, a, b)
        if symbol == "+" and not isinstance(a, Value):
            a, b = b, a
        if symbol != "*" and isinstance(a, Value) and isinstance(b, int):
            shift = b if symbol == "+" else -b
            return replace(result, least=_shifted(a.least, shift), beyond_cell=_shifted(a.beyond_cell, shift))
        if symbol != "-" and never_negative(a) and never_negative(b):
            return replace(result, least=0)
        return result

    def _floor_division(self, symbol: str, a: Number, b: Number) -> Number:
        """Python rounds a quotient down, and C toward 0."""
        in_c = self._in_c("/" if symbol == "//" else "%", INT, a, b)
        if never_negative(a) and never_negative(b):
            return replace(in_c, least=0)
        remainder = self._in_c("%", INT, a, b)
        signs_differ = self.operate("!=", self.operate("<", remainder, 0), self.operate("<", b, 0))
        was_rounded_up = self.operate("&", self.operate("!=", remainder, 0), signs_differ)
        corrected = self._in_c("+", INT, in_c, -1 if symbol == "//" else b)
        return self.select(was_rounded_up, corrected, in_c)

    def _power(self, base: Number, exponent: Number) -> Number:
        """A float's higher powers are refused, because repeated products round differently from `pow`."""
        is_constant = isinstance(exponent, int) and exponent >= 0
        if not (is_constant and (type_of(base) == INT or (exponent == 2 and not is_whole(base)))):
            raise Refused("** takes the exponent 2, or for an int any constant from 0 on. Write out the product")
        result: Number = 1
        for _ in range(cast(int, exponent)):
            result = self.operate("*", result, base)
        return result

    def minimum(self, *numbers: Number) -> Number:
        """Python keeps the first unless a later one is below it. So a first NaN stays, and a later one is ignored."""
        return reduce(lambda a, b: self._extreme("<", a, b), numbers)

    def maximum(self, *numbers: Number) -> Number:
        return reduce(lambda a, b: self._extreme(">", a, b), numbers)

    def _extreme(self, comparison: str, a: Number, b: Number) -> Number:
        result = self.select(self.operate(comparison, b, a), b, a)
        if not (isinstance(result, Value) and result.type == INT):
            return result
        bounds = [bound for number in (a, b) if (bound := least_of(number)) is not None]
        if comparison == ">" and bounds:
            return replace(result, least=max(bounds))
        return replace(result, least=min(bounds)) if len(bounds) == 2 else result

    def absolute(self, value: Value) -> Number:
        if is_whole(value):
            return self.maximum(value, self.negate(value))
        return self._target.apply("fabs", value)

    def square_root(self, value: Value) -> Value:
        wide = self._writer.as_type(DOUBLE, value)
        self._writer.require(lambda: self.operate("==", self.operate("<", wide, 0), False), ValueError, "math domain")
        return self._target.apply("sqrt", wide)

    def to_int(self, value: Value, rounding: str | None = None) -> Value:
        """Convert to an int, by C's function `rounding`, or else toward 0."""
        if is_whole(value):
            return self._writer.as_type(INT, value)
        self._writer.require(lambda: self.operate("==", value, value), ValueError, "NaN cannot become an int")
        size = self.absolute(value)
        self._writer.require(lambda: self.operate("<", size, _BEYOND_64_BITS), OverflowError, "too large for an int")
        return self._writer.as_type(INT, self._target.apply(rounding, value) if rounding else value)

    def convert(self, type: str, number: Number) -> Value:
        return self._writer.as_type(type, number)

    def compare_size(self, comparison: str, value: Value, size: float) -> Number:
        return self.operate(comparison, self.absolute(self.convert(DOUBLE, value)), size)


FUNCTIONS: dict[object, Callable[..., Number]] = {
    min: Arithmetic.minimum,
    max: Arithmetic.maximum,
    abs: Arithmetic.absolute,
    math.sqrt: Arithmetic.square_root,
    int: Arithmetic.to_int,
    round: lambda arithmetic, x: arithmetic.to_int(x, "rint"),
    math.floor: lambda arithmetic, x: arithmetic.to_int(x, "floor"),
    math.ceil: lambda arithmetic, x: arithmetic.to_int(x, "ceil"),
    bool: lambda arithmetic, x: arithmetic.convert(BOOL, x),
    float: lambda arithmetic, x: arithmetic.convert(DOUBLE, x),
    np.float64: lambda arithmetic, x: arithmetic.convert(DOUBLE, x),
    np.float32: lambda arithmetic, x: arithmetic.convert(SINGLE, x),
    math.isnan: lambda arithmetic, x: arithmetic.operate("!=", x, x),
    math.isinf: lambda arithmetic, x: arithmetic.compare_size("==", x, math.inf),
    math.isfinite: lambda arithmetic, x: arithmetic.compare_size("<", x, math.inf),
}


def least_of(number: Number) -> int | None:
    """A lower bound on a whole number, if one is known."""
    return number.least if isinstance(number, Value) else int(number)


def never_negative(number: Number) -> bool:
    least = least_of(number)
    return least is not None and least >= 0


def _shifted(known: int | None, shift: int) -> int | None:
    return None if known is None else known + shift


def _operand_type(a: Number, b: Number) -> str:
    """The type in which two numbers are combined."""
    types = {type_of(a), type_of(b)}
    if SINGLE not in types:
        return next(kind for kind in (DOUBLE, INT, BOOL) if kind in types)
    if {number.type for number in (a, b) if isinstance(number, Value)} - {SINGLE, BOOL}:
        # NumPy's choice depends on whether the other number is its own or Python's, which is not known here.
        raise Refused("float32 mixes only with constants. Convert with float() or with array.dtype.type()")
    return SINGLE


def _by_python(function: Callable[..., object], *constants: Number) -> Number:
    try:
        result = function(*constants)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise Refused(f"Python raises {error!r} here") from None
    type_of(result)
    return cast(Number, result)
