"""From the density between the particles to v on the nodes of the grid, whose differences are exact cell averages."""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.compiler.host import Host
from gpuagg.diagnostics.binning import count_up_to_bins
from gpuagg.loops import Floats1, Floats2, Integers1, each_cell, running_max, running_sum
from gpuagg.schemes.lagrangian.reconstruction import (
    MARGIN,
    Cells,
    cells_in,
    jump_weight,
    pieces_with_jump,
    reconstruct,
    straight_piece,
)

# The rows of memory that `Cells` take. `_Pieces` come after them.
_ROWS_OF_CELLS = 4


class _Pieces(NamedTuple):
    """Each cell's density as two straight pieces, each with its u at its right end. Most cells have only the right one.

    `end` is the length up to the cell's right end, and `mass` the mass.
    """

    end: Floats1
    mass: Floats1
    right_length: Floats1
    right_u: Floats1
    right_slope: Floats1
    left_u: Floats1
    left_slope: Floats1


def memory_for(cells: int) -> tuple[int, int]:
    """The shape of the memory that `cells_in` and `sample` need."""
    return _ROWS_OF_CELLS + len(_Pieces._fields), cells + 2 * MARGIN


def sample(cells: Cells, start: float, dx: float, v: Floats1, memory: Floats2, owners: Integers1) -> tuple[int, int]:
    """Fill v at x = 0, dx, 2 dx, ..., for cells that begin at `start`. Mass beyond the nodes goes into the end cells.

    `memory` is that of the cells, and `owners` is as long as v. Returns the first cell of the grid that may have mass,
    and the one after the last. This is compiled.
    """
    count, per_dx, last_node = len(cells.mass), 1 / dx, float(len(v) - 1)
    pieces = _pieces_of(cells, memory)
    first_node = math.ceil(min(max(start * per_dx, 1.0), last_node))
    stop_node = math.ceil(min(max((start + pieces.end[count - 1]) * per_dx, float(first_node)), last_node))

    # A node lies in the cell that comes after all those which end before it.
    ended = owners[: stop_node - first_node + 1]
    count_up_to_bins(pieces.end[:count], per_dx, start * per_dx - first_node + 1, ended)
    inner = v[first_node:stop_node]
    for j in each_cell(0, len(inner)):
        c = min(ended[j], count - 1)
        to_end = max(start + pieces.end[c] - (first_node + j) * dx, 0.0)
        inner[j] = max(pieces.mass[c] - max(_mass_before_end(pieces, c, to_end), 0.0), 0.0)

    # Round-off must never make v fall.
    running_max(inner, inner)
    v[:first_node] = 0.0
    v[stop_node:] = pieces.mass[count - 1]
    return first_node - 1, stop_node


def _pieces_of(cells: Cells, memory: Floats2) -> _Pieces:
    reconstruct(cells)
    count, row = len(cells.mass), _ROWS_OF_CELLS
    pieces = _Pieces(
        memory[row],
        memory[row + 1],
        memory[row + 2],
        memory[row + 3],
        memory[row + 4],
        memory[row + 5],
        memory[row + 6],
    )
    running_sum(cells.width[MARGIN : count + MARGIN], pieces.end[:count])
    running_sum(cells.mass, pieces.mass[:count])
    for c in each_cell(0, count):
        left = right = straight_piece(cells, c + MARGIN)
        weight = jump_weight(cells, c + MARGIN)
        if weight > 0:
            left, right = pieces_with_jump(cells, c + MARGIN, weight)
        pieces.right_length[c] = right.length
        pieces.right_u[c] = right.mean + right.slope * right.length / 2
        pieces.right_slope[c] = right.slope
        pieces.left_u[c] = left.mean + left.slope * left.length / 2
        pieces.left_slope[c] = left.slope
    return pieces


def _mass_before_end(pieces: _Pieces, c: int, length: float) -> float:
    """The mass within this length of cell c's right end."""
    in_right = min(length, pieces.right_length[c])
    in_left = length - in_right
    of_right = in_right * (pieces.right_u[c] - in_right * (pieces.right_slope[c] / 2))
    return of_right + in_left * (pieces.left_u[c] - in_left * (pieces.left_slope[c] / 2))


class _Rows(NamedTuple):
    """The cells of several members, and the place of each member's first particle."""

    masses: Floats2
    widths: Floats2
    starts: Floats1


def primitive_on(host: Host, nodes: int, dx: float, masses: Floats, widths: Floats, starts: Floats) -> Floats:
    """v at x = 0, dx, 2 dx, ..., for one row of cells a member."""
    v = np.empty((len(masses), nodes))
    rows = _Rows(*(np.ascontiguousarray(values, np.float64) for values in (masses, widths, starts)))
    host(_sample_rows)(rows, dx, np.empty(memory_for(masses.shape[1])), np.empty(nodes, np.int64), v)
    return v


def _sample_rows(rows: _Rows, dx: float, memory: Floats2, owners: Integers1, v: Floats2) -> None:
    for i in range(len(v)):
        cells = cells_in(memory, rows.masses[i])
        cells.width[MARGIN:-MARGIN] = rows.widths[i]
        sample(cells, rows.starts[i], dx, v[i], memory, owners)
