"""The groups that keep their shape, at rest or travelling.

One that holds the masses from m to m' has  A(u) - A(0) = Φ(v) - the chord of Φ from m to m',  and moves at the chord's
slope. Groups that never meet have rising speeds, so their chords are the straight parts of the convex hull under Φ.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpuagg.arrays import Floats
from gpuagg.errors import NoSteadyState
from gpuagg.model.curves import Curves
from gpuagg.model.hull import convex_hull, lowest_height
from gpuagg.model.shape import Pieces

Curve = Callable[[Floats], Floats]

_SAMPLES = 4097
_DENSITIES = 1e-40, 1e40

# Masses are spaced as tanh(s), since 1 / u may be singular at both ends.
_STEPS, _REACH = 2**15, 12.0

# If dx/ds decays more slowly than this toward an end, the tail there is endless.
_LEAST_DECAY = 0.02


@dataclass(frozen=True)
class SteadyGroup:
    """A group that keeps its shape, as `steady_groups` returns it.

    Attributes:
        start: The mass v to its left.
        end: That mass, with its own added.
        speed: How fast it travels to the right.
        peak: Its largest density.
        width: The length of its support, which is infinite if its tails are endless.
    """

    start: float
    end: float
    speed: float
    peak: float
    width: float
    _x: Floats = field(repr=False, compare=False)
    _v: Floats = field(repr=False, compare=False)
    _u: Floats = field(repr=False, compare=False)

    def u(self, x: ArrayLike) -> Floats:
        """The density, with the group's centre of mass at x = 0."""
        return np.interp(np.asarray(x, float), self._x, self._u, left=0.0, right=0.0)

    def v(self, x: ArrayLike) -> Floats:
        """The mass to the left, from `start` to `end`. Its differences give cell averages."""
        return np.interp(np.asarray(x, float), self._x, self._v, left=self.start, right=self.end)


class _Line(NamedTuple):
    """A line under Φ from v = `start` to `end`, which has this `level` at its start, and the slope `speed`."""

    start: float
    end: float
    level: float
    speed: float = 0.0


def reach_of(group: SteadyGroup) -> tuple[float, float]:
    """The places of a group's two ends, from its centre."""
    return float(group._x[0]), float(group._x[-1])


def _one_member(flux: Curves, diffusion: Curves, pieces: Pieces) -> tuple[Curve, Curve, Floats]:
    """Φ, A, and the levels of v at which to sample Φ."""
    mass = pieces.ends[:, -1:]
    levels = np.union1d(np.linspace(0, mass.item(), _SAMPLES), pieces.ends)
    return lambda v: flux.value_within(v[None], mass)[0], lambda u: diffusion.value_within(u[None])[0], levels


def find_groups(flux: Curves, diffusion: Curves, pieces: Pieces) -> list[SteadyGroup]:
    """One member's steady groups on the whole line, from left to right. A must not decrease; `pieces` are Φ's."""
    phi, a, v = _one_member(flux, diffusion, pieces)
    values = phi(v)
    noise = float(lowest_height(values))
    if np.abs(values - np.interp(v, v[[0, -1]], values[[0, -1]])).max() <= noise:
        raise NoSteadyState("Φ is a straight line, so nothing gathers the mass, and no one profile is singled out.")
    _, starts, ends = convex_hull(flux, pieces.ends, _SAMPLES).chords
    if not len(starts):
        raise NoSteadyState("Φ is convex, so the mass spreads out for ever and no steady profile exists.")
    groups = []
    for ends_of_chord in np.column_stack([starts, ends]):
        (start, end), (at_start, at_end) = ends_of_chord.tolist(), phi(ends_of_chord).tolist()
        chord = _Line(start, end, at_start, speed=(at_end - at_start) / (end - start))
        groups.append(_group(phi, a, chord, noise))
    return groups


