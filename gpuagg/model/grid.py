"""The window of the line that is computed and stored."""

import math
from dataclasses import dataclass

from gpuagg import limits
from gpuagg.arrays import Floats, Mask
from gpuagg.decimals import as_typed, progression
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
        """The grid on [start, end], widened to the next nodes. An end that misses a node by round-off is on it."""
        low, high = start / dx, end / dx
        if not (high - low <= limits.CELLS and max(-low, high) <= limits.NODE_INDEX):
            raise GpuaggError(
                f"the window [{start:g}, {end:g}] has {high - low:.3g} cells of grid.dx = {dx:g}; the limit is "
                f"{limits.CELLS:,}, within {limits.NODE_INDEX:.0e} cells of x = 0. Use a larger grid.dx, or a "
                "narrower grid.domain."
            )
        slack = node_slack(low, high)
        first = math.floor(low + slack)
        return cls(dx, first, max(math.ceil(high - slack) - first, 1))

    @property
    def domain(self) -> tuple[float, float]:
        left, right = (float(f"{node * self.dx:.15g}") for node in (self.first, self.first + self.cells))
        return left, right

    @property
    def centres(self) -> Floats:
        dx = as_typed(self.dx)
        return progression(self.first * dx + dx / 2, dx, self.cells)


def node_slack(*nodes: float) -> float:
    """The distance by which round-off may miss a node, in cells, at these distances from 0."""
    return 1e-9 + 1e-15 * max(map(abs, nodes))


def edge_has_mass(v: Floats, mass: Floats, share: float = EDGE_SHARE) -> tuple[Mask, Mask]:
    """Whether each row of v has more than this share of its mass in the left edge cell, and in the right one."""
    return v[:, 1] > share * mass, mass - v[:, -2] > share * mass


def edge_cause(grid: Grid, left: bool, time: float) -> str:
    """The sentence for a member whose mass has reached an edge cell."""
    side, x = ("left", grid.domain[0]) if left else ("right", grid.domain[1])
    when = f"reached the {side} edge" if time else f"starts on or beyond the {side} edge"
    return f"mass {when} of the window, x = {x:g}, at t = {time:.3g}."
