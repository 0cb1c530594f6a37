"""The velocity c at the edges.

The pull is costly and changes slowly. So it is worked out only now and then, and extrapolated in between.
"""

import math

from gpuagg.loops import Reals1, each_cell, running_sum
from gpuagg.schemes.finite_volume.balance import restore_balance
from gpuagg.schemes.finite_volume.fields import (
    FIRST_MASS,
    MASS,
    NEARBY,
    PEAK,
    PULL_FREQUENCY,
    PULL_GAP,
    PULL_TIME,
    REACH,
    SOURCES_AT_ONCE,
    STIFFNESS,
    STRENGTH,
    TIME,
    WORK,
    Member,
    fill_halo,
)
from gpuagg.schemes.finite_volume.terms import Terms, drift_at, value_of

# The pull is due after this share of its interval, since the next step would overrun that.
_DUE = 0.71

# The extrapolation may miss the pull by the square of so many paces, as a share of the pull.
_PACES = 2.0

# So many weights of the convolution cost about as much as a stage does.
_WEIGHTS_A_STAGE = 8


def update_pull(member: Member, terms: Terms, stage_rate: float) -> None:
    """Work out the pull if it is due. `stage_rate` is 1 / the longest stage that the diffusion allows."""
    row = member.row
    gap, is_first = row[TIME] - row[PULL_TIME], row[PULL_FREQUENCY] == 0
    if not is_first and gap * row[PULL_FREQUENCY] < _DUE:
        return
    pull = member.spare[0]
    pull[:] = 0.0
    if terms.has_flux:
        _add_flux_speed(member, terms, pull)
    if terms.has_attraction:
        _add_attraction(member, terms, pull)

    stiffness = max(_steepness(member, pull), row[STIFFNESS] * row[PEAK])
    surely_enough = stiffness / member.mesh.pace
    if is_first:
        frequency = max(surely_enough, stage_rate / 4)
    else:
        for_accuracy = min(_frequency_for_accuracy(member, terms, pull, gap), surely_enough)
        for_stability = 2 * stiffness
        frequency = max(for_accuracy, for_stability, row[PULL_FREQUENCY] / 2)

    per_time = member.real(0.0 if is_first else 1 / gap)
    for edge in each_cell(0, member.mesh.cells + 1):
        member.pull_rate[edge] = (pull[edge] - member.pull[edge]) * per_time
        member.pull[edge] = pull[edge]
    row[PULL_TIME], row[PULL_GAP], row[PULL_FREQUENCY] = row[TIME], gap, max(frequency, 1 / member.mesh.end)


def _add_flux_speed(member: Member, terms: Terms, pull: Reals1) -> None:
    """Add Φ'(v). If Φ has kinks, its secant over the mass near the edge is taken, which changes continuously."""
    u, v, cells, width = member.stage, member.spare[1], member.mesh.cells, member.real(member.mesh.width)
    for j in each_cell(0, cells):
        v[j + 1] = u[j + 1] * width
    v[0] = 0.0
    on_edges = v[: cells + 1]
    running_sum(on_edges, on_edges)

    mass = member.real(member.row[MASS] if terms.has_growth else member.row[FIRST_MASS])
    for edge in each_cell(0, cells + 1):
        level = min(v[edge], mass)
        speed = value_of(terms.flux_slope, member, terms, level)
        if terms.flux_has_kinks:
            near = min((u[edge] + u[edge + 1]) * width / 4, level, mass - level)
            above = value_of(terms.flux, member, terms, min(level + near, mass))
            below = value_of(terms.flux, member, terms, level - near)
            speed = (above - below) / (2 * near) if near > terms.precision.secant * mass else speed
        pull[edge] += speed


def _add_attraction(member: Member, terms: Terms, pull: Reals1) -> None:
    """Add the convolution. Each pass adds several cells to all edges within their reach, unless they are empty."""
    cells, reach = member.mesh.cells, int(member.row[REACH])
    middle = len(member.weights) // 2
    beyond_ends = reach if terms.ring else 0
    for cell in range(-beyond_ends, cells + beyond_ends, SOURCES_AT_ONCE):
        sources = _densities_from(member, terms, cell)
        total = member.real(0.0)
        for density in sources:
            total += density
        if total == 0:
            continue
        last = cell + SOURCES_AT_ONCE - 1
        first_edge, last_edge = max(cell - reach + 1, 0), min(last + reach, cells)
        speeds, weights = pull[first_edge:], member.weights[middle + first_edge - last :]
        for j in each_cell(0, last_edge + 1 - first_edge):
            speed = speeds[j]
            for k, source in enumerate(sources):
                speed += source * weights[j + (SOURCES_AT_ONCE - 1 - k)]
            speeds[j] = speed
    member.row[WORK] += min(2 * reach, cells) // _WEIGHTS_A_STAGE


