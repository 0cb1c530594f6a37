"""The implicit step, written once: as arithmetic on NumPy's arrays, on the CPU's vectors, or on CUDA's numbers.

A step is BDF2. With the pressure p(d) replaced by its tangent,  d = free_width - compliance p,  it is one tridiagonal
system for p:

    free_width - compliance p_c = explicit + weight (left (p_c - p_{c-1}) + right (p_c - p_{c+1}))

A round of Newton's method solves that, and moves each tangent toward the new width. Every member goes through its own
rounds, steps and rejections of steps. A rule changes nothing: it returns the new values of some fields.
"""

from collections.abc import Callable
from typing import NamedTuple

from gpuagg.model.curves import NEAR_ZERO
from gpuagg.schemes.lagrangian.fields import Arithmetic, Cell, Member, Real, Truth

# A member's outcome.
GOING, AT_LEFT, AT_RIGHT, STUCK = 0.0, 1.0, 2.0, 3.0

# Newton's method. An iterate moves by at most this factor. After the free rounds, one that turns back goes at most
# half as far as it came, which ends the cycles that a kink or a plateau of A would cause. Later still,
# its tangent is also made as steep as the secant over its last update, for an A with many steps.
_LARGEST_FACTOR, _FREE_ROUNDS, _SECANT_ROUNDS, _ROUNDS_A_STEP, _MOST_REJECTIONS = 1.5, 2.0, 20.0, 50.0, 60.0
_CONVERGED = 1e-11  # of the length mass / density
_FLAT = 1e-100  # in place of a slope of 0

# For an error above each multiple of the tolerance, the factor on the step. Few levels keep round-off from growing.
_FACTORS = ((0.15, 1.25), (0.55, 1.0), (1.1, 0.75), (2.5, 0.5), (10.0, 0.25))
_GROWTH, _REJECTED_ABOVE = 2.0, 2.5

# Adding and subtracting this rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52

# u -> A(u), A'(u)
Diffusion = Callable[[Real], tuple[Real, Real]]
Changes = dict[str, Real]


class Step(NamedTuple):
    """`memory` and `weight` are BDF2's coefficients of the last change and of the new rate."""

    going: Truth
    final: Truth
    size: Real
    memory: Real
    weight: Real


class Row(NamedTuple):
    """A cell's equation:  -lower p_{c-1} + diagonal p_c - upper p_{c+1} = known."""

    lower: Real
    diagonal: Real
    upper: Real
    known: Real


class Sums(NamedTuple):
    """Over the cells: Newton's residual, the variation of the change in p, mass times u, and two lengths."""

    residual: Real
    variation: Real
    mass_times_density: Real
    length: Real
    to_centre: Real


def start(ops: Arithmetic, cell: Cell, member: Member, diffusion: Diffusion) -> Changes:
    """A cell's other fields at t = 0, from those that are given."""
    least = ops.where(cell.mass > 0.0, cell.mass / member.density_bound, member.closed_gap)
    width = ops.where(cell.mass > 0.0, cell.width, ops.maximum(cell.width, least))
    _, pressure, compliance = _tangent(ops, cell.mass, least, member, width, diffusion)
    return {
        **dict.fromkeys(("width", "previous_width", "iterate"), width),
        **dict.fromkeys(("pressure", "iterate_pressure"), pressure),
        "least_width": least,
        "compliance": compliance,
        "free_width": compliance * pressure + ops.maximum(width, least),
    }


def schedule(ops: Arithmetic, member: Member) -> Step:
    """The next step: the first of the fewest equal ones that reach the target."""
    going = (member.time < member.target) & (member.outcome <= GOING) & (member.budget > 0.0)
    remaining = member.target - member.time
    wanted = ops.minimum(member.step_size, ops.minimum(member.max_step_size, member.max_step_share * member.target))
    count = ops.maximum((remaining / wanted + 0.499999) + _ROUNDER - _ROUNDER, 1.0)
    size = ops.where(going, remaining / count, member.last_step_size)
    ratio = size / member.last_step_size
    memory, weight = ratio * ratio / (1.0 + 2.0 * ratio), size * (1.0 + ratio) / (1.0 + 2.0 * ratio)
    return Step(going, count < 1.5, size, memory, weight)


def equation(cell: Cell, step: Step) -> Row:
    left, right = step.weight * cell.left_mobility, step.weight * cell.right_mobility
    return Row(left, cell.compliance + left + right, right, cell.free_width - _explicit(cell, step))


def _explicit(cell: Cell, step: Step) -> Real:
    return cell.width + step.memory * (cell.width - cell.previous_width) + step.weight * cell.drift


def _tangent(
    ops: Arithmetic, mass: Real, least: Real, member: Member, iterate: Real, diffusion: Diffusion
) -> tuple[Real, Real, Real]:
    """u, p and the compliance at a width. At its least width a cell is a stiff spring: that closes a gap."""
    width = ops.maximum(iterate, least)
    u = mass / width
    value, slope = diffusion(ops.maximum(u, NEAR_ZERO))
    elastic = width / ops.maximum(ops.where(slope > 0.0, slope, 0.0) * u, _FLAT)
    return u, value - member.pressure_offset, ops.where(iterate <= least, member.contact_compliance * least, elastic)


