"""The task that solves one batch, wherever Dask runs it."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Parameters
from gpuagg.backends.choice import load
from gpuagg.backends.march import March
from gpuagg.ensemble.executors.protocol import Report, cut
from gpuagg.ensemble.tally import Tally
from gpuagg.schemes.batch import prepare
from gpuagg.schemes.grid import Grid
from gpuagg.status import Status
from gpuagg.store.layout import RESULTS
from gpuagg.store.writer import BatchWriter, Destination
from gpuagg.study.study import Problem


class Solved(NamedTuple):
    """`results` has the batch's part of each variable, unless they went to a store."""

    failed: Tally
    results: dict[str, np.ndarray]


class _InMemory(ExitStack):
    """In place of a `BatchWriter`."""

    def __init__(self, times: int) -> None:
        super().__init__()
        self._times = times
        self.results: dict[str, np.ndarray] = {}

    def add_times(self, first: int, histories: Mapping[str, np.ndarray]) -> None:
        for name, values in histories.items():
            if not first:
                self.results[name] = np.empty((len(values), self._times, *values.shape[2:]), values.dtype)
            self.results[name][:, first : first + values.shape[1]] = values

    def finish(self, totals: Mapping[str, np.ndarray]) -> None:
        self.results |= totals


@dataclass(frozen=True)
class Solve:
    """The history is handed on as it comes, `times_at_once` saved times at a time."""

    problem: Problem
    grid: Grid
    backend: str
    destination: Destination | None
    times_at_once: int

    def __call__(self, members: range, swept: Parameters, report: Report) -> Solved:
        times = self.problem.times
        totals = {name: np.full(len(members), v.fill, v.dtype) for name, v in RESULTS.items() if len(v.dimensions) == 1}
        with BatchWriter(self.destination, members) if self.destination else _InMemory(len(times)) as writer:
            batch, failures = prepare(self.problem, swept, len(members))
            march = batch and March(
                load(self.backend, self.problem.model, self.problem.precision), batch, self.grid, report
            )
            for part in cut(len(times), self.times_at_once):
                report(0)
                u = np.full((len(members), len(part), self.grid.cells), np.nan)
                if batch and march:
                    for i, index in enumerate(part):
                        u[batch.rows, i] = march.density_at(times[index])
                writer.add_times(part.start, {"u": u})
            if batch and march:
                totals["dt"][batch.rows] = np.where(march.steps > 0, march.longest_dt, np.nan)
                totals["steps"][batch.rows] = march.steps
                failures |= march.failures
            totals["status"][:] = Status.DONE
            for row, failure in failures.items():
                totals["status"][row] = failure.status
            writer.finish(totals)
        failed = Tally()
        failed.add(failures, members.start)
        return Solved(failed, writer.results if isinstance(writer, _InMemory) else {})
