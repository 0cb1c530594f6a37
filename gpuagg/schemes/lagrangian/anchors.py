"""Anchors: the places that need a particle. They are the data's gaps and jumps, and Φ's splits and breakpoints."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.model.outline import Outline
from gpuagg.model.search import first_of_each

# Anchors with less of the mass than this between them are one.
_CRUMB = 1e-7

# A gap is wider than this share of the data, and a jump is larger than this share of the densities beside it.
_GAP, _JUMP = 1e-9, 1e-3

# An anchor's importance is about the share of the mass that goes astray without it. These are for Φ's.
_OPENING, _BREAKPOINT = 1.0, 1e-3


class Anchors(NamedTuple):
    """A member's anchors from left to right, with both ends of its data. One that `opens` is two particles and a gap.

    The particles have the share `level` of the mass to their left. They stand at `left` and `right`, where the data
    has `before` and `after`: these differ from the level by crumbs. A split level's importance is infinite.
    """

    level: Floats
    before: Floats
    after: Floats
    left: Floats
    right: Floats
    opens: Mask
    importance: Floats

    def take(self, index: Integers) -> "Anchors":
        return Anchors._make(field[index] for field in self)

    @property
    def particles(self) -> Integers:
        return 1 + self.opens


def find_anchors(outline: Outline, hull: Floats, openings: Floats, breakpoints: Floats) -> Anchors:
    """One member's anchors. The arrays are its rows of `SplitLevels`, without NaN."""
    of_flux = np.concatenate([hull, openings, breakpoints])
    places = outline.places(of_flux)
    weights = np.repeat([np.inf, _OPENING, _BREAKPOINT], [len(hull), len(openings), len(breakpoints)])
    found = np.hstack([_of_data(outline), [of_flux, places, places, weights]])
    is_flux = np.arange(found.shape[1]) >= found.shape[1] - len(of_flux)
    order = np.argsort(found[0], kind="stable")
    (level, left, right, importance), is_flux = found[:, order], is_flux[order]

    # Anchors that are only crumbs apart become one.
    cluster = np.cumsum(np.diff(level, prepend=0.0) > _CRUMB)
    first = first_of_each(cluster)
    # Φ decides the level, so that groups split exactly where they should, and the data decides the places.
    leader = np.lexsort((-importance, ~is_flux, cluster))[first]
    before, after = level[first], np.maximum.reduceat(level, first)
    left, right = np.minimum.reduceat(left, first), np.maximum.reduceat(right, first)
    wide = right - left > _GAP * (outline.end[-1] - outline.start[0])
    opens = wide | np.logical_or.reduceat(is_flux & (importance >= _OPENING), first)

    # The two ends are always kept, and are single particles.
    level, importance = level[leader], np.maximum.reduceat(importance, first)
    level[[0, -1]], importance[[0, -1]], opens[[0, -1]] = (0.0, 1.0), np.inf, False
    left[0], right[-1] = right[0], left[-1]
    return Anchors(level, before, after, left, right, opens, importance)


def _of_data(outline: Outline) -> Floats:
    """The anchors at the data's ends, gaps and jumps, as four rows: level, left, right and importance."""
    left, right = np.append(outline.start[0], outline.end), np.append(outline.start, outline.end[-1])
    below, above = np.append(0.0, outline.right), np.append(outline.left, 0.0)
    gap = right - left > _GAP * (right[-1] - left[0])
    kept = gap | (np.abs(above - below) > _JUMP * (above + below))
    kept[[0, -1]] = True

    level, left, right = outline.levels[kept], left[kept], right[kept]
    lengths = np.concatenate([[0.0], left[1:] - right[:-1], [0.0]])
    at_jump = np.abs(above - below)[kept] * np.minimum(lengths[1:], lengths[:-1])
    at_gap = (right - left) / lengths.sum()
    return np.array([level, left, right, np.where(gap[kept], at_gap, at_jump)])
