"""How much a run depends on the thin tails through which a group feels a wall or another group.

Unless A is flat at low densities, a group's density falls to 0 gradually: exponentially if A'(0) > 0. The particles end
that tail at their lightest cell, so two runs can both miss its push, and agree. The push is tiny, but a group that
nothing else moves feels it for the whole run. This module estimates that error beforehand.

A group that holds the masses from a to b has the steady tail  A(u) - A(0) = h,  where h is the height of Φ above its
chord. Without the outermost mass m, it misses a force of up to h(a + m), and is displaced by

    min(h(a + m) * duration / (b - a),  the length of the tail beyond m).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.model.curves import Curves
from gpuagg.model.outline import Outline
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.lagrangian.splitting import SplitLevels

# The masses m at which tails are examined, as shares of C0. Below the least, round-off hides the height of Φ.
_DEPTHS = np.exp(np.arange(-25.0, 1.0))

# Particles whose lightest cell has the mass m miss up to this share of the force h(m): that at the cell's middle.
_SHARE_MISSED = 0.5

# Tails are taken as this much longer than the steady ones, since the groups' places are only estimated.
_REACH_MARGIN = 1.3

# Groups have no tails if A is flat up to this share of their peak.
_THIN_DENSITY = 0.02

# An opening binds its two sides only loosely if Φ is within this share of its greatest height above the hull there.
_LOOSE = 0.01

# Walls that press on a group with this share of its greatest height of Φ leave it no tails.
_FIRMLY = 0.03

# A tail needs no particles beyond the mass whose loss causes this error. It is the usual one of 1,000 particles.
_HARMLESS_ERROR = 1e-4

# The range of densities that is searched, around C0 / dx, and the bisections that find one to a few percent.
_LEAST_DENSITY, _GREATEST_DENSITY = 1e-24, 1e3
_BISECTIONS = 11

_LEFT, _RIGHT = 0, 1


class Tails(NamedTuple):
    """`errors[member, k]` is the error of a run that ends all tails of that member at the mass `_DEPTHS[k]`."""

    errors: Floats

    def take(self, members: Integers) -> "Tails":
        return Tails(self.errors[members])

    def error_with(self, lightest: Floats) -> Floats:
        """Each member's L1 error over its mass, if the cells at the ends of its tails hold this share of the mass."""
        shares = np.append(0.0, _DEPTHS)
        errors = np.pad(self.errors, ((0, 0), (1, 0)))
        members = np.arange(len(errors))
        above = np.clip(np.searchsorted(shares, lightest), 1, len(_DEPTHS))
        weight = (lightest - shares[above - 1]) / (shares[above] - shares[above - 1])
        return (1 - weight) * errors[members, above - 1] + weight * errors[members, above]

    def harmless_share(self) -> Floats:
        """The share of its mass that each member's tails can do without. It is 1 if they do not matter."""
        harmless = np.count_nonzero(self.errors <= _HARMLESS_ERROR, axis=1)
        return _DEPTHS[np.maximum(harmless - 1, 0)]


def find_tails(equation: Equation, splits: SplitLevels, outlines: Sequence[Outline], end_time: float) -> Tails:
    """The `Tails` of members with these `splits` and initial data, one for each, in a run up to `end_time`."""
    errors = np.zeros((len(equation.mass), len(_DEPTHS)))
    can_part = ~np.isnan(np.hstack([splits.hull, splits.openings])).all(axis=1)
    members = np.flatnonzero(can_part | bool(equation.walls))
    if len(members):
        members = members[_has_tails(equation.take(members))]
    if not len(members):
        return Tails(errors)

    equation, splits = equation.take(members), splits.take(members)
    outlines = [outlines[member] for member in members.tolist()]
    # Loosely bound parts move as groups of their own at first, and as one in the end.
    divisions = [splits.hull]
    loose = _loose_openings(equation, splits)
    if not np.isnan(loose).all():
        divisions.append(np.hstack([splits.hull, loose]))
    for levels in divisions:
        groups = _groups_between(levels, equation, outlines)
        of_groups = _errors(groups, equation.take(groups.member), end_time)
        np.maximum.at(errors, members[groups.member], of_groups)
    return Tails(errors)


