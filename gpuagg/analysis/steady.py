"""The groups that keep their shape, at rest or travelling.

One that holds the masses from m to m' has  A(u) - A(0) = Φ(v) - the chord of Φ from m to m',  and moves at the chord's
slope. Groups that never meet have rising speeds, so their chords are the straight parts of the convex hull under Φ.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from gpuagg.arrays import Floats
from gpuagg.errors import NoSteadyState

Curve = Callable[[Floats], Floats]

_SAMPLES = 4097
_NOISE = 1e-10  # of the largest |Φ|
_DENSITIES = 1e-40, 1e40

# Masses are spaced as tanh(s), since 1 / u may be singular at both ends.
_STEPS, _REACH = 2**15, 12.0


@dataclass(frozen=True)
class SteadyGroup:
    """It holds the masses v from `start` to `end`. `width` is infinite if it has tails without end."""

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


def find_groups(flux: Curve, diffusion: Curve, mass: float, extrema: Floats) -> list[SteadyGroup]:
    """From left to right. A must not decrease; `extrema` are those of Φ."""
    v = np.union1d(np.linspace(0, mass, _SAMPLES), extrema)
    phi = flux(v)
    noise = _NOISE * max(float(np.ptp(phi)), 1e-3 * np.abs(phi).max())
    if np.abs(phi - np.interp(v, v[[0, -1]], phi[[0, -1]])).max() <= noise:
        raise NoSteadyState("Φ is a straight line, so nothing gathers the mass, and no one profile is singled out.")
    groups = []
    for first, last in _chords(v, phi, noise):
        start, end = _tangent(flux, v, first, last)
        groups += [_group(flux, diffusion, *ends, noise) for ends in _split(flux, v, start, end, noise)]
    if not groups:
        raise NoSteadyState("Φ is convex, so the mass spreads out for ever and no steady profile exists.")
    return groups


def _chords(v: Floats, phi: Floats, noise: float) -> Iterator[tuple[int, int]]:
    """The samples at the ends of each part of the hull over which Φ rises."""
    hull, xs, ys = [0], v.tolist(), phi.tolist()
    for k in range(1, len(v)):
        while len(hull) > 1:
            i, j = hull[-2:]
            if ys[j] <= ys[i] + (ys[k] - ys[i]) * (xs[j] - xs[i]) / (xs[k] - xs[i]) + 1e-5 * noise:
                break
            hull.pop()
        hull.append(k)
    for i, j in pairwise(hull):
        if j > i + 1 and (phi[i:j] - np.interp(v[i:j], v[[i, j]], phi[[i, j]])).max() > noise:
            yield i, j


def _slope(flux: Curve, start: float, end: float) -> float:
    return float(np.diff(flux(np.array([start, end])))[0] / (end - start))


def _lowest_near(flux: Curve, slope: float, v: Floats, i: int) -> float:
    """Where Φ(v) - slope v is least, within two samples of the i-th, which wins a tie."""
    low, high = v[max(i - 2, 0)], v[min(i + 2, len(v) - 1)]
    for _ in range(8):
        points = np.linspace(low, high, 65)
        best = int(np.argmin(flux(points) - slope * points))
        low, high = points[max(best - 1, 0)], points[min(best + 1, 64)]
    pair = np.array([v[i], points[best]])
    values = flux(pair) - slope * pair
    return float(pair[int(values[1] < values[0] - 4e-16 * np.abs(flux(pair)).max())])


def _tangent(flux: Curve, v: Floats, first: int, last: int) -> tuple[float, float]:
    start, end = v[first], v[last]
    for _ in range(4):
        slope = _slope(flux, start, end)
        start, end = (_lowest_near(flux, slope, v, i) for i in (first, last))
    return start, end


def _split(flux: Curve, v: Floats, start: float, end: float, noise: float) -> Iterator[tuple[float, float]]:
    """Where Φ comes down to its chord, one group ends and another begins."""
    slope = _slope(flux, start, end)

    def height(points: Floats) -> Floats:
        return flux(points) - flux(np.array([start])) - slope * (points - start)

    sampled = height(v)
    dips = 1 + np.flatnonzero((sampled[1:-1] < sampled[:-2]) & (sampled[1:-1] <= sampled[2:]))
    lows = np.array([_lowest_near(flux, slope, v, i) for i in dips.tolist() if start < v[i] < end])
    for left, right in pairwise([start, *np.sort(lows[height(lows) <= noise]).tolist(), end]):
        if height(np.linspace(left, right, 65)).max() > noise:
            yield float(left), float(right)


def _inverse(diffusion: Curve, heights: Floats) -> Floats:
    """The largest u with A(u) - A(0) <= height; infinite if A never gets there."""
    ceiling = heights + diffusion(np.zeros(1))
    low, ratio = np.full_like(heights, _DENSITIES[0]), _DENSITIES[1] / _DENSITIES[0]
    while (ratio := math.sqrt(ratio)) > 1 + 1e-15:
        low = np.where(diffusion(low * ratio) <= ceiling, low * ratio, low)
    return np.where(low > _DENSITIES[1] / 2, np.inf, low)


def _group(flux: Curve, diffusion: Curve, start: float, end: float, noise: float) -> SteadyGroup:
    speed, mass = _slope(flux, start, end), end - start
    s, step = np.linspace(-_REACH, _REACH, 2 * _STEPS + 1, retstep=True)
    v = start + mass * (1 + np.tanh(s)) / 2
    height = np.maximum(flux(v) - flux(np.array([start])) - speed * (v - start), 0.0)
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
    stretch, lag = mass / (2 * np.cosh(s) ** 2 * u), len(s) // 32
    x = np.append(0.0, np.cumsum(stretch[1:] + stretch[:-1]) * step / 2)
    decays = np.log(stretch[[lag, -1 - lag]] / stretch[[0, -1]]) / (lag * step)
    tails = np.where(decays > 0.02, stretch[[0, -1]] / np.maximum(decays, 0.02), np.inf)
    centre = np.trapezoid(x, v) / (v[-1] - v[0])
    return SteadyGroup(start, end, speed, float(u.max()), float(x[-1] + tails.sum()), x - centre, v, u)
