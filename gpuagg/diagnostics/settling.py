"""When a member has settled. No rule here depends on the unit of time, so being slow does not count."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Mask
from gpuagg.diagnostics.borders import BorderFlux, Borders
from gpuagg.diagnostics.groups import BORDER_BLUR

# A settled member stays within this share of C0 / peak of its last shape, for at least this share of the run.
_WITHIN, _LASTING = 0.01, 0.2

# In that time its mass quantiles move, relative to the centre, at less than this share of the model's own speed.
_AT_REST = 0.01

# Where the forces are not known, it changes by less than this share in that time.
_STILL = 0.001

# The pressure at rest may differ from the last one by these factors. Between groups, the border's own place is rough.
_AT_A_WALL, _BETWEEN_GROUPS = 1.1, 2.0

_SAMPLES = np.linspace(0, 1, 65)
_ROUND_OFF = 1e-9


class LastState(NamedTuple):
    """The last profiles, with one row a member: the peak as a column, and the borders of the groups."""

    peak: Floats
    borders: Borders


def first_time_at_rest(
    times: Floats, samples: Mapping[str, list[Floats]], last: LastState, flux: BorderFlux | None
) -> Floats:
    """The saved time from which each member rests, or NaN if it has not settled.

    The `samples` have its mass and its shape at each time. A shape is the places of its mass quantiles, in a closed
    window as they are, and otherwise relative to the centre. Without a `flux`, the history alone decides.
    """
    shapes, masses = samples["shape"], np.column_stack(samples["mass"])
    distance = np.column_stack([np.abs(shape - shapes[-1]).mean(axis=1) for shape in shapes])
    with np.errstate(all="ignore"):
        change = np.maximum(distance * last.peak / last.borders.mass, np.abs(masses / masses[:, -1:] - 1))
    near = change <= _WITHIN
    stays = np.logical_and.accumulate(near[:, ::-1], axis=1)[:, ::-1]
    late = np.count_nonzero(times < (1 - _LASTING + 1e-9) * times[-1]) - 1
    if late < 0:
        return np.full(len(near), np.nan)
    if flux is None:
        return np.where(change[:, late:].max(axis=1) <= _STILL, times[stays.argmax(axis=1)], np.nan)
    with np.errstate(all="ignore"):
        forces = _Forces(flux, last)
        # Without any force the exact solution is rigid, and what moves is the grid's own error.
        resting = distance[:, late] <= _AT_REST * forces.speed[:, 0] * (times[-1] - times[late])
        settled = stays[:, late] & (forces.are_nil[:, 0] | forces.balance_at_borders(stays[:, late] & resting))
    return np.where(settled, times[stays.argmax(axis=1)], np.nan)


class _Forces:
    """The forces in the last state. If that keeps its shape, Φ less a line equals the pressure A(u) - A(0).

    That line is Φ's chord. Between walls it is level, at any height. Values of a member are columns.
    """

    def __init__(self, flux: BorderFlux, last: LastState) -> None:
        self._flux, self._last, self._mass = flux, last, last.borders.mass
        v = self._mass * _SAMPLES
        phi = flux.at(v)
        self._ends = phi[:, :1], phi[:, :1] if flux.walls else phi[:, -1:]
        scale = np.abs(self._attraction(v)).max(axis=1, keepdims=True) + flux.pressure(last.peak)
        self._noise = _ROUND_OFF * scale + 1e-12 * np.abs(phi).max(axis=1, keepdims=True)
        self.speed, self.are_nil = scale / self._mass, scale <= self._noise

    def _attraction(self, v: Floats) -> Floats:
        first, last = self._ends
        return self._flux.at(v) - first - (last - first) * (v / self._mass)

    def balance_at_borders(self, among: Mask) -> Mask:
        """The members `among` these in which no groups approach or leave each other or a wall, however slowly."""
        if not among.any():
            return among
        borders = self._last.borders
        is_inner = (borders.v > 0) & (borders.v < self._mass)
        # The borders beyond the last group only repeat the one at its right.
        count = np.count_nonzero(is_inner[among], axis=1).max() + 2
        borders, is_inner = Borders(self._mass, *(values[:, :count] for values in borders[1:])), is_inner[:, :count]

        attraction = self._attraction(borders.v)
        for border in np.flatnonzero(is_inner[among].any(axis=0)):
            least = self._least_attraction_near(borders.v[:, [border]])
            attraction[:, border] = np.where(is_inner[:, border], least, attraction[:, border])
        low, high = self._pressure_range(borders, is_inner, attraction)
        low = np.where(self._pushes_far(low), low, 0.0)
        # Each border allows the line a range of heights.
        lowest, highest = (attraction - high).max(axis=1), (attraction - low).min(axis=1)
        return among & (lowest <= highest + self._noise[:, 0])

    def _pressure_range(self, borders: Borders, is_inner: Mask, attraction: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest pressure that each border may have at rest, where Φ has this `attraction`."""
        flux, is_known = self._flux, ~np.isnan(borders.pressure)
        at_wall = flux.wall_pressure(borders) if flux.walls else np.zeros_like(borders.u)

        # Somewhere in the two cells at a border, u has their mean, and v is within a cell's mass of the border's.
        beside = [np.clip(borders.v + side * borders.u * flux.dx, 0.0, self._mass) for side in (-1, 1)]
        by_grid = flux.pressure(borders.u) - (np.maximum(*map(self._attraction, beside)) - attraction)
        inner_low = np.where(is_known, borders.pressure, by_grid) / _BETWEEN_GROUPS
        inner_high = np.where(is_known, _BETWEEN_GROUPS * borders.pressure, flux.pressure(_BETWEEN_GROUPS * borders.u))

        # Where u is tiny, v flickers in its last place.
        flicker = flux.pressure(flux.round_off * self._mass / flux.dx)
        low = np.where(is_inner, inner_low, at_wall / _AT_A_WALL) - flicker
        high = np.where(is_inner, inner_high, at_wall * _AT_A_WALL) + flicker
        return np.maximum(low, 0.0), high

    def _pushes_far(self, pressure: Floats) -> Mask:
        """Whether a tail under this pressure can still push its group farther than a settled one may move.

        The tail holds about the mass  pressure / speed,  so it is that long if it is thinner than this density.
        """
        density = pressure / self.speed / (_WITHIN * self._mass / self._last.peak)
        return self._flux.pressure(density) > pressure

    def _least_attraction_near(self, v: Floats) -> Floats:
        for zoom in range(11):
            reach = BORDER_BLUR * self._mass / 8**zoom
            points = np.clip(v + reach * np.linspace(-1, 1, 17), 0.0, self._mass)
            attraction = self._attraction(points)
            v = np.take_along_axis(points, attraction.argmin(axis=1, keepdims=True), axis=1)
        return attraction.min(axis=1)
