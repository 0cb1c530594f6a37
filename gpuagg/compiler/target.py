"""What the translation asks of a target language, and the values that the two hand to each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn, Protocol

from gpuagg.model.function import LoopFormula

BOOL, INT, SINGLE, DOUBLE = "bool", "int64", "float32", "float64"
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class CompileError(SyntaxError):
    """A loop uses Python that the compiler does not take. `filename` and `lineno` say where."""


class Refused(Exception):
    """The reason for a `CompileError`, from a part that does not know the line."""


@dataclass(frozen=True, eq=False)
class Value:
    """A number that is known only when the loop runs, or the address of one. `code` is the target's name for it.

    An int may be known never to be below `least`, and to lie `beyond_cell` after the cell of a loop over cells.
    """

    type: str
    code: object
    least: int | None = None
    beyond_cell: int | None = None

    def __bool__(self) -> NoReturn:
        raise TypeError("a value is not known while the loop is compiled")


# A number that is known while compiling stays a Python number.
Number = Value | int | float


@dataclass(frozen=True, eq=False)
class Array:
    """A contiguous array.

    Its `route` is the address of a loop's argument, and the indices that lead from there to it.
    """

    address: Value
    shape: tuple[Value, ...]
    route: tuple[object, ...]

    def may_overlap(self, other: "Array") -> bool:
        """Whether two arrays may share memory. Different arguments do not, nor rows at different constant indices."""
        for position, (ours, theirs) in enumerate(zip(self.route, other.route, strict=False)):
            if ours != theirs:
                are_rows = isinstance(ours, int) and isinstance(theirs, int) and min(ours, theirs) >= 0
                return not (position == 0 or are_rows)
        return True


class Target(Protocol):
    """A function that is being written in some language. The operands of one operation have the same type."""

    # Whether many threads share a loop over cells.
    has_threads: bool

    def argument(self, type: str, is_address: bool) -> Value: ...
    def constant(self, type: str, number: float) -> Value: ...
    def convert(self, value: Value, type: str) -> Value: ...
    def select(self, condition: Value, if_true: Value, if_false: Value) -> Value: ...

    def operate(self, symbol: str, a: Value, b: Value) -> Value:
        """C's operator + - * / % & |, or a comparison."""

    def apply(self, function: str, value: Value) -> Value:
        """C's function fabs, sqrt, floor, ceil or rint of a float."""

    def evaluate(self, formula: LoopFormula, constants: Sequence[Value], arguments: Sequence[Value]) -> Value: ...
    def call(self, address: Value, data: Value, number: Value, constants: Value) -> Value: ...

    def variable(self, type: str) -> Value:
        """The address of a new local variable."""

    def offset(self, address: Value, count: Value) -> Value: ...
    def load(self, address: Value) -> Value: ...
    def store(self, address: Value, value: Value) -> None: ...

    def label(self) -> object: ...
    def place(self, label: object) -> None: ...
    def jump(self, label: object) -> None: ...
    def branch(self, condition: Value, if_true: object, if_false: object) -> None: ...

    def fail(self, number: int) -> None:
        """End the function, and tell its caller the number of the check that has failed."""

    def begin_loop(self) -> None:
        """Mark the start of a loop whose turns follow each other."""

    def end_loop(self) -> None: ...

    def begin_cells(self, first: Value) -> tuple[Value, Value]:
        """Mark the start of a loop over cells. Returns this thread's first cell, and the step to its next."""

    def end_cells(self) -> None: ...

    def accumulate(self, symbol: str, partial: Value, term: Value) -> Value:
        """A partial result with one more term, by "+", "max" or "min". Terms may be taken in any order.

        As in Python's max(partial, term), a term that is NaN changes no maximum or minimum.
        """

    def combine(self, symbol: str, partial: Value) -> Value:
        """The result from the partial results of all threads."""

    def scan(self, symbol: str, terms: Value, results: Value, count: Value) -> None:
        """Write the running "+" or "max" of the `count` terms at one address to the other."""


def type_of(number: object) -> str:
    """The type of a value or of a constant."""
    if isinstance(number, Value):
        return number.type
    if isinstance(number, bool):
        return BOOL
    if isinstance(number, int):
        return INT
    if isinstance(number, float):
        return DOUBLE
    raise Refused(f"a number is needed here, not {describe(number)}")


def is_number(thing: object) -> bool:
    return isinstance(thing, Value | int | float)


def is_whole(number: object) -> bool:
    return type_of(number) in (BOOL, INT)


def describe(thing: object) -> str:
    """What kind of thing this is, for a message."""
    if isinstance(thing, Array):
        return "an array"
    return f"a number of type {type_of(thing)}" if is_number(thing) else f"a {type(thing).__name__}"
