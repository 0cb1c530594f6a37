"""In most sweeps many members have the same Φ or A, and so do the batches that follow each other."""

from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache

import numpy as np

from gpuagg.arrays import Floats, distinct_columns
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.model.shape import Pieces, monotone_pieces
from gpuagg.status import Refusal

Examination = Callable[..., Iterable[np.ndarray]]

_MOST_REMEMBERED = 256


def once_for_each(examine: Examination, curves: Curves, top: Floats, *options: Hashable) -> list[np.ndarray]:
    """`examine(curves, top, *options)`, which gives arrays with one row a member, for the distinct members only."""
    table = np.vstack([curves.constants, top])
    distinct, copy_of = distinct_columns(table)
    find = _examined if len(distinct) <= _MOST_REMEMBERED else _examined.__wrapped__
    try:
        return [rows[copy_of] for rows in find(examine, curves.function, table[:, distinct].tobytes(), *options)]
    except Refusal as refusal:
        raise refusal.of_copies(copy_of) from None


def shared_pieces(curves: Curves, top: Floats) -> Pieces:
    return Pieces(*once_for_each(monotone_pieces, curves, top))


@lru_cache(maxsize=64)
def _examined(examine: Examination, function: Function, columns: bytes, *options: Hashable) -> list[np.ndarray]:
    table = np.frombuffer(columns).reshape(len(function.constants) + 1, -1)
    return list(examine(Curves(function, table[:-1]), table[-1], *options))
