"""The implicit step, as arithmetic on arrays or on vector code. `m` has where, minimum and maximum for either.

A step is BDF2. With p(d) replaced by its tangent  d = rest - give p  it is one tridiagonal system for p:

    rest - give p_c = explicit + weight (left (p_c - p_{c-1}) + right (p_c - p_{c+1}))

A round solves that, and moves each tangent toward the new width: Newton's method. Every member goes through its own
rounds, steps and refusals of steps. `backends/cupy/particles.cu` has the same in CUDA.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpuagg.model.curves import NEAR_ZERO

# What each cell holds. `left` and `right` are 1 / w of its particles, and `lever` is the share of the mass
# beyond its middle.
CELL = (
    *("width", "previous", "drift", "left", "right", "give", "rest", "factor", "new_pressure", "new_width"),
    *("pressure", "point", "at_point", "move", "mass", "least", "lever"),
)

# What each member holds. A call sets the first two: the time to reach, and the most rounds. A's constants follow.
MEMBER = (
    *("target", "budget", "time", "step", "last_step", "round", "refused", "density", "ending"),
    *("steps", "rounds", "longest"),
    *("total", "base", "noise", "softness", "densest", "tolerance", "most_rounds", "speed", "room_left", "room_right"),
    *("most_step", "most_share", "centre"),
)
GOING, AT_LEFT, AT_RIGHT, STUCK = 0.0, 1.0, 2.0, 3.0

# Newton's method. A tangent moves by at most this factor. After the free rounds, one that turns back goes at most
# half as far as it came, which ends the cycles that a kink or a plateau of A would cause. Later still,
# it is also made as steep as the secant over its last move, for an A with many steps.
STRIDE, FREE_ROUNDS, SECANT_ROUNDS, ROUNDS_A_STEP, MOST_REFUSED = 1.5, 2.0, 20.0, 50.0, 60.0
CONVERGED = 1e-11  # of the length mass / density
FLAT = 1e-100  # in place of a slope of 0

# For an error above each multiple of the tolerance, the factor on the step. Few levels keep round-off from growing.
FACTORS = ((0.15, 1.25), (0.55, 1.0), (1.1, 0.75), (2.5, 0.5), (10.0, 0.25))
GROWTH, REFUSED_ABOVE = 2.0, 2.5

ROUNDER = 1.5 * 2.0**52

# u -> A(u), A'(u)
Diffusion = Callable[[Any], tuple[Any, Any]]


class Step(NamedTuple):
    going: Any
    length: Any
    final: Any
    memory: Any
    weight: Any


class Sums(NamedTuple):
    """Over the cells: Newton's defect, the variation of the change in p, mass times u, and two lengths."""

    defect: Any
    variation: Any
    crowding: Any
    length: Any
    to_centre: Any


def schedule(m: Any, s: Any) -> Step:
    going, remaining = (s.time < s.target) & (s.ending <= GOING) & (s.budget > 0.0), s.target - s.time
    wanted = m.minimum(s.step, m.minimum(s.most_step, s.most_share * s.target))
    count = m.maximum((remaining / wanted + 0.499999) + ROUNDER - ROUNDER, 1.0)
    length = m.where(going, remaining / count, s.last_step)
    ratio = length / s.last_step
    return Step(
        going, length, count < 1.5, ratio * ratio / (1.0 + 2.0 * ratio), length * (1.0 + ratio) / (1.0 + 2.0 * ratio)
    )


def explicit(c: Any, step: Step) -> Any:
    return c.width + step.memory * (c.width - c.previous) + step.weight * c.drift


def tangent(m: Any, c: Any, s: Any, point: Any, diffusion: Diffusion) -> tuple[Any, Any, Any, Any]:
    """u, p, give and rest at the width `point`. At its least width a cell is a stiff spring: that closes a gap."""
    width = m.maximum(point, c.least)
    u = c.mass / width
    value, slope = diffusion(m.maximum(u, NEAR_ZERO))
    give = m.where(
        point <= c.least, s.softness * c.least, width / m.maximum(m.where(slope > 0.0, slope, 0.0) * u, FLAT)
    )
    return u, value - s.base, give, give * (value - s.base) + width


