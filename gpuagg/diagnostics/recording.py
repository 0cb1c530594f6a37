"""The compiled part of observing: from a profile to its row of the table.

Each scheme has a loop that turns its own snapshots into profiles, and calls `record` on each.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.compiler.host import Host
from gpuagg.diagnostics.catalogue import MEASURES
from gpuagg.diagnostics.groups import QUANTILES, Groups, find_borders, place_quantiles
from gpuagg.diagnostics.integrals import Integrand, integral
from gpuagg.diagnostics.profile import Profile, Window
from gpuagg.diagnostics.request import ABSENT, Request, position_of
from gpuagg.diagnostics.ring import emptiest_node, leftmost_group, spare_for_ring, turn_to
from gpuagg.loops import Floats1, Floats2, Floats3, Integers1, Integers2, Specialised, each_cell, running_sum

KEPT_ENDS = 2

_MEASURES = tuple(MEASURES.values())
_FAULT, _CHANGE = position_of("fault"), position_of("change")


class Scratch(NamedTuple):
    """Memory to work in, with a row for each worker. `owners` is for the scheme, and `spare` for it or for a ring."""

    u: Floats2
    v: Floats2
    quantiles: Floats2
    quantile_cells: Integers2
    borders: Integers2
    owners: Integers2
    spare: Floats3


class Snapshot(NamedTuple):
    """One member's `values` at one `time`, and the places for what is observed of them: `u` and a `row`."""

    worker: int
    member: int
    time: float
    is_reached: bool
    values: Floats1
    u: Floats1
    row: Floats1


class Share(NamedTuple):
    """The snapshots from the number `first` up to `stop`. They are numbered member by member."""

    first: int
    stop: int


class Job(NamedTuple):
    """The `snapshots` (members, times, values) to observe, into `table` from its time `first` on.

    The arrays may have room for more times than are used. Each member has `reached` some of these. One call takes
    a `share` of the snapshots. The members' densities go into the `u_rows` of `u`, from its time `u_first` on.
    """

    snapshots: Floats3
    times: Floats1
    times_used: int
    reached: Integers1
    window: Window
    columns: Integers1
    integral_constants: Floats2
    share: Share
    u: Floats3
    u_rows: Integers1
    u_first: int
    table: Floats3
    first: int
    scratch: Scratch

    @property
    def workers(self) -> int:
        return len(self.scratch.u)

    def snapshot(self, index: int, worker: int) -> Snapshot:
        member, k = index // self.times_used, index % self.times_used
        return Snapshot(
            worker=worker,
            member=member,
            time=self.times[k],
            is_reached=k < self.reached[member],
            values=self.snapshots[member, k],
            u=self.u[self.u_rows[member], self.u_first + k],
            row=self.table[member, self.first + k],
        )


def scratch_layout(workers: int, cells: int, spare: tuple[int, int]) -> dict[str, tuple[tuple[int, ...], type]]:
    """The shape and the type of each array of `Scratch`."""
    return {
        "u": ((workers, cells), np.float64),
        "v": ((workers, cells + 1), np.float64),
        "quantiles": ((workers, QUANTILES), np.float64),
        "quantile_cells": ((workers, QUANTILES + 1), np.int64),
        "borders": ((workers, QUANTILES + 1), np.int64),
        "owners": ((workers, cells + 1), np.int64),
        "spare": ((workers, *spare), np.float64),
    }


def scratch_on_host(cells: int, spare: tuple[int, int] = (0, 0)) -> Scratch:
    """Memory for one worker."""
    return Scratch(**{name: np.empty(*layout) for name, layout in scratch_layout(1, cells, spare).items()})


def profile_of(u: Floats1, v: Floats1, window: Window) -> Profile:
    """The profile with this density, for which `v` is filled in. Its mass is NaN if any of u is."""
    first, stop = window.cells - 1, 1
    for j in each_cell(0, window.cells):
        v[j + 1] = u[j] * window.dx
        first = min(first, j if u[j] != 0 else window.cells)
        stop = max(stop, j + 1 if u[j] != 0 else 0)
    within = v[first + 1 : stop + 1]
    running_sum(within, within)
    v[0] = 0.0
    v[stop + 1 :] = v[stop]
    return Profile(u, v, first, stop, window)


def record(
    job: Job, snapshot: Snapshot, profile: Profile, integrands: tuple[Integrand, ...], ring: bool = False
) -> None:
    """Write a profile's u, its measures and its integrals, as far as they are asked for."""
    change = 0.0
    if job.columns[_CHANGE] != ABSENT and len(snapshot.u):
        change = _replace_kept(snapshot.u, profile)
    elif len(snapshot.u):
        snapshot.u[:] = profile.u
    if profile.mass == 0:
        _measure_empty(job, snapshot.row)
    elif ring:
        _measure_ring(job, snapshot, profile)
    else:
        _measure(job, snapshot.row, profile, _groups_if_used(job, snapshot.worker, profile))
    if job.columns[_CHANGE] != ABSENT:
        snapshot.row[job.columns[_CHANGE]] = change
    for k, integrand in enumerate(integrands):
        constants = job.integral_constants[snapshot.member]
        snapshot.row[job.columns[len(_MEASURES) + k]] = integral(integrand, constants, profile, snapshot.time)


