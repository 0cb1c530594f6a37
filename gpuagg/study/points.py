"""Initial data from a table: of points, or of stretches."""

from pathlib import Path

import numpy as np

from gpuagg.errors import GpuaggError, warn
from gpuagg.model.census import Census
from gpuagg.model.initial import Points
from gpuagg.model.tree import Formula
from gpuagg.study.census import census_of
from gpuagg.study.ground import Ground
from gpuagg.study.observations import Observations
from gpuagg.study.observations.checks import require_stretches
from gpuagg.study.observations.stretches import around_centres
from gpuagg.study.table import Table
from gpuagg.study.table.file import has_header, read_lines, table_in

COLUMNS = ("x", "u")

# The columns of a table of stretches. It may also have a time, and with counts an effort.
_STRETCHES = (("from", "to", "count"), ("from", "to", "u"), ("x", "count"))

# Of the largest density: what the round-off of a program in single precision can leave below 0.
_ROUND_OFF = 2.5e-7


def read_initial_file(path: Path, ground: Ground, scale: Formula | None) -> tuple[Table, Points]:
    """The table in `initial.file`, and its density. Counts are divided by the `scale`."""
    lines = read_lines(path)
    columns = next((names for names in (COLUMNS, *_STRETCHES) if has_header(lines, names)), COLUMNS)
    if columns == COLUMNS:
        if has_header(lines, ("from", "to")) and not has_header(lines, COLUMNS):
            raise GpuaggError(f"{path}: beside from and to, it needs a column count, or u for densities.")
        table = table_in(lines, path, COLUMNS, required=COLUMNS)
        return table, points_from(table)
    are_counts = "count" in columns
    table = table_in(lines, path, (*columns, "time", *["effort"] * are_counts), required=columns)
    census = census_of(_earliest_stretches(table, ground), ground, table.source)
    u = census.density(census.observed.value[None])[0]
    return table, Census(census.x, u, scale) if scale and are_counts else Points(census.x, u)


def _earliest_stretches(table: Table, ground: Ground) -> Observations:
    """The rows of the table's earliest time, with the individuals or the mass in each stretch."""
    columns, ones = table.columns, np.ones(table.rows)
    time, effort = columns.get("time", ones), columns.get("effort", ones)
    if "from" in columns:
        start, end = columns["from"], columns["to"]
    else:
        start, end = around_centres(columns["x"], time, table.source)
    name = "count" if "count" in columns else "u"
    amount = columns["count"] if name == "count" else columns["u"] * (end - start)
    rows = Observations(
        True, table, np.arange(table.rows), time, start, end, amount, effort, None, ones.astype(str), {}
    )
    require_stretches(rows, ground)
    rows.refuse(amount < 0, lambda i: f"{name} is negative, {columns[name][i]:g}")
    rows.refuse(effort <= 0, lambda i: f"the effort must be positive, not {effort[i]:g}")
    if np.ptp(time):
        warn(f"{table.source} has several times. The run starts from the earliest, {time.min():g}, as its time 0.")
    return rows.take(time == time.min())


def points_from(table: Table) -> Points:
    x, u = (table.columns[name] for name in COLUMNS)
    if (negative := u < -_ROUND_OFF * u.max()).any():
        row = int(np.argmax(negative))
        raise GpuaggError(f"{table.source}, {table.where(row)}: the density is negative, {u[row]:g}.")
    if np.ptp(x) == 0:
        raise GpuaggError(f"{table.source} needs at least two different values of x.")
    rising, falling = (np.diff(x) >= 0).all(), (np.diff(x) <= 0).all()
    order = np.arange(len(x))[::-1] if falling else np.argsort(x, kind="stable")
    x, u = x[order], np.maximum(u[order], 0.0)
    jumps = np.flatnonzero((np.diff(x) == 0) & (np.diff(u) != 0))
    if len(jumps) and not (rising or falling):
        i = jumps[0]
        raise GpuaggError(
            f"{table.source}, {table.where(order[i])} and {table.where(order[i + 1])}: two densities at x = {x[i]:g}. "
            "If that is a jump, sort the rows by x, so that it is clear which comes first."
        )
    return Points(x, u)
