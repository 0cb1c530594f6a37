"""Where the drift and the growth jump in x, and when they jump or peak in time.

Samples would round the edge of a habitat to the nearest cell, and could step over a short pulse altogether.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gpuagg.arrays import Floats, Integers, Parameters
from gpuagg.model.curves import Curves
from gpuagg.model.defects import rough_spots
from gpuagg.model.function import Function, LoopFormula
from gpuagg.model.search import first_of_each, place_in_group
from gpuagg.model.shape import monotone_pieces
from gpuagg.model.tree import Formula
from gpuagg.schemes.sharing import once_for_each

_VARIABLES = ("u", "x", "time")

# Landmarks that are nearer than this share of the range are one.
_APART = 1e-12


def time_marks(formulas: Sequence[Formula], parameters: Parameters, members: int, end: float) -> Floats:
    """Each member's times at which a part of these formulas jumps or has an extremum: rising, and then infinite."""
    marks = [np.full((members, 1), np.inf)]
    for formula in formulas if end > 0 else ():
        for curves in _parts_in("time", formula, parameters, members):
            marks += once_for_each(_jumps, curves, np.full(members, end), 0.0)
            marks += once_for_each(_extrema, curves, np.full(members, end))
    return np.sort(np.hstack(marks), axis=1)


def quadrature_points(formula: Formula, parameters: Parameters, members: int, nodes: Floats) -> Floats:
    """A rule for the mean of the formula between each two of these evenly spaced nodes, as (members, 3, stretches).

    It has two places, and the weight of the first. In a stretch with a jump, they lie on either side of that.
    """
    width = nodes[1] - nodes[0]
    points = np.empty((members, 3, len(nodes) - 1))
    points[:, 0], points[:, 1], points[:, 2] = nodes[:-1] + width / 4, nodes[1:] - width / 4, 0.5

    member, jump = _jumps_in_x(formula, parameters, members, nodes[0], nodes[-1])
    if not len(jump):
        return points
    stretch = np.clip(np.searchsorted(nodes, jump) - 1, 0, len(nodes) - 2)
    first = first_of_each(member * len(nodes) + stretch)
    last = np.append(first[1:], len(jump)) - 1
    member, stretch = member[first], stretch[first]
    left, right = nodes[stretch], nodes[stretch + 1]

    # The first place stands for all from a single jump on, or for all between the first and the last of several.
    start, end = jump[first], np.where(last > first, jump[last], right)
    points[member, 0, stretch] = (start + end) / 2
    points[member, 1, stretch] = np.where(start - left >= right - end, (left + start) / 2, (end + right) / 2)
    points[member, 2, stretch] = (end - start) / width
    return points


def _jumps_in_x(
    formula: Formula, parameters: Parameters, members: int, start: float, end: float
) -> tuple[Integers, Floats]:
    """The members and the places of all distinct jumps, in order."""
    found = [np.empty((members, 0))]
    for curves in _parts_in("x", formula, parameters, members):
        found += once_for_each(_jumps, curves, np.full(members, end), float(start))
    jumps = np.sort(np.hstack(found), axis=1)
    with np.errstate(invalid="ignore"):
        is_distinct = np.isfinite(jumps) & (np.diff(jumps, axis=1, prepend=-np.inf) > _APART * (end - start))
    return np.nonzero(is_distinct)[0], jumps[is_distinct]


def _parts_in(variable: str, formula: Formula, parameters: Parameters, members: int) -> Iterator[Curves]:
    """The largest branches of the formula that have this variable, and no other."""
    others = [name for name in _VARIABLES if name != variable]
    for branch in LoopFormula.of(formula, others).constants:
        if variable in branch.names:
            yield Curves.bind(Function.of(branch, variable), parameters, members)


@np.errstate(all="ignore")
def _jumps(curves: Curves, end: Floats, start: float) -> list[Floats]:
    """A row for each member, filled up with infinity."""
    if curves.function.value.smooth:
        return [np.empty((len(curves), 0))]
    member, _, point = rough_spots(curves, np.full_like(end, start), end)
    column = place_in_group(member)
    rows = np.full((len(curves), column.max(initial=-1) + 1), np.inf)
    rows[member, column] = point
    return [rows]


@np.errstate(all="ignore")
def _extrema(curves: Curves, end: Floats) -> list[Floats]:
    return [monotone_pieces(curves, end).ends]