def revise(
    m: Any, c: Any, s: Any, step: Step, pressures: tuple[Any, Any, Any], change_before: Any, diffusion: Diffusion
) -> tuple[dict[str, Any], Sums]:
    """A cell's new fields and its terms of the sums, given the new p in it and on either side."""
    before, p, after = pressures
    left, right = step.weight * c.left, step.weight * c.right
    # The two are equal but for round-off, which is amplified in one or the other.
    width = m.where(
        c.give < left + right, c.rest - c.give * p, explicit(c, step) + left * (p - before) + right * (p - after)
    )
    point = m.minimum(m.maximum(width, c.point * (1 / STRIDE)), c.point * STRIDE)
    turned = (s.round >= FREE_ROUNDS) & ((point - c.point) * c.move < -0.5 * (c.move * c.move))
    point = m.where(c.mass > 0.0, m.where(turned, c.point - 0.5 * c.move, point), width)

    u, pressure, give, rest = tangent(m, c, s, point, diffusion)
    change = abs(pressure - c.at_point)
    steeper = (s.round >= SECANT_ROUNDS) & (change > 100.0 * s.noise) & (abs(point - c.point) < give * change)
    give = m.where(steeper, abs(point - c.point) / change, give)
    rest = give * pressure + m.maximum(point, c.least)
    off = m.where(abs(pressure - p) < s.noise, 0.0, abs(pressure - p) - s.noise) * m.minimum(give, left + right)
    off = m.where(point <= c.least, abs(rest - give * p - point), off)
    sums = Sums(off + abs(width - point), abs(p - c.pressure - change_before), c.mass * u, width, width * c.lever)
    return {
        "new_width": width,
        "point": point,
        "at_point": pressure,
        "move": point - c.point,
        "give": give,
        "rest": rest,
    }, sums


def decide(m: Any, s: Any, step: Step, sums: Sums) -> tuple[dict[str, Any], Any]:
    """A member's new fields after a round, and whether its step is taken.

    The error is how far the particles are from where their last speeds would have put them.
    """
    scale = s.density / s.total
    converged = (sums.defect * scale < CONVERGED) & (sums.variation >= 0.0)
    error = step.length * sums.variation * scale / (s.total * s.tolerance)
    taken = step.going & converged & (error <= REFUSED_ABOVE)
    over = converged | (s.round >= ROUNDS_A_STEP - 1)
    factor = GROWTH
    for level, smaller in FACTORS:
        factor = m.where(error > level, smaller, factor)

    time = m.where(taken, m.where(step.final, s.target, s.time + step.length), s.time)
    refused = m.where(taken, 0.0, m.where(over, s.refused + 1.0, s.refused))
    ending = m.where((refused > MOST_REFUSED) | (s.rounds > s.most_rounds), STUCK, GOING)
    ending = m.where(taken & (sums.length - sums.to_centre + s.speed * time > s.room_right), AT_RIGHT, ending)
    ending = m.where(taken & (sums.to_centre - s.speed * time > s.room_left), AT_LEFT, ending)
    return {
        "budget": s.budget - 1.0,
        "time": time,
        "step": m.where(over, step.length * m.where(converged, factor, 0.5), s.step),
        "last_step": m.where(taken, step.length, s.last_step),
        "round": m.where(over, 0.0, s.round + 1.0),
        "refused": refused,
        "density": m.where(taken, m.minimum(sums.crowding / s.total, s.densest), s.density),
        "ending": ending,
        "steps": m.where(taken, s.steps + 1.0, s.steps),
        "rounds": s.rounds + 1.0,
        "longest": m.where(taken, m.maximum(s.longest, step.length), s.longest),
    }, taken


def commit(m: Any, c: Any, taken: Any) -> dict[str, Any]:
    new = {"previous": c.width, "width": c.new_width, "pressure": c.new_pressure}
    return {name: m.where(taken, value, getattr(c, name)) for name, value in new.items()}
