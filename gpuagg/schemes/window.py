"""How far each member's mass can get, known before the first step.

The scheme is monotone, so v stays below any profile w that starts above it and that the scheme cannot push
to the left faster than c. For neighbouring nodes, that holds when

    A(u) - A(0) + b dx u  <=  Φ(w) - Φ(0) + c w,

where u is the density between them and b the largest leftward speed there (the scheme's own diffusion).
The steepest such profile has some length, from a negligible mass up to C0; with the distance c t that it
travels, that bounds the reach to the left. The best of several c is taken, and the right side is the mirror
image. The length is a sum over a few levels of mass, so the result is padded, and the march checks the edges.
"""

from collections.abc import Callable

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, evenly
from gpuagg.model.curves import Curves
from gpuagg.schemes.scheme import Batch
from gpuagg.schemes.sharing import once_for_each, shared_pieces

# The masses w over which the length is summed, as shares of C0.
_LEVELS = np.append(np.geomspace(1e-12, 1 / 32, 12), np.arange(1, 17) / 16)

# The speeds c that are tried exceed the fastest mass by these multiples of the speed at which diffusion spreads it.
_EXTRA_SPEEDS = np.array([2, 0.5, 0.125, 0.03, 0.004])

# The densities that are tried, as shares of the bound on u.
_DENSITIES = 2.0 ** (np.arange(-255, 1) / 4)

# The initial data ends where this share of its mass is left.
_NEGLIGIBLE = 1e-14

# All speeds are tried on so many members.
_MEMBERS_SAMPLED = 32


def reach(batch: Batch, end_time: float) -> tuple[float, float]:
    """A range of x that holds the mass of all members up to `end_time`, and leaves the edge cells empty."""
    left, right = -_farthest_node(batch, -1, end_time), _farthest_node(batch, 1, end_time)
    return left * batch.equation.dx, right * batch.equation.dx


def _farthest_node(batch: Batch, side: int, end_time: float) -> float:
    """The farthest node that any mass reaches, counted toward this side.

    Any one speed gives a bound, so the others are tried only where they could matter.
    """
    sampled = _nodes_reached(batch.take(evenly(len(batch), _MEMBERS_SAMPLED)), side, end_time, _EXTRA_SPEEDS)
    farthest = sampled.min(axis=0).max()
    if len(batch) <= _MEMBERS_SAMPLED:
        return float(farthest)
    likeliest = _EXTRA_SPEEDS[[sampled.max(axis=1).argmin()]]
    doubtful = np.flatnonzero(_nodes_reached(batch, side, end_time, likeliest)[0] > farthest)
    if len(doubtful):
        reached = _nodes_reached(batch.take(doubtful), side, end_time, _EXTRA_SPEEDS)
        farthest = max(farthest, reached.min(axis=0).max())
    return float(farthest)


def _nodes_reached(batch: Batch, side: int, end_time: float, extra_speeds: Floats) -> Floats:
    """A bound on that node for each extra speed and each member."""
    first, v, unique_index = batch.start
    if side < 0:
        outermost = -(first + (v > _NEGLIGIBLE * v[:, -1:]).argmax(axis=1) - 1)
    else:
        outermost = first + (v >= (1 - _NEGLIGIBLE) * v[:, -1:]).argmax(axis=1)
    with np.errstate(all="ignore"):
        distance = _distance(batch, side, end_time, extra_speeds) if end_time else np.zeros((len(extra_speeds), 1))
    most = np.minimum(batch.most_cells_crossed(), limits.CELLS)
    return outermost[unique_index] + np.fmin(np.ceil(1.05 * distance / batch.equation.dx), most) + 3


