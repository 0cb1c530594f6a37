"""Names for the array types that the parts hand to each other, and choices of positions in an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's annotations lose the precision in most arithmetic, so the floating type is left open.
Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]
Texts = NDArray[np.str_]

# One value a member under each parameter's name.
Parameters = Mapping[str, Floats]

# What a checkpoint holds. Each part of a batch under way puts in its own names, and takes them out again.
State = Mapping[str, np.ndarray]


def chosen(parameters: Parameters, members: Integers | slice) -> dict[str, Floats]:
    return {name: values[members] for name, values in parameters.items()}


def evenly(count: int, most: int) -> Integers:
    """At most `most` evenly spaced positions among `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def distinct_columns(table: Floats) -> tuple[Integers, Integers]:
    """The position of one of each distinct column, and every column's unique index among these."""
    varying = table[(table != table[:, :1]).any(axis=1)]
    if not len(varying):
        return np.zeros(1, np.intp), np.zeros(table.shape[1], np.intp)
    order = np.lexsort(varying[::-1])
    is_new = np.append(True, (varying[:, order[1:]] != varying[:, order[:-1]]).any(axis=0))
    unique_index = np.empty_like(order)
    unique_index[order] = np.cumsum(is_new) - 1
    return order[is_new], unique_index


def groups_of(*columns: np.ndarray) -> Integers:
    """A number for each row, which rows share if they agree in all columns. Groups count from 0 as they appear."""
    codes = np.array([np.unique(column, return_inverse=True)[1] for column in columns])
    _, first_rows, group = np.unique(codes, axis=1, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[group.ravel()]


def rows_of_each(groups: Integers) -> list[Integers]:
    """The rows of each of the groups that `groups_of` has numbered."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def unique_among(unique_index: Integers, members: Integers | slice) -> tuple[Integers, Integers]:
    """The rows that these members use, by their `unique_index`, and each member's index among those rows."""
    return np.unique(unique_index[members], return_inverse=True)


def one_of_each(unique_index: Integers) -> Integers:
    """The first member that uses each row."""
    return np.unique(unique_index, return_index=True)[1]
