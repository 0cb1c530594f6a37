"""When a member has settled. No rule here depends on the unit of time, so being slow does not count."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Mask
from gpuagg.schemes.observing.request import INDIVIDUALS

# Φ(v) - A(u), for one row a member.
Flux = Callable[[Floats, Floats], Floats]

# A settled member stays within this share of C0 / peak of its last shape, for at least this share of the run.
_WITHIN, _LASTING = 0.01, 0.2

# In that time its individuals move, relative to the centre, at less than this share of the model's own speed.
_AT_REST = 0.01

_SAMPLES = np.linspace(0, 1, 65)
_ROUND_OFF = 1e-9


class LastState(NamedTuple):
    """One row a member. v and u are those at the borders between its groups; beyond these, v is 0 or the mass.

    There, u is that beside a wall, or 0.
    """

    mass: Floats
    peak: Floats
    border_v: Floats
    border_u: Floats


def settling_time(times: Floats, shapes: list[Floats], last: LastState, flux: Flux, walls: bool) -> Floats:
    """NaN for a member that has not settled.

    A shape, one for each time, is the places of its individuals, between walls as they are, and otherwise
    relative to the centre.
    """
    distance = np.column_stack([np.abs(shape - shapes[-1]).mean(axis=1) for shape in shapes])
    near = distance <= _WITHIN * (last.mass / last.peak)[:, None]
    stays = np.logical_and.accumulate(near[:, ::-1], axis=1)[:, ::-1]
    late = np.count_nonzero(times < (1 - _LASTING + 1e-9) * times[-1]) - 1
    if late < 0:
        return np.full(len(near), np.nan)
    with np.errstate(all="ignore"):
        forces = _Forces(flux, last, walls)
        # Without any force the exact solution is rigid, and what moves is the grid's own error.
        resting = distance[:, late] <= _AT_REST * forces.speed * (times[-1] - times[late])
        settled = stays[:, late] & (forces.are_nil | forces.balance_at_borders(stays[:, late] & resting))
    return np.where(settled, times[stays.argmax(axis=1)], np.nan)


class _Forces:
    """In a state that keeps its shape, Φ less a line equals A(u) - A(0) everywhere.

    That line is Φ's chord. Between walls it is level, at any height.
    """

    def __init__(self, flux: Flux, last: LastState, walls: bool) -> None:
        self._flux, self._last, self._mass = flux, last, last.mass[:, None]
        v = self._mass * _SAMPLES
        phi = flux(v, np.zeros_like(v))
        self._ends = phi[:, :1], phi[:, :1] if walls else phi[:, -1:]
        scale = np.abs(self._attraction(v)).max(axis=1) + self._pressure(last.peak[:, None])[:, 0]
        self._noise = _ROUND_OFF * scale + 1e-12 * np.abs(phi).max(axis=1)
        self.speed, self.are_nil = scale / last.mass, scale <= self._noise

    def _attraction(self, v: Floats) -> Floats:
        first, last = self._ends
        return self._flux(v, np.zeros_like(v)) - first - (last - first) * (v / self._mass)

    def _pressure(self, u: Floats) -> Floats:
        return self._ends[0] - self._flux(np.zeros_like(u), u)

    def balance_at_borders(self, among: Mask) -> Mask:
        """Of these members, those in which no groups approach or leave each other or a wall, however slowly."""
        lowest, highest = np.full(len(self._mass), -np.inf), np.full(len(self._mass), np.inf)
        for v, u in zip(self._last.border_v.T[..., None], self._last.border_u.T[..., None], strict=True):
            attraction, inner = self._attraction(v)[:, 0], ((v > 0) & (v < self._mass))[:, 0]
            if (inner & among).any():
                attraction = np.where(inner, self._least_attraction_near(v), attraction)
            # Each border allows the line a range of heights, since the stored u there is rough.
            lowest = np.maximum(lowest, attraction - self._pressure(2 * u)[:, 0])
            highest = np.minimum(highest, attraction)
        return among & (lowest <= highest + self._noise)

    def _least_attraction_near(self, v: Floats) -> Floats:
        """A border is known only to the mass of an individual or two."""
        for zoom in range(11):
            reach = 2 * self._mass / INDIVIDUALS / 8**zoom
            points = np.clip(v + reach * np.linspace(-1, 1, 17), 0.0, self._mass)
            attraction = self._attraction(points)
            v = np.take_along_axis(points, attraction.argmin(axis=1, keepdims=True), axis=1)
        return attraction.min(axis=1)