def _replace_kept(kept: Floats1, profile: Profile) -> float:
    """Put a profile in place of a kept one, and return the L1 distance between the two.

    After its cells, a kept profile has `KEPT_ENDS` numbers: how far its mass reaches from the right end and from the
    left. So empty ground is never touched. Zeros are an empty profile, and with NaN all cells are replaced.
    """
    cells = len(profile.u)
    first = min(profile.first, cells - int(min(float(cells), kept[cells])))
    stop = max(profile.stop, int(min(float(cells), kept[cells + 1])))
    distance = 0.0
    for j in each_cell(first, stop):
        distance += abs(profile.u[j] - kept[j])
        kept[j] = profile.u[j]
    kept[cells] = cells - profile.first
    kept[cells + 1] = profile.stop
    return distance * profile.window.dx


def _measure(job: Job, row: Floats1, profile: Profile, groups: Groups) -> None:
    for position, measure in enumerate(_MEASURES):
        column = job.columns[position]
        if column == ABSENT:
            continue
        if measure.size == 1:
            row[column] = measure.function(profile, groups) if measure.uses_groups else measure.function(profile)
        elif measure.uses_groups:
            measure.function(profile, groups, row[column : column + measure.size])
        else:
            measure.function(profile, row[column : column + measure.size])


def _measure_empty(job: Job, row: Floats1) -> None:
    row[:] = math.nan
    for position, measure in enumerate(_MEASURES):
        if measure.size == 1 and job.columns[position] != ABSENT:
            row[job.columns[position]] = measure.if_empty


def _measure_ring(job: Job, snapshot: Snapshot, profile: Profile) -> None:
    """Measure the ring, cut open. Its groups keep the quantiles from the window's left end, which no new cut moves."""
    scratch, worker, cells = job.scratch, snapshot.worker, job.window.cells
    quantiles, borders, spare = scratch.quantiles[worker], scratch.borders[worker], scratch.spare[worker]
    place_quantiles(profile, quantiles, scratch.quantile_cells[worker])
    turn = emptiest_node(quantiles, cells)
    turn_to(turn, profile.u, spare[0])
    u, v, first, stop, window, _, _ = profile_of(spare[0][:cells], spare[1][: cells + 1], job.window)
    opened = Profile(u, v, first, stop, window, ring=True, turn=turn)

    place_quantiles(opened, spare[2], scratch.quantile_cells[worker])
    number = find_borders(opened, spare[2], borders)
    _measure(job, snapshot.row, opened, Groups(number, borders, quantiles, leftmost_group(opened, number, borders)))


def record_nothing(job: Job, snapshot: Snapshot, fault: float) -> None:
    """Write NaN for a snapshot that has this `Fault`, or that was not reached: its fault is then NaN too."""
    snapshot.u[:] = math.nan
    snapshot.row[:] = math.nan
    snapshot.row[job.columns[_FAULT]] = fault


def _groups_if_used(job: Job, worker: int, profile: Profile) -> Groups:
    quantiles, borders = job.scratch.quantiles[worker], job.scratch.borders[worker]
    are_used = False
    for position, measure in enumerate(_MEASURES):
        are_used |= measure.uses_groups and job.columns[position] != ABSENT
    number = 0
    if are_used:
        place_quantiles(profile, quantiles, job.scratch.quantile_cells[worker])
        number = find_borders(profile, quantiles, borders)
    return Groups(number, borders, quantiles)


def observe_densities(worker: int, job: Job, integrands: tuple[Integrand, ...], ring: bool) -> None:
    """The loop for snapshots that are u itself."""
    for index in range(job.share.first + worker, job.share.stop, job.workers):
        snapshot = job.snapshot(index, worker)
        profile = profile_of(snapshot.values, job.scratch.v[worker], job.window)
        if 0 <= profile.mass < math.inf:
            record(job, snapshot, profile, integrands, ring)
        else:
            record_nothing(job, snapshot, math.nan)


def measure_densities(host: Host, request: Request, u: Floats, times: Floats, integral_constants: Floats) -> Floats:
    """The table for u (members, times, cells) that is known already. It is NaN where u is."""
    members, count, cells = u.shape
    table = np.empty(request.shapes(members, count)[1])
    job = Job(
        snapshots=np.ascontiguousarray(u, np.float64),
        times=np.ascontiguousarray(times, np.float64),
        times_used=count,
        reached=np.full(members, count, np.int64),
        window=request.window,
        columns=request.first_columns,
        integral_constants=np.ascontiguousarray(integral_constants),
        share=Share(0, members * count),
        u=np.empty((members, count, 0)),
        u_rows=np.arange(members, dtype=np.int64),
        u_first=0,
        table=table,
        first=0,
        scratch=scratch_on_host(cells, spare_for_ring(cells) if request.ring else (0, 0)),
    )
    host(Specialised(observe_densities, (request.integrals.integrands, request.ring)))(0, job)
    return table
