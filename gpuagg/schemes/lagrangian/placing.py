"""Where the particles start: at the anchors, and between them by the mass, the shape of the data and the tails."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.outline import Outline
from gpuagg.schemes.lagrangian.anchors import Anchors, find_anchors
from gpuagg.schemes.lagrangian.parting import Partings

# Toward an anchor, over this share of a stretch's cells, their masses shrink. That resolves thin tails and layers.
_GRADED = 0.15

# This share of a stretch's mass is spread evenly over its cells, or the lightest would be lost in round-off.
_EVEN = 1e-3

# The weight of the data's shape beside its mass, and the power of the sum by which a stretch gets its cells.
_SHAPE, _POWER = 0.3, 2 / 3

# Where tails decide, the cells' masses fall geometrically toward them, down to this multiple of the harmless mass.
# With 1,000 particles the lightest cell then has about the harmless mass.
_DEPTH_OVER_HARMLESS = 1e4

# The usual grading serves tails whose depth is above this share of the mass.
_SHALLOW = 1e-2

# What all tails together demand for each factor of e in their mass, where the mass itself demands 1.
_TAIL_DEMAND = 0.12

# A cell's mass and width stay so many times above their round-off.
_ABOVE_ROUND_OFF = 500


@dataclass(frozen=True, eq=False)
class Layout:
    """All that placing needs of a member. Members with the same data, partings and depth share one.

    Tails end at the anchors with the positions `tail_ends`. They get particles down to the share `depth` of the mass,
    or only the usual grading if that is None.
    """

    outline: Outline
    anchors: Anchors
    tail_ends: tuple[int, ...] = ()
    depth: float | None = None

    @property
    def enough(self) -> int:
        """The fewest particles with which no anchor is left out."""
        needed = int(self.anchors.particles.sum())
        return max(needed, 2 * (needed - 4))

    def keeps_partings(self, particles: int) -> bool:
        return int(self.anchors.particles[np.isinf(self.anchors.importance)].sum()) <= particles

    def place(self, particles: int) -> tuple[Floats, Floats]:
        """Their v / C0 and their x."""
        anchors, outline = self._affordable(particles), self.outline
        low, high = anchors.after[:-1], anchors.before[1:]
        levels, demand = self._demand
        from_demand, to_demand = (np.interp(ends, levels, demand) for ends in (low, high))
        cells = 1 + _apportion(particles - int(anchors.particles.sum()), (to_demand - from_demand) ** _POWER)

        # Each stretch has its own particle at both ends, for now.
        stretch = np.repeat(np.arange(len(cells)), cells + 1)
        last = np.cumsum(cells + 1) - 1
        first = last - cells
        even = (np.arange(len(stretch)) - first[stretch]) / cells[stretch]
        wanted = np.interp(_between(from_demand, to_demand, stretch, _graded(even)), demand, levels)
        spread = self._evenly_spread(high - low, cells)[stretch]
        part = (1 - spread) * (wanted - low[stretch]) / (high - low)[stretch] + spread * even
        part[first], part[last] = 0.0, 1.0
        shares = _between(anchors.level[:-1], anchors.level[1:], stretch, part)
        places = outline.places(_between(low, high, stretch, part))
        places[first], places[last] = anchors.right[:-1], anchors.left[1:]
        shared = first[1:][~anchors.opens[1:-1]]
        return np.delete(shares, shared), np.delete(places, shared)

    def heaviest_tail_end(self, levels: Floats) -> float:
        """The largest share of the mass in a cell that ends a tail, with particles at these levels of v."""
        ends = self.anchors.level[list(self.tail_ends)] * levels[-1]
        before = levels[np.maximum(np.searchsorted(levels, ends, "left") - 1, 0)]
        after = levels[np.minimum(np.searchsorted(levels, ends, "right"), len(levels) - 1)]
        return float(np.maximum(ends - before, after - ends).max(initial=0.0) / levels[-1])

    @cached_property
    def _demand(self) -> tuple[Floats, Floats]:
        """Some levels of the data, and the demand for particles summed up to each."""
        outline = self.outline
        of_data = _demand_of_data(outline)
        if self.depth is None:
            return outline.levels, of_data

        before, after = (side[list(self.tail_ends), None] for side in (self.anchors.before, self.anchors.after))
        distances = np.append(0.0, np.geomspace(self.depth / 8, 1, 256))
        near_ends = np.hstack([before - distances, after + distances]).clip(0, 1)
        levels = np.union1d(outline.levels, near_ends)
        rightward = np.log1p(np.maximum(levels - after, 0.0) / self.depth)
        leftward = np.log1p(np.maximum(before - levels, 0.0) / self.depth)
        tails = np.count_nonzero(before > 0) + np.count_nonzero(after < 1)
        of_tails = _TAIL_DEMAND / tails * (rightward - leftward).sum(axis=0)
        return levels, np.interp(levels, outline.levels, of_data) + of_tails

    def _evenly_spread(self, masses: Floats, cells: Integers) -> Floats:
        """The share of each stretch's mass that is spread evenly over its cells."""
        if self.depth is None:
            return np.full(len(cells), _EVEN)
        outline = self.outline
        farthest = max(abs(outline.start[0]), abs(outline.end[-1]))
        densest = max(outline.left.max(), outline.right.max())
        lightest = _ABOVE_ROUND_OFF * np.finfo(float).eps * max(farthest * densest, 1.0)
        return np.minimum(np.maximum(_EVEN * self.depth, lightest * cells / masses), _EVEN)

    def _affordable(self, particles: int) -> Anchors:
        """The most important anchors. Partings may take all the particles, and the others about half."""
        anchors = self.anchors
        if particles >= self.enough:
            return anchors
        order = 1 + np.argsort(-anchors.importance[1:-1], kind="stable")
        allowed = np.where(np.isinf(anchors.importance[order]), particles, particles // 2 + 4)
        kept = order[2 + np.cumsum(anchors.particles[order]) <= allowed]
        return anchors.take(np.sort(np.append(kept, [0, len(anchors.level) - 1])))


def tail_depth(harmless_share: Floats) -> Floats:
    """The share of each member's mass down to which its tails get particles, or 0 for the usual grading."""
    depth = _DEPTH_OVER_HARMLESS * harmless_share
    return np.where(depth < _SHALLOW, depth, 0.0)


def find_layouts(outlines: Sequence[Outline], partings: Partings, depths: Floats, between_walls: bool) -> list[Layout]:
    """A layout for each outline, with its row of `partings` and its `tail_depth`."""
    known: dict[tuple[Outline | bytes | float, ...], Layout] = {}
    layouts = []
    of_flux = zip(partings.hull, partings.openings, partings.joints, strict=True)
    for outline, depth, rows in zip(outlines, depths.tolist(), of_flux, strict=True):
        if (key := (outline, depth, *(row.tobytes() for row in rows))) not in known:
            hull, openings, joints = (row[~np.isnan(row)] for row in rows)
            anchors = find_anchors(outline, hull, openings, joints)
            levels = [*hull, *openings, *([0.0, 1.0] if between_walls else [])]
            tail_ends = {int(np.abs(anchors.level - level).argmin()) for level in levels}
            known[key] = Layout(outline, anchors, tuple(sorted(tail_ends)), depth or None)
        layouts.append(known[key])
    return layouts


def place(layouts: Sequence[Layout], particles: int) -> tuple[Floats, Floats]:
    """v / C0 and x, each (members, particles)."""
    placed = {layout: layout.place(particles) for layout in set(layouts)}
    shares, places = (np.array([placed[layout][i] for layout in layouts]) for i in (0, 1))
    return shares, places


def _demand_of_data(outline: Outline) -> Floats:
    """The demand up to each of the outline's levels. Cells of equal sqrt(|du| dx) would fit the density best."""
    shape = np.cumsum(np.sqrt(np.abs(outline.right - outline.left) * (outline.end - outline.start)))
    return outline.levels + _SHAPE * np.append(0.0, shape) / max(_SHAPE * shape[-1], 1.0)


def _apportion(count: int, weights: Floats) -> Integers:
    sums = np.append(0.0, np.cumsum(weights))
    return np.diff(np.floor(sums / sums[-1] * count + 0.4999).astype(int))


def _between(starts: Floats, ends: Floats, stretch: Integers, part: Floats) -> Floats:
    return starts[stretch] * (1 - part) + ends[stretch] * part


def _graded(s: Floats) -> Floats:
    near = np.minimum(s, 1 - s)
    mass = np.where(near < _GRADED, near**2 / (2 * _GRADED), near - _GRADED / 2) / (1 - _GRADED)
    return np.where(s < 0.5, mass, 1 - mass)
