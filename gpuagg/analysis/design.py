"""How a result's members are arranged for Sobol indices, and which outputs those can be given for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuagg.analysis import sobol
from gpuagg.arrays import Floats, Integers
from gpuagg.errors import GpuaggError

# A larger share of blocks without a value is refused. What is missing mostly lies together, at an end of the ranges.
MOST_MISSING = 0.05

_FEWEST_BLOCKS = 8
_USE = 'Sweep with [sweep.sample] and method = "saltelli", or with [sweep.grid].'


class Design(NamedTuple):
    """Member i has the row `places[i]` of so many `rows`. A grid has a `shape`; else the rows are Saltelli's blocks."""

    places: Integers
    rows: int
    parameters: int
    shape: tuple[int, ...] | None

    @classmethod
    def of_saltelli(cls, numbers: Integers, parameters: int, base: int) -> "Design":
        """The design of a Saltelli sample, from the members' numbers. Its first blocks alone are a design too."""
        block = parameters + 2
        if len(np.unique(numbers)) < len(numbers):
            raise GpuaggError("a member appears twice in this selection.")
        rows = len(numbers) if numbers.max() + 1 == len(numbers) and len(numbers) % block == 0 else base * block
        if len(numbers) < (1 - MOST_MISSING) * rows:
            raise GpuaggError(f"this selection has {len(numbers):,} of the design's {rows:,} members. Give them all.")
        if rows < _FEWEST_BLOCKS * block:
            raise GpuaggError(f"a base of {rows // block} is too small for sensitivity. Take 256 or more.")
        return cls(numbers, rows, parameters, None)

    @classmethod
    def of_grid(cls, columns: Sequence[Floats]) -> "Design":
        """The design of a full grid, from the members' values of each parameter."""
        if not any(np.ptp(column) for column in columns):
            raise GpuaggError(f"no parameter varies in this result. {_USE}")
        levels = [np.unique(column, return_inverse=True)[1] for column in columns]
        shape, members = tuple(int(level.max()) + 1 for level in levels), len(columns[0])
        if math.prod(shape) != members or len(np.unique(places := np.ravel_multi_index(levels, shape))) < members:
            raise GpuaggError(f"these members are neither a Saltelli design nor a full grid. {_USE}")
        return cls(places, members, len(columns), shape)

    def arranged(self, outputs: Floats) -> Floats:
        rows = np.full((self.rows, outputs.shape[1]), np.nan)
        rows[self.places] = outputs
        return rows

    def missing_share(self, rows: Floats) -> Floats:
        """The share of the blocks in which each output lacks a value. A grid is one block."""
        blocks = rows.reshape(1 if self.shape else self.base, -1, rows.shape[1])
        return np.isnan(blocks).any(axis=1).mean(axis=0)

    @property
    def base(self) -> int:
        return self.rows // (self.parameters + 2)

    def carrying_share(self, rows: Floats) -> Floats:
        """The share of the members that carry each output's variance. A grid needs none, and gives 1."""
        return np.ones(rows.shape[1]) if self.shape else sobol.carrying_share(rows[:, None])

    def indices(self, rows: Floats) -> sobol.Indices:
        if self.shape:
            return sobol.of_grid(rows, self.shape)
        return sobol.of_saltelli(rows.reshape(-1, self.parameters + 2, rows.shape[1]))
