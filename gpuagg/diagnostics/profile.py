"""One member's density at one saved time, as a diagnostic sees it."""

from typing import NamedTuple

from gpuagg.loops import Floats1, each_cell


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
    On a `ring`, the profile is cut open so many cells from the window's left end, which is its `turn`.
    """

    u: Floats1
    v: Floats1
    first: int
    stop: int
    window: Window
    ring: bool = False
    turn: int = 0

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

    def moment(self, first: int, stop: int) -> float:
        """The sum of x u dx over these cells."""
        moment = 0.0
        for j in each_cell(first, stop):
            moment += self.window.x[j] * self.u[j]
        return moment * self.window.dx

    def is_past_the_end(self, x: float) -> bool:
        """Whether a place in a ring that is cut open lies beyond the window's right end."""
        window = self.window
        return x + self.turn * window.dx >= (window.first + window.cells) * window.dx

    def in_window(self, x: float) -> float:
        """The true place for one in this profile."""
        if not self.ring:
            return x
        return x + (self.turn - (self.window.cells if self.is_past_the_end(x) else 0)) * self.window.dx
