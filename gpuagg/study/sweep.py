"""The members of a study: one value of each swept parameter for each."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers
from gpuagg.errors import GpuaggError, did_you_mean, warn
from gpuagg.study.schema import SampleTable, SweepTable
from gpuagg.study.table import read_table


@dataclass(frozen=True)
class Sweep:
    """Member i has `columns[name][i // strides[name] % len(column)]`, so a grid is never written out."""

    members: int
    columns: Mapping[str, Floats]
    strides: Mapping[str, int]

    @classmethod
    def listed(cls, columns: Mapping[str, Floats], members: int) -> "Sweep":
        return cls(members, columns, dict.fromkeys(columns, 1))

    def values(self, members: Integers | range) -> dict[str, Floats]:
        index = np.arange(members.start, members.stop) if isinstance(members, range) else members
        return {name: column[index // self.strides[name] % len(column)] for name, column in self.columns.items()}

    def name(self, member: int) -> str:
        values = ", ".join(f"{name} = {value[0]:g}" for name, value in self.values(np.array([member])).items())
        return f"member {member} ({values})" if values else f"member {member}"


def build_sweep(table: SweepTable | None, folder: Path, parameters: Collection[str]) -> Sweep:
    """`parameters` are the names that the formulas use, by which a file's columns are known."""
    if table is not None and table.grid is not None:
        return _grid(table.grid)
    if table is not None and table.sample is not None:
        return _sample(table.sample)
    if table is not None and table.table is not None:
        return _table(folder / table.table, parameters)
    return Sweep.listed({}, 1)


def _within_limit(members: int) -> int:
    if members > limits.MEMBERS:
        raise GpuaggError(f"the sweep has {members:,} members; the limit is {limits.MEMBERS:,}.")
    return members


def _grid(axes: Mapping[str, Any]) -> Sweep:
    sizes = [axis_size(axis) for axis in axes.values()]
    members = _within_limit(math.prod(sizes))
    columns = {name: _axis(axis) for name, axis in axes.items()}
    return Sweep(members, columns, {name: math.prod(sizes[i + 1 :]) for i, name in enumerate(axes)})


def axis_size(axis: list[float] | dict[str, Any]) -> int:
    return len(axis) if isinstance(axis, list) else int(next(iter(axis.values()))[2])


def _axis(axis: list[float] | dict[str, Any]) -> Floats:
    if isinstance(axis, list):
        return np.array(axis)
    return np.linspace(*axis["linspace"]) if "linspace" in axis else np.geomspace(*axis["geomspace"])


def _sample(table: SampleTable) -> Sweep:
    members, dimensions = _within_limit(table.members), len(table.ranges)
    rng = np.random.default_rng(table.seed)
    if table.method == "random":
        unit = rng.random((members, dimensions))
    else:
        from scipy.stats import qmc

        engine = qmc.Sobol if table.method == "sobol" else qmc.LatinHypercube
        with warnings.catch_warnings():
            # A Sobol sample is best balanced at a power of two, but is a valid one at any size.
            warnings.filterwarnings("ignore", "The balance properties")
            unit = engine(dimensions, rng=rng).random(members)
    columns = {}
    for share, (name, distribution) in zip(unit.T, table.ranges.items(), strict=True):
        ((kind, (low, high)),) = distribution.items()
        columns[name] = low + (high - low) * share if kind == "uniform" else low ** (1 - share) * high**share
    return Sweep.listed(columns, members)


def _table(path: Path, parameters: Collection[str]) -> Sweep:
    if not parameters:
        raise GpuaggError("sweep.table: the formulas have no parameter to sweep.")
    table = read_table(path, parameters)
    for heading in table.others:
        hint = did_you_mean(heading, set(parameters) - set(table.columns))
        warn(f"{path}: the column '{heading}' is left out, because no formula uses that name.{hint}")
    return Sweep.listed(table.columns, _within_limit(len(table.lines)))
