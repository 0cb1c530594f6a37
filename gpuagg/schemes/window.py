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
from gpuagg.arrays import Floats
from gpuagg.schemes.batch import Batch

_LEVELS = np.append(np.geomspace(1e-12, 1 / 32, 12), np.arange(1, 17) / 16)
_EXTRA_SPEEDS = np.array([2, 0.5, 0.125, 0.03, 0.004])
_DENSITIES = 2.0 ** (np.arange(-255, 1) / 4)
_NEGLIGIBLE = 1e-14


def reach(batch: Batch, end_time: float) -> tuple[Floats, Floats]:
    """For each member, a range of x that holds its mass up to `end_time` and leaves the edge cells empty."""
    equation, (first, v) = batch.equation, batch.start
    flux, dx, mass = equation.flux, equation.dx, equation.mass[:, None]
    start = first + (v > _NEGLIGIBLE * mass).argmax(axis=1) - 1
    end = first + (v >= (1 - _NEGLIGIBLE) * mass).argmax(axis=1)
    left: Floats = np.zeros(len(batch))
    right = left
    if end_time > 0:
        ends, values = equation.pieces.ends, equation.pieces.values

        def leftward(w: Floats) -> Floats:
            # Near 0 the difference is all round-off, and the slope is the better value.
            chord = (values[:, :1] - flux.value_within(w, mass)) / w
            return np.where(w < 1e-6 * mass, -flux.slope(w / 2), chord)

        def rightward(w: Floats) -> Floats:
            chord = (values[:, -1:] - flux.value_within(mass - w, mass)) / w
            return np.where(w < 1e-6 * mass, flux.slope(mass - w / 2), chord)

        with np.errstate(all="ignore"):
            left = _distance(batch, leftward, ends, end_time)
            right = _distance(batch, rightward, mass - ends, end_time)
    # In the paper's scheme, mass moves by at most one cell a step.
    most = np.full(len(batch), float(limits.CELLS)) if batch.particles else batch.steps
    left, right = (np.fmin(np.ceil(1.05 * distance / dx), most) + 3 for distance in (left, right))
    return (start - left) * dx, (end + right) * dx


def _distance(batch: Batch, outward: Callable[[Floats], Floats], extrema: Floats, end_time: float) -> Floats:
    """The reach on one side. `outward(w)` is the mean outward speed of the outermost mass w."""
    dx, mass = batch.equation.dx, batch.equation.mass[:, None]
    extrema = np.where(extrema > 0, extrema, mass)
    w = np.sort(np.hstack([mass * _LEVELS, extrema, _fastest_level(outward, extrema, mass)]), axis=1)
    speed = outward(w)

    # b at each level: the fastest band from the outer end to one full cell further in.
    bands = np.where(np.diff(w) > 1e-13 * mass, np.diff(speed * w) / np.diff(w), 0.0)
    fastest = np.maximum.accumulate(np.maximum(np.hstack([speed[:, :1], bands]), 0.0), axis=1)
    ahead = (w[:, None, :] < (w + batch.density_bound[:, None] * dx)[:, :, None]).sum(axis=2)
    b = np.take_along_axis(fastest, np.minimum(ahead, w.shape[1] - 1), axis=1)

    spread = np.sqrt(25 * (batch.diffusivity + batch.speed * dx) / end_time)
    c = np.maximum(speed.max(axis=1), 0.0) + _EXTRA_SPEEDS[:, None] * spread
    u = _largest_density(batch, b * dx, (c[..., None] - speed) * w)

    # From one node to the next, w grows by the factor 1 + u dx / w.
    growth = np.log1p(u * dx / w)
    length = dx * np.cumsum(np.diff(np.log(w)) / np.minimum(growth[..., 1:], growth[..., :-1]), axis=2)
    # The initial data itself needs w / (its peak) to gather the mass w, so the profile may overlap it.
    overlap = w[:, :-1] * dx / np.diff(batch.start.v).max(axis=1, keepdims=True)
    return (c * end_time + (length - overlap).max(axis=2)).min(axis=0)


def _fastest_level(outward: Callable[[Floats], Floats], extrema: Floats, mass: Floats) -> Floats:
    """The w that moves outward fastest. An error in that speed would grow with time, so it is refined."""
    w = np.hstack([mass * np.arange(1, 65) / 64, extrema])
    for radius in (1 / 64, 1 / 512):
        best = np.take_along_axis(w, outward(w).argmax(axis=1, keepdims=True), axis=1)
        w = np.clip(best + mass * radius * np.linspace(-1, 1, 17), mass * _LEVELS[0], mass)
    return np.take_along_axis(w, outward(w).argmax(axis=1, keepdims=True), axis=1)


def _largest_density(batch: Batch, viscosity: Floats, allowed: Floats) -> Floats:
    """The largest u on a ladder up to the bound on u, with A(u) - A(0) + viscosity u <= allowed."""
    u = batch.density_bound[:, None] * _DENSITIES
    diffusion = batch.equation.diffusion.value_within(u)
    diffusion = diffusion - diffusion[:, :1]
    rung = np.broadcast_to(np.arange(len(batch))[:, None] * len(_DENSITIES), allowed.shape)
    for stride in 2 ** np.arange(7, -1, -1):
        higher = rung + stride
        rung = np.where(diffusion.take(higher) + viscosity * u.take(higher) <= allowed, higher, rung)
    return u.take(rung)
