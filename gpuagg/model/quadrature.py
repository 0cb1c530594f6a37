"""The mass in each cell of a density given as a formula."""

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
_SUBJECT = "the initial density"


def cell_masses(density: Curves, start: Floats, end: Floats, nodes: Floats) -> Floats:
    """The integral over each cell of `nodes` (members, nodes), for a density that is 0 outside [start, end]."""
    members, cells = len(nodes), nodes.shape[1] - 1
    dx = (nodes[:, -1] - nodes[:, 0]) / cells
    # A formula such as sqrt(r^2 - x^2) may be undefined at the very end of its support, by round-off.
    margin = np.minimum(4 * np.spacing(np.maximum(np.abs(start), np.abs(end))), (end - start) / 4)
    start, end = start + margin, end - margin

    rough, _, _ = require_bounded(density, start, end, Status.BAD_INITIAL_DATA, _SUBJECT)
    monotone = isolate_extrema(density, start, end)
    member, points = np.append(rough.member, monotone.member), np.append(rough.start, monotone.start)
    member, points = np.append(member, np.arange(members)), np.append(points, end)
    values = density.value(points, member)
    scale = largest(values, member, members)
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
        panels, middle, cell = panels.take(again), middle[again], np.tile(cell[again], 2)
        panels = Spans(np.tile(panels.member, 2), np.append(panels.start, middle), np.append(middle, panels.end))
        refuse(
            np.bincount(panels.member, minlength=members) > _SPARE_PANELS + 4 * (end - start) / dx,
            Status.BAD_INITIAL_DATA,
            lambda _: f"{_SUBJECT} oscillates too fast to be integrated.",
        )
    return np.maximum(masses.reshape(nodes.shape)[:, :-1], 0.0)


def _require_not_negative(values: Floats, points: Floats, member: Integers, scale: Floats) -> None:
    def cause(i: int) -> str:
        lowest = np.nanargmin(np.where(member == i, values, np.nan))
        return f"{_SUBJECT} is negative: {values[lowest]:.3g} at x = {points[lowest]:.6g}."

    negative = member[values < -1e-12 * scale[member]]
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
