"""The task that solves one batch, wherever Dask runs it."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, Parameters
from gpuagg.ensemble.backend_choice import load
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.marching import start_march
from gpuagg.marching.march import Course, Report
from gpuagg.schemes.batch import Batch, Bounds, assemble
from gpuagg.schemes.equation import total_flux
from gpuagg.schemes.observing.diagnostics import Diagnoser
from gpuagg.schemes.observing.request import MOST_GROUPS
from gpuagg.status import Failure, Status
from gpuagg.store.layout import Variable
from gpuagg.store.writer import BatchWriter, Destination
from gpuagg.study.checked import Problem


class Surveyed(NamedTuple):
    """A batch's members, with what the survey found. `status` is pending unless it refused them."""

    swept: Parameters
    status: Integers
    bounds: Bounds


class Solved(NamedTuple):
    """`results` has the batch's part of each variable, unless they went to a store. `failed` leaves out the refused."""

    failed: FailureCounts
    done: Mask
    results: dict[str, np.ndarray]
    profiles: Floats


class _InMemory(ExitStack):
    """In place of a `BatchWriter`."""

    def __init__(self, variables: Mapping[str, Variable], times: int) -> None:
        super().__init__()
        self._variables, self._times = variables, times
        self.results: dict[str, np.ndarray] = {}

    def add_times(self, first: int, histories: Mapping[str, np.ndarray]) -> None:
        for name, values in histories.items():
            if not first:
                self.results[name] = np.empty(
                    (len(values), self._times, *values.shape[2:]), self._variables[name].dtype
                )
            self.results[name][:, first : first + values.shape[1]] = values

    def finish(self, totals: Mapping[str, np.ndarray]) -> None:
        self.results |= totals


@dataclass(frozen=True)
class Solve:
    """The history is handed on as it comes, in the parts of the `course`.

    u at the saved times with the positions `kept` is also returned, as `profiles`.
    """

    problem: Problem
    course: Course
    variables: Mapping[str, Variable]
    kept: Integers
    backend: str
    batches_at_once: int
    destination: Destination | None

    def __call__(self, members: range, surveyed: Surveyed, report: Report) -> Solved:
        status, rows = surveyed.status.copy(), np.flatnonzero(surveyed.status == Status.PENDING)
        status[rows] = Status.DONE
        profiles = np.full((len(members), len(self.kept), self.course.grid.cells), np.nan)
        failed = FailureCounts()
        totals: dict[str, np.ndarray] = {}
        times = len(self.course.times)
        writer = BatchWriter(self.destination, members) if self.destination else _InMemory(self.variables, times)
        with writer:
            if len(rows):
                batch = assemble(self.problem, surveyed.swept, rows, surveyed.bounds.take(rows))
                totals, failures = self._march(batch, writer, profiles, report)
                status[list(failures)] = [failure.status for failure in failures.values()]
                failed.add(failures, members.start)
            else:
                for part in self.course.parts():
                    writer.add_times(part.start, self._of_all({}, rows, len(members), len(part)))
            writer.finish(self._of_all(totals, rows, len(members), 0) | {"status": status})
        return Solved(failed, status == Status.DONE, writer.results if isinstance(writer, _InMemory) else {}, profiles)

    def _march(
        self, batch: Batch, writer: BatchWriter | _InMemory, profiles: Floats, report: Report
    ) -> tuple[dict[str, np.ndarray], dict[int, Failure]]:
        problem, course, equation = self.problem, self.course, batch.equation
        march = start_march(problem, load(self.backend, problem, self.batches_at_once), batch, course, report)
        flux = total_flux(equation.flux, equation.diffusion, equation.mass)
        diagnoser = Diagnoser(march.request, self.variables, course.times, flux, upwind=not problem.particles)
        for part in course.parts():
            report(0)
            u, table = march.observe(part)
            found = {"u": u, **diagnoser.add_times(part.start, table)}
            writer.add_times(part.start, self._of_all(found, batch.rows, len(profiles), len(part)))
            for i in np.flatnonzero((self.kept >= part.start) & (self.kept < part.stop)):
                profiles[batch.rows, i] = u[:, self.kept[i] - part.start]
        return march.totals() | diagnoser.totals(), march.failures

    def _of_all(
        self, found: Mapping[str, np.ndarray], rows: Integers, members: int, times: int
    ) -> dict[str, np.ndarray]:
        """The variables with so many times, or with none, and with their fill value in the refused members."""
        sizes = {"member": members, "time": times, "x": self.course.grid.cells, "group": MOST_GROUPS}
        results = {}
        for name, variable in self.variables.items():
            if ("time" in variable.dimensions) != bool(times):
                continue
            if len(rows) == members and name in found:
                results[name] = found[name]
            else:
                results[name] = np.full([sizes[axis] for axis in variable.dimensions], variable.fill, variable.dtype)
                results[name][rows] = found.get(name, variable.fill)
        return results
