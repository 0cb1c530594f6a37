"""What the particles must know of Φ: where the mass can split, and the value that each cell takes."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.model.curves import Curves, Spans
from gpuagg.model.hull import convex_hull, lowest_height
from gpuagg.model.search import place_in_group
from gpuagg.model.shape import Pieces, breakpoints

_SAMPLES = 1025

# Shares of C0. Round-off blurs a point of tangency over the first, and a breakpoint's slopes are taken at the second.
_BLUR, _BESIDE = 1e-6, 1e-9


class SplitLevels(NamedTuple):
    """The levels of v / C0 at which Φ needs particles, with one row a member, filled up with NaN.

    Groups split for good at the levels `hull`. They may split for a long while at the `openings`: where Φ has a convex
    kink, or nearly touches its hull. At its other `breakpoints`, u may get a corner or a jump. Each group's chord is
    the line `intercepts + slopes v`.
    """

    hull: Floats
    openings: Floats
    breakpoints: Floats
    intercepts: Floats
    slopes: Floats

    def take(self, members: Integers) -> "SplitLevels":
        return SplitLevels(*(rows[members] for rows in self))


def find_split_levels(flux: Curves, pieces: Pieces, between_walls: bool) -> SplitLevels:
    splits = _on_the_line(flux, pieces)
    return _between_walls(splits, pieces) if between_walls else splits


def _between_walls(splits: SplitLevels, pieces: Pieces) -> SplitLevels:
    """Add the levels at which mass between walls splits: for good where Φ is least, and for a while at other minima."""
    ends, values, _ = pieces
    least = values.min(axis=1, keepdims=True)
    levels = ends[:, 1:-1] / ends[:, -1:]
    is_minimum = (values[:, 1:-1] < values[:, :-2]) & (values[:, 1:-1] < values[:, 2:])
    is_least = values[:, 1:-1] <= least + lowest_height(values)[:, None]

    def joined(known: Floats, more: Mask) -> Floats:
        is_known = (np.abs(levels[:, :, None] - known[:, None, :]) < _BLUR).any(axis=2)
        return np.hstack([known, np.where(more & ~is_known, levels, np.nan)])

    hull = joined(splits.hull, is_minimum & is_least)
    openings = joined(np.hstack([hull, splits.openings]), is_minimum)[:, hull.shape[1] :]
    # A group at rest against a wall has a level chord.
    intercepts, slopes = np.hstack([splits.intercepts, least]), np.hstack([splits.slopes, np.zeros_like(least)])
    return SplitLevels(hull, openings, splits.breakpoints, intercepts, slopes)


def _on_the_line(flux: Curves, pieces: Pieces) -> SplitLevels:
    members, mass = len(flux), pieces.ends[:, -1]
    owner, v = breakpoints(flux, mass)
    before, after = (flux.slope(v + side * _BESIDE * mass[owner], owner) for side in (-1, 1))
    convex = after - before > 1e-6 * (np.abs(before) + np.abs(after) + (np.ptp(pieces.values, axis=1) / mass)[owner])

    landmarks = np.nan_to_num(_rows(owner, v, members))
    chords, dips = convex_hull(flux, np.hstack([pieces.ends, landmarks]), _SAMPLES)
    ends = flux.take(chords.member).value_within(np.column_stack(chords[1:]), mass[chords.member, None])
    slope = (ends[:, 1] - ends[:, 0]) / (chords.end - chords.start)
    kinks = _rows(owner[convex], v[convex], members)
    return SplitLevels(
        _inner_ends(chords, mass),
        np.hstack([kinks, _rows(dips.member, dips.start, members)]) / mass[:, None],
        _rows(owner[~convex], v[~convex], members) / mass[:, None],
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


def flux_in_cells(flux: Curves, splits: SplitLevels, levels: Floats) -> Floats:
    """Φ for the cells between the particles at these v, and for the empty line on either side.

    A cell takes the value at which the tangents of a parabola through its ends and middle meet. A free particle then
    moves at Φ' to second order, however unequal its two cells are, which Φ at the middle alone would not give.
    """
    mass = levels[:, -1:]
    middles = (levels[:, 1:] + levels[:, :-1]) / 2
    at_ends, at_middles = (flux.value_within(v, mass) for v in (levels, middles))
    phi = 2 * at_middles - (at_ends[:, 1:] + at_ends[:, :-1]) / 2
    # Φ is above every group's chord. A cell that came down to one would split its group there.
    for intercept, slope in zip(splits.intercepts.T, splits.slopes.T, strict=True):
        halfway = (at_middles + intercept[:, None] + slope[:, None] * middles) / 2
        phi = np.fmax(phi, np.minimum(halfway, at_middles))
    return np.hstack([at_ends[:, :1], phi, at_ends[:, -1:]])
