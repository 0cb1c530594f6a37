"""The implicit step, written once: as arithmetic on NumPy's arrays, on the CPU's vectors, or on CUDA's numbers.

A step is BDF2 for the width d of each cell c, whose two particles have the mobilities `left` and `right`:

    d_c = explicit_c + weight (left (p_c - p_{c-1}) + right (p_c - p_{c+1}))

A Newton iteration replaces the pressure p(d) by its tangent,  d = free_width - compliance p.  It then
  1. solves the tridiagonal system of `equation` for p,
  2. `move`s each cell to its new width, and its point of tangency toward that,
  3. `revise`s the tangents, and
  4. `decide`s whether the step has converged, and whether it is accurate enough to `accept`.

Every member goes through its own iterations, steps and rejections. A rule changes nothing: it returns the new values of
some fields. It has no branches either, so `ops.where` chooses between values.
"""

from collections.abc import Callable
from typing import NamedTuple

from gpuagg.model.curves import NEAR_ZERO
from gpuagg.schemes.lagrangian.fields import Arithmetic, Cell, Member, Real, Truth

# A member's outcome.
GOING, AT_LEFT, AT_RIGHT, STUCK = 0.0, 1.0, 2.0, 3.0

# In one iteration, a point of tangency moves by at most this factor.
_LARGEST_FACTOR = 1.5

# After so many iterations, a point that turns back goes at most half as far as it came. That ends the cycles which a
# kink or a plateau of A would cause.
_FREE_ITERATIONS = 2.0

# After so many, an iteration is late: a tangent is made as steep as the last secant, for an A with many steps.
_LATE_FROM = 20.0

# A step that has not converged after so many iterations is rejected. After so many rejections the member is stuck.
_MOST_ITERATIONS = 50.0
_MOST_REJECTIONS = 60.0

# A step has converged when its residual is below this share of the length  mass / mean density.
_CONVERGED = 1e-11

# This stands in for a slope of 0.
_FLAT = 1e-100

# The next step's factor: `_GROWTH`, or that for the last of these multiples of the tolerance which the error exceeds.
# With only a few levels, round-off seldom changes a step.
_GROWTH = 2.0
_FACTOR_ABOVE = {0.15: 1.25, 0.55: 1.0, 1.1: 0.75, 2.5: 0.5, 10.0: 0.25}

# A step with a larger error, in multiples of the tolerance, is rejected.
_REJECTED_ABOVE = 2.5

# Adding and subtracting this rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52

# u -> A(u), A'(u)
Diffusion = Callable[[Real], tuple[Real, Real]]
Changes = dict[str, Real]


class Law(NamedTuple):
    """A backend's arithmetic, with A in that arithmetic."""

    ops: Arithmetic
    diffusion: Diffusion


class Step(NamedTuple):
    """A step of this `size`, which is `final` if it reaches the target.

    `memory` and `weight` are BDF2's coefficients of the last step's change and of the new rate.
    """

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
    """Sums over the cells, or one cell's terms of them.

    Attributes:
        residual: Newton's residual, as a length.
        variation: The total variation of the change in p over this step.
        mass_times_density: This gives the mean density.
        length: The distance from the first particle to the last.
        to_centre: That from the first particle to the centre of mass.
    """

    residual: Real
    variation: Real
    mass_times_density: Real
    length: Real
    to_centre: Real


class _Tangent(NamedTuple):
    """The tangent at some width: u, p, and the compliance -dd/dp."""

    density: Real
    pressure: Real
    compliance: Real


def start(law: Law, cell: Cell, member: Member) -> Changes:
    """A cell's other fields at t = 0, from those that are given."""
    ops, has_mass = law.ops, cell.mass > 0.0
    least = ops.where(has_mass, cell.mass / member.density_bound, member.closed_gap)
    width = ops.where(has_mass, cell.width, ops.maximum(cell.width, least))
    _, pressure, compliance = _tangent(law, member, cell.mass, least, width)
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
    longest = ops.minimum(member.max_step_size, member.max_step_share * member.target)
    wanted = ops.minimum(member.step_size, longest)
    rounded_up = (remaining / wanted + 0.499999) + _ROUNDER - _ROUNDER
    count = ops.maximum(rounded_up, 1.0)
    size = ops.where(going, remaining / count, member.last_step_size)

    ratio = size / member.last_step_size
    memory = ratio * ratio / (1.0 + 2.0 * ratio)
    weight = size * (1.0 + ratio) / (1.0 + 2.0 * ratio)
    return Step(going, count < 1.5, size, memory, weight)


def equation(cell: Cell, step: Step) -> Row:
    """The cell's row of the linear system for p."""
    left, right = _couplings(cell, step)
    return Row(left, cell.compliance + left + right, right, cell.free_width - _explicit(cell, step))


def move(ops: Arithmetic, cell: Cell, member: Member, step: Step, pressures: tuple[Real, Real, Real]) -> Changes:
    """A cell's new width and point of tangency, given the new p to its left, in it, and to its right."""
    p_before, p, p_after = pressures
    left, right = _couplings(cell, step)
    # These two are equal but for round-off, which is amplified in one or the other.
    by_tangent = cell.free_width - cell.compliance * p
    by_motion = _explicit(cell, step) + left * (p - p_before) + right * (p - p_after)
    width = ops.where(cell.compliance < left + right, by_tangent, by_motion)

    old, last_update = cell.iterate, cell.last_update
    limited = ops.minimum(ops.maximum(width, old * (1 / _LARGEST_FACTOR)), old * _LARGEST_FACTOR)
    turns_far_back = (limited - old) * last_update < -0.5 * (last_update * last_update)
    damped = ops.where((member.iteration >= _FREE_ITERATIONS) & turns_far_back, old - 0.5 * last_update, limited)
    # A gap's pressure is linear on either side of its least width, so it needs neither limit.
    iterate = ops.where(cell.mass > 0.0, damped, width)
    return {"new_width": width, "iterate": iterate, "last_update": iterate - old}


