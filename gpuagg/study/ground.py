"""The ground on which observations can lie."""

import math
from typing import NamedTuple

from gpuagg.study.schema import GridTable


class Ground(NamedTuple):
    """From `left` to `right`: the walls, the ends of a `ring`, or the infinite ends of the open line."""

    left: float
    right: float
    ring: bool

    @classmethod
    def of(cls, grid: GridTable) -> "Ground":
        left, right = grid.domain if grid.boundary and grid.domain else (-math.inf, math.inf)
        return cls(left, right, grid.boundary == "periodic")

    @property
    def length(self) -> float:
        return self.right - self.left

    @property
    def has_walls(self) -> bool:
        return math.isfinite(self.length) and not self.ring
