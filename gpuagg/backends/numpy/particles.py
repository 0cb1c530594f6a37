"""The scheme in mass coordinates in array operations, with LAPACK for the tridiagonal systems."""

from types import SimpleNamespace
from typing import cast

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends import Capacity
from gpuagg.backends.numpy.observer import NumpyObserver
from gpuagg.model.curves import Curves
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.fields import CELL, GIVEN, MEMBER, PROGRESS, Arithmetic, Real
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.observing.particles import observe_particles
from gpuagg.schemes.observing.request import Request

_CELLS_AT_ONCE = 12_000
_NUMPY = cast(Arithmetic, np)


class NumpyParticles(NumpyObserver):
    def __init__(self, diffusion: Curves, tables: Tables, request: Request, capacity: Capacity) -> None:
        self._frames, self._members = tables
        count, cells = len(self._members), self._frames.cells.shape[2]
        super().__init__(count, cells, request, capacity)
        self._cells = np.zeros((count, len(CELL), cells))
        self._cells[:, : len(GIVEN)] = self._frames.cells[self._frames.kind]
        size = max(_CELLS_AT_ONCE // cells, 1)
        self._groups = [self._group(diffusion, slice(first, first + size)) for first in range(0, count, size)]

    def _group(self, diffusion: Curves, rows: slice) -> "_Group":
        curves = diffusion.take(np.arange(len(diffusion))[rows])
        return _Group(self._cells[rows], self._members[rows], self.snapshots[rows], curves)

    def begin(self, targets: Floats, reached: Integers) -> None:
        self._targets = targets
        self._members[:, MEMBER.index("reached")] = reached

    def advance(self, rounds: Integers) -> Floats:
        self._members[:, MEMBER.index("budget")] = rounds
        for group in self._groups:
            group.advance(self._targets)
        return self._members[:, : len(PROGRESS)].copy()

    def state(self) -> State:
        return {**super().state(), "cells": self._cells, "members": self._members}

    def _observe(self, members: Integers, stop: int) -> tuple[Floats, Floats]:
        widths = self.snapshots[members, stop]
        return observe_particles(widths, self._targets[stop], self._frames.take(members), self._request)


class _Group:
    """Members whose temporaries stay in the processor's cache. A field has one row a member."""

    def __init__(self, cells: Floats, members: Floats, snapshots: Floats, diffusion: Curves) -> None:
        self._cell = SimpleNamespace(**dict(zip(CELL, cells.swapaxes(0, 1), strict=True)))
        self._member = SimpleNamespace(**dict(zip(MEMBER, members.T[..., None], strict=False)))
        self._snapshots = snapshots
        self._diffusion = cast(rules.Diffusion, lambda u: (diffusion.value(u), diffusion.slope(u)))
        with np.errstate(all="ignore"):
            _update(self._cell, rules.start(_NUMPY, self._cell, self._member, self._diffusion), True)

    @np.errstate(all="ignore")
    def advance(self, targets: Floats) -> None:
        member = self._member
        while True:
            stop = member.reached[:, 0].astype(int)
            member.target[:, 0] = targets[np.minimum(stop, len(targets) - 1)]
            if not np.asarray((step := rules.schedule(_NUMPY, member)).going).any():
                return
            self._round(step)
            arrived = (step.going & (member.time >= member.target) & (member.outcome == rules.GOING))[:, 0]
            self._snapshots[arrived, stop[arrived]] = self._cell.width[arrived]
            member.reached[arrived] += 1

    def _round(self, step: rules.Step) -> None:
        cell, member = self._cell, self._member
        p = _solve(*map(np.asarray, (step.going, *rules.equation(cell, step)[1:])))
        change = p.copy()
        change[:, 1:-1] -= cell.pressure
        pressures = cast(tuple[Real, Real, Real], (p[:, :-2], p[:, 1:-1], p[:, 2:]))
        change_before = cast(Real, change[:, :-2])
        _update(cell, rules.move(_NUMPY, cell, member, step, pressures) | {"new_pressure": pressures[1]}, step.going)
        changes, terms = rules.revise(_NUMPY, cell, member, step, change_before, self._diffusion)
        _update(cell, changes, step.going)
        sums = rules.Sums(*(np.asarray(term).sum(axis=1, keepdims=True) for term in terms))
        sums = sums._replace(variation=sums.variation + cast(Real, abs(change[:, -2:-1])))
        changes, accepted = rules.decide(_NUMPY, member, step, sums)
        _update(member, changes, step.going)
        _update(cell, rules.accept(cell), accepted)


def _solve(going: Floats, diagonal: Floats, upper: Floats, known: Floats) -> Floats:
    """p, with a 0 beyond either end. The systems are symmetric."""
    from scipy.linalg.lapack import dptsv

    p = np.zeros((len(diagonal), diagonal.shape[1] + 2))
    for i in np.flatnonzero(going):
        *_, solution, fault = dptsv(diagonal[i], -upper[i, :-1], known[i])
        p[i, 1:-1] = np.nan if fault else solution
    return p


def _update(fields: SimpleNamespace, changes: rules.Changes, where: object) -> None:
    """In their order, in which no field is written before it is read."""
    for name, values in changes.items():
        np.copyto(getattr(fields, name), np.asarray(values), where=np.asarray(where))
