"""One member's density at one saved time, as a diagnostic sees it."""

from typing import NamedTuple

from gpuagg.loops import Floats1


class Window(NamedTuple):
    """The stored cells. They have the width `dx` and the centres `x`, and the first begins at `first * dx`.

    `walls` is 1 if the two ends are walls. More than `edge_share` of the mass in an end cell is a fault.
    """

    dx: float
    first: int
    x: Floats1
    walls: int
    edge_share: float

    @property
    def cells(self) -> int:
        return len(self.x)


class Profile(NamedTuple):
    """The density `u` in each cell of the window, and the mass `v` to the left of each node.

    Cell j lies between the nodes j and j + 1. `u` is 0 outside the cells from `first` up to `stop`.
    """

    u: Floats1
    v: Floats1
    first: int
    stop: int
    window: Window

    @property
    def mass(self) -> float:
        return self.v[self.stop]

    @property
    def beside_left_wall(self) -> float:
        """u in the cell at the left wall, or 0 without walls."""
        return self.u[0] if self.window.walls else 0.0

    @property
    def beside_right_wall(self) -> float:
        return self.u[-1] if self.window.walls else 0.0

    def place_of(self, level: float, cell: int) -> float:
        """The place within this cell at which v has this level, in cells from the window's left end."""
        return cell + (level - self.v[cell]) / (self.v[cell + 1] - self.v[cell])
