"""The bound on u, and the time step that follows from it."""

import math

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, distinct_columns
from gpuagg.model.curves import NEAR_ZERO, Curves
from gpuagg.model.initial import Primitive
from gpuagg.schemes.equation import Equation
from gpuagg.status import Status, refuse

_SAFETY = 0.9
_TIMES_AT_ONCE = 1024

# The factor of μ max a in  2 λ max|Φ'| + factor μ max a <= 1.
_FACTOR = {"monotone": 2.0, "convergence": 4.0}


def density_bound(equation: Equation, start: Primitive) -> Floats:
    """The largest u that can ever occur, from the maximum principle for F:

    A(u) <= max Φ - min F at t = 0,   and   u <= C0 / dx.

    Where A decreases or is undefined on the way, the result lies beyond that place, for the checks to find.
    """
    peak = np.diff(start.v).max(axis=1)[start.kind] / equation.dx
    distinct, kind = distinct_columns(np.vstack([equation.flux.constants, start.kind]))
    v = start.v[start.kind[distinct]]
    least = least_flux(equation.take(distinct).transport(v), np.diff(v) * (1 / equation.dx), kind, equation.diffusion)
    return bound_from(equation, peak, least, np.maximum(equation.mass / equation.dx, peak))


def least_flux(transport: Floats, u: Floats, kind: Integers, diffusion: Curves) -> Floats:
    """Each member's least F, from the cells of its `kind`. A rises, so a cell that a denser one undercuts is out."""
    densest_first = np.argsort(-u, axis=1, kind="stable")
    transport, u = (np.take_along_axis(values, densest_first, axis=1) for values in (transport, u))
    undercut = np.pad(transport[:, 1:] >= np.minimum.accumulate(transport, axis=1)[:, :-1], ((0, 0), (1, 0)))
    cells = np.argsort(undercut, axis=1, kind="stable")[:, : np.count_nonzero(~undercut, axis=1).max()]
    transport, u = (np.take_along_axis(values, cells, axis=1)[kind] for values in (transport, u))
    return (transport - diffusion.value_within(u)).min(axis=1)


def bound_from(equation: Equation, peak: Floats, least: Floats, most: Floats) -> Floats:
    with np.errstate(all="ignore"):
        ceiling = equation.pieces.values.max(axis=1) - least
        base, floor = equation.diffusion.value(np.stack([np.full_like(peak, NEAR_ZERO), peak], axis=1)).T
        scale = np.abs(ceiling) + np.abs(base) + np.abs(equation.pieces.values).max(axis=1)
        return _first_outside(equation.diffusion, peak, most, floor - 1e-9 * scale, ceiling + 1e-14 * scale)


def _first_outside(curves: Curves, low: Floats, high: Floats, floor: Floats, ceiling: Floats) -> Floats:
    """Just past the first point of [low, high] at which the curve leaves [floor, ceiling]; else `high`."""
    rows, shares = np.arange(len(low)), np.linspace(0, 1, 17)
    for _ in range(13):
        points = low[:, None] * np.float_power((high / low)[:, None], shares)
        points[:, -1] = high
        values = curves.value(points)
        outside = ~((values >= floor[:, None]) & (values <= ceiling[:, None]))
        outside[:, -1] = True
        first = outside[:, 1:].argmax(axis=1) + 1
        low, high = points[rows, first - 1], points[rows, first]
    return high


def time_step(speed: Floats, diffusivity: Floats, dx: float, mu: float | None, condition: str) -> Floats:
    """Each member's dt, given its max|Φ'| and max a. It is infinite where nothing moves."""
    with np.errstate(divide="ignore", over="ignore"):
        largest_mu = 1 / (2 * speed * dx + _FACTOR[condition] * diffusivity)
    if mu is None:
        return _SAFETY * largest_mu * dx * dx
    # The theorem's inequality is strict; the monotone one allows its limit, to round-off.
    allowed = largest_mu * (1 + 1e-9 if condition == "monotone" else 1 - 1e-9)
    refuse(
        mu > allowed,
        Status.MU_TOO_LARGE,
        lambda i: (
            f"time.mu = {mu:g} is above the {condition} limit; the largest allowed is {_rounded_down(allowed[i]):.6g}."
        ),
        rank=allowed,
    )
    return np.full_like(speed, mu * dx * dx)


def _rounded_down(value: float) -> float:
    """To six digits, so that the printed value is itself allowed."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 5) if value > 1e-300 else 1.0
    return math.floor(value / unit) * unit


def steps_to(times: Floats, start: float, dt: Floats) -> Floats:
    """(members, times): the fewest equal steps, no longer than dt but for round-off, to each from the one before."""
    intervals = np.diff(times, prepend=start)
    with np.errstate(all="ignore"):
        return np.where(
            intervals > 0, np.maximum(np.ceil((intervals - 1e-14 * times) / dt[:, None] * (1 - 1e-12)), 1), 0
        )


def total_steps(times: Floats, dt: Floats) -> Integers:
    total = np.zeros_like(dt)
    for first in range(0, len(times), _TIMES_AT_ONCE):
        total += steps_to(times[first : first + _TIMES_AT_ONCE], times[first - 1] if first else 0.0, dt).sum(axis=1)
    refuse(
        ~(total <= limits.STEPS),
        Status.TOO_MANY_STEPS,
        lambda i: f"it needs {total[i]:.3g} steps of dt = {dt[i]:.3g}; the limit is {limits.STEPS:,}.",
    )
    return total.astype(np.int64)