def _levels(flux: Curves, total: Floats, side: int) -> tuple[Floats, Floats]:
    """Some masses w, and the mean outward speed of the outermost mass w on this side."""
    mass, (ends, values, _) = total[:, None], shared_pieces(flux, total)

    def outward(w: Floats) -> Floats:
        # Near 0 the difference is all round-off, and the slope is the better value.
        if side < 0:
            return np.where(w < 1e-6 * mass, -flux.slope(w / 2), (values[:, :1] - flux.value_within(w, mass)) / w)
        chord = (values[:, -1:] - flux.value_within(mass - w, mass)) / w
        return np.where(w < 1e-6 * mass, flux.slope(mass - w / 2), chord)

    extrema = ends if side < 0 else mass - ends
    extrema = np.where(extrema > 0, extrema, mass)
    w = np.sort(np.hstack([mass * _LEVELS, extrema, _fastest_level(outward, extrema, mass)]), axis=1)
    return w, outward(w)


def _distance(batch: Batch, side: int, end_time: float, extra_speeds: Floats) -> Floats:
    """How far beyond its initial data each member's mass can get on this side, for each extra speed."""
    dx, mass = batch.equation.dx, batch.equation.mass[:, None]
    w, speed = once_for_each(_levels, batch.equation.flux, batch.equation.mass, side)

    # b at each level: the fastest band from the outer end to one full cell further in.
    bands = np.where(np.diff(w) > 1e-13 * mass, np.diff(speed * w) / np.diff(w), 0.0)
    fastest = np.maximum.accumulate(np.maximum(np.hstack([speed[:, :1], bands]), 0.0), axis=1)
    ahead = _levels_below(w / mass, np.minimum((w + batch.bounds.density[:, None] * dx) / mass, 1.5))
    b = np.take_along_axis(fastest, np.minimum(ahead, w.shape[1] - 1), axis=1)

    spread = np.sqrt(25 * (batch.bounds.diffusivity + batch.bounds.speed * dx) / end_time)
    c = np.maximum(speed.max(axis=1), 0.0) + extra_speeds[:, None] * spread
    u = _largest_density(batch, b * dx, (c[..., None] - speed) * w)

    # From one node to the next, w grows by the factor 1 + u dx / w.
    growth = np.log1p(u * dx / w)
    length = dx * np.cumsum(np.diff(np.log(w)) / np.minimum(growth[..., 1:], growth[..., :-1]), axis=2)
    # The initial data itself needs w / (its peak) to gather the mass w, so the profile may overlap it.
    overlap = w[:, :-1] * dx / np.diff(batch.start.v).max(axis=1, keepdims=True)[batch.start.unique_index]
    return c * end_time + (length - overlap).max(axis=2)


def _levels_below(levels: Floats, values: Floats) -> Integers:
    """How many of each row's rising `levels` lie below each of its values. All are from 0 to below 2."""
    rows = np.arange(len(levels))[:, None]
    return np.searchsorted((levels + 2 * rows).ravel(), values + 2 * rows) - rows * levels.shape[1]


def _fastest_level(outward: Callable[[Floats], Floats], extrema: Floats, mass: Floats) -> Floats:
    """The w that moves outward fastest. An error in that speed would grow with time, so it is refined."""
    w = np.hstack([mass * np.arange(1, 65) / 64, extrema])
    for radius in (1 / 64, 1 / 512):
        best = np.take_along_axis(w, outward(w).argmax(axis=1, keepdims=True), axis=1)
        w = np.clip(best + mass * radius * np.linspace(-1, 1, 17), mass * _LEVELS[0], mass)
    return np.take_along_axis(w, outward(w).argmax(axis=1, keepdims=True), axis=1)


def _largest_density(batch: Batch, viscosity: Floats, allowed: Floats) -> Floats:
    """The largest u on a ladder up to the bound on u, with A(u) - A(0) + viscosity u <= allowed."""
    diffusion, bound = batch.equation.diffusion, batch.bounds.density[:, None]
    largest = np.broadcast_to(bound * _DENSITIES[0], allowed.shape).copy()
    at_zero = diffusion.value_within(bound * _DENSITIES[0])
    for rungs in 2 ** np.arange(7, -1, -1):
        u = largest * (_DENSITIES[rungs] / _DENSITIES[0])
        np.copyto(largest, u, where=diffusion.value_within(u) - at_zero + viscosity * u <= allowed)
    return largest
