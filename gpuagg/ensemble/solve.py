"""The task that solves one batch, wherever Dask runs it."""

from dataclasses import dataclass
from pathlib import Path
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
from gpuagg.store.writer import BatchWriter
from gpuagg.study.study import Problem


class Solved(NamedTuple):
    """`results` has the batch's part of each variable, unless they went to a store."""

    failed: Tally
    results: dict[str, np.ndarray]


@dataclass(frozen=True)
class Solve:
    """With a `store`, u is written as it comes, `times_at_once` saved times at a time."""

    problem: Problem
    grid: Grid
    backend: str
    store: Path | None
    times_at_once: int

    def __call__(self, members: range, swept: Parameters, report: Report) -> Solved:
        writer = BatchWriter(self.store, members) if self.store else None
        times = self.problem.times
        results: dict[str, np.ndarray] = {
            name: np.full(len(members), variable.fill, variable.dtype)
            for name, variable in RESULTS.items()
            if name != "u"
        }
        batch, failures = prepare(self.problem, swept, len(members))
        if batch is not None:
            march = March(load(self.backend, self.problem.model, self.problem.precision), batch, self.grid, report)
            for part in cut(len(times), self.times_at_once if writer else len(times)):
                u = np.full((len(members), len(part), self.grid.cells), np.nan)
                for i, index in enumerate(part):
                    u[batch.rows, i] = march.density_at(times[index])
                if writer:
                    writer.write_density(part.start, u)
                else:
                    results["u"] = u
            results["dt"][batch.rows] = np.where(march.steps > 0, march.longest_dt, np.nan)
            results["steps"][batch.rows] = march.steps
            failures |= march.failures

        results["status"][:] = Status.DONE
        for row, failure in failures.items():
            results["status"][row] = failure.status
        if writer:
            writer.finish(results)
        failed = Tally()
        failed.add(failures, members.start)
        return Solved(failed, {} if writer else results)
