"""The reference for what is measured on a profile, in array operations. No row depends on the others."""

import math

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.schemes.observing.groups import borders, place_in, places
from gpuagg.schemes.observing.request import BANDS, INDIVIDUALS, MOST_GROUPS, OUTLIERS, Fault, Request

# So many stay in the processor's cache.
_VALUES_AT_ONCE = 2**16


def measure(u: Floats, request: Request) -> Floats:
    """A row of the table for each row of u. It is NaN where u is."""
    table = np.full((len(u), request.size), np.nan)
    known = np.flatnonzero(u.max(axis=1) > 0)
    pieces = math.ceil(len(known) * max(request.cells, INDIVIDUALS) / _VALUES_AT_ONCE)
    for rows in np.array_split(known, min(pieces, len(known))) if len(known) else ():
        found = _fields(u[rows], request)
        for name, column in request.fields(table).items():
            column[rows] = found[name]
    return table


def _fields(whole: Floats, request: Request) -> dict[str, Floats | float]:
    """Places are in cells, and masses in shares, until the end."""
    wanted, dx = request.fields(np.empty((0, request.size))).keys(), request.dx
    # Empty ends are left out. All sums run from left to right, so how much is left out changes no bit.
    first, last = np.flatnonzero(whole.any(axis=0))[[0, -1]].tolist()
    u = whole[:, first : last + 1]
    beside_walls = whole[:, [0, -1]] * request.walls
    share = _sums_before(u)
    total = share[:, -1:].copy()
    share /= total
    found: dict[str, Floats | float] = {"fault": Fault.NONE, "collapsed": 0.0, "mass": total[:, 0] * dx}
    found["peak"] = u.max(axis=1)
    if wanted & {"centre", "group_place", "shape"}:
        moments = _sums_before(u * (first + 0.5 + np.arange(u.shape[1])))
        centre = moments[:, -1:] / total
        found["centre"] = (request.first + centre[:, 0]) * dx
    if "width" in wanted:
        left, right = (
            place_in(share, (share >= level).argmax(axis=1, keepdims=True) - 1, level, first)[:, 0]
            for level in (OUTLIERS, 1 - OUTLIERS)
        )
        found["width"] = (right - left) * dx
    if "total_variation" in wanted:
        # u starts and ends at 0, so its rises are half of its variation.
        rises = np.maximum(np.diff(u, prepend=0.0), 0.0)
        found["total_variation"] = 2 * np.cumsum(rises, axis=1)[:, -1] - beside_walls.sum(axis=1)
    if not wanted & {"groups", "group_mass", "group_place", "border_v"}:
        return found

    individuals = places(share, INDIVIDUALS, first)
    counts, between = borders(individuals, MOST_GROUPS)
    nodes = np.hstack([np.zeros((len(u), 1)), np.minimum(between.round() - first, u.shape[1])]).astype(np.intp)
    v = np.take_along_axis(share, nodes, axis=1)
    beside = sum(np.take_along_axis(u, np.clip(nodes - side, 0, u.shape[1] - 1), axis=1) for side in (0, 1))
    shares = np.where(np.diff(v) > 0, np.diff(v), np.nan)
    found["groups"], found["group_mass"], found["border_v"] = counts * 1.0, shares * (total * dx), v * (total * dx)
    found["border_u"] = np.where(v == 0, beside_walls[:, :1], np.where(v == 1, beside_walls[:, 1:], beside / 2))
    found["border_pressure"] = np.nan
    if "group_place" in wanted:
        found["group_place"] = (request.first + np.diff(np.take_along_axis(moments, nodes, 1)) / (shares * total)) * dx
    if "shape" in wanted:
        bands = individuals.reshape(len(u), BANDS, -1).mean(axis=2)
        found["shape"] = (bands if request.walls else bands - centre) * dx
    return found


def _sums_before(values: Floats) -> Floats:
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums
