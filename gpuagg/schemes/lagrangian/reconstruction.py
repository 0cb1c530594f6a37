"""The density inside the cells between particles: straight, but for a jump that is located by the cell's mass.

This is subcell resolution (Harten, 1989). It fades in as a cell looks more like a jump, so that the result is
continuous in the widths, and round-off cannot make two backends differ. Every cell keeps its mass, and u is never
negative. All of this is compiled.
"""

import math
from typing import NamedTuple

from gpuagg.loops import Floats1, Floats2, each_cell

# The arrays of `Cells` have so many empty cells beyond either end.
MARGIN = 2

# A jump fades in while the difference across a cell grows from the first multiple of those beside it to the second.
_SMOOTH, _JUMP = 1.5, 3.0

# Differences below this share of u are never jumps.
_FAINT = 1e-3

# These stand in for 0 in a division.
_TINY_SQUARE, _TINY_LENGTH = 1e-300, 1e-100


class Cells(NamedTuple):
    """The cells between particles. `mass` has no margin, so cell c of the other arrays has `mass[c - MARGIN]`."""

    mass: Floats1
    width: Floats1
    u: Floats1
    slope: Floats1
    slope_to_next: Floats1


class Piece(NamedTuple):
    """A straight part of u."""

    length: float
    mean: float
    slope: float


def cells_in(memory: Floats2, masses: Floats1) -> Cells:
    """Cells with these masses, in four rows of memory. Their widths are still to be filled in."""
    cells = Cells(masses, memory[0], memory[1], memory[2], memory[3])
    for values in (cells.width, cells.u):
        values[:MARGIN] = 0.0
        values[-MARGIN:] = 0.0
    return cells


def reconstruct(cells: Cells) -> None:
    """Work out u and its slope from the masses and the widths.

    The slope is van Albada's mean of those toward both neighbours: the gentler one if they differ much, and 0 at a
    turn. It is cut down where u would become negative.
    """
    count, width, u = len(cells.mass), cells.width, cells.u
    for c in each_cell(MARGIN, count + MARGIN):
        u[c] = cells.mass[c - MARGIN] / width[c]
    for c in each_cell(MARGIN - 1, count + MARGIN):
        cells.slope_to_next[c] = 2 * (u[c + 1] - u[c]) / (width[c + 1] + width[c])
    for c in each_cell(MARGIN, count + MARGIN):
        before, after = cells.slope_to_next[c - 1], cells.slope_to_next[c]
        mean = max(before * after, 0.0) * (before + after) / (before * before + after * after + _TINY_SQUARE)
        cells.slope[c] = _clipped(mean, 2 * u[c] / width[c])


def jump_weight(cells: Cells, c: int) -> float:
    """How much a cell looks like a jump, from 0 to 1. Beside a gap, the jump is on a particle already."""
    u = cells.u
    before, after = u[c - 1], u[c + 1]
    across = abs(after - before)
    beside = abs(before - u[c - 2]) + abs(u[c + 2] - after) + _FAINT * (before + after)
    if across > _SMOOTH * beside and before > 0 and u[c] > 0 and after > 0:
        return min((across / beside - _SMOOTH) / (_JUMP - _SMOOTH), 1.0)
    return 0.0


def straight_piece(cells: Cells, c: int) -> Piece:
    return Piece(cells.width[c], cells.u[c], cells.slope[c])


def pieces_with_jump(cells: Cells, c: int, weight: float) -> tuple[Piece, Piece]:
    """A cell as two pieces: each neighbour's line, carried in as far as the jump, blended with the cell's own line."""
    mass, width, own_slope = cells.mass[c - MARGIN], cells.width[c], cells.slope[c]
    left_edge, left_slope = _line_from(cells, c - 1, c)
    right_edge, right_slope = _line_from(cells, c + 1, c)

    # The jump lies where the two lines give the cell its mass. Two fixed-point iterations find that place.
    left_mean, right_mean, left_length = left_edge, right_edge, 0.0
    weight *= _distinctness(left_edge, right_edge)
    for _ in range(2):
        height = left_mean - right_mean
        left_length = (mass - right_mean * width) / (math.inf if height == 0 else height)
        left_length = min(max(left_length, 0.0), width)
        weight *= _distinctness(left_mean, right_mean)
        left_mean = left_edge + left_slope * min(left_length, 2 * mass / left_edge) / 2
        right_mean = right_edge - right_slope * min(width - left_length, 2 * mass / right_edge) / 2
    right_length = width - left_length

    # The lines are scaled so that they hold exactly the share `weight` of the mass.
    scale = weight * mass / (left_length * left_mean + right_length * right_mean)
    left_mean = scale * left_mean + (1 - weight) * (mass / width - own_slope * right_length / 2)
    right_mean = scale * right_mean + (1 - weight) * (mass / width + own_slope * left_length / 2)
    left = _never_negative(left_length, left_mean, scale * left_slope + (1 - weight) * own_slope)
    right = _never_negative(right_length, right_mean, scale * right_slope + (1 - weight) * own_slope)
    return left, right


def _line_from(cells: Cells, neighbour: int, c: int) -> tuple[float, float]:
    """A neighbour's u at its edge with cell c, and its slope, which may change that u by half at most inside c."""
    mean, slope = cells.u[neighbour], cells.slope[neighbour]
    edge = max(mean + (c - neighbour) * slope * cells.width[neighbour] / 2, mean / 2)
    longest = min(cells.width[c], 2 * cells.mass[c - MARGIN] / edge)
    return edge, _clipped(slope, 0.5 * edge / longest)


def _distinctness(left: float, right: float) -> float:
    """0 where the two sides are alike, so that the place of the jump is undetermined, and soon 1."""
    return min(abs(left - right) / (_FAINT * (left + right)), 1.0)


def _never_negative(length: float, mean: float, slope: float) -> Piece:
    return Piece(length, mean, _clipped(slope, 2 * mean / max(length, _TINY_LENGTH)))


def _clipped(value: float, size: float) -> float:
    return min(max(value, -size), size)
