"""The paper's time step, and the number of steps to each saved time."""

import math

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers
from gpuagg.status import Status, refuse

# The share of the largest stable step that is taken, unless the study gives time.mu.
_SAFETY = 0.9
_TIMES_AT_ONCE = 1024

# The factor of μ max a in  2 λ max|Φ'| + factor μ max a <= 1.
_FACTOR = {"monotone": 2.0, "convergence": 4.0}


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
    """The value rounded down to six digits, so that what is printed is itself allowed."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 5) if value > 1e-300 else 1.0
    return math.floor(value / unit) * unit


def steps_to(times: Floats, start: float, dt: Floats) -> Floats:
    """(members, times): the fewest equal steps, no longer than dt but for round-off, to each from the one before."""
    intervals = np.diff(times, prepend=start)
    with np.errstate(all="ignore"):
        steps = np.ceil((intervals - 1e-14 * times) / dt[:, None] * (1 - 1e-12))
    return np.where(intervals > 0, np.maximum(steps, 1), 0)


def total_steps(times: Floats, dt: Floats) -> Integers:
    """Each member's steps through all saved times. Members with too many are refused."""
    total = np.zeros_like(dt)
    for first in range(0, len(times), _TIMES_AT_ONCE):
        total += steps_to(times[first : first + _TIMES_AT_ONCE], times[first - 1] if first else 0.0, dt).sum(axis=1)
    refuse(
        ~(total <= limits.STEPS),
        Status.TOO_MANY_STEPS,
        lambda i: f"it needs {total[i]:.3g} steps of dt = {dt[i]:.3g}; the limit is {limits.STEPS:,}.",
    )
    return total.astype(np.int64)
