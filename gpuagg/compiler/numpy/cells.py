"""All turns of one loop over cells, taken at once: the cell is an array of indices."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

# One number, or one for each cell.
Numbers = Any

# What NumPy raises if the body branches on a cell's data, or reads outside an array in a branch that is not taken.
NEEDS_SINGLE_TURNS = (ValueError, TypeError, IndexError)

# Python is quicker for fewer cells.
_FEWEST_CELLS = 8


def _choose(condition: Numbers, if_true: Numbers, if_false: Numbers) -> Numbers:
    if isinstance(condition, np.ndarray):
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


def _maximum(*numbers: Numbers) -> Numbers:
    """Python's `max`, which keeps the first unless a later one is above it."""
    return reduce(lambda a, b: _choose(b > a, b, a), numbers)


def _minimum(*numbers: Numbers) -> Numbers:
    return reduce(lambda a, b: _choose(b < a, b, a), numbers)


def _square_root(numbers: Numbers) -> Numbers:
    return np.sqrt(np.float64(numbers))


# The built-in functions that have a form for arrays.
FOR_ARRAYS: dict[object, Callable[..., Numbers]] = {
    max: _maximum,
    min: _minimum,
    float: np.float64,
    math.sqrt: _square_root,
    math.isnan: np.isnan,
    math.isfinite: np.isfinite,
}


class AllCells:
    """One attempt to take these `turns` at once. If that fails, it is undone."""

    def __init__(self, turns: range) -> None:
        self.turns = turns
        self._overwritten: list[tuple[np.ndarray, Numbers, Numbers]] = []
        self._terms: list[tuple[str, str, Numbers]] = []

    def indices(self) -> np.ndarray:
        if len(self.turns) < _FEWEST_CELLS:
            raise ValueError
        return np.arange(self.turns.start, self.turns.stop)

    def store(self, array: np.ndarray, index: Numbers, values: Numbers) -> None:
        self._overwritten.append((array, index, array[index]))
        array[index] = values

    def undo(self) -> None:
        for array, index, values in reversed(self._overwritten):
            array[index] = values

    @staticmethod
    def either(condition: Numbers, if_true: Callable[[], Numbers], if_false: Callable[[], Numbers]) -> Numbers:
        """`a if condition else b`."""
        if not isinstance(condition, np.ndarray):
            return if_true() if condition else if_false()
        a, b = if_true(), if_false()
        if isinstance(a, tuple):
            raise TypeError
        return np.where(condition, a, b)

    def accumulate(self, name: str, symbol: str, terms: Numbers) -> None:
        """Note the terms of a sum ("+" or "-"), a "max" or a "min" in the variable of this name."""
        self._terms.append((name, symbol, terms))

    def accumulated(self, name: str, value: Numbers) -> Numbers:
        """The value of a variable after the loop, from its value before."""
        for owner, symbol, terms in self._terms:
            if owner != name:
                continue
            if symbol in ("+", "-"):
                total = terms.sum() if isinstance(terms, np.ndarray) else terms * len(self.turns)
                value = value + total if symbol == "+" else value - total
            elif symbol == "max":
                value = max(value, np.fmax.reduce(terms, axis=None))
            else:
                value = min(value, np.fmin.reduce(terms, axis=None))
        return value
