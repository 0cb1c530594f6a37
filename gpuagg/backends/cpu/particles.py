"""The scheme in mass coordinates on a CPU: the time loop around `newton.py`.

The members are taken in *teams*, with one member in each lane of a vector.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends.cpu.newton import newton_for
from gpuagg.backends.host_observer import HostObserver
from gpuagg.compiler.llvm.loops import Loop, loop_for
from gpuagg.compiler.llvm.machine import COMPILING, Compiled, aligned, native_lanes
from gpuagg.loops import Floats1, Floats3, Floats4, Integers1, call_address
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.schemes.lagrangian.fields import CELL, MEMBER, PROGRESS
from gpuagg.schemes.lagrangian.rules import GOING
from gpuagg.schemes.lagrangian.tables import WIDTH, Tables
from gpuagg.schemes.stepping import Observation

_TIME, _OUTCOME, _REACHED, _TARGET, _BUDGET = map(MEMBER.index, ("time", "outcome", "reached", "target", "budget"))


class _Teams(NamedTuple):
    """`cells` is (teams, cells + 1, fields, lanes), with a last row of zeros: the p beyond the last particle.

    `members` is (teams, fields, lanes). The last team is filled up with copies, which get no iterations.
    """

    cells: Floats4
    members: Floats3


class _Code(NamedTuple):
    newton: Compiled
    start: Loop
    advance: Loop


def code_for(diffusion: Function, lanes: int | None = None) -> _Code:
    """All machine code for this A, by default for the processor's widest vectors."""
    with COMPILING:
        return _Code(newton_for(diffusion, lanes or native_lanes("float64")), loop_for(_start), loop_for(_advance))


class CpuParticles(HostObserver):
    """A `ParticleStepper`."""

    def __init__(self, diffusion: Curves, tables: Tables, observation: Observation) -> None:
        super().__init__(loop_for, observation)
        self._count = observation.members
        # For a few members, narrow vectors divide sooner and fill less of the cache. The bits are the same.
        lanes = min(2 ** max((self._count - 1).bit_length(), 1), native_lanes("float64"))
        self._code = code_for(diffusion.function, lanes)

        teams = math.ceil(self._count / lanes)
        self._member_in_lane = np.minimum(np.arange(teams * lanes), self._count - 1).reshape(teams, lanes)
        self._teams = _Teams(
            cells=_aligned(teams, observation.values + 1, len(CELL), lanes),
            members=_aligned(teams, tables.members.shape[1], lanes),
        )
        self._teams.members[:] = tables.members[self._member_in_lane].swapaxes(1, 2)
        row_of_lane = tables.frames.unique_index[self._member_in_lane.ravel()]
        self._code.start(self._teams, tables.frames.cells, row_of_lane, self._code.newton.addresses["start"])

    def begin(self, times: Floats, reached: Integers) -> None:
        self._times = times
        self._teams.members[:, _REACHED] = reached[self._member_in_lane]

    def advance(self, iterations: Integers) -> Floats:
        self._code.advance(self._teams, self._times, iterations, self.snapshots, self._code.newton.addresses["iterate"])
        progress = self._teams.members[:, : len(PROGRESS)].swapaxes(1, 2)
        return np.concatenate(progress)[: self._count]

    def state(self) -> State:
        cells = np.concatenate(self._teams.cells[:, :-1].swapaxes(1, 3))
        members = np.concatenate(self._teams.members.swapaxes(1, 2))
        return {**super().state(), "cells": cells[: self._count], "members": members[: self._count]}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._teams.cells[:, :-1] = state["cells"][self._member_in_lane].swapaxes(1, 3)
        self._teams.members[:] = state["members"][self._member_in_lane].swapaxes(1, 2)
        self._teams.members[:, _BUDGET] = 0


def _aligned(*shape: int) -> Floats:
    return aligned(math.prod(shape), np.float64).reshape(shape)


def _start(teams: _Teams, given: Floats3, row_of_lane: Integers1, start: int) -> None:
    """The compiled loop that copies the `given` fields into the lanes, and has the code at `start` add the others."""
    _, rows, fields, lanes = teams.cells.shape
    for team in range(len(teams.cells)):
        cells = teams.cells[team]
        for c in range(rows):
            for field in range(fields):
                if field < given.shape[1] and c < rows - 1:
                    for lane in range(lanes):
                        cells[c, field, lane] = given[row_of_lane[team * lanes + lane], field, c]
                else:
                    cells[c, field] = 0.0
        call_address(start, cells, rows - 1, teams.members[team])


def _advance(teams: _Teams, times: Floats1, iterations: Integers1, snapshots: Floats3, iterate: int) -> None:
    """The compiled loop that calls the code at `iterate` for each team, until none of its members has more to do."""
    _, rows, _, lanes = teams.cells.shape
    for team in range(len(teams.cells)):
        cells, members, first = teams.cells[team], teams.members[team], team * lanes
        lanes_used = min(lanes, len(iterations) - first)
        for lane in range(lanes_used):
            members[_BUDGET, lane] = iterations[first + lane]
        any_goes_on = True
        while any_goes_on:
            any_goes_on = False
            for lane in range(lanes_used):
                reached = int(members[_REACHED, lane])
                is_sound = members[_OUTCOME, lane] == GOING
                if is_sound and reached < len(times) and members[_TIME, lane] >= times[reached]:
                    snapshot = snapshots[first + lane, reached]
                    for c in range(rows - 1):
                        snapshot[c] = cells[c, WIDTH, lane]
                    reached += 1
                    members[_REACHED, lane] = reached
                members[_TARGET, lane] = times[min(reached, len(times) - 1)]
                any_goes_on |= is_sound and reached < len(times) and members[_BUDGET, lane] > 0
            if any_goes_on:
                call_address(iterate, cells, rows - 1, members)
