"""A density given as a formula: its mass in each cell, and points that trace it. An attraction is integrated alike."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.curves import Curves, Spans
from gpuagg.model.defects import require_bounded
from gpuagg.model.search import largest
from gpuagg.model.shape import isolate_extrema
from gpuagg.status import Status, refuse

# Clenshaw-Curtis on [0, 1] with nine points, and with every second of them.
# A rule that includes its ends cannot overlook a jump or a steep front.
_POINTS = (1 - np.cos(np.arange(9) * np.pi / 8)) / 2
_FINE = np.linalg.solve(np.polynomial.legendre.legvander(2 * _POINTS - 1, 8).T, np.eye(9)[0])
_COARSE = np.array([1, 0, 8, 0, 12, 0, 8, 0, 1]) / 30

# Of the largest density, for each panel. Far below 1e-10, because at a kink the estimate can be lucky.
_TOLERANCE = 1e-14
_SPARE_PANELS = 200_000

# Shares of the mass: the error of each panel of a trace, and how far a thin tail is followed.
_STRAIGHT, _FAINT = 3e-10, 1e-12

# A density may be below 0 by this share of the largest.
ROUND_OFF = 1e-12


class Subject(NamedTuple):
    """What is integrated: its `name` in a message, and the `status` of a member in which it is refused."""

    name: str
    status: Status
    may_be_negative: bool


_DENSITY = Subject("the initial density", Status.BAD_INITIAL_DATA, may_be_negative=False)


def cell_masses(density: Curves, start: Floats, end: Floats, nodes: Floats) -> Floats:
    """The integral over each cell of `nodes` (members, nodes), for a density that is 0 outside [start, end]."""
    return np.maximum(cell_integrals(density, start, end, nodes, _DENSITY), 0.0)


def cell_integrals(density: Curves, start: Floats, end: Floats, nodes: Floats, subject: Subject) -> Floats:
    """`cell_masses` for any subject."""
    members, cells = len(nodes), nodes.shape[1] - 1
    dx = (nodes[:, -1] - nodes[:, 0]) / cells
    start, end = _within(start, end)
    member, points = _landmarks(density, start, end, subject)
    values = density.value(points, member)
    scale = largest(values, member, members)
    if not subject.may_be_negative:
        _require_not_negative(values, points, member, scale)

    # Panels end at the nodes and at every rough spot and extremum, so none hides a narrow peak.
    is_node = np.append(np.ones(nodes.size, np.int64), np.zeros(len(points), np.int64))
    member = np.append(np.repeat(np.arange(members), cells + 1), member)
    points = np.append(np.clip(nodes, start[:, None], end[:, None]), points)
    order = np.lexsort((points, member))
    member, points, cell = member[order], points[order], np.cumsum(is_node[order]) - 1
    real = (member[1:] == member[:-1]) & (points[1:] > points[:-1])
    panels, cell = Spans(member[:-1], points[:-1], points[1:]).take(real), cell[:-1][real]

    masses = np.zeros(nodes.size)
    while len(cell):
        fine, coarse = _integrate(density, panels)
        middle = (panels.start + panels.end) / 2
        again = np.abs(fine - coarse) > (_TOLERANCE * scale * dx)[panels.member]
        again &= (middle > panels.start) & (middle < panels.end)
        masses += np.bincount(cell[~again], fine[~again], nodes.size)
        panels, cell = _halves(panels.take(again)), np.tile(cell[again], 2)
        refuse(
            np.bincount(panels.member, minlength=members) > _SPARE_PANELS + 4 * (end - start) / dx,
            subject.status,
            lambda _: f"{subject.name} oscillates too fast to be integrated.",
        )
    return masses.reshape(nodes.shape)[:, :-1]


def trace(density: Curves, start: Floats, end: Floats) -> list[tuple[Floats, Floats]]:
    """Points (x, u) between which each member's density is straight, but for about 1e-7 of its mass."""
    members = len(density)
    member, x = _landmarks(density, *_within(start, end), _DENSITY)
    u = density.value(x, member)
    order = np.lexsort((x, member))
    order = order[np.isfinite(u[order])]
    member, x, u = member[order], x[order], u[order]
    found, scale = [(member, x, u)], largest(u, member, members)

    inside = member[1:] == member[:-1]
    panels, left, right = Spans(member[1:], x[:-1], x[1:]).take(inside), u[:-1][inside], u[1:][inside]
    mass = np.bincount(panels.member, _integrate(density, panels)[0], members)
    while len(left):
        middle = (panels.start + panels.end) / 2
        value = density.value(middle, panels.member)
        value = np.where(np.isfinite(value), value, left)
        # An S-shaped panel is straight at its middle, so a steep one is cut too.
        error = np.abs(value - (left + right) / 2) + 1e-6 * np.abs(right - left)
        share = (panels.end - panels.start) / mass[panels.member]
        jumps = error > 1e-3 * scale[panels.member]
        fades = (np.minimum(left, right) < 0.1 * np.maximum(left, right)) & ((left + right) * share > _FAINT)
        again = (error * share > _STRAIGHT) | jumps | fades
        again &= (middle > panels.start) & (middle < panels.end)
        again &= np.bincount(panels.member, minlength=members)[panels.member] < _SPARE_PANELS
        found.append((panels.member[again], middle[again], value[again]))
        left, right = np.append(left[again], value[again]), np.append(value[again], right[again])
        panels = _halves(panels.take(again))

    member, x, u = map(np.concatenate, zip(*found, strict=True))
    order, cuts = np.lexsort((x, member)), np.cumsum(np.bincount(member))[:-1]
    return list(zip(np.split(x[order], cuts), np.split(np.maximum(u[order], 0.0), cuts), strict=True))


