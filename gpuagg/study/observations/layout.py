"""From a table as it is published to one row for each observation.

Its values may stand in one column, in one for each replicate, or in one for each time.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Texts
from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.study.observations import Observations
from gpuagg.study.observations.headings import Headings
from gpuagg.study.table import Table
from gpuagg.study.table.allowances import time_in

_KINDS = "time, from, to, count or time, x, count for counts, or time, x, u and optionally sigma for densities"
_LAYOUTS = (("time", "from", "to", "count"), ("time", "x", "u"), ("time", "x", "count"))


class Unstacked(NamedTuple):
    """A table's `observations`, and the headings that are `unused`.

    An experiment is so far only its label, or "" if that is missing. Counts at `centres` start and end there.
    """

    observations: Observations
    has_label: bool
    centres: bool
    unused: list[str]


def unstack(table: Table, headings: Headings) -> Unstacked:
    names = headings.among(table.origins)
    across = [heading for heading in table.columns if heading not in headings.all]
    if across:
        places: tuple[str, ...] = ("from", "to") if {"from", "to"} <= names else ("x",)
        are_counts = len(places) == 2 or not any((table.columns[heading] % 1 > 0).any() for heading in across)
        of_values, time = across, _times_across(across, table.source).repeat(table.rows)
        used = {*places}
    else:
        layout = _layout_of(names, table, headings)
        places, are_counts, of_values = layout[1:-1], layout[-1] == "count", headings.of[layout[-1]]
        time = np.tile(table.columns[headings.of["time"][0]], len(of_values))
        used = {*layout}
    used |= names & {"experiment", "effort" if are_counts else "sigma", *headings.parameters}

    def stacked(name: str) -> Floats:
        """The column of this name, once for each column of values."""
        if len(headings.of[name]) not in (1, len(of_values)):
            raise GpuaggError(f"fit.columns.{name} must have one heading, or one for each of {len(of_values)} columns.")
        columns = [_numbers(table, heading, headings.marked.get(name)) for heading in headings.of[name]]
        return np.tile(np.concatenate(columns), len(of_values) // len(columns))

    labels = _labels(table, headings.of["experiment"][0]) if "experiment" in used else None
    observations = Observations(
        are_counts=are_counts,
        table=table,
        row=np.tile(np.arange(table.rows), len(of_values)),
        time=time,
        start=stacked(places[0]),
        end=stacked(places[-1]),
        value=np.concatenate([table.columns[heading] for heading in of_values]),
        effort=stacked("effort") if "effort" in used else np.ones(len(time)),
        sigma=stacked("sigma") if "sigma" in used else None,
        experiment=_experiments(labels, of_values, are_replicates=not across, rows=table.rows),
        conditions={name: stacked(name) for name in headings.parameters if name in used},
    )
    read = {*of_values, *(heading for name in used for heading in headings.of[name])}
    unused = [*(heading for heading in table.origins if heading not in read), *table.others]
    return Unstacked(observations, labels is not None, are_counts and len(places) == 1, unused)


def _layout_of(names: Collection[str], table: Table, headings: Headings) -> tuple[str, ...]:
    complete = [layout for layout in _LAYOUTS if set(layout) <= set(names)]
    if len(complete) == len(_LAYOUTS):
        raise GpuaggError(f"{table.source} has the columns of counts and those of densities. Keep one kind: {_KINDS}.")
    if complete:
        return complete[0]
    possible = [layout for layout in _LAYOUTS if layout[-1] in headings.of]
    nearest = max(possible or _LAYOUTS, key=lambda layout: len(set(layout) & set(names)) / len(layout))
    missing = [name for name in nearest if name not in names]
    hint = next(filter(None, (did_you_mean(heading, missing) for heading in table.others)), "")
    raise GpuaggError(
        f"{table.source} has no column '{missing[0]}'. It needs {_KINDS}. If it has another heading, give that under "
        f'[fit.columns], as in {missing[0]} = "heading".{hint}'
    )


def _times_across(across: list[str], source: str) -> Floats:
    times = [time for heading in across if (time := time_in(heading))]
    # A time of 0 needs no unit.
    units = {unit: heading for heading, (time, unit) in zip(across, times, strict=True) if time}
    if len(units) > 1:
        one, other, *_ = units.values()
        raise GpuaggError(f"{source}: the times '{one}' and '{other}' are written differently. Give all in one unit.")
    return np.array([time for time, _ in times])


def _labels(table: Table, heading: str) -> Texts:
    if heading in table.labels:
        return table.labels[heading]
    return np.array(["" if np.isnan(number) else f"{number:.15g}" for number in table.columns[heading]])


def _numbers(table: Table, heading: str, marked: str | None) -> Floats:
    """A column's numbers; or 1 where it has the `marked` label, and else 0."""
    if marked is None:
        return table.columns[heading]
    labels = _labels(table, heading)
    is_marked = np.char.lower(labels) == marked.lower()
    if not is_marked.any():
        found = ", ".join(f"'{label}'" for label in np.unique(labels)[:8])
        raise GpuaggError(f"{table.source}: the column '{heading}' has no label '{marked}', but {found}.")
    return np.where(labels == "", np.nan, is_marked)


def _experiments(labels: Texts | None, of_values: list[str], are_replicates: bool, rows: int) -> Texts:
    """Each observation's label, with the heading of its replicate."""
    if not are_replicates or len(of_values) == 1:
        return np.tile(np.full(rows, "") if labels is None else labels, len(of_values))
    if labels is None:
        return np.repeat(of_values, rows)
    return np.array([f"{label}, {heading}" if label else "" for heading in of_values for label in labels])
