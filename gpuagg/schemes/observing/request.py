"""What a backend is asked to observe of each profile, and the table in which it answers."""

from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.schemes.grid import EDGE_SHARE, Grid

MOST_GROUPS = 16

# Groups are counted by the places of so many individuals, and a shape is the mean place of each band of them.
INDIVIDUALS, BANDS = 200, 40

# Two groups are distinct where the density between them falls below this share of both their peaks.
VALLEY = 0.5

# A border lies at the first spacing that is at least this share of the widest, so that round-off breaks no tie.
AS_WIDE = 1 - 1e-9

# A border is known only to the mass of an individual or two: to this share.
BORDER_BLUR = 2 / INDIVIDUALS

# The share of the mass on either side that the width leaves out.
OUTLIERS = 1e-3

ABSENT = -1


class Fault(IntEnum):
    """What can be wrong with a profile."""

    NONE = 0
    BROKEN = 1
    AT_LEFT_EDGE = 2
    AT_RIGHT_EDGE = 3


class Columns(NamedTuple):
    """Where each field begins in a row of the table, or `ABSENT`.

    `collapsed` is the share of the mass that is in points. v, u and the pressure at the groups' borders give their
    speeds; see `borders.py`.
    """

    fault: int
    collapsed: int
    mass: int
    centre: int
    peak: int
    width: int
    groups: int
    total_variation: int
    group_mass: int
    group_place: int
    border_v: int
    border_u: int
    border_pressure: int
    shape: int


_BORDERS = ("border_v", "border_u", "border_pressure")

_SIZES = dict.fromkeys(Columns._fields, 1) | {
    **dict.fromkeys(("group_mass", "group_place"), MOST_GROUPS),
    **dict.fromkeys(_BORDERS, MOST_GROUPS + 1),
    "shape": BANDS,
}

# The diagnostics that are worked out from fields, and not fields themselves.
_NEEDS = {
    "group_speed": ("mass", "group_mass", *_BORDERS),
    "settling_time": ("mass", "peak", *_BORDERS, "shape"),
}


class Request(NamedTuple):
    """The grid as numbers, whether its ends are `walls`, and whether u itself is wanted. A row has `size` numbers."""

    dx: float
    first: int
    cells: int
    walls: int
    edge_share: float
    with_density: int
    columns: Columns
    size: int

    @classmethod
    def of(cls, grid: Grid, walls: bool, names: Collection[str]) -> "Request":
        """`names` are those of variables or fields."""
        fields = {"fault", *(field for name in names for field in _NEEDS.get(name, (name,)))}
        starts, size = [], 0
        for field in Columns._fields:
            starts.append(size if field in fields else ABSENT)
            size += _SIZES[field] * (field in fields)
        edge_share = np.inf if walls else EDGE_SHARE
        return cls(grid.dx, grid.first, grid.cells, int(walls), edge_share, int("u" in names), Columns(*starts), size)

    def fields(self, table: Floats) -> dict[str, Floats]:
        """Views of a table's columns."""
        return {
            name: table[..., start] if _SIZES[name] == 1 else table[..., start : start + _SIZES[name]]
            for name, start in self.columns._asdict().items()
            if start != ABSENT
        }

    def shapes(self, members: int, observations: int) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
        """Of `Observed`'s arrays."""
        return (members, observations, self.cells * self.with_density), (members, observations, self.size)


class Observed(NamedTuple):
    """`u` is (members, observations, cells), with no cells unless it is wanted. `table` has a row for each profile."""

    u: Floats
    table: Floats
