"""The loop over cells: its sums and maxima, and the rules that make its turns independent of each other."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from gpuagg.compiler.arithmetic import Arithmetic, least_of, never_negative
from gpuagg.compiler.target import BOOL, INT, Array, Number, Refused, Value, type_of
from gpuagg.compiler.writer import Writer

_LARGEST_INT = 2**63 - 1


class _Access(NamedTuple):
    """A use of an array, at a constant distance `beyond_cell`, or anywhere if that is None."""

    array: Array
    beyond_cell: int | None
    is_write: bool


class _Partial(NamedTuple):
    """The address of one thread's partial result of "+", "max" or "min"."""

    symbol: str
    address: Value


class CellLoop:
    """One loop over cells. Its body tells it of each use of an array, and of each term of a sum or a maximum."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._target = writer.target
        self._arithmetic = Arithmetic(writer)
        self._accesses: list[_Access] = []
        self._made_inside: set[Array] = set()
        self._partials: dict[str, _Partial] = {}

    def write(self, first: Number, stop: Number, body: Callable[[Value], None]) -> dict[str, tuple[str, Value]]:
        """Write the loop around `body(cell)`. Returns the symbol and the result of each accumulated name."""
        target, as_type = self._target, self._writer.as_type
        first = self._arithmetic.maximum(first, 0)
        own_first, step = target.begin_cells(as_type(INT, first))
        counter = target.variable(INT)
        target.store(counter, own_first)
        preparation, test, inside, after = (target.label() for _ in range(4))
        target.jump(preparation)

        target.place(test)
        cell = replace(target.load(counter), least=least_of(first), beyond_cell=0)
        target.branch(target.operate("<", cell, as_type(INT, stop)), inside, after)
        target.place(inside)
        body(cell)
        target.store(counter, target.operate("+", cell, step))
        target.jump(test)

        # This runs before the loop, but only the body has shown what is accumulated.
        target.place(preparation)
        for symbol, address in self._partials.values():
            target.store(address, as_type(address.type, _neutral(symbol, address.type)))
        target.jump(test)

        target.place(after)
        target.end_cells()
        partials = self._partials.items()
        return {name: (symbol, target.combine(symbol, target.load(address))) for name, (symbol, address) in partials}

    def accumulate(self, name: str, kind: str, symbol: str, term: Number) -> None:
        """Add a term to the sum, the maximum or the minimum in the variable of this name and type."""
        if kind == BOOL:
            raise Refused(f"'{name}' is a bool, which has no sum or maximum. Count with an int")
        if name not in self._partials:
            self._partials[name] = _Partial(symbol, self._target.variable(kind))
        partial = self._partials[name]
        if partial.symbol != symbol:
            raise Refused(f"'{name}' can be either a sum, a maximum or a minimum over the cells")
        so_far = self._target.load(partial.address)
        self._target.store(partial.address, self._target.accumulate(symbol, so_far, self._writer.as_type(kind, term)))

    def note_new(self, array: Array) -> None:
        """A row or a slice that the body has taken. It may be another one for each cell."""
        self._made_inside.add(array)

    def note_access(self, array: Array, indices: list[Number], is_write: bool) -> None:
        """Refuse a use of an array by which the turns could depend on each other."""
        index = indices[0]
        is_at_cell = len(indices) == 1 and array not in self._made_inside and never_negative(index)
        beyond_cell = index.beyond_cell if is_at_cell and isinstance(index, Value) else None
        if is_write and beyond_cell is None:
            raise Refused(
                "a loop over cells writes only at its cell plus a constant, from index 0 on, "
                "and to arrays of one dimension that were taken before the loop"
            )
        for other in self._accesses:
            is_same_place = (other.array, other.beyond_cell) == (array, beyond_cell)
            if (is_write or other.is_write) and array.may_overlap(other.array) and not is_same_place:
                raise Refused("this loop over cells writes to an array that it also uses at another place")
        self._accesses.append(_Access(array, beyond_cell, is_write))


def require_int(number: object) -> Number:
    """An end or a step of a loop."""
    if type_of(number) != INT:
        raise Refused("the ends and the step of a loop must be ints")
    assert isinstance(number, Value | int)
    return number


def _neutral(symbol: str, kind: str) -> float:
    """The partial result of no terms."""
    if symbol == "+":
        return 0 if kind == INT else 0.0
    beyond_all = _LARGEST_INT if kind == INT else math.inf
    return beyond_all if symbol == "min" else -beyond_all
