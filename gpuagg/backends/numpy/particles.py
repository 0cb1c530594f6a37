"""The scheme in mass coordinates in array operations, with LAPACK for the tridiagonal systems."""

from types import SimpleNamespace
from typing import cast

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends.host_observer import HostObserver
from gpuagg.compiler.host import in_numpy
from gpuagg.model.curves import Curves
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.fields import CELL, GIVEN, MEMBER, PROGRESS, Arithmetic, Real
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.stepping import Observation

# Members are taken a few at a time, so that the temporary arrays stay in the processor's cache.
_CELLS_AT_ONCE = 12_000

_NUMPY = cast(Arithmetic, np)


class NumpyParticles(HostObserver):
    """A `ParticleStepper`."""

    def __init__(self, diffusion: Curves, tables: Tables, observation: Observation) -> None:
        super().__init__(in_numpy, observation)
        frames, self._members = tables
        count, cells = observation.members, observation.values
        self._cells = np.zeros((count, len(CELL), cells))
        self._cells[:, : len(GIVEN)] = frames.cells[frames.unique_index]
        size = max(_CELLS_AT_ONCE // cells, 1)
        self._teams = [self._team(diffusion, slice(first, first + size)) for first in range(0, count, size)]

    def _team(self, diffusion: Curves, rows: slice) -> "_Team":
        curves = diffusion.take(np.arange(len(diffusion))[rows])
        return _Team(self._cells[rows], self._members[rows], self.snapshots[rows], curves)

    def begin(self, times: Floats, reached: Integers) -> None:
        self._times = times
        self._members[:, MEMBER.index("reached")] = reached

    def advance(self, iterations: Integers) -> Floats:
        self._members[:, MEMBER.index("budget")] = iterations
        for team in self._teams:
            team.advance(self._times)
        return self._members[:, : len(PROGRESS)].copy()

    def state(self) -> State:
        return {**super().state(), "cells": self._cells, "members": self._members}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._cells[:], self._members[:] = state["cells"], state["members"]


class _Team:
    """Members that take their iterations together. Each field is an array with one row a member."""

    def __init__(self, cells: Floats, members: Floats, snapshots: Floats, diffusion: Curves) -> None:
        self._cell = SimpleNamespace(**dict(zip(CELL, cells.swapaxes(0, 1), strict=True)))
        self._member = SimpleNamespace(**dict(zip(MEMBER, members.T[..., None], strict=False)))
        self._snapshots = snapshots
        self._law = rules.Law(_NUMPY, cast(rules.Diffusion, lambda u: (diffusion.value(u), diffusion.slope(u))))
        with np.errstate(all="ignore"):
            _update(self._cell, rules.start(self._law, self._cell, self._member), where=True)

    @np.errstate(all="ignore")
    def advance(self, times: Floats) -> None:
        member = self._member
        while True:
            next_time = member.reached[:, 0].astype(int)
            member.target[:, 0] = times[np.minimum(next_time, len(times) - 1)]
            step = rules.schedule(_NUMPY, member)
            if not np.asarray(step.going).any():
                return
            self._iterate(step)
            arrived = (step.going & (member.time >= member.target) & (member.outcome == rules.GOING))[:, 0]
            self._snapshots[arrived, next_time[arrived]] = self._cell.width[arrived]
            member.reached[arrived] += 1

    def _iterate(self, step: rules.Step) -> None:
        """One Newton iteration."""
        cell, member = self._cell, self._member
        p = _solve(np.asarray(step.going), rules.equation(cell, step))
        change = p.copy()
        change[:, 1:-1] -= cell.pressure

        before, own, after = cast(tuple[Real, Real, Real], (p[:, :-2], p[:, 1:-1], p[:, 2:]))
        moved = rules.move(_NUMPY, cell, member, step, (before, own, after))
        _update(cell, moved | {"new_pressure": own}, step.going)
        revised, terms = rules.revise(self._law, cell, member, step, cast(Real, change[:, :-2]))
        _update(cell, revised, step.going)

        sums = rules.Sums(*(np.asarray(term).sum(axis=1, keepdims=True) for term in terms))
        sums = sums._replace(variation=sums.variation + cast(Real, abs(change[:, -2:-1])))
        decided, accepted = rules.decide(_NUMPY, member, step, sums)
        _update(member, decided, step.going)
        _update(cell, rules.accept(cell), accepted)


def _solve(going: np.ndarray, rows: rules.Row) -> Floats:
    """The new p of the members that are going, with a 0 beyond either end. The systems are symmetric."""
    from scipy.linalg.lapack import dptsv

    diagonal, upper, known = map(np.asarray, (rows.diagonal, rows.upper, rows.known))
    p = np.zeros((len(diagonal), diagonal.shape[1] + 2))
    for i in np.flatnonzero(going):
        *_, solution, fault = dptsv(diagonal[i], -upper[i, :-1], known[i])
        p[i, 1:-1] = np.nan if fault else solution
    return p


def _update(fields: SimpleNamespace, changes: rules.Changes, where: object) -> None:
    """Make the changes in their order, in which no field is written before it is read."""
    for name, values in changes.items():
        np.copyto(getattr(fields, name), np.asarray(values), where=np.asarray(where))
