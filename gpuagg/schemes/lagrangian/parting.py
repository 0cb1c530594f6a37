"""What the particles must know of Φ: where the mass can part, and the value that each cell takes."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.model.curves import Curves, Spans
from gpuagg.model.hull import convex_hull, lowest_height
from gpuagg.model.search import place_in_group
from gpuagg.model.shape import Pieces, joints

_SAMPLES = 1025

# Shares of C0. Round-off blurs a point of tangency over the first, and a joint's slopes are taken at the second.
_BLUR, _BESIDE = 1e-6, 1e-9


class Partings(NamedTuple):
    """One row a member, filled up with NaN. Levels are shares of C0.

    Groups part for good at the levels `hull`. They may part for a long while at the `openings`: where Φ has a convex
    kink, or nearly touches its hull. At its other `joints`, u may get a corner or a jump. Each group's chord is the
    line `intercepts + slopes v`.
    """

    hull: Floats
    openings: Floats
    joints: Floats
    intercepts: Floats
    slopes: Floats

    def take(self, members: Integers) -> "Partings":
        return Partings(*(rows[members] for rows in self))


def find_partings(flux: Curves, pieces: Pieces, between_walls: bool) -> Partings:
    partings = _on_the_line(flux, pieces)
    return _between_walls(partings, pieces) if between_walls else partings


def _between_walls(partings: Partings, pieces: Pieces) -> Partings:
    """Mass that is pressed against both walls parts for good where Φ is least, and for a while at other minima."""
    ends, values, _ = pieces
    least = values.min(axis=1, keepdims=True)
    levels = ends[:, 1:-1] / ends[:, -1:]
    is_minimum = (values[:, 1:-1] < values[:, :-2]) & (values[:, 1:-1] < values[:, 2:])
    is_least = values[:, 1:-1] <= least + lowest_height(values)[:, None]

    def joined(known: Floats, more: Mask) -> Floats:
        is_known = (np.abs(levels[:, :, None] - known[:, None, :]) < _BLUR).any(axis=2)
        return np.hstack([known, np.where(more & ~is_known, levels, np.nan)])

    hull = joined(partings.hull, is_minimum & is_least)
    openings = joined(np.hstack([hull, partings.openings]), is_minimum)[:, hull.shape[1] :]
    # A group at rest against a wall has a level chord.
    intercepts, slopes = np.hstack([partings.intercepts, least]), np.hstack([partings.slopes, np.zeros_like(least)])
    return Partings(hull, openings, partings.joints, intercepts, slopes)


def _on_the_line(flux: Curves, pieces: Pieces) -> Partings:
    members, mass = len(flux), pieces.ends[:, -1]
    owner, joint = joints(flux, mass)
    before, after = (flux.slope(joint + side * _BESIDE * mass[owner], owner) for side in (-1, 1))
    convex = after - before > 1e-6 * (np.abs(before) + np.abs(after) + (np.ptp(pieces.values, axis=1) / mass)[owner])

    landmarks = np.nan_to_num(_rows(owner, joint, members))
    chords, dips = convex_hull(flux, np.hstack([pieces.ends, landmarks]), _SAMPLES)
    ends = flux.take(chords.member).value_within(np.column_stack(chords[1:]), mass[chords.member, None])
    slope = (ends[:, 1] - ends[:, 0]) / (chords.end - chords.start)
    kinks = _rows(owner[convex], joint[convex], members)
    return Partings(
        _inner_ends(chords, mass),
        np.hstack([kinks, _rows(dips.member, dips.start, members)]) / mass[:, None],
        _rows(owner[~convex], joint[~convex], members) / mass[:, None],
        _rows(chords.member, ends[:, 0] - slope * chords.start, members),
        _rows(chords.member, slope, members),
    )


def _inner_ends(chords: Spans, mass: Floats) -> Floats:
    member = np.repeat(chords.member, 2)
    level = np.column_stack([chords.start, chords.end]).ravel() / mass[member]
    new = (np.diff(level, prepend=0.0) > _BLUR) | (np.diff(member, prepend=-1) > 0)
    kept = new & (level > _BLUR) & (level < 1 - _BLUR)
    return _rows(member[kept], level[kept], len(mass))


def _rows(member: Integers, values: Floats, members: int) -> Floats:
    column = place_in_group(member)
    rows = np.full((members, column.max(initial=-1) + 1), np.nan)
    rows[member, column] = values
    return rows


def flux_in_cells(flux: Curves, partings: Partings, levels: Floats) -> Floats:
    """Φ for the cells between the particles at these v, and for the empty line on either side.

    A cell takes the value at which the tangents of a parabola through its ends and middle meet. A free particle then
    moves at Φ' to second order, however unequal its two cells are, which Φ at the middle alone would not give.
    """
    mass = levels[:, -1:]
    middles = (levels[:, 1:] + levels[:, :-1]) / 2
    at_ends, at_middles = (flux.value_within(v, mass) for v in (levels, middles))
    phi = 2 * at_middles - (at_ends[:, 1:] + at_ends[:, :-1]) / 2
    # Φ is above every group's chord. A cell that came down to one would split its group there.
    for intercept, slope in zip(partings.intercepts.T, partings.slopes.T, strict=True):
        halfway = (at_middles + intercept[:, None] + slope[:, None] * middles) / 2
        phi = np.fmax(phi, np.minimum(halfway, at_middles))
    return np.hstack([at_ends[:, :1], phi, at_ends[:, -1:]])
