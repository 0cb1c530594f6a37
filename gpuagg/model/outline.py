"""Initial data apart from any grid: a density that is straight on each of some panels, and 0 between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuagg.arrays import Floats

# Shares of the mean density, and of the mass, below which a panel is empty. The second is for a jump's own panel.
_THIN, _LIGHT = 1e-11, 1e-14

# The share of the mass that is cut off either end. It is as much as the window's edge may hold.
_TAIL = 1e-10


@dataclass(frozen=True, eq=False)
class Outline:
    """The density goes from `left` at `start` to `right` at `end`, and is scaled to a mass of 1."""

    start: Floats
    end: Floats
    left: Floats
    right: Floats

    @classmethod
    def through(cls, x: Floats, u: Floats) -> "Outline":
        """The outline through some points. `x` never decreases, and a repeated x is a jump."""
        lengths = np.diff(x)
        masses = lengths * (u[1:] + u[:-1]) / 2
        full = masses > masses.sum() * np.maximum(_THIN * lengths / lengths.sum(), _LIGHT)
        full &= np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1]) > _TAIL * masses.sum()
        u = u / masses[full].sum()
        return cls(x[:-1][full], x[1:][full], u[:-1][full], u[1:][full])

    @cached_property
    def levels(self) -> Floats:
        """The mass before each panel, and then 1."""
        masses = np.cumsum((self.end - self.start) * (self.left + self.right))
        return np.append(0.0, masses / masses[-1])

    def places(self, levels: Floats) -> Floats:
        """The x with these masses to their left."""
        panel = np.searchsorted(self.levels[1:-1], levels, side="right")
        share = (levels - self.levels[panel]) / (self.levels[panel + 1] - self.levels[panel])
        left = (self.left / (self.left + self.right))[panel]
        # The root of  2 left s + (1 - 2 left) s^2 = share,  in the form that does not cancel.
        root = np.sqrt(np.maximum(left**2 + (1 - 2 * left) * share, 0.0))
        return self.start[panel] + (self.end - self.start)[panel] * share / np.maximum(left + root, 1e-300)

    def centres(self, levels: Floats) -> Floats:
        """The centre of the mass between each of these rising levels and the next."""
        ends = np.unique(np.concatenate([self.levels, levels, np.linspace(0, 1, 65)]))
        moments = np.cumsum(np.diff(ends) * self.places((ends[1:] + ends[:-1]) / 2))
        return np.diff(np.interp(levels, ends, np.append(0.0, moments))) / np.diff(levels)
