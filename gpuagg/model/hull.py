"""The convex hull under Φ. Each of its straight parts over which Φ rises is a group, and groups split at their ends."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.curves import Curves, Spans

# Shares of Φ's range. A group's arch is higher than the first, and Φ touches the hull if it is nearer than the second.
_ARCH, _TOUCH = 1e-10, 1e-12
_ROUND_OFF = 1e-15  # of the largest |Φ|

# Each iteration squares the error of a tangent's slope.
_ITERATIONS = 3

# Φ nearly touches the hull at a dip that is below this share of the arches on both sides.
_NEARLY = 0.1


class Hull(NamedTuple):
    """The hull's `chords`, which are the groups' ranges of v, and the `dips` at which Φ nearly touches one."""

    chords: Spans
    dips: Spans


def lowest_height(phi: Floats) -> Floats:
    """The least rise above a chord that is not round-off, for each row of samples of Φ."""
    return _ARCH * np.maximum(np.ptp(phi, axis=-1), 1e-3 * np.abs(phi).max(axis=-1))


def convex_hull(flux: Curves, landmarks: Floats, samples: int) -> Hull:
    """Each member's hull. Its row of `landmarks` has Φ's extrema and kinks, and C0 as its largest."""
    mass = landmarks.max(axis=1)
    v = np.sort(np.hstack([mass[:, None] * np.linspace(0, 1, samples), landmarks]), axis=1)
    phi = flux.value_within(v, mass[:, None])
    arch = lowest_height(phi)

    # Most often Φ is one arch over its chord, which needs no search.
    height = phi - phi[:, :1] - (phi[:, -1:] - phi[:, :1]) * (v / mass[:, None])
    rise, noise = np.diff(height), _ROUND_OFF * np.abs(phi).max(axis=1, keepdims=True)
    one_arch = ~(np.logical_or.accumulate(rise < -noise, axis=1) & (rise > noise)).any(axis=1)
    whole = np.flatnonzero(one_arch & (height.max(axis=1) > arch))
    chords = [Spans(whole, np.zeros(len(whole)), mass[whole])]
    dips = [chords[0].take(slice(0))]

    points = {i: _distinct(v[i], phi[i]) for i in np.flatnonzero(~one_arch).tolist()}
    changed = points
    for _ in range(_ITERATIONS):
        changed = changed and _with_tangents(flux, changed, arch, mass, reach=2 / samples)
        points = points | changed
    for i, (levels, values) in points.items():
        start, end, near = _groups(levels, values, arch[i])
        chords.append(Spans(np.full(len(start), i), start, end))
        dips.append(Spans(np.full(len(near), i), near, near))
    return Hull(Spans.in_order(chords), Spans.in_order(dips))


def _distinct(v: Floats, phi: Floats) -> tuple[Floats, Floats]:
    v, index = np.unique(v, return_index=True)
    return v, phi[index]


def _above_hull(v: Floats, phi: Floats) -> tuple[Floats, Floats]:
    """Each point's height over the hull, and the hull's slope between the points."""
    from scipy.optimize import isotonic_regression

    # The hull's slope is the rising sequence that is nearest to the slope of Φ.
    step = np.diff(v)
    fit = isotonic_regression(np.diff(phi) / step, weights=step)
    return np.maximum(phi - np.interp(v, v[fit.blocks], phi[fit.blocks]), 0.0), fit.x


def _dips(height: Floats) -> Integers:
    padded = np.concatenate([[np.inf], height, [np.inf]])
    return np.flatnonzero((height <= padded[:-2]) & (height <= padded[2:]))


def _arches(height: Floats, feet: Integers, arch: float) -> tuple[Integers, Integers]:
    """The neighbours among `feet` between which Φ rises."""
    high = np.maximum.reduceat(height, feet)[:-1] > arch
    return feet[:-1][high], feet[1:][high]


def _groups(v: Floats, phi: Floats, arch: float) -> tuple[Floats, Floats, Floats]:
    """The starts and the ends of the chords, and the dips that nearly touch them."""
    height, _ = _above_hull(v, phi)
    dips = _dips(height)
    touching = height[dips] <= max(arch * _TOUCH / _ARCH, _ROUND_OFF * np.abs(phi).max())
    first, last = _arches(height, dips[touching], arch)
    near = [start + _near_touches(height[start:end], arch) for start, end in zip(first, last, strict=True)]
    return v[first], v[last], v[np.concatenate([first[:0], *near])]


def _near_touches(height: Floats, arch: float) -> Integers:
    """The dips that nearly touch one chord. Round-off makes several dips of one, and only the last counts."""
    top_before, top_after = np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1]
    dips = _dips(height)
    dips = dips[height[dips] < _NEARLY * np.minimum(top_before, top_after)[dips]]
    return dips[np.maximum.reduceat(height, dips) > height[dips] + arch] if len(dips) else dips


def _with_tangents(
    flux: Curves, points: dict[int, tuple[Floats, Floats]], arch: Floats, mass: Floats, reach: float
) -> dict[int, tuple[Floats, Floats]]:
    """Add the points at which Φ comes nearest to the hull, at the foot of each arch.

    Members that have them all are left out.
    """
    guesses, slopes = [], []
    for i, (v, phi) in points.items():
        height, slope = _above_hull(v, phi)
        first, last = _arches(height, _dips(height), arch[i])
        guesses.append(np.append(v[first], v[last]))
        slopes.append(np.append(slope[first], slope[last - 1]))
    counts = [len(guess) for guess in guesses]
    member = np.repeat(list(points), counts)
    found = _lowest_near(flux.take(member), np.concatenate(slopes), np.concatenate(guesses), reach, mass[member])
    levels, values = (np.split(part, np.cumsum(counts)[:-1]) for part in found)
    return {
        i: _distinct(np.append(v, more_v), np.append(phi, more_phi))
        for (i, (v, phi)), guess, more_v, more_phi in zip(points.items(), guesses, levels, values, strict=True)
        if (more_v != guess).any()
    }


def _lowest_near(flux: Curves, slope: Floats, guess: Floats, reach: float, mass: Floats) -> tuple[Floats, Floats]:
    """v and Φ where Φ - slope v is least, within `reach` C0 of the guess, which wins a tie."""
    best, top, slope = guess[:, None], mass[:, None], slope[:, None]
    for zoom in range(9):
        v = np.clip(best + top * reach / 16**zoom * np.linspace(-1, 1, 33), 0.0, top)
        best = np.take_along_axis(v, (flux.value_within(v, top) - slope * v).argmin(axis=1, keepdims=True), axis=1)
    v = np.hstack([guess[:, None], best])
    phi = flux.value_within(v, top)
    lower = np.diff(phi - slope * v)[:, 0] < -0.4 * _ROUND_OFF * np.abs(phi).max(axis=1)
    return np.where(lower, v[:, 1], v[:, 0]), np.where(lower, phi[:, 1], phi[:, 0])
