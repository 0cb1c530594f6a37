"""Names for the array types that the parts hand to each other, and choices of positions in an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's annotations lose the precision in most arithmetic, so the floating type is left open.
Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

# One value a member under each parameter's name.
Parameters = Mapping[str, Floats]


def evenly(count: int, most: int) -> Integers:
    """At most so many of `count` positions, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def distinct_columns(table: Floats) -> tuple[Integers, Integers]:
    """The position of one column of each kind, and for every column the number of its kind."""
    _, distinct, copy_of = np.unique(table, axis=1, return_index=True, return_inverse=True)
    return distinct, copy_of.ravel()
