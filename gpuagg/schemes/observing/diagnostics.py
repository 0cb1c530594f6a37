"""Numbers that sum up a density, worked out as its history goes by. None depends on the other members."""

import math

import numpy as np

from gpuagg.arrays import Floats, evenly
from gpuagg.schemes.grid import Grid
from gpuagg.schemes.observing.groups import INDIVIDUALS, borders, place_in, places
from gpuagg.schemes.observing.settling import Flux, LastState, settling_time

MOST_GROUPS = 16

# The share of the mass on either side that the width leaves out.
_OUTLIERS = 1e-3

_SHAPES_KEPT = 128
_INDIVIDUALS_A_BAND = 5

# So many stay in the processor's cache.
_VALUES_AT_ONCE = 2**16


class Diagnoser:
    """With `walls`, the grid's ends are walls. `upwind` says that u comes from the paper's scheme."""

    def __init__(self, grid: Grid, times: Floats, flux: Flux, walls: bool = False, upwind: bool = False) -> None:
        self._grid, self._times, self._flux, self._walls, self._upwind = grid, times, flux, walls, upwind
        self._kept = evenly(len(times), _SHAPES_KEPT)
        self._shapes: list[Floats] = []

    def add_times(self, first: int, u: Floats) -> dict[str, Floats]:
        """For the next part of u (members, times, cells). Where that is NaN, so is every diagnostic."""
        members, times, cells = u.shape
        rows = u.swapaxes(0, 1).reshape(-1, cells)  # those of one time have their mass in like places
        pieces = math.ceil(len(rows) * max(cells, INDIVIDUALS) / _VALUES_AT_ONCE)
        parts = [_profiles(part, self._grid, self._walls) for part in np.array_split(rows, min(pieces, len(rows)))]
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        found = {
            name: values.reshape(times, members, *values.shape[1:]).swapaxes(0, 1) for name, values in found.items()
        }

        v, density = (found.pop(name) for name in ("border v", "border u"))
        with np.errstate(all="ignore"):
            if self._walls:
                density = np.where(v == 0, u[..., :1], np.where(v == found["mass"][..., None], u[..., -1:], density))
            flux = self._flux_at(v, density)
            if self._walls:
                flux = self._with_wall_cells(flux, v, density, found["mass"][..., None])
            found["group_speed"] = np.diff(flux) / found["group_mass"]
        shapes = found.pop("shape")
        self._shapes += [shapes[:, i - first].astype(np.float32) for i in self._kept if first <= i < first + times]
        self._last = LastState(found["mass"][:, -1], found["peak"][:, -1], v[:, -1], density[:, -1])
        return found

    def _flux_at(self, v: Floats, u: Floats) -> Floats:
        return self._flux(v.reshape(len(v), -1), u.reshape(len(u), -1)).reshape(v.shape)

    def _with_wall_cells(self, flux: Floats, v: Floats, u: Floats, mass: Floats) -> Floats:
        """F has no slope at a wall, so it is F in the cell beside it. A wall only pushes, so that is at most Φ."""
        inward = np.where(v == 0, 1.0, np.where(v == mass, -1.0, 0.0))
        across = self._flux_at(v + inward * u * self._grid.dx, u)
        in_cell = np.minimum(flux, across) if self._upwind else (flux + across) / 2
        return np.minimum(in_cell, self._flux_at(v, np.zeros_like(u)))

    def settling_time(self) -> Floats:
        """After the last part. NaN for a member that has not settled."""
        return settling_time(self._times[self._kept], self._shapes, self._last, self._flux, self._walls)


def _profiles(u: Floats, grid: Grid, walls: bool) -> dict[str, Floats]:
    """For rows of u. Places are in cells, and masses in shares, until the end."""
    peak = u.max(axis=1)
    if not (known := peak > 0).all():
        found = _profiles(np.where(known[:, None], u, 1.0), grid, walls)
        for values in found.values():
            values[~known] = np.nan
        return found

    at_walls = u[:, 0] + u[:, -1] if walls else 0.0
    # Empty ends are left out. All sums run from left to right, so how much is left out changes no bit.
    first, last = np.flatnonzero(u.any(axis=0))[[0, -1]].tolist()
    u = u[:, first : last + 1]
    cells = u.shape[1]
    share, moments = np.zeros((2, len(u), cells + 1))
    np.cumsum(u, axis=1, out=share[:, 1:])
    np.cumsum(u * (first + 0.5 + np.arange(cells)), axis=1, out=moments[:, 1:])
    total = share[:, -1:].copy()
    share /= total
    individuals = places(share, INDIVIDUALS, first)
    left, right = (
        place_in(share, (share >= level).argmax(axis=1, keepdims=True) - 1, level, first)[:, 0]
        for level in (_OUTLIERS, 1 - _OUTLIERS)
    )
    # u starts and ends at 0, so its rises are half of its variation.
    rises = np.empty_like(u)
    rises[:, 0] = u[:, 0]
    np.maximum(np.subtract(u[:, 1:], u[:, :-1], out=rises[:, 1:]), 0.0, out=rises[:, 1:])

    counts, between = borders(individuals, MOST_GROUPS)
    nodes = np.hstack([np.zeros((len(u), 1)), np.minimum(between.round() - first, cells)]).astype(np.intp)
    v, moment = (np.take_along_axis(values, nodes, axis=1) for values in (share, moments))
    inner = (v > 0) & (v < 1)
    beside = sum(np.take_along_axis(u, np.clip(nodes - side, 0, cells - 1), axis=1) for side in (0, 1))
    shares = np.where(np.diff(v) > 0, np.diff(v), np.nan)
    mass, centre = total * grid.dx, moments[:, -1] / total[:, 0]
    bands = individuals.reshape(len(u), -1, _INDIVIDUALS_A_BAND).mean(axis=2)
    return {
        "mass": mass[:, 0],
        "centre": (grid.first + centre) * grid.dx,
        "peak": peak,
        "width": (right - left) * grid.dx,
        "groups": counts.astype(float),
        "total_variation": 2 * np.cumsum(rises, axis=1, out=rises)[:, -1] - at_walls,
        "group_mass": shares * mass,
        "group_place": (grid.first + np.diff(moment) / (shares * total)) * grid.dx,
        "border v": v * mass,
        "border u": inner * beside / 2,
        "shape": (bands if walls else bands - centre[:, None]) * grid.dx,
    }
