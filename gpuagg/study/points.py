"""Initial data as points, from a table of x and u."""

import numpy as np

from gpuagg.errors import GpuaggError
from gpuagg.model.initial import Points
from gpuagg.study.table import Table

COLUMNS = ("x", "u")

# Of the largest density: what the round-off of a program in single precision can leave below 0.
_ROUND_OFF = 2.5e-7


def points_from(table: Table) -> Points:
    x, u = (table.columns[name] for name in COLUMNS)
    if (negative := u < -_ROUND_OFF * u.max()).any():
        row = int(np.argmax(negative))
        raise GpuaggError(f"{table.source}, {table.where(row)}: the density is negative, {u[row]:g}.")
    if np.ptp(x) == 0:
        raise GpuaggError(f"{table.source} needs at least two different values of x.")
    rising, falling = (np.diff(x) >= 0).all(), (np.diff(x) <= 0).all()
    order = np.arange(len(x))[::-1] if falling else np.argsort(x, kind="stable")
    x, u = x[order], np.maximum(u[order], 0.0)
    jumps = np.flatnonzero((np.diff(x) == 0) & (np.diff(u) != 0))
    if len(jumps) and not (rising or falling):
        i = jumps[0]
        raise GpuaggError(
            f"{table.source}, {table.where(order[i])} and {table.where(order[i + 1])}: two densities at x = {x[i]:g}. "
            "If that is a jump, sort the rows by x, so that it is clear which comes first."
        )
    return Points(x, u)