def is_late(member: Member) -> Truth:
    return member.iteration >= _LATE_FROM


def revise(
    law: Law, cell: Cell, member: Member, step: Step, change_before: Real, *, may_be_late: bool = True
) -> tuple[Changes, Sums]:
    """The new tangent of a cell that has moved, and its terms of the sums.

    `change_before` is the change of p over this step in the cell to the left. A backend that knows that no member
    `is_late` saves a division by saying so.
    """
    ops, p, width, iterate = law.ops, cell.new_pressure, cell.new_width, cell.iterate
    u, pressure, compliance = _tangent(law, member, cell.mass, cell.least_width, iterate)
    if may_be_late:
        moved, risen = abs(cell.last_update), abs(pressure - cell.iterate_pressure)
        secant_is_steeper = (risen > 100.0 * member.round_off) & (moved < compliance * risen)
        compliance = ops.where(is_late(member) & secant_is_steeper, moved / risen, compliance)
    free_width = compliance * pressure + ops.maximum(iterate, cell.least_width)

    # The residual is how far the cell would still move, if p were that of its new tangent.
    left, right = _couplings(cell, step)
    mismatch = abs(pressure - p)
    beyond_round_off = ops.where(mismatch < member.round_off, 0.0, mismatch - member.round_off)
    if_elastic = beyond_round_off * ops.minimum(compliance, left + right)
    if_in_contact = abs(free_width - compliance * p - iterate)
    residual = ops.where(iterate <= cell.least_width, if_in_contact, if_elastic)

    terms = Sums(
        residual=residual + abs(width - iterate),
        variation=abs(p - cell.pressure - change_before),
        mass_times_density=cell.mass * u,
        length=width,
        to_centre=width * cell.mass_beyond,
    )
    return {"iterate_pressure": pressure, "compliance": compliance, "free_width": free_width}, terms


def decide(ops: Arithmetic, member: Member, step: Step, sums: Sums) -> tuple[Changes, Truth]:
    """A member's new fields after an iteration, and whether its step is accepted."""
    per_length = member.mean_density / member.mass
    is_a_number = sums.variation >= 0.0
    converged = (sums.residual * per_length < _CONVERGED) & is_a_number
    # The error is how far the particles are from where their last speeds would have put them, over the tolerance.
    error = step.size * sums.variation * per_length / (member.mass * member.tolerance)
    accepted = step.going & converged & (error <= _REJECTED_ABOVE)
    is_over = converged | (member.iteration >= _MOST_ITERATIONS - 1)

    factor: Real | float = _GROWTH
    for level, smaller in _FACTOR_ABOVE.items():
        factor = ops.where(error > level, smaller, factor)
    next_size = step.size * ops.where(converged, factor, 0.5)

    time = ops.where(accepted, ops.where(step.final, member.target, member.time + step.size), member.time)
    rejections = ops.where(accepted, 0.0, ops.where(is_over, member.rejections + 1.0, member.rejections))
    is_stuck = (rejections > _MOST_REJECTIONS) | (member.iterations > member.most_iterations)
    past_right = sums.length - sums.to_centre + member.speed * time > member.to_right_edge
    past_left = sums.to_centre - member.speed * time > member.to_left_edge
    outcome = ops.where(is_stuck, STUCK, GOING)
    outcome = ops.where(accepted & past_right, AT_RIGHT, outcome)
    outcome = ops.where(accepted & past_left, AT_LEFT, outcome)

    density = ops.minimum(sums.mass_times_density / member.mass, member.max_mean_density)
    return {
        "budget": member.budget - 1.0,
        "time": time,
        "step_size": ops.where(is_over, next_size, member.step_size),
        "last_step_size": ops.where(accepted, step.size, member.last_step_size),
        "iteration": ops.where(is_over, 0.0, member.iteration + 1.0),
        "rejections": rejections,
        "mean_density": ops.where(accepted, density, member.mean_density),
        "outcome": outcome,
        "steps": ops.where(accepted, member.steps + 1.0, member.steps),
        "iterations": member.iterations + 1.0,
        "longest_step": ops.where(accepted, ops.maximum(member.longest_step, step.size), member.longest_step),
    }, accepted


def accept(cell: Cell) -> Changes:
    """A cell's new fields after a step that is accepted."""
    return {"previous_width": cell.width, "width": cell.new_width, "pressure": cell.new_pressure}


def _couplings(cell: Cell, step: Step) -> tuple[Real, Real]:
    """How much the cell widens in this step for each unit by which its p exceeds that to its left, and its right."""
    return step.weight * cell.left_mobility, step.weight * cell.right_mobility


def _explicit(cell: Cell, step: Step) -> Real:
    """The cell's new width if there were no pressure."""
    return cell.width + step.memory * (cell.width - cell.previous_width) + step.weight * cell.drift


def _tangent(law: Law, member: Member, mass: Real, least_width: Real, iterate: Real) -> _Tangent:
    """The tangent at the width `iterate`. At its least width a cell is a stiff spring, which is how a gap closes."""
    ops = law.ops
    width = ops.maximum(iterate, least_width)
    u = mass / width
    value, slope = law.diffusion(ops.maximum(u, NEAR_ZERO))
    elastic = width / ops.maximum(ops.where(slope > 0.0, slope, 0.0) * u, _FLAT)
    compliance = ops.where(iterate <= least_width, member.contact_compliance * least_width, elastic)
    return _Tangent(u, value - member.pressure_offset, compliance)
