"""From particles to exact cell averages on the study's grid."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.schemes.lagrangian.reconstruction import reconstruct

# So many stay in the processor's cache.
_VALUES_AT_ONCE = 2**14


def primitive_on(nodes: int, dx: float, masses: Floats, widths: Floats, start: Floats) -> Floats:
    """v at x = 0, dx, 2 dx, ..., for one row a member, whose first particle is at `start`.

    Mass that lies outside these nodes is put into the end cells.
    """
    v = np.empty((len(masses), nodes))
    size = max(_VALUES_AT_ONCE // max(masses.shape[1], nodes // 4), 1)
    for first in range(0, len(v), size):
        rows = slice(first, first + size)
        _integrate(v[rows], dx, masses[rows], widths[rows], start[rows])
    return v


def _integrate(v: Floats, dx: float, masses: Floats, widths: Floats, start: Floats) -> None:
    members, nodes = v.shape
    # The empty line on either side is a piece too.
    pieces = np.zeros((3, members, 2 * masses.shape[1] + 2))
    for row, values in zip(pieces, reconstruct(masses, widths), strict=True):
        row[:, 1:-1] = values.reshape(members, -1)
    length, mean, slope = pieces
    ends, levels = start[:, None] + np.cumsum(length, axis=1), np.cumsum(length * mean, axis=1)

    nodes_before = np.clip(np.ceil(ends / dx), 0, nodes).astype(np.intp)
    first, stop = nodes_before[:, 0].min(), nodes_before[:, -1].max()
    nodes_before[:, -1] = stop
    counts = np.diff(nodes_before, prepend=first).ravel()
    piece = np.repeat(np.arange(ends.size), counts).reshape(members, stop - first)
    back = ends.take(piece) - np.arange(first, stop) * dx
    at_end = mean + slope * length / 2
    inside = levels.take(piece) - back * (at_end.take(piece) - back * (slope / 2).take(piece))
    v[:, :first], v[:, stop:] = 0.0, levels[:, -1:]
    np.maximum.accumulate(np.clip(inside, 0.0, levels[:, -1:], out=inside), axis=1, out=v[:, first:stop])
    v[:, 0], v[:, -1] = 0.0, levels[:, -1]
