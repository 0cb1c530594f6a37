"""What some candidates predict for one experiment: the masses in its stretches, or the densities at its places."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Parameters, chosen
from gpuagg.ensemble.backend_choice import load
from gpuagg.fitting.experiments import Experiment
from gpuagg.fitting.windows import Windows
from gpuagg.marching.march import Report, Schedule, SingleMarch
from gpuagg.model.grid import Grid
from gpuagg.schemes.batch import prepare, scheme_of
from gpuagg.status import Failure, Status
from gpuagg.study.checked import Problem
from gpuagg.study.observations import Observations

VALUES_A_TASK = 2**22


class Solved(NamedTuple):
    """`values` are (candidates, observations), with NaN for the `failures`. `work` is in cell updates."""

    values: Floats
    failures: dict[int, Failure]
    work: Floats


@dataclass(frozen=True)
class Solver:
    """Solves an `experiment`, whose own `observations` these are, in its `windows`."""

    experiment: Experiment
    observations: Observations
    windows: Windows

    @property
    def units(self) -> int:
        """The particles or the cells with which a candidate is solved."""
        follows_dx = scheme_of(self.experiment.problem).follows_dx
        return self.windows.grids[0].cells if follows_dx else self.windows.resolution

    def solve(self, backend: str, swept: Parameters, count: int, report: Report) -> Solved:
        solved = Solved(np.empty((count, len(self.observations))), {}, np.zeros(count))
        pending: Integers = np.arange(count)
        for grid in self.windows.grids:
            values, failures, work = self._on(grid, backend, chosen(swept, pending), len(pending), report)
            solved.values[pending], solved.work[pending] = values, work
            is_last = grid is self.windows.grids[-1]
            too_wide = {row for row, (status, *_) in failures.items() if status == Status.MASS_AT_EDGE and not is_last}
            solved.failures.update({int(pending[row]): failures[row] for row in failures.keys() - too_wide})
            if not too_wide:
                break
            pending = pending[sorted(too_wide)]
        return solved

    def _on(self, grid: Grid, backend: str, swept: Parameters, count: int, report: Report) -> Solved:
        scheme = scheme_of(self.experiment.problem)
        problem = scheme.refine(replace(self.experiment.problem, dx=grid.dx), self.windows.resolution)
        values, work = np.full((count, len(self.observations)), np.nan), np.zeros(count)
        batch, failures = prepare(problem, swept, count)
        if batch is not None and (is_costly := batch.steps > self.windows.most_steps).any():
            for row, steps in zip(batch.rows[is_costly].tolist(), batch.steps[is_costly], strict=True):
                failures[row] = Failure(Status.TOO_MANY_STEPS, f"it needs about {steps:.2g} steps.", rank=-1 / steps)
            batch = None if is_costly.all() else batch.take(np.flatnonzero(~is_costly))
        if batch is not None:
            at_once = int(np.clip(VALUES_A_TASK // (len(batch) * grid.cells), 1, len(problem.times)))
            schedule, time_of = Schedule(grid, problem.times, ["u"], at_once), self.experiment.time_of
            march = SingleMarch(load(backend, problem), batch, schedule, report)
            for part in schedule.parts():
                rows = np.flatnonzero((time_of >= part.start) & (time_of < part.stop))
                u, observations = march.observe(part).u, self.observations.take(rows)
                values[np.ix_(batch.rows, rows)] = _sample(u, time_of[rows] - part.start, observations, grid, problem)
            failures |= march.failures
            work[batch.rows] = march.steps * float(scheme.cost(problem, grid.cells))
        values[list(failures)] = np.nan
        return Solved(values, failures, work)


def _sample(u: Floats, time: Integers, observations: Observations, grid: Grid, problem: Problem) -> Floats:
    """The predictions from u (members, times, cells), for observations at these positions among its times."""
    if not observations.are_counts:
        position = observations.start / grid.dx - grid.first - 0.5
        if problem.ring:
            return _interpolated(np.concatenate([u, u[..., :1]], axis=2), time, position % grid.cells)
        return _interpolated(u, time, position)
    v = np.zeros((*u.shape[:2], grid.cells + 1))
    np.cumsum(u, axis=2, out=v[..., 1:])

    def mass_up_to(x: Floats) -> Floats:
        position = x / grid.dx - grid.first
        laps = np.floor(position / grid.cells) if problem.ring else 0
        return _interpolated(v, time, position - laps * grid.cells) + laps * v[:, time, -1]

    return np.maximum(mass_up_to(observations.end) - mass_up_to(observations.start), 0.0) * grid.dx


def _interpolated(values: Floats, time: Integers, position: Floats) -> Floats:
    """The values at these positions along the last axis, which are constant beyond its ends."""
    position = np.clip(position, 0, values.shape[2] - 1)
    before = np.minimum(position.astype(int), values.shape[2] - 2)
    return values[:, time, before] + (position - before) * (values[:, time, before + 1] - values[:, time, before])