def find_groups_between_walls(flux: Curves, diffusion: Curves, pieces: Pieces, length: float) -> list[SteadyGroup]:
    """The groups at rest between walls:  A(u) - A(0) = Φ(v) - F,  with one constant F that is at most the least Φ.

    If the groups of that largest F do not fit between the walls, a lower F presses them into one that does.
    """
    from scipy.optimize import brentq

    phi, a, v = _one_member(flux, diffusion, pieces)
    values, mass = phi(v), float(v[-1])
    least, noise = float(values.min()), float(lowest_height(values))
    touches = np.union1d(np.flatnonzero(values <= least + noise), [0, len(v) - 1])
    arches = [(v[i], v[j]) for i, j in itertools.pairwise(touches) if values[i : j + 1].max() > least + noise]
    apart = [_group(phi, a, _Line(start, end, least), noise) for start, end in arches]
    if sum(group.end - group.start for group in apart) > 0.99 * mass and sum(g.width for g in apart) <= length:
        return apart

    def pressed(log_pressure: float) -> SteadyGroup:
        return _group(phi, a, _Line(0.0, mass, least - math.exp(log_pressure)), noise=0.0)

    # At the pressure of the mean density, u is nowhere below that.
    most = float(np.diff(a(np.array([0.0, 1.001 * mass / length])))[0])
    low, high = math.log(max(noise, 1e-12 * most, 1e-300)), math.log(max(most, noise, 1e-300))
    if pressed(low).width > length:
        return [pressed(brentq(lambda log_pressure: pressed(log_pressure).width - length, low, high, xtol=1e-7))]
    if not apart:
        raise NoSteadyState("nothing gathers or spreads the mass, so no one profile is singled out.")
    return apart


def _inverse(diffusion: Curve, heights: Floats) -> Floats:
    """The largest u with A(u) - A(0) <= height; infinite if A never gets there."""
    ceiling = heights + diffusion(np.zeros(1))
    low, ratio = np.full_like(heights, _DENSITIES[0]), _DENSITIES[1] / _DENSITIES[0]
    while (ratio := math.sqrt(ratio)) > 1 + 1e-15:
        low = np.where(diffusion(low * ratio) <= ceiling, low * ratio, low)
    return np.where(low > _DENSITIES[1] / 2, np.inf, low)


def _group(flux: Curve, diffusion: Curve, line: _Line, noise: float) -> SteadyGroup:
    """The group whose pressure is the height of Φ above this line. Heights below `noise` are round-off."""
    start, end, level, speed = line
    mass = end - start
    s, step = np.linspace(-_REACH, _REACH, 2 * _STEPS + 1, retstep=True)
    v = start + mass * (1 + np.tanh(s)) / 2
    height = np.maximum(flux(v) - level - speed * (v - start), 0.0)
    u = _inverse(diffusion, height)
    if np.isinf(u).any():
        raise NoSteadyState(
            f"A never rises by {height.max():.3g}, so the masses from {start:.4g} to {end:.4g} collapse into a "
            "point, and no steady profile exists."
        )
    # Where u follows from round-off, or beyond the last sample, dx/ds goes on as an exponential.
    if min(u[0], u[-1]) < 1e-3 * u.max():
        first, last = np.flatnonzero(height > min(10 * noise, 1e-3 * height.max()))[[0, -1]]
        s, v, u = s[first : last + 1], v[first : last + 1], u[first : last + 1]
    dx_ds = mass / (2 * np.cosh(s) ** 2 * u)
    x = np.append(0.0, np.cumsum(dx_ds[1:] + dx_ds[:-1]) * step / 2)
    inward = len(s) // 32
    decays = np.log(dx_ds[[inward, -1 - inward]] / dx_ds[[0, -1]]) / (inward * step)
    tails = np.where(decays > _LEAST_DECAY, dx_ds[[0, -1]] / np.maximum(decays, _LEAST_DECAY), np.inf)
    centre = np.trapezoid(x, v) / (v[-1] - v[0])
    return SteadyGroup(start, end, speed, float(u.max()), float(x[-1] + tails.sum()), x - centre, v, u)