def _densities_from(member: Member, terms: Terms, cell: int) -> tuple[float, ...]:
    """u in `SOURCES_AT_ONCE` cells from this one on."""
    return (
        _density(member, terms, cell),
        _density(member, terms, cell + 1),
        _density(member, terms, cell + 2),
        _density(member, terms, cell + 3),
        _density(member, terms, cell + 4),
        _density(member, terms, cell + 5),
        _density(member, terms, cell + 6),
        _density(member, terms, cell + 7),
    )


def _density(member: Member, terms: Terms, cell: int) -> float:
    """u in any cell: around a ring, or else 0 beyond the ends."""
    u, cells = member.stage, member.mesh.cells
    if terms.ring:
        return u[cell % cells + 1]
    return u[cell + 1] if cell < cells else 0.0


def _steepness(member: Member, pull: Reals1) -> float:
    """The largest |c_x|, which is the rate at which the pull gathers or thins the density."""
    largest = member.real(0.0)
    for j in each_cell(0, member.mesh.cells):
        largest = max(largest, abs(pull[j + 1] - pull[j]))
    return float(largest) / member.mesh.width


def _frequency_for_accuracy(member: Member, terms: Terms, pull: Reals1, gap: float) -> float:
    """How often the pull must be worked out, from how far it has been missed after this `gap`, where the mass is."""
    u, row, since = member.stage, member.row, member.real(gap)
    missed, size = member.real(0.0), member.real(0.0)
    for edge in each_cell(0, member.mesh.cells):
        weight = u[edge] + u[edge + 1]
        missed += weight * abs(pull[edge] - (member.pull[edge] + since * member.pull_rate[edge]))
        size += weight * abs(pull[edge])
    # In a uniform crowd the pull is nothing but round-off.
    noise = terms.precision.round_off * row[STRENGTH] * row[PEAK] * row[MASS] / member.mesh.width
    allowed = (_PACES * member.mesh.pace) ** 2 * float(size) + noise + terms.precision.tiny
    second_derivative = 2 * float(missed) / (gap * (gap + row[PULL_GAP]))
    return math.sqrt(second_derivative / allowed) if second_derivative > 0 else 0.0


def set_edge_speeds(member: Member, terms: Terms, time: float) -> float:
    """Set `rightward` and `leftward` for a step around this time. Returns the highest speed out of any cell, or NaN.

    They include each cell's tilt, so the stages of the step need no limiter.
    """
    u, tilt, cells = member.stage, member.spare[0][: member.mesh.cells + 2], member.mesh.cells
    for j in each_cell(0, cells):
        tilt[j + 1] = _half_slope(u[j], u[j + 1], u[j + 2]) / max(u[j + 1], terms.precision.tiny)
    fill_halo(tilt, terms.ring)

    rightward, leftward, lacking = member.rightward, member.leftward, member.spare[1]
    now, since = member.real(time), member.real(time - member.row[PULL_TIME])
    for edge in each_cell(0, cells + 1):
        speed = member.pull[edge] + since * member.pull_rate[edge]
        if terms.has_drift:
            speed += drift_at(member, terms, edge, now)
        rightward[edge] = max(speed, 0.0) * (1 + tilt[edge])
        leftward[edge] = max(-speed, 0.0) * (1 - tilt[edge + 1])
        if terms.pulls_itself:
            upwind = rightward[edge] * u[edge] - leftward[edge] * u[edge + 1]
            lacking[edge + NEARBY] = speed * (u[edge] + u[edge + 1]) / 2 - upwind
    if terms.pulls_itself:
        restore_balance(member, terms, lacking, member.spare[0])
    _close_ends(rightward, cells, terms.ring)
    _close_ends(leftward, cells, terms.ring)

    highest, total = member.real(0.0), member.real(0.0)
    for j in each_cell(0, cells):
        highest = max(highest, rightward[j + 1] + leftward[j])
        total += rightward[j + 1] + leftward[j]
    return float(highest) if total < math.inf else math.nan


def _half_slope(left: float, u: float, right: float) -> float:
    """The rise of u from a cell's centre to its right edge, by the monotonized central limiter."""
    behind, ahead, central = u - left, right - u, (right - left) / 4
    return max(min(behind, ahead, central), 0.0) + min(max(behind, ahead, central), 0.0)


def _close_ends(speeds: Reals1, cells: int, ring: bool) -> None:
    """On a ring the two outer edges are one. Elsewhere nothing crosses them."""
    at_ends = speeds[0] if ring else 0.0
    speeds[0], speeds[cells] = at_ends, at_ends
