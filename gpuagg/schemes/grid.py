"""The window of the line that is computed and stored."""

import math
from dataclasses import dataclass

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Mask
from gpuagg.errors import GpuaggError

# A member with more than this share of its mass in an edge cell does not solve the problem on the whole line.
EDGE_SHARE = 1e-10


@dataclass(frozen=True)
class Grid:
    """`cells` cells of width `dx`, from the node at `first * dx` on."""

    dx: float
    first: int
    cells: int

    @classmethod
    def covering(cls, start: float, end: float, dx: float) -> "Grid":
        """[start, end] widened to the next nodes. An end that misses a node by round-off is on it."""
        low, high = start / dx, end / dx
        if not (high - low <= limits.CELLS and max(-low, high) <= limits.NODE_INDEX):
            raise GpuaggError(
                f"the window [{start:g}, {end:g}] has {high - low:.3g} cells of grid.dx = {dx:g}; the limit is "
                f"{limits.CELLS:,}, within {limits.NODE_INDEX:.0e} cells of x = 0. Use a larger grid.dx, or a "
                "narrower grid.domain."
            )
        slack = 1e-9 + 1e-15 * max(-low, high)
        first = math.floor(low + slack)
        return cls(dx, first, max(math.ceil(high - slack) - first, 1))

    @property
    def domain(self) -> list[float]:
        return [float(f"{node * self.dx:.15g}") for node in (self.first, self.first + self.cells)]

    @property
    def centres(self) -> Floats:
        return (self.first + 0.5 + np.arange(self.cells)) * self.dx


def edge_has_mass(v: Floats, mass: Floats) -> tuple[Mask, Mask]:
    """For each row of v, whether the left edge cell holds too much, and whether the right one does."""
    return v[:, 1] > EDGE_SHARE * mass, mass - v[:, -2] > EDGE_SHARE * mass
