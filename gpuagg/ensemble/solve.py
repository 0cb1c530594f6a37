"""The task that solves one batch, wherever Dask runs it."""

from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, Parameters, State
from gpuagg.ensemble.backend_choice import load
from gpuagg.ensemble.checkpointing import Checkpointer
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.ensemble.risks import RISKS, risks
from gpuagg.marching.march import Course, Report
from gpuagg.marching.solution import Solution
from gpuagg.schemes.batch import Bounds, assemble
from gpuagg.schemes.observing.request import MOST_GROUPS
from gpuagg.status import Status
from gpuagg.store.layout import Variable
from gpuagg.store.reuse import Copies
from gpuagg.store.writer import BatchWriter, Destination
from gpuagg.study.checked import Problem


class Surveyed(NamedTuple):
    """A batch's members, with what the survey found. `status` is pending unless it refused them.

    A member that is not `wanted` belongs to another part of the study, and stays pending.
    """

    swept: Parameters
    wanted: Mask
    status: Integers
    bounds: Bounds
    copies: list[Copies]


class Solved(NamedTuple):
    """`results` has the batch's part of each variable, unless they went to a store. `failed` leaves out the refused.

    `risks` rank the errors of the members that were solved without a tolerance, and are 0 for the others.
    """

    failed: FailureCounts
    done: Mask
    results: dict[str, np.ndarray]
    profiles: Floats
    risks: Floats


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
    checkpoint_seconds: float

    def __call__(self, members: range, surveyed: Surveyed, report: Report) -> Solved:
        times = len(self.course.times)
        with BatchWriter(self.destination, members) if self.destination else _InMemory(self.variables, times) as writer:
            return _Work(self, members, surveyed, writer, report).finish()


class _Work:
    """One batch under way. Its `_rows` are solved; the others are refused, copied or not wanted."""

    def __init__(
        self, task: Solve, members: range, surveyed: Surveyed, writer: BatchWriter | _InMemory, report: Report
    ) -> None:
        self._task, self._members, self._surveyed, self._writer, self._report = task, members, surveyed, writer, report
        self._rows = np.flatnonzero(surveyed.wanted & (surveyed.status == Status.PENDING))
        for copies in surveyed.copies:
            self._rows = np.setdiff1d(self._rows, copies.rows)
        self._profiles = np.full((len(members), len(task.kept), task.course.grid.cells), np.nan)
        self._risks = np.zeros((len(members), RISKS))
        self._parts_done = 0
        self._checkpointer: Checkpointer | None = None
        self._solution = self._start() if len(self._rows) else None

    def finish(self) -> Solved:
        solution, writer, kept = self._solution, self._writer, self._task.kept
        for part in self._task.course.parts()[self._parts_done :]:
            self._hear(0)
            found = solution.histories(part) if solution else {}
            writer.add_times(part.start, self._of_all(found, part))
            for i in np.flatnonzero((kept >= part.start) & (kept < part.stop)) if solution else ():
                self._profiles[self._rows, i] = found["u"][:, kept[i] - part.start]
            if solution and not self._task.problem.tolerance:
                of_part = risks(self._batch, self._task.course.times[part], found["peak"])
                self._risks[self._rows] = np.maximum(self._risks[self._rows], of_part)
            self._parts_done += 1

        failures, failed = dict(solution.failures if solution else {}), FailureCounts()
        for copies in self._surveyed.copies:
            failures |= copies.failures()
        is_solved = self._surveyed.wanted & (self._surveyed.status == Status.PENDING)
        status = np.where(is_solved, Status.DONE, self._surveyed.status).astype(np.int8)
        status[list(failures)] = [failure.status for failure in failures.values()]
        failed.add(failures, self._members.start)
        writer.finish(self._of_all(solution.totals() if solution else {}, None) | {"status": status})
        if self._checkpointer:
            self._checkpointer.delete()
        # The solution reports to this object. Without the cycle, its arrays are freed at once.
        self._solution = None
        results = writer.results if isinstance(writer, _InMemory) else {}
        return Solved(failed, status == Status.DONE, results, self._profiles, self._risks)

    def _start(self) -> Solution:
        task, rows = self._task, self._rows
        self._batch = assemble(task.problem, self._surveyed.swept, rows, self._surveyed.bounds.take(rows))
        backend = load(task.backend, task.problem, task.batches_at_once)
        # The peak costs nothing to measure.
        course = task.course._replace(names=(*task.course.names, "peak"))
        solution = Solution(task.problem, backend, self._batch, course, {*task.variables, "peak"}, self._hear)
        if task.destination and isinstance(self._writer, BatchWriter):
            facts = rows.tolist(), task.kept.tolist(), task.course.at_once
            self._checkpointer = Checkpointer(
                task.destination, self._members, self._writer, task.checkpoint_seconds, facts
            )
            if state := self._checkpointer.resume():
                solution.restore(state)
                self._profiles, self._risks = state["profiles"], state["risks"]
                self._parts_done = int(state["parts_written"])
        return solution

    def _hear(self, steps: int) -> None:
        try:
            self._report(steps)
        except CancelledError:
            if self._checkpointer:
                self._checkpointer.save_before_stopping(self._state)
            raise
        if self._checkpointer:
            self._checkpointer.save_if_due(self._state)

    def _state(self) -> State:
        assert self._solution is not None
        own = {"profiles": self._profiles, "risks": self._risks, "parts_written": np.array(self._parts_done)}
        return {**self._solution.state(), **own}

    def _of_all(self, found: Mapping[str, np.ndarray], part: range | None) -> dict[str, np.ndarray]:
        """The variables with these times, or with none. Refused members have the fill value."""
        members, cells = len(self._members), self._task.course.grid.cells
        sizes = {"member": members, "time": len(part or ()), "x": cells, "group": MOST_GROUPS}
        results = {}
        for name, variable in self._task.variables.items():
            if ("time" in variable.dimensions) != bool(part):
                continue
            if len(self._rows) == members and name in found:
                results[name] = found[name]
            else:
                results[name] = np.full([sizes[axis] for axis in variable.dimensions], variable.fill, variable.dtype)
                results[name][self._rows] = found.get(name, variable.fill)
        for copies in self._surveyed.copies:
            copies.fill(results, part)
        return results
