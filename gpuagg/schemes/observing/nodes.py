"""Observe snapshots of v on the nodes, as the paper's scheme has them: with arrays, and as a compiled loop."""

import numpy as np

from gpuagg.arrays import Floats, Floats1, Floats3, Integers1
from gpuagg.schemes.observing.profile_loop import Profile, Scratch, record, record_nothing
from gpuagg.schemes.observing.profiles import measure
from gpuagg.schemes.observing.request import Fault, Request
from gpuagg.schemes.precision import DISORDER, widen

_DISORDER_IN_FLOAT32, _DISORDER_IN_FLOAT64 = DISORDER["float32"], DISORDER["float64"]


def observe_nodes(v: Floats, mass: Floats, narrow_mass: Floats, request: Request) -> tuple[Floats, Floats]:
    """u and the table, for one row of v a member. `narrow_mass` is its mass in float32, or 0 in float64."""
    disorder, allowed = np.zeros_like(mass), _DISORDER_IN_FLOAT64
    with np.errstate(invalid="ignore"):
        if narrow_mass.any():
            v = widen(v, narrow_mass, mass)
            ordered = np.maximum.accumulate(v, axis=1)
            v, disorder, allowed = ordered, (ordered - v).max(axis=1), _DISORDER_IN_FLOAT32
        # Round-off can leave v out of order in its last bits, which gives a u just below 0.
        u = np.maximum(np.diff(v) / request.dx, 0.0)
        broken = ~(disorder + np.abs(u.sum(axis=1) * request.dx - mass) <= allowed * mass)
    u[broken] = np.nan
    table = measure(u, request)
    table[broken, request.columns.fault] = Fault.BROKEN
    return u, table


def observe_nodes_loop(
    worker: int, snapshots: Floats3, reached: Integers1, stops: int, first: int, masses: Floats1,
    narrow_masses: Floats1, request: Request, u: Floats3, table: Floats3, scratch: Scratch,
) -> None:  # fmt: skip
    """This worker's share of `Observing.observe`."""
    numbers, nodes = scratch.numbers[worker], request.cells + 1
    for index in range(worker, len(reached) * stops, len(scratch.numbers)):
        i, stop = index // stops, index % stops
        row = table[i, first + stop]
        if stop < reached[i]:
            profile, fault = _density(snapshots[i, stop], masses[i], narrow_masses[i], request, numbers)
            if fault == Fault.NONE:
                record(profile, request, u[i, first + stop], row, numbers[2 * nodes :], scratch.indices[worker])
            else:
                record_nothing(u[i, first + stop], row)
            row[request.columns.fault] = fault
        else:
            record_nothing(u[i, first + stop], row)


def _density(v: Floats1, mass: float, narrow_mass: float, request: Request, numbers: Floats1) -> tuple[Profile, int]:
    u, sums, cells = numbers, numbers[request.cells + 1 :], request.cells
    disorder, allowed = 0.0, _DISORDER_IN_FLOAT64
    if narrow_mass:
        before, allowed = _widened(v[0], narrow_mass, mass), _DISORDER_IN_FLOAT32
        for j in range(cells):
            level = _widened(v[j + 1], narrow_mass, mass)
            ordered = max(level, before)
            u[j], disorder, before = (ordered - before) / request.dx, max(disorder, ordered - level), ordered
    else:
        for j in range(cells):
            u[j] = max((v[j + 1] - v[j]) / request.dx, 0.0)

    first, stop = 0, cells
    while first < cells - 1 and u[first] == 0:
        first += 1
    while stop > first + 1 and u[stop - 1] == 0:
        stop -= 1
    total = peak = sums[first] = 0.0
    for j in range(first, stop):
        total, peak = total + u[j], max(peak, u[j])
        sums[j + 1] = total
    in_order = disorder + abs(total * request.dx - mass) <= allowed * mass
    return Profile(u, sums, first, stop, total * request.dx, peak), Fault.NONE if in_order else Fault.BROKEN


def _widened(v: float, narrow_mass: float, mass: float) -> float:
    return min(max(v / narrow_mass, 0.0), 1.0) * mass
