"""From the density between the particles to v on the nodes of the grid, whose differences are exact cell averages."""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.compiler.host import Host
from gpuagg.loops import Floats1, Floats2
from gpuagg.schemes.lagrangian.reconstruction import (
    MARGIN,
    Cells,
    Piece,
    cells_in,
    jump_weight,
    memory_for,
    pieces_with_jump,
    reconstruct,
    straight_piece,
)


class _Front(NamedTuple):
    """How far the sampling has come: the next node, the end of the last piece, and the mass up to there."""

    node: int
    place: float
    mass: float


def sample(cells: Cells, start: float, dx: float, v: Floats1) -> tuple[int, int]:
    """Fill v at x = 0, dx, 2 dx, ..., for cells that begin at `start`. Mass beyond the nodes goes into the end cells.

    Returns the first cell of the grid that may have mass, and the one after the last. This is compiled.
    """
    reconstruct(cells)
    first_node = math.ceil(min(max(start * (1 / dx), 1.0), float(len(v) - 1)))
    v[:first_node] = 0.0
    front = _Front(first_node, start, 0.0)
    for c in range(MARGIN, len(cells.mass) + MARGIN):
        weight = jump_weight(cells, c)
        if weight > 0:
            left, right = pieces_with_jump(cells, c, weight)
            front = _add(left, front, dx, v)
            front = _add(right, front, dx, v)
        else:
            front = _add(straight_piece(cells, c), front, dx, v)
    v[front.node :] = front.mass
    return first_node - 1, front.node


def _add(piece: Piece, front: _Front, dx: float, v: Floats1) -> _Front:
    """Set v on the nodes under the next piece, so that round-off never makes it fall."""
    end = front.place + piece.length
    mass = front.mass + piece.length * piece.mean
    u_at_end = piece.mean + piece.slope * piece.length / 2
    end_in_cells = min(end * (1 / dx), float(len(v) - 1))
    node, level = front.node, v[front.node - 1]
    while node < end_in_cells:
        to_end = end - node * dx
        mass_beyond = to_end * (u_at_end - to_end * (piece.slope / 2))
        level = max(min(mass - mass_beyond, mass), level)
        v[node] = level
        node += 1
    return _Front(node, end, mass)


class _Rows(NamedTuple):
    """The cells of several members, and the place of each member's first particle."""

    masses: Floats2
    widths: Floats2
    starts: Floats1


def primitive_on(host: Host, nodes: int, dx: float, masses: Floats, widths: Floats, starts: Floats) -> Floats:
    """v at x = 0, dx, 2 dx, ..., for one row of cells a member."""
    v = np.empty((len(masses), nodes))
    rows = _Rows(*(np.ascontiguousarray(values, np.float64) for values in (masses, widths, starts)))
    host(_sample_rows)(rows, dx, np.empty(memory_for(masses.shape[1])), v)
    return v


def _sample_rows(rows: _Rows, dx: float, memory: Floats2, v: Floats2) -> None:
    for i in range(len(v)):
        cells = cells_in(memory, rows.masses[i])
        cells.width[MARGIN:-MARGIN] = rows.widths[i]
        sample(cells, rows.starts[i], dx, v[i])