def _within(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The support, narrowed by round-off. At its very end, a formula such as sqrt(r^2 - x^2) may be undefined."""
    margin = np.minimum(4 * np.spacing(np.maximum(np.abs(start), np.abs(end))), (end - start) / 4)
    return start + margin, end - margin


def _landmarks(density: Curves, start: Floats, end: Floats, subject: Subject) -> tuple[Integers, Floats]:
    """Members and points, among which are the ends and every rough spot and extremum."""
    rough, _, _ = require_bounded(density, start, end, subject.status, subject.name)
    monotone = isolate_extrema(density, start, end)
    members = np.concatenate([rough.member, monotone.member, np.arange(len(density))])
    return members, np.concatenate([rough.start, monotone.start, end])


def _halves(panels: Spans) -> Spans:
    middle = (panels.start + panels.end) / 2
    return Spans(np.tile(panels.member, 2), np.append(panels.start, middle), np.append(middle, panels.end))


def _require_not_negative(values: Floats, points: Floats, member: Integers, scale: Floats) -> None:
    def cause(i: int) -> str:
        lowest = np.nanargmin(np.where(member == i, values, np.nan))
        return f"{_DENSITY.name} is negative: {values[lowest]:.3g} at x = {points[lowest]:.6g}."

    negative = member[values < -ROUND_OFF * scale[member]]
    refuse(np.bincount(negative, minlength=len(scale)) > 0, Status.BAD_INITIAL_DATA, cause)


def _integrate(density: Curves, panels: Spans) -> tuple[Floats, Floats]:
    width = panels.end - panels.start
    fine, coarse = np.zeros((2, len(width)))
    for point, fine_weight, coarse_weight in zip(_POINTS, _FINE, _COARSE, strict=True):
        values = density.value(np.minimum(panels.start + point * width, panels.end), panels.member)
        # Only single points can be undefined here, as x = 0 is in sin(x) / x; they hold no mass.
        values = np.where(np.isfinite(values), values, 0.0)
        fine += fine_weight * values
        coarse += coarse_weight * values
    return fine * width, coarse * width
