"""The scheme in mass coordinates on a CPU: the time loop around `newton.py`, for groups of members in vector lanes."""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Floats1, Floats3, Floats4, Integers, Integers1, State
from gpuagg.backends import Capacity
from gpuagg.backends.numba.loops import Loop, loop_for
from gpuagg.backends.numba.machine import COMPILING, Compiled, aligned, native_lanes
from gpuagg.backends.numba.newton import newton_for
from gpuagg.backends.numba.observer import NumbaObserver
from gpuagg.backends.translation import call_address
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.schemes.lagrangian.fields import CELL, MEMBER, PROGRESS
from gpuagg.schemes.lagrangian.rules import GOING
from gpuagg.schemes.lagrangian.tables import WIDTH, Tables
from gpuagg.schemes.observing.particles import observe_particles_loop
from gpuagg.schemes.observing.request import Request

_TIME, _OUTCOME, _REACHED, _TARGET, _BUDGET = map(MEMBER.index, ("time", "outcome", "reached", "target", "budget"))


class _Groups(NamedTuple):
    """`cells` is (groups, cells + 1, fields, lanes), with a last row of zeros: the p beyond the last particle.

    `members` is (groups, fields, lanes). The last group is filled up with copies, which get no rounds.
    """

    cells: Floats4
    members: Floats3


class _Code(NamedTuple):
    newton: Compiled
    starting: Loop
    advancing: Loop
    observing: Loop


def code_for(diffusion: Function, lanes: int | None = None) -> _Code:
    with COMPILING:
        loops = (loop_for(function, "float64") for function in (_start, _advance, observe_particles_loop))
        return _Code(newton_for(diffusion, lanes or native_lanes("float64")), *loops)


class NumbaParticles(NumbaObserver):
    def __init__(self, diffusion: Curves, tables: Tables, request: Request, capacity: Capacity) -> None:
        self._frames, self._count, cells = tables.frames, len(tables.members), tables.frames.cells.shape[2]
        # For a few members, narrow vectors divide sooner and fill less of the cache. The bits are the same.
        lanes = min(2 ** max((self._count - 1).bit_length(), 1), native_lanes("float64"))
        self._code = code_for(diffusion.function, lanes)
        super().__init__(self._code.observing, self._count, cells, request, capacity)

        groups = math.ceil(self._count / lanes)
        self._member_in_lane = np.minimum(np.arange(groups * lanes), self._count - 1).reshape(groups, lanes)
        shapes = (groups, cells + 1, len(CELL), lanes), (groups, tables.members.shape[1], lanes)
        self._groups = _Groups(*(aligned(math.prod(shape), float).reshape(shape) for shape in shapes))
        self._groups.members[:] = tables.members[self._member_in_lane].swapaxes(1, 2)
        start = self._code.newton.addresses["start"]
        self._code.starting(self._groups, self._frames.cells, self._frames.kind[self._member_in_lane.ravel()], start)

    def begin(self, targets: Floats, reached: Integers) -> None:
        self._targets, self._facts = targets, (targets, self._frames)
        self._groups.members[:, _REACHED] = reached[self._member_in_lane]

    def advance(self, rounds: Integers) -> Floats:
        members = self._groups.members
        self._code.advancing(self._groups, self._targets, rounds, self.snapshots, self._code.newton.addresses["round"])
        return members[:, : len(PROGRESS)].swapaxes(1, 2).reshape(-1, len(PROGRESS))[: self._count].copy()

    def state(self) -> State:
        cells, members = self._groups.cells[:, :-1].swapaxes(1, 3), self._groups.members.swapaxes(1, 2)
        cells, members = (np.concatenate(groups)[: self._count] for groups in (cells, members))
        return {**super().state(), "cells": cells, "members": members}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._groups.cells[:, :-1] = state["cells"][self._member_in_lane].swapaxes(1, 3)
        self._groups.members[:] = state["members"][self._member_in_lane].swapaxes(1, 2)
        self._groups.members[:, _BUDGET] = 0


def _start(groups: _Groups, given: Floats3, kind: Integers1, start: int) -> None:
    _, rows, fields, lanes = groups.cells.shape
    for group in range(len(groups.cells)):
        cells = groups.cells[group]
        for c in range(rows):
            for field in range(fields):
                if field < given.shape[1] and c < rows - 1:
                    for lane in range(lanes):
                        cells[c, field, lane] = given[kind[group * lanes + lane], field, c]
                else:
                    for lane in range(lanes):
                        cells[c, field, lane] = 0.0
        call_address(start, cells, rows - 1, groups.members[group])


def _advance(groups: _Groups, targets: Floats1, rounds: Integers1, snapshots: Floats3, one_round: int) -> None:
    _, rows, _, lanes = groups.cells.shape
    for group in range(len(groups.cells)):
        cells, members, first = groups.cells[group], groups.members[group], group * lanes
        used = min(lanes, len(rounds) - first)
        for lane in range(used):
            members[_BUDGET, lane] = rounds[first + lane]
        going = True
        while going:
            going = False
            for lane in range(used):
                stop, sound = int(members[_REACHED, lane]), members[_OUTCOME, lane] == GOING
                if sound and stop < len(targets) and members[_TIME, lane] >= targets[stop]:
                    for c in range(rows - 1):
                        snapshots[first + lane, stop, c] = cells[c, WIDTH, lane]
                    members[_REACHED, lane] = stop = stop + 1
                members[_TARGET, lane] = targets[min(stop, len(targets) - 1)]
                going |= sound and stop < len(targets) and members[_BUDGET, lane] > 0
            if going:
                call_address(one_round, cells, rows - 1, members)
