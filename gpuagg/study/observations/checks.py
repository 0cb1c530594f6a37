"""What observations must be, and whether those that repeat a time and place agree."""

import numpy as np

from gpuagg.errors import GpuaggError
from gpuagg.study.ground import Ground
from gpuagg.study.observations import Observations

TELL_APART = (
    "If they are of different experiments, label them in a column experiment. If their conditions differ, set a "
    "parameter by a column of its name."
)

# Repeats disagree if chance would part them so far this rarely.
_RARELY = 1e-3


def require_times(rows: Observations, end: float, from_census: bool) -> None:
    """Refuse times outside the run. A census may be taken at any time, such as in the year 1990."""
    time = rows.time
    if not from_census:
        rows.refuse(time < 0, lambda i: f"the time {time[i]:g} is before the start")
    start = max(time.min(), 0) if from_census else 0
    rows.refuse(
        time - start > end * (1 + 1e-12), lambda i: f"the time {time[i]:g} is after the end, time.end = {end:g}"
    )


def require_stretches(rows: Observations, ground: Ground) -> None:
    start, end = rows.start, rows.end
    rows.refuse(start > end, lambda i: f"the stretch from {start[i]:g} to {end[i]:g} is reversed")
    rows.refuse(start == end, lambda i: f"the stretch from {start[i]:g} to {end[i]:g} is empty")
    if ground.ring:
        too_long = end - start > ground.length * (1 + 1e-9)
        rows.refuse(too_long, lambda _: f"the stretch is longer than the ring, {ground.length:g}")
    else:
        outside = (end <= ground.left) | (start >= ground.right)
        rows.refuse(outside, lambda i: f"the stretch from {start[i]:g} to {end[i]:g} is outside the walls")


def require_counts(rows: Observations, ground: Ground) -> None:
    count, effort = rows.value, rows.effort
    rows.refuse(count < 0, lambda i: f"the count is negative, {count[i]:g}")
    rows.refuse(count % 1 > 0, lambda i: f"the count {count[i]:.12g} is not a whole number")
    rows.refuse(effort < 0, lambda i: f"the effort is negative, {effort[i]:g}")
    rows.refuse((effort == 0) & (count > 0), lambda i: f"the count is {count[i]:g}, although the effort is 0")
    require_stretches(rows, ground)
    if not count[rows.is_seen].any():
        raise GpuaggError(f"{rows.table.source}: all counts are 0, so there is nothing to fit.")


def require_densities(rows: Observations, ground: Ground) -> None:
    """Check densities. A measurement may be negative by its error."""
    x = rows.start
    if ground.has_walls:
        rows.refuse((x < ground.left) | (x > ground.right), lambda i: f"x = {x[i]:g} is outside the walls")
    if (sigma := rows.sigma) is not None:
        rows.refuse(sigma <= 0, lambda i: f"sigma must be positive, not {sigma[i]:g}")
    if not rows.value[rows.is_seen].any():
        raise GpuaggError(f"{rows.table.source}: all densities are 0, so there is nothing to fit.")


def disagreement(seen: Observations) -> str | None:
    """A warning if rows that repeat a time and place differ by more than Poisson counts do, or than their sigma."""
    from scipy.special import chdtrc

    repeat, value = seen.repeats(), seen.value

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(repeat, values)[repeat]

    if seen.are_counts:
        expected = variance = seen.effort * summed(value) / summed(seen.effort)
    elif seen.sigma is not None:
        variance = seen.sigma**2
        expected = summed(value / variance) / summed(1 / variance)
    else:
        return None
    tell = variance > 0
    found = float(((value - expected)[tell] ** 2 / variance[tell]).sum())
    usual = int(tell.sum()) - len(np.unique(repeat[tell]))
    if not usual or chdtrc(usual, found) >= _RARELY:
        return None
    return (
        f"{seen.table.source}: rows that repeat a time and place disagree far more than chance allows: χ² is "
        f"{found:,.0f}, where chance gives {usual:,}. {TELL_APART}"
    )