def _has_tails(equation: Equation) -> Mask:
    greatest_height = 2 * np.ptp(equation.pieces.values, axis=1, keepdims=True)
    peak = _density_at(greatest_height, equation)
    return _pressure(equation.diffusion, _THIN_DENSITY * peak)[:, 0] > 0


def _loose_openings(equation: Equation, splits: SplitLevels) -> Floats:
    """The `openings` at which Φ is close to its hull, with NaN for the others."""
    mass = equation.mass[:, None]

    def height(shares: Floats) -> Floats:
        v = shares * mass
        chords = splits.intercepts[:, None, :] + splits.slopes[:, None, :] * v[..., None]
        return equation.flux.value_within(v, mass) - np.fmax.reduce(chords, axis=2, initial=-np.inf)

    greatest = height(np.linspace(0, 1, 33)).max(axis=1, keepdims=True)
    return np.where(height(splits.openings) < _LOOSE * greatest, splits.openings, np.nan)


class _Groups(NamedTuple):
    """Each member's groups from left to right: their range of v, and the place of their centre of mass at t = 0."""

    member: Integers
    start: Floats
    end: Floats
    centre: Floats


def _groups_between(levels: Floats, equation: Equation, outlines: Sequence[Outline]) -> _Groups:
    """The groups between these `levels`, which are a row of shares of C0 for each member, filled up with NaN."""
    known: dict[tuple[Outline, bytes], Floats] = {}
    rows = []
    for outline, row in zip(outlines, levels, strict=True):
        if (key := (outline, row.tobytes())) not in known:
            borders = np.union1d([0.0, 1.0], row[~np.isnan(row)])
            known[key] = np.array([borders[:-1], borders[1:], outline.centres(borders)])
        rows.append(known[key])
    member = np.repeat(np.arange(len(rows)), [row.shape[1] for row in rows])
    start, end, centre = np.hstack(rows)
    return _Groups(member, start * equation.mass[member], end * equation.mass[member], centre)


class _Profiles(NamedTuple):
    """Steady groups. All but `speed` are (side, groups, depths), and are taken at the mass m from that side.

    `reach` is the distance from the centre of mass, and `beyond` the length of the rest of the tail.
    """

    speed: Floats
    height: Floats
    density: Floats
    decay_length: Floats
    reach: Floats
    beyond: Floats


def _steady_profiles(groups: _Groups, equation: Equation) -> _Profiles:
    """Each group's steady profile. The `equation` has a member for each group."""
    start, end, total = groups.start[:, None], groups.end[:, None], equation.mass[:, None]
    mass = end - start
    at_start, at_end = (equation.flux.value_within(v, total) for v in (start, end))
    speed = (at_end - at_start) / mass

    depth = np.minimum(_DEPTHS * total, mass / 2)
    from_left = equation.flux.value_within(start + depth, total) - at_start - speed * depth
    from_right = equation.flux.value_within(end - depth, total) - at_end + speed * depth
    height = np.maximum([from_left, from_right], 0.0)
    density = np.array([_density_at(side, equation) for side in height])

    # The length from each depth to the next is the integral of m / u over log m.
    decay_length = depth / density
    lengths = np.zeros_like(density)
    lengths[..., :-1] = np.diff(np.log(depth)) * (decay_length[..., 1:] + decay_length[..., :-1]) / 2
    beyond = np.cumsum(lengths, axis=2) - lengths + decay_length[..., :1]
    # The centre of mass is off the median, toward the side whose mass lies farther out.
    pull = (lengths * depth / mass).sum(axis=2, keepdims=True)
    reach = np.cumsum(lengths[..., ::-1], axis=2)[..., ::-1] - pull + pull[::-1]
    return _Profiles(speed[:, 0], height, density, decay_length, reach, beyond)


