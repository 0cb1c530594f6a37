"""The largest density that can ever occur. The total flux F = Φ(v) - A(u) obeys a maximum principle, so

A(u) <= max Φ - (the least F at t = 0).
"""

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.curves import NEAR_ZERO, Curves
from gpuagg.schemes.equation import Equation

# The search for the bound cuts its range into so many parts, so many times.
_PARTS, _CUTS = 16, 13


def least_flux(transport: Floats, u: Floats, unique_index: Integers, diffusion: Curves) -> Floats:
    """Each member's least F = transport - A(u) over the cells, which are the row `unique_index` of both arrays."""
    densest_first = np.argsort(-u, axis=1, kind="stable")
    transport, u = (np.take_along_axis(values, densest_first, axis=1) for values in (transport, u))

    # A rises, so a cell cannot have the least F if a denser one has less transport. A is evaluated only in the others.
    least_so_far = np.minimum.accumulate(transport, axis=1)
    is_ruled_out = np.pad(transport[:, 1:] >= least_so_far[:, :-1], ((0, 0), (1, 0)))
    most_candidates = np.count_nonzero(~is_ruled_out, axis=1).max()
    candidates = np.argsort(is_ruled_out, axis=1, kind="stable")[:, :most_candidates]
    transport, u = (np.take_along_axis(values, candidates, axis=1)[unique_index] for values in (transport, u))
    return (transport - diffusion.value_within(u)).min(axis=1)


@np.errstate(all="ignore")
def density_bound(equation: Equation, peak: Floats, least: Floats, most: Floats) -> Floats:
    """Each member's bound on u, between its initial `peak` and `most`, from its `least` F.

    Where A decreases or is undefined on the way, the result lies beyond that place, for the checks to find.
    """
    largest_a = equation.pieces.values.max(axis=1) - least
    at_zero, at_peak = equation.diffusion.value(np.stack([np.full_like(peak, NEAR_ZERO), peak], axis=1)).T
    scale = np.abs(largest_a) + np.abs(at_zero) + np.abs(equation.pieces.values).max(axis=1)
    return _first_outside(equation.diffusion, (peak, most), (at_peak - 1e-9 * scale, largest_a + 1e-14 * scale))


def _first_outside(curves: Curves, searched: tuple[Floats, Floats], allowed: tuple[Floats, Floats]) -> Floats:
    """A point just past the first of the `searched` range at which a curve leaves the `allowed` one, or its end."""
    (low, high), (floor, ceiling) = searched, allowed
    rows = np.arange(len(low))
    for _ in range(_CUTS):
        points = _geometric_points(low, high)
        values = curves.value(points)
        outside = ~((values >= floor[:, None]) & (values <= ceiling[:, None]))
        outside[:, -1] = True
        first = outside[:, 1:].argmax(axis=1) + 1
        low, high = points[rows, first - 1], points[rows, first]
    return high


def _geometric_points(low: Floats, high: Floats) -> Floats:
    """The ends of `_PARTS` equal ratios in each range. Square roots are quick, and the same on every processor."""
    points = np.empty((_PARTS + 1, len(low)))
    points[0], points[-1] = low, high
    stride = _PARTS
    while stride > 1:
        lower, upper = points[:-1:stride], points[stride::stride]
        points[stride // 2 :: stride] = lower * np.sqrt(upper / lower)
        stride //= 2
    return points.T
