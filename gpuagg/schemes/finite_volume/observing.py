"""The compiled loop that observes snapshots of u on the cells of the march."""

import math
from typing import NamedTuple

from gpuagg.diagnostics.integrals import Integrand
from gpuagg.diagnostics.recording import Job, profile_of, record, record_nothing
from gpuagg.diagnostics.request import ABSENT, position_of
from gpuagg.loops import Floats1, Floats2, Integers1, each_cell

_UNRESOLVED = position_of("unresolved")

# Two cells are a spike if they hold so many times as much as the two beside them.
_SPIKE = 3.0


class Gathering(NamedTuple):
    """For each member, 1 if its density pulls on itself. The cells then hold a spike in place, and that is wrong."""

    pulls_itself: Integers1

    def take(self, members: slice) -> "Gathering":
        return Gathering(self.pulls_itself[members])


def observe_cells(worker: int, job: Job, gathering: Gathering, integrands: tuple[Integrand, ...], ring: bool) -> None:
    """Observe this worker's share of the snapshots."""
    u, v = job.scratch.u[worker], job.scratch.v[worker]
    for index in range(job.share.first + worker, job.share.stop, job.workers):
        snapshot = job.snapshot(index, worker)
        if not snapshot.is_reached:
            record_nothing(job, snapshot, math.nan)
            continue
        if len(snapshot.values) < len(u):
            _spread(snapshot.values, u, ring)
        else:
            _average(snapshot.values, u)
        record(job, snapshot, profile_of(u, v, job.window), integrands, ring)
        if job.columns[_UNRESOLVED] != ABSENT and gathering.pulls_itself[snapshot.member]:
            snapshot.row[job.columns[_UNRESOLVED]] = _share_in_spikes(snapshot.values, ring)


def _average(fine: Floats1, u: Floats1) -> None:
    """Fill the stored cells, each of which holds the same number of fine ones."""
    within = len(fine) // len(u)
    for j in each_cell(0, len(u)):
        total = 0.0
        for k in range(within):
            total += fine[j * within + k]
        u[j] = total / within


def _spread(coarse: Floats1, u: Floats1, ring: bool) -> None:
    """Fill the stored cells from wider ones, in which u has a limited slope. Each lies in at most two of those."""
    length = len(coarse) / len(u)
    for j in each_cell(0, len(u)):
        cell = j * len(coarse) // len(u)
        start = j * length - cell
        end = start + length
        mass = _mass_within(coarse, cell, start, min(end, 1.0), ring)
        mass += _mass_within(coarse, cell + 1, 0.0, max(end - 1, 0.0), ring)
        u[j] = max(mass / length, 0.0)


def _mass_within(u: Floats1, cell: int, start: float, end: float, ring: bool) -> float:
    """The integral of u over a part of a cell, whose width is 1."""
    left, own, right = _at(u, cell - 1, ring), _at(u, cell, ring), _at(u, cell + 1, ring)
    behind, ahead, central = 2 * (own - left), 2 * (right - own), (right - left) / 2
    slope = max(min(behind, ahead, central), 0.0) + min(max(behind, ahead, central), 0.0)
    return (end - start) * (own + slope * (start + end - 1) / 2)


def _at(u: Floats1, cell: int, ring: bool) -> float:
    """u in any cell: around a ring, or else that of the nearest one."""
    return u[cell % len(u)] if ring else u[min(max(cell, 0), len(u) - 1)]


def find_spikes(profiles: Floats2, shares: Floats1, ring: bool) -> None:
    """Fill in the share of each profile's mass that is in spikes."""
    for i in range(len(profiles)):
        shares[i] = _share_in_spikes(profiles[i], ring)


def _share_in_spikes(u: Floats1, ring: bool) -> float:
    in_spikes, total = 0.0, 0.0
    for j in each_cell(0, len(u)):
        pair = u[j] + _at(u, j + 1, ring)
        beside = _at(u, j - 1, ring) + _at(u, j + 2, ring)
        in_spikes += pair if pair > _SPIKE * beside else 0.0
        total += u[j]
    return min(in_spikes / total, 1.0) if total > 0 else 0.0
