"""Where the particles start: at the anchors, and between them by the mass and the shape of the data."""

from collections.abc import Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class Layout:
    """All that placing needs of a member. Members with the same data and partings share one."""

    outline: Outline
    anchors: Anchors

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
        demand = _demand(outline)
        from_demand, to_demand = (np.interp(levels, outline.levels, demand) for levels in (low, high))
        cells = 1 + _apportion(particles - int(anchors.particles.sum()), (to_demand - from_demand) ** _POWER)

        # Each stretch has its own particle at both ends, for now.
        stretch = np.repeat(np.arange(len(cells)), cells + 1)
        last = np.cumsum(cells + 1) - 1
        first = last - cells
        even = (np.arange(len(stretch)) - first[stretch]) / cells[stretch]
        wanted = np.interp(_between(from_demand, to_demand, stretch, _graded(even)), demand, outline.levels)
        part = (1 - _EVEN) * (wanted - low[stretch]) / (high - low)[stretch] + _EVEN * even
        part[first], part[last] = 0.0, 1.0
        shares = _between(anchors.level[:-1], anchors.level[1:], stretch, part)
        places = outline.places(_between(low, high, stretch, part))
        places[first], places[last] = anchors.right[:-1], anchors.left[1:]
        shared = first[1:][~anchors.opens[1:-1]]
        return np.delete(shares, shared), np.delete(places, shared)

    def _affordable(self, particles: int) -> Anchors:
        """The most important anchors. Partings may take all the particles, and the others about half."""
        anchors = self.anchors
        if particles >= self.enough:
            return anchors
        order = 1 + np.argsort(-anchors.importance[1:-1], kind="stable")
        allowed = np.where(np.isinf(anchors.importance[order]), particles, particles // 2 + 4)
        kept = order[2 + np.cumsum(anchors.particles[order]) <= allowed]
        return anchors.take(np.sort(np.append(kept, [0, len(anchors.level) - 1])))


def find_layouts(outlines: Sequence[Outline], partings: Partings) -> list[Layout]:
    known: dict[tuple[Outline | bytes, ...], Layout] = {}
    layouts = []
    for outline, *rows in zip(outlines, partings.hull, partings.openings, partings.joints, strict=True):
        if (key := (outline, *(row.tobytes() for row in rows))) not in known:
            known[key] = Layout(outline, find_anchors(outline, *(row[~np.isnan(row)] for row in rows)))
        layouts.append(known[key])
    return layouts


def place(layouts: Sequence[Layout], particles: int) -> tuple[Floats, Floats]:
    """v / C0 and x, each (members, particles)."""
    placed = {layout: layout.place(particles) for layout in set(layouts)}
    shares, places = (np.array([placed[layout][i] for layout in layouts]) for i in (0, 1))
    return shares, places


def _demand(outline: Outline) -> Floats:
    """Its sum up to each of the outline's levels. Cells of equal sqrt(|du| dx) would fit the density best."""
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