def is_late(member: Member) -> Truth:
    return member.round >= _SECANT_ROUNDS


def move(ops: Arithmetic, cell: Cell, member: Member, step: Step, pressures: tuple[Real, Real, Real]) -> Changes:
    """A cell's new width and iterate, given the new p in it and on either side."""
    before, p, after = pressures
    left, right = step.weight * cell.left_mobility, step.weight * cell.right_mobility
    # The two are equal but for round-off, which is amplified in one or the other.
    by_tangent = cell.free_width - cell.compliance * p
    by_motion = _explicit(cell, step) + left * (p - before) + right * (p - after)
    width = ops.where(cell.compliance < left + right, by_tangent, by_motion)

    old, last_update = cell.iterate, cell.last_update
    iterate = ops.minimum(ops.maximum(width, old * (1 / _LARGEST_FACTOR)), old * _LARGEST_FACTOR)
    turned = (member.round >= _FREE_ROUNDS) & ((iterate - old) * last_update < -0.5 * (last_update * last_update))
    iterate = ops.where(cell.mass > 0.0, ops.where(turned, old - 0.5 * last_update, iterate), width)
    return {"new_width": width, "iterate": iterate, "last_update": iterate - old}


def revise(
    ops: Arithmetic,
    cell: Cell,
    member: Member,
    step: Step,
    change_before: Real,
    diffusion: Diffusion,
    may_be_late: bool = True,
) -> tuple[Changes, Sums]:
    """The tangent of a cell that has moved, and its terms of the sums.

    `change_before` is that of p over this step, in the cell before. A backend that knows that no member `is_late`
    saves a division.
    """
    p, width, iterate = cell.new_pressure, cell.new_width, cell.iterate
    u, pressure, compliance = _tangent(ops, cell.mass, cell.least_width, member, iterate, diffusion)
    if may_be_late:
        moved, risen = abs(cell.last_update), abs(pressure - cell.iterate_pressure)
        steeper = is_late(member) & (risen > 100.0 * member.round_off) & (moved < compliance * risen)
        compliance = ops.where(steeper, moved / risen, compliance)
    free_width = compliance * pressure + ops.maximum(iterate, cell.least_width)

    left, right = step.weight * cell.left_mobility, step.weight * cell.right_mobility
    mismatch = abs(pressure - p)
    residual = ops.where(mismatch < member.round_off, 0.0, mismatch - member.round_off)
    residual = residual * ops.minimum(compliance, left + right)
    residual = ops.where(iterate <= cell.least_width, abs(free_width - compliance * p - iterate), residual)
    variation = abs(p - cell.pressure - change_before)
    changes = {"iterate_pressure": pressure, "compliance": compliance, "free_width": free_width}
    return changes, Sums(residual + abs(width - iterate), variation, cell.mass * u, width, width * cell.mass_beyond)


def decide(ops: Arithmetic, member: Member, step: Step, sums: Sums) -> tuple[Changes, Truth]:
    """A member's new fields after a round, and whether its step is accepted.

    The error is how far the particles are from where their last speeds would have put them.
    """
    per_length = member.mean_density / member.mass
    converged = (sums.residual * per_length < _CONVERGED) & (sums.variation >= 0.0)
    error = step.size * sums.variation * per_length / (member.mass * member.tolerance)
    accepted = step.going & converged & (error <= _REJECTED_ABOVE)
    over = converged | (member.round >= _ROUNDS_A_STEP - 1)
    factor: Real | float = _GROWTH
    for level, smaller in _FACTORS:
        factor = ops.where(error > level, smaller, factor)

    time = ops.where(accepted, ops.where(step.final, member.target, member.time + step.size), member.time)
    rejections = ops.where(accepted, 0.0, ops.where(over, member.rejections + 1.0, member.rejections))
    outcome = ops.where((rejections > _MOST_REJECTIONS) | (member.rounds > member.most_rounds), STUCK, GOING)
    past_right = sums.length - sums.to_centre + member.speed * time > member.to_right_edge
    past_left = sums.to_centre - member.speed * time > member.to_left_edge
    outcome = ops.where(accepted & past_left, AT_LEFT, ops.where(accepted & past_right, AT_RIGHT, outcome))
    density = ops.minimum(sums.mass_times_density / member.mass, member.max_mean_density)
    return {
        "budget": member.budget - 1.0,
        "time": time,
        "step_size": ops.where(over, step.size * ops.where(converged, factor, 0.5), member.step_size),
        "last_step_size": ops.where(accepted, step.size, member.last_step_size),
        "round": ops.where(over, 0.0, member.round + 1.0),
        "rejections": rejections,
        "mean_density": ops.where(accepted, density, member.mean_density),
        "outcome": outcome,
        "steps": ops.where(accepted, member.steps + 1.0, member.steps),
        "rounds": member.rounds + 1.0,
        "longest_step": ops.where(accepted, ops.maximum(member.longest_step, step.size), member.longest_step),
    }, accepted


def accept(cell: Cell) -> Changes:
    """For a step that is accepted."""
    return {"previous_width": cell.width, "width": cell.new_width, "pressure": cell.new_pressure}
