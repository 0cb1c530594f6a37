"""What a backend is asked to observe of each profile, and the table in which it answers."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.diagnostics.catalogue import DIAGNOSTICS, MEASURES
from gpuagg.diagnostics.integrals import Integrals
from gpuagg.diagnostics.profile import Window
from gpuagg.model.grid import EDGE_SHARE, Grid

# The column of a measure that is not asked for.
ABSENT = -1


class Fault(IntEnum):
    """What can be wrong with a profile."""

    NONE = 0
    BROKEN = 1
    AT_LEFT_EDGE = 2
    AT_RIGHT_EDGE = 3


class Observed(NamedTuple):
    """`u` is (members, times, cells), with no cells unless it is wanted. `table` has a row for each profile."""

    u: Floats
    table: Floats


@dataclass(frozen=True)
class Request:
    """Each measure and each integral has its `columns` in a row of the table. `with_density` asks for u too."""

    grid: Grid
    walls: bool
    with_density: bool
    columns: Mapping[str, range]
    integrals: Integrals
    ring: bool

    @classmethod
    def of(
        cls, grid: Grid, walls: bool, names: Collection[str], integrals: Integrals | None = None, *, ring: bool = False
    ) -> "Request":
        """The request for the diagnostics and measures among `names`, and for all `integrals` if any is among them."""
        if integrals is None or not set(integrals.names) & set(names):
            integrals = Integrals()
        wanted = {"fault", *names}
        for name in set(names).intersection(DIAGNOSTICS) - set(integrals.names):
            wanted.update(DIAGNOSTICS[name].needs)
        sizes = {name: measure.size for name, measure in MEASURES.items() if name in wanted}
        sizes |= {_key_of_integral(name): 1 for name in integrals.names}
        columns, start = {}, 0
        for name, size in sizes.items():
            columns[name] = range(start, start + size)
            start += size
        return cls(grid, walls, "u" in names, columns, integrals, ring)

    @cached_property
    def window(self) -> Window:
        grid = self.grid
        return Window(grid.dx, grid.first, _centres(grid), int(self.walls), math.inf if self.walls else EDGE_SHARE)

    @cached_property
    def first_columns(self) -> Integers:
        """The first column of each of `MEASURES` and then of each integral, or `ABSENT`."""
        names = [*MEASURES, *map(_key_of_integral, self.integrals.names)]
        return np.array([self.columns[name].start if name in self.columns else ABSENT for name in names], np.int64)

    def measured(self, table: Floats) -> dict[str, Floats]:
        """Views of a table's columns, for each measure."""
        return {name: self._view(table, name) for name in self.columns if name in MEASURES}

    def integrated(self, table: Floats) -> dict[str, Floats]:
        """Views of a table's columns, for each integral."""
        return {name: self._view(table, _key_of_integral(name)) for name in self.integrals.names}

    def shapes(self, members: int, times: int) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
        """The shapes of the two arrays of `Observed`."""
        row_length = sum(map(len, self.columns.values()))
        return (members, times, self.grid.cells * self.with_density), (members, times, row_length)

    def _view(self, table: Floats, key: str) -> Floats:
        columns = self.columns[key]
        return table[..., columns.start] if len(columns) == 1 else table[..., columns.start : columns.stop]


@lru_cache(maxsize=4)
def _centres(grid: Grid) -> Floats:
    """The cells' centres, which take a while and are the same for every batch."""
    return grid.centres


def position_of(measure: str) -> int:
    """A measure's position in `Request.first_columns`."""
    return list(MEASURES).index(measure)


def _key_of_integral(name: str) -> str:
    """An integral may have the name of a measure, such as "shape"."""
    return f"integral {name}"
