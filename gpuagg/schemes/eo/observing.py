"""The compiled loop that observes snapshots of v on the nodes."""

import math
from typing import NamedTuple

from gpuagg.diagnostics.integrals import Integrand
from gpuagg.diagnostics.recording import Job, profile_of, record, record_nothing
from gpuagg.diagnostics.request import Fault
from gpuagg.loops import Floats1, each_cell, running_max
from gpuagg.schemes.eo.precision import DISORDER

_DISORDER_IN_FLOAT32, _DISORDER_IN_FLOAT64 = DISORDER["float32"], DISORDER["float64"]


class Masses(NamedTuple):
    """Each member's total mass, and the mass with which it marches in float32, which is 0 in float64."""

    mass: Floats1
    narrow_mass: Floats1

    def take(self, members: slice) -> "Masses":
        return Masses(self.mass[members], self.narrow_mass[members])


def observe_nodes(worker: int, job: Job, masses: Masses, integrands: tuple[Integrand, ...]) -> None:
    """Observe this worker's share of the snapshots. One whose v is out of order, or has lost mass, is broken."""
    u, v, dx = job.scratch.u[worker], job.scratch.v[worker], job.window.dx
    for index in range(job.share.first + worker, job.share.stop, job.workers):
        snapshot = job.snapshot(index, worker)
        if not snapshot.is_reached:
            record_nothing(job, snapshot, math.nan)
            continue

        mass, narrow_mass = masses.mass[snapshot.member], masses.narrow_mass[snapshot.member]
        if narrow_mass:
            disorder = _widen_in_order(snapshot.values, narrow_mass, mass, v)
            allowed = _DISORDER_IN_FLOAT32
            _differentiate(v, dx, u)
        else:
            disorder = 0.0
            allowed = _DISORDER_IN_FLOAT64
            _differentiate(snapshot.values, dx, u)

        profile = profile_of(u, v, job.window)
        if disorder + abs(profile.mass - mass) <= allowed * mass:
            record(job, snapshot, profile, integrands)
        else:
            record_nothing(job, snapshot, Fault.BROKEN)


def _differentiate(v: Floats1, dx: float, u: Floats1) -> None:
    """Fill u. Round-off can leave v out of order in its last bits, which must not give a u below 0."""
    for j in each_cell(0, len(u)):
        u[j] = max((v[j + 1] - v[j]) / dx, 0.0)


def _widen_in_order(narrow_v: Floats1, narrow_mass: float, mass: float, v: Floats1) -> float:
    """Fill v from a march in float32, so that it never falls. Returns the most by which that raises a node."""
    for j in each_cell(0, len(v)):
        v[j] = _widened(narrow_v[j], narrow_mass, mass)
    running_max(v, v)
    disorder = 0.0
    for j in each_cell(0, len(v)):
        disorder = max(disorder, v[j] - _widened(narrow_v[j], narrow_mass, mass))
    return disorder


def _widened(narrow_v: float, narrow_mass: float, mass: float) -> float:
    return min(max(narrow_v / narrow_mass, 0.0), 1.0) * mass
