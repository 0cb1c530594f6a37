"""Names for the array types that the parts hand to each other, and choices of positions in an array."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

# NumPy's annotations lose the precision in most arithmetic, so the floating type is left open.
Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

# For compiled loops, which must know each array's type and dimensions. "real" is the precision of the march.
Floats1 = Annotated[Floats, "float64", 1]
Floats2 = Annotated[Floats, "float64", 2]
Floats3 = Annotated[Floats, "float64", 3]
Floats4 = Annotated[Floats, "float64", 4]
Reals1 = Annotated[Floats, "real", 1]
Reals2 = Annotated[Floats, "real", 2]
Integers1 = Annotated[Integers, "int64", 1]
Integers2 = Annotated[Integers, "int64", 2]

# One value a member under each parameter's name.
Parameters = Mapping[str, Floats]

# What a checkpoint holds. Each part of a batch under way puts in its own names, and takes them out again.
State = Mapping[str, np.ndarray]


def chosen(parameters: Parameters, members: Integers | slice) -> dict[str, Floats]:
    return {name: values[members] for name, values in parameters.items()}


def evenly(count: int, most: int) -> Integers:
    """At most so many of `count` positions, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def distinct_columns(table: Floats) -> tuple[Integers, Integers]:
    """The position of one column of each kind, and for every column the number of its kind."""
    varying = table[(table != table[:, :1]).any(axis=1)]
    if not len(varying):
        return np.zeros(1, np.intp), np.zeros(table.shape[1], np.intp)
    order = np.lexsort(varying[::-1])
    is_new = np.append(True, (varying[:, order[1:]] != varying[:, order[:-1]]).any(axis=0))
    copy_of = np.empty_like(order)
    copy_of[order] = np.cumsum(is_new) - 1
    return order[is_new], copy_of


def kinds_among(kind: Integers, members: Integers | slice) -> tuple[Integers, Integers]:
    """Where members share data by their `kind`: the kinds of these members, and their new numbers."""
    return np.unique(kind[members], return_inverse=True)


def one_of_each(kind: Integers) -> Integers:
    """The first member of each kind."""
    return np.unique(kind, return_index=True)[1]
