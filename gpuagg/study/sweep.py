"""The members of a study: one value of each swept parameter for each."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers
from gpuagg.decimals import as_typed, progression, round_off_removed
from gpuagg.errors import GpuaggError, did_you_mean, warn
from gpuagg.study.ranges import Ranges, saltelli_points, sobol_points
from gpuagg.study.schema import Axis, SampleTable, SweepTable
from gpuagg.study.table import Table
from gpuagg.study.table.file import read_table
from gpuagg.study.table.given import given_table


@dataclass(frozen=True)
class Sweep:
    """The members' values.

    Member i has `columns[name][i // strides[name] % len(column)]`, so no grid is written out.
    """

    members: int
    columns: Mapping[str, Floats]
    strides: Mapping[str, int]
    table: Table | None = None

    @classmethod
    def listed(cls, columns: Mapping[str, Floats], members: int, table: Table | None = None) -> "Sweep":
        return cls(members, columns, dict.fromkeys(columns, 1), table)

    def values(self, members: Integers | range) -> dict[str, Floats]:
        index = np.arange(members.start, members.stop) if isinstance(members, range) else members
        return {name: column[index // self.strides[name] % len(column)] for name, column in self.columns.items()}

    def name(self, member: int) -> str:
        values = ", ".join(f"{name} = {value[0]:g}" for name, value in self.values(np.array([member])).items())
        return f"member {member} ({values})" if values else f"member {member}"


def build_sweep(table: SweepTable | None, folder: Path, parameters: Collection[str]) -> Sweep:
    """The members of a [sweep] table. A file's columns are known by the `parameters` that the formulas use."""
    if table is not None and table.grid is not None:
        return grid_sweep(table.grid)
    if table is not None and table.sample is not None:
        return _sample(table.sample)
    if table is not None and table.table is not None:
        return _table(table.table, folder, parameters)
    return Sweep.listed({}, 1)


def _within_limit(members: int) -> int:
    if members > limits.MEMBERS:
        raise GpuaggError(f"the sweep has {members:,} members; the limit is {limits.MEMBERS:,}.")
    return members


def grid_sweep(axes: Mapping[str, Axis]) -> Sweep:
    sizes = [axis_size(axis) for axis in axes.values()]
    members = _within_limit(math.prod(sizes))
    columns = {name: _axis(axis) for name, axis in axes.items()}
    return Sweep(members, columns, {name: math.prod(sizes[i + 1 :]) for i, name in enumerate(axes)})


def axis_size(axis: Axis) -> int:
    return len(axis) if isinstance(axis, list) else int(next(iter(axis.values()))[2])


def _axis(axis: Axis) -> Floats:
    if isinstance(axis, list):
        return np.array(axis)
    if "geomspace" in axis:
        first, last, count = axis["geomspace"]
        values = np.geomspace(first, last, int(count))
        values[1:-1] = round_off_removed(values[1:-1], 1e-14)
        return values
    first, last, count = axis["linspace"]
    return progression(as_typed(first), (as_typed(last) - as_typed(first)) / max(int(count) - 1, 1), int(count))


def _sample(table: SampleTable) -> Sweep:
    members, ranges, rng = _within_limit(table.size), Ranges.of(table.ranges), np.random.default_rng(table.seed)
    if table.base:
        shares = saltelli_points(table.base, len(ranges), rng)
    elif table.method == "sobol":
        shares = sobol_points(members, len(ranges), rng)
    elif table.method == "lhs":
        from scipy.stats import qmc

        shares = qmc.LatinHypercube(len(ranges), rng=rng).random(members)
    else:
        shares = rng.random((members, len(ranges)))
    return Sweep.listed(ranges.by_name(ranges.values(shares)), members)


def _table(given: str | Mapping[str, np.ndarray], folder: Path, parameters: Collection[str]) -> Sweep:
    if not parameters:
        raise GpuaggError("sweep.table: the formulas have no parameter to sweep.")
    if isinstance(given, str):
        table = read_table(folder / given, parameters)
    else:
        table = given_table("sweep.table", given, parameters)
    for heading in table.others:
        hint = did_you_mean(heading, set(parameters) - set(table.columns))
        warn(f"{table.source}: the column '{heading}' is left out, because no formula uses that name.{hint}")
    return Sweep.listed(table.columns, _within_limit(table.rows), table)