def _errors(groups: _Groups, equation: Equation, end_time: float) -> Floats:
    """(groups, depths): the L1 error over C0 that each group's two tails cause, if they end at each depth."""
    profiles = _steady_profiles(groups, equation)
    mass = (groups.end - groups.start)[:, None]
    variation = 2 * profiles.density.max(axis=(0, 2))[:, None]
    squeezing = _squeezing(profiles, equation)

    errors = np.zeros(profiles.height.shape[1:])
    for side in (_LEFT, _RIGHT):
        touches, relative_speed = _contact(side, groups, profiles, equation, end_time)
        # A missed force acts until the group has moved by a decay length, be it by itself or squeezed between walls.
        speed = np.maximum(relative_speed[:, None], squeezing / mass)
        duration = np.minimum(end_time, profiles.decay_length[side] / speed)
        displacement = np.minimum(profiles.height[side] * duration / mass, profiles.beyond[side])
        # No more can be missed than the force at the greatest depth that touches.
        errors = np.maximum(errors, np.maximum.accumulate(np.where(touches, displacement, 0.0), axis=1))
    is_held = squeezing > _FIRMLY * profiles.height.max(axis=(0, 2))[:, None]
    return np.where(is_held, 0.0, _SHARE_MISSED * errors * variation / equation.mass[:, None])


def _squeezing(profiles: _Profiles, equation: Equation) -> Floats:
    """(groups, 1): the least force with which both walls press on a group, wherever it lies between them."""
    left, right = equation.walls.domain if equation.walls else (-np.inf, np.inf)
    too_wide = profiles.reach.sum(axis=0) > right - left
    return np.where(too_wide, profiles.height.min(axis=0), 0.0).max(axis=1, keepdims=True)


def _contact(
    side: int, groups: _Groups, profiles: _Profiles, equation: Equation, end_time: float
) -> tuple[Mask, Floats]:
    """Whether each depth of the tails on this side ever touches a neighbour or a wall, and their relative speed."""
    walls = equation.walls.domain if equation.walls else (-np.inf, np.inf)
    outward = 1 if side == _RIGHT else -1
    neighbour = (np.arange(len(groups.member)) + outward) % len(groups.member)
    is_outermost = groups.end == equation.mass if side == _RIGHT else groups.start == 0

    # Until they touch, the centres move at their chords' slopes.
    places = np.clip([groups.centre, groups.centre + profiles.speed * end_time], *walls)
    other_places = np.where(is_outermost, walls[side], places[:, neighbour])
    distance = (outward * (other_places - places)).min(axis=0)
    other_reach = np.where(is_outermost[:, None], 0.0, profiles.reach[1 - side, neighbour])
    touches = _REACH_MARGIN * (profiles.reach[side] + other_reach) >= distance[:, None]

    relative_speed = np.where(is_outermost, np.inf, np.abs(profiles.speed - profiles.speed[neighbour]))
    if equation.walls:
        # Every neighbour ends at rest against a wall.
        relative_speed = np.minimum(relative_speed, np.abs(profiles.speed))
    return touches, relative_speed


def _pressure(diffusion: Curves, u: Floats) -> Floats:
    return diffusion.value_within(u) - diffusion.value_within(np.zeros_like(u[:, :1]))


def _density_at(pressure: Floats, equation: Equation) -> Floats:
    """The least u with  A(u) - A(0) >= pressure,  for one row a member."""
    diffusion = equation.diffusion
    target = pressure + diffusion.value_within(np.zeros_like(pressure[:, :1]))
    u = np.broadcast_to(_GREATEST_DENSITY * equation.mass[:, None] / equation.dx, pressure.shape)
    for halvings in range(1, _BISECTIONS + 1):
        thinner = u * (_LEAST_DENSITY / _GREATEST_DENSITY) ** 0.5**halvings
        # A may be undefined far above the densities that occur.
        u = np.where(diffusion.value_within(thinner) < target, u, thinner)
    return u
