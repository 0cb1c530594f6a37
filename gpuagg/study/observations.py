"""What a study is fitted to: counts in stretches, or measured densities."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpuagg.arrays import Floats, Mask
from gpuagg.errors import GpuaggError, did_you_mean, warn
from gpuagg.study.checked import CheckedStudy
from gpuagg.study.columns import columns_or_file
from gpuagg.study.source import bundled_files
from gpuagg.study.table import Table
from gpuagg.study.table.file import read_table
from gpuagg.study.table.given import given_table

if TYPE_CHECKING:
    from pandas import DataFrame

ObservationSource: TypeAlias = "str | os.PathLike[str] | DataFrame | Mapping[str, ArrayLike]"

_OF_COUNTS, _OF_DENSITIES = ("time", "from", "to", "count"), ("time", "x", "u")
_NAMES = (*_OF_COUNTS, *_OF_DENSITIES[1:], "sigma")


class Counts(NamedTuple):
    time: Floats
    start: Floats
    end: Floats
    value: Floats


class Densities(NamedTuple):
    time: Floats
    x: Floats
    value: Floats
    sigma: Floats | None


Observations = Counts | Densities


def read_observations(source: ObservationSource, study: CheckedStudy) -> Observations:
    """Read and check observations from a file, a bundled file's name, a DataFrame or a dict of columns."""
    table = _table(source)
    has_counts, has_densities = (set(names) <= set(table.columns) for names in (_OF_COUNTS, _OF_DENSITIES))
    if has_counts == has_densities:
        raise GpuaggError(_wrong_columns(table, has_counts))
    if has_counts and "sigma" in table.columns:
        warn(f"{table.source}: the column sigma is left out, because the error of a count follows from its mean.")
    for heading in table.others if has_densities and "sigma" not in table.columns else ():
        warn(f"{table.source}: the column '{heading}' is left out. The size of the errors goes under the name sigma.")
    time, end = table.columns["time"], study.keys.time.end
    _refuse(table, time < 0, lambda i: f"the time {time[i]:g} is before the start")
    _refuse(table, time > end * (1 + 1e-12), lambda i: f"the time {time[i]:g} is after the end, time.end = {end:g}")
    left, right = study.problem.domain if study.problem.walls and study.problem.domain else (-np.inf, np.inf)
    if has_counts and study.problem.ring and study.problem.domain:
        length, ring = table.columns["to"] - table.columns["from"], np.ptp(study.problem.domain)
        _refuse(table, length > ring * (1 + 1e-9), lambda _: f"the stretch is longer than the ring, {ring:g}")
    return (_counts if has_counts else _densities)(table, left, right)


def _table(source: ObservationSource) -> Table:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        return read_table(path if os.path.exists(path) else bundled_files(".csv").get(str(path), path), _NAMES)
    try:
        columns = columns_or_file(source)
    except ValueError as error:
        raise GpuaggError(f"observations: {error}.") from None
    assert not isinstance(columns, str)
    return given_table("observations", columns, _NAMES)


def _wrong_columns(table: Table, has_both: bool) -> str:
    kinds = "time, from, to, count for counts, or time, x, u and optionally sigma for densities"
    if has_both:
        return f"{table.source} has the columns of counts and those of densities. Keep one kind: {kinds}."
    nearer = max(_OF_COUNTS, _OF_DENSITIES, key=lambda names: len(set(names) & set(table.columns)) / len(names))
    missing = [name for name in nearer if name not in table.columns]
    hint = next(filter(None, (did_you_mean(heading, missing) for heading in table.others)), "")
    return f"{table.source} has no column '{missing[0]}'. It needs {kinds}.{hint}"


def _counts(table: Table, left: float, right: float) -> Counts:
    time, start, end, count = (table.columns[name] for name in _OF_COUNTS)
    _refuse(table, count < 0, lambda i: f"the count is negative, {count[i]:g}")
    _refuse(table, count != np.round(count), lambda i: f"the count {count[i]:.12g} is not a whole number")
    _refuse(table, start > end, lambda i: f"the stretch from {start[i]:g} to {end[i]:g} is reversed")
    _refuse(table, start == end, lambda i: f"the stretch from {start[i]:g} to {end[i]:g} is empty")
    outside = (end <= left) | (start >= right)
    _refuse(table, outside, lambda i: f"the stretch from {start[i]:g} to {end[i]:g} is outside the walls")
    if not count.any():
        raise GpuaggError(f"{table.source}: all counts are 0, so there is nothing to fit.")
    return Counts(time, start, end, count)


def _densities(table: Table, left: float, right: float) -> Densities:
    """Check a table of densities. A measurement may be negative by its error."""
    (time, x, u), sigma = (table.columns[name] for name in _OF_DENSITIES), table.columns.get("sigma")
    _refuse(table, (x < left) | (x > right), lambda i: f"x = {x[i]:g} is outside the walls")
    if sigma is not None:
        _refuse(table, sigma <= 0, lambda i: f"sigma must be positive, not {table.columns['sigma'][i]:g}")
    if not u.any():
        raise GpuaggError(f"{table.source}: all densities are 0, so there is nothing to fit.")
    return Densities(time, x, u, sigma)


def _refuse(table: Table, bad: Mask, cause: Callable[[int], str]) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise GpuaggError(f"{table.source}, {table.where(row)}: {cause(row)}.")
