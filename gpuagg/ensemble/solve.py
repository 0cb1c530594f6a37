"""The task that solves one batch, wherever Dask runs it."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Mask, Parameters
from gpuagg.ensemble.backend_choice import marcher
from gpuagg.ensemble.executors.protocol import Report, cut
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.schemes.batch import prepare
from gpuagg.schemes.equation import total_flux
from gpuagg.schemes.grid import Grid
from gpuagg.schemes.observing.diagnostics import MOST_GROUPS, Diagnoser
from gpuagg.status import Status
from gpuagg.store.layout import RESULTS, results_with
from gpuagg.store.writer import BatchWriter, Destination
from gpuagg.study.checked import Problem

_HISTORIES = [name for name, variable in RESULTS.items() if "time" in variable.dimensions]


class Solved(NamedTuple):
    """`results` has the batch's part of each variable, unless they went to a store."""

    failed: FailureCounts
    done: Mask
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
        problem, count = self.problem, len(members)
        writer = BatchWriter(self.destination, members) if self.destination else _InMemory(len(problem.times))
        batch, failures = prepare(problem, swept, count)
        variables = results_with(problem.tolerance)
        rows = batch.rows if batch else np.arange(0)
        if batch:
            march = marcher(self.backend, problem)(batch, self.grid, report)
            equation = batch.equation
            flux = total_flux(equation.flux, equation.diffusion, equation.mass)
            diagnoser = Diagnoser(self.grid, problem.times, flux, problem.walls, upwind=not problem.particles)

        def of_all(name: str, found: Mapping[str, np.ndarray], times: int = 0) -> np.ndarray:
            """With the fill value for the members that were refused."""
            if len(rows) == count:
                return found[name]
            variable = variables[name]
            sizes = {"member": count, "time": times, "x": self.grid.cells, "group": MOST_GROUPS}
            values = np.full([sizes[dimension] for dimension in variable.dimensions], variable.fill, variable.dtype)
            values[rows] = found.get(name, variable.fill)
            return values

        found: dict[str, np.ndarray] = {}
        with writer:
            for part in cut(len(problem.times), self.times_at_once):
                report(0)
                if batch:
                    u = np.empty((len(part), len(rows), self.grid.cells)).swapaxes(0, 1)
                    for i, index in enumerate(part):
                        u[:, i] = march.density_at(problem.times[index])
                    found = {"u": u, **diagnoser.add_times(part.start, u)}
                writer.add_times(part.start, {name: of_all(name, found, len(part)) for name in _HISTORIES})
            if batch:
                found = march.totals() | {"settling_time": diagnoser.settling_time()}
                failures |= march.failures
            status = np.full(count, Status.DONE, np.int8)
            status[list(failures)] = [failure.status for failure in failures.values()]
            totals = {name: of_all(name, found) for name in variables if name not in (*_HISTORIES, "status")}
            writer.finish(totals | {"status": status})
        failed = FailureCounts()
        failed.add(failures, members.start)
        return Solved(failed, status == Status.DONE, writer.results if isinstance(writer, _InMemory) else {})
