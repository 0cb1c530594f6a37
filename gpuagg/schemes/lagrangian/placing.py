"""Where the particles start.

Some stand at the anchors, which cut the mass into *stretches*. The others are spread over these by a *demand*: a
function that rises with v, faster where the data curves and toward the end of a deep tail. Equal steps of the demand
get one cell each, but for a grading that makes the cells lighter toward both ends of a stretch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.outline import Outline
from gpuagg.schemes.lagrangian.anchors import Anchors, find_anchors
from gpuagg.schemes.lagrangian.splitting import SplitLevels

# Toward an anchor, over this share of a stretch's cells, their masses shrink. That resolves thin tails and layers.
_GRADED = 0.15

# This share of a stretch's mass is spread evenly over its cells, or the lightest would be lost in round-off.
_EVEN = 1e-3

# The weight of the data's shape in the demand, where its mass has the weight 1.
_SHAPE = 0.3

# A stretch gets cells in proportion to this power of its demand, so that a light one is not starved.
_POWER = 2 / 3

# Where tails decide, the cells' masses fall geometrically toward them, down to this multiple of the harmless mass.
# With 1,000 particles the lightest cell then has about the harmless mass.
_DEPTH_OVER_HARMLESS = 1e4

# The usual grading serves tails whose depth is above this share of the mass.
_SHALLOW = 1e-2

# What all tails together demand for each factor of e in their mass.
_TAIL_DEMAND = 0.12

# A cell's mass and width stay so many times above their round-off.
_ABOVE_ROUND_OFF = 500

# Anchors other than split levels may take half of the particles, and so many more.
_EXTRA_FOR_ANCHORS = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """All that placing needs of a member. Members with the same data, split levels and depth share one.

    Tails end at the anchors with the positions `tail_ends`. They get particles down to the share `depth` of the mass,
    or only the usual grading if that is None.
    """

    outline: Outline
    anchors: Anchors
    tail_ends: tuple[int, ...] = ()
    depth: float | None = None

    def keeps_splits(self, particles: int) -> bool:
        """Whether so many particles are enough for all anchors at which groups split."""
        is_essential = np.isinf(self.anchors.importance)
        return int(self.anchors.particles[is_essential].sum()) <= particles

    def place(self, particles: int) -> tuple[Floats, Floats]:
        """The particles' v / C0, and their x."""
        anchors = self._affordable_anchors(particles)
        starts, ends = anchors.after[:-1], anchors.before[1:]
        levels, demand = self._demand
        demand_at_starts, demand_at_ends = np.interp(starts, levels, demand), np.interp(ends, levels, demand)
        spare = particles - int(anchors.particles.sum())
        cells = 1 + _apportion(spare, (demand_at_ends - demand_at_starts) ** _POWER)

        # For now, each stretch has a particle of its own at both ends. The arrays below have an entry for each
        # particle.
        stretch = np.repeat(np.arange(len(cells)), cells + 1)
        last = np.cumsum(cells + 1) - 1
        first = last - cells

        # How far along its stretch's mass each particle stands: if the cells were equal, by the demand, and in the end.
        evenly = (np.arange(len(stretch)) - first[stretch]) / cells[stretch]
        own_demand = _between(demand_at_starts, demand_at_ends, stretch, _graded(evenly))
        by_demand = np.interp(own_demand, demand, levels) - starts[stretch]
        even_share = self._evenly_spread(ends - starts, cells)[stretch]
        along = (1 - even_share) * by_demand / (ends - starts)[stretch] + even_share * evenly
        along[first], along[last] = 0.0, 1.0

        shares = _between(anchors.level[:-1], anchors.level[1:], stretch, along)
        places = self.outline.places(_between(starts, ends, stretch, along))
        places[first], places[last] = anchors.right[:-1], anchors.left[1:]

        # Two stretches share the particle at an anchor that does not open.
        duplicates = first[1:][~anchors.opens[1:-1]]
        return np.delete(shares, duplicates), np.delete(places, duplicates)

    def heaviest_tail_end(self, levels: Floats) -> float:
        """The largest share of the mass in a cell that ends a tail, with particles at these levels of v."""
        ends = self.anchors.level[list(self.tail_ends)] * levels[-1]
        before = levels[np.maximum(np.searchsorted(levels, ends, "left") - 1, 0)]
        after = levels[np.minimum(np.searchsorted(levels, ends, "right"), len(levels) - 1)]
        return float(np.maximum(ends - before, after - ends).max(initial=0.0) / levels[-1])

    @cached_property
    def _demand(self) -> tuple[Floats, Floats]:
        """Some levels of v / C0, and the demand at each."""
        outline = self.outline
        of_data = _demand_of_data(outline)
        if self.depth is None:
            return outline.levels, of_data

        # A tail's demand grows as the logarithm of the mass from its end.
        before = self.anchors.before[list(self.tail_ends), None]
        after = self.anchors.after[list(self.tail_ends), None]
        distances = np.append(0.0, np.geomspace(self.depth / 8, 1, 256))
        near_ends = np.hstack([before - distances, after + distances]).clip(0, 1)
        levels = np.union1d(outline.levels, near_ends)
        rightward = np.log1p(np.maximum(levels - after, 0.0) / self.depth)
        leftward = np.log1p(np.maximum(before - levels, 0.0) / self.depth)
        tails = np.count_nonzero(before > 0) + np.count_nonzero(after < 1)
        of_tails = _TAIL_DEMAND / tails * (rightward - leftward).sum(axis=0)
        return levels, np.interp(levels, outline.levels, of_data) + of_tails

    def _evenly_spread(self, masses: Floats, cells: Integers) -> Floats:
        """The share of each stretch's mass that is spread evenly over its cells. Deep tails get less."""
        if self.depth is None:
            return np.full(len(cells), _EVEN)
        outline = self.outline
        farthest = max(abs(outline.start[0]), abs(outline.end[-1]))
        densest = max(outline.left.max(), outline.right.max())
        lightest_cell = _ABOVE_ROUND_OFF * np.finfo(float).eps * max(farthest * densest, 1.0)
        return np.minimum(np.maximum(_EVEN * self.depth, lightest_cell * cells / masses), _EVEN)

    def _affordable_anchors(self, particles: int) -> Anchors:
        """The most important anchors. Split levels may take all the particles, and the others about half."""
        anchors = self.anchors
        needed = int(anchors.particles.sum())
        if particles >= max(needed, 2 * (needed - _EXTRA_FOR_ANCHORS)):
            return anchors
        ends = [0, len(anchors.level) - 1]
        by_importance = 1 + np.argsort(-anchors.importance[1:-1], kind="stable")
        taken = len(ends) + np.cumsum(anchors.particles[by_importance])
        is_essential = np.isinf(anchors.importance[by_importance])
        allowed = np.where(is_essential, particles, particles // 2 + _EXTRA_FOR_ANCHORS)
        return anchors.take(np.sort(np.append(by_importance[taken <= allowed], ends)))


def tail_depth(harmless_share: Floats) -> Floats:
    """The share of each member's mass down to which its tails get particles, or 0 for the usual grading."""
    depth = _DEPTH_OVER_HARMLESS * harmless_share
    return np.where(depth < _SHALLOW, depth, 0.0)


def find_layouts(outlines: Sequence[Outline], splits: SplitLevels, depths: Floats, between_walls: bool) -> list[Layout]:
    """A layout for each outline, with its row of `splits` and its `tail_depth`. Equal ones are made once."""
    known: dict[tuple[Outline | bytes | float, ...], Layout] = {}
    layouts = []
    of_flux = zip(splits.hull, splits.openings, splits.breakpoints, strict=True)
    for outline, depth, rows in zip(outlines, depths.tolist(), of_flux, strict=True):
        key = (outline, depth, *(row.tobytes() for row in rows))
        if key not in known:
            hull, openings, breakpoints = (row[~np.isnan(row)] for row in rows)
            anchors = find_anchors(outline, hull, openings, breakpoints)
            levels_with_tails = [*hull, *openings, *([0.0, 1.0] if between_walls else [])]
            tail_ends = {int(np.abs(anchors.level - level).argmin()) for level in levels_with_tails}
            known[key] = Layout(outline, anchors, tuple(sorted(tail_ends)), depth or None)
        layouts.append(known[key])
    return layouts


def place(layouts: Sequence[Layout], particles: int) -> tuple[Floats, Floats]:
    """The particles' v / C0 and their x, each (layouts, particles)."""
    placed = {layout: layout.place(particles) for layout in set(layouts)}
    shares, places = zip(*(placed[layout] for layout in layouts), strict=True)
    return np.array(shares), np.array(places)


def _demand_of_data(outline: Outline) -> Floats:
    """The demand at each of the outline's levels. Cells of equal sqrt(|du| dx) would fit the density best."""
    shape = np.cumsum(np.sqrt(np.abs(outline.right - outline.left) * (outline.end - outline.start)))
    return outline.levels + _SHAPE * np.append(0.0, shape) / max(_SHAPE * shape[-1], 1.0)


def _apportion(count: int, weights: Floats) -> Integers:
    """Whole numbers that add up to `count`, in proportion to the weights. Round-off breaks no tie."""
    sums = np.append(0.0, np.cumsum(weights))
    return np.diff(np.floor(sums / sums[-1] * count + 0.4999).astype(int))


def _between(starts: Floats, ends: Floats, stretch: Integers, along: Floats) -> Floats:
    """The value that lies so far `along` from the start of each particle's stretch to its end."""
    return starts[stretch] * (1 - along) + ends[stretch] * along


def _graded(along: Floats) -> Floats:
    """A map of [0, 1] onto itself that is quadratic near both ends, and straight between."""
    to_end = np.minimum(along, 1 - along)
    mass = np.where(to_end < _GRADED, to_end**2 / (2 * _GRADED), to_end - _GRADED / 2) / (1 - _GRADED)
    return np.where(along < 0.5, mass, 1 - mass)
