"""The task that solves one batch, wherever Dask runs it."""

from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, Parameters, State
from gpuagg.diagnostics.recording import measure_densities
from gpuagg.diagnostics.request import Request
from gpuagg.ensemble.backend_choice import host_of, load
from gpuagg.ensemble.checkpointing import Checkpointer
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.marching import start_march
from gpuagg.marching.march import Report, Schedule
from gpuagg.marching.solution import Solution
from gpuagg.schemes.batch import assemble, scheme_of
from gpuagg.schemes.scheme import RISKS, Batch, Bounds
from gpuagg.status import Status
from gpuagg.store.layout import Variable, shape_of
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

    def batch_of(self, problem: Problem, rows: Integers) -> Batch:
        return assemble(problem, self.swept, rows, self.bounds.take(rows))


class Solved(NamedTuple):
    """What a task returns.

    Attributes:
        failed: The failures, without the members that the survey has refused.
        results: The batch's part of each variable, unless those went to a store.
        profiles: u at the saved times that the task was to keep.
        risks: Those of `Batch.risks` for the members that were solved without a tolerance, and 0 for the others.
        undefined: For each member and each of the study's integrals, whether that was ever not a finite number.
    """

    failed: FailureCounts
    done: Mask
    results: dict[str, np.ndarray]
    profiles: Floats
    risks: Floats
    undefined: Mask


class _InMemory(ExitStack):
    """A stand-in for a `BatchWriter`, which gathers the `results` in memory."""

    def __init__(self, variables: Mapping[str, Variable], times: int) -> None:
        super().__init__()
        self._variables = variables
        self._times = times
        self.results: dict[str, np.ndarray] = {}

    def add_times(self, first: int, histories: Mapping[str, np.ndarray]) -> None:
        for name, values in histories.items():
            if not first:
                shape = len(values), self._times, *values.shape[2:]
                self.results[name] = np.empty(shape, self._variables[name].dtype)
            self.results[name][:, first : first + values.shape[1]] = values

    def finish(self, totals: Mapping[str, np.ndarray]) -> None:
        self.results |= totals


@dataclass(frozen=True)
class Solve:
    """The task. It hands the history on as it comes, in the parts of the `schedule`.

    u at the saved times with the positions `kept` is also returned, for the spot check.
    """

    problem: Problem
    schedule: Schedule
    variables: Mapping[str, Variable]
    kept: Integers
    backend: str
    batches_at_once: int
    destination: Destination | None
    checkpoint_seconds: float

    def __call__(self, members: range, surveyed: Surveyed, report: Report) -> Solved:
        times = len(self.schedule.times)
        with BatchWriter(self.destination, members) if self.destination else _InMemory(self.variables, times) as writer:
            return _Work(self, members, surveyed, writer, report).finish()


class _Work:
    """One batch under way. Its `_rows` are solved; the others are refused, copied or not wanted."""

    def __init__(
        self, task: Solve, members: range, surveyed: Surveyed, writer: BatchWriter | _InMemory, report: Report
    ) -> None:
        self._task = task
        self._members = members
        self._surveyed = surveyed
        self._writer = writer
        self._report = report
        self._is_sound = surveyed.wanted & (surveyed.status == Status.PENDING)
        self._rows = np.flatnonzero(self._is_sound)
        for copies in surveyed.copies:
            self._rows = np.setdiff1d(self._rows, copies.rows)

        self._profiles = np.full((len(members), len(task.kept), task.schedule.grid.cells), np.nan)
        self._risks = np.zeros((len(members), RISKS))
        self._undefined = np.zeros((len(members), len(task.problem.integrals.names)), bool)
        self._parts_done = 0
        self._checkpointer: Checkpointer | None = None
        self._solution = self._start() if len(self._rows) else None

    def finish(self) -> Solved:
        for part in self._task.schedule.parts()[self._parts_done :]:
            self._hear(0)
            histories = self._for_all_members(self._solve(part), part)
            self._writer.add_times(part.start, histories)
            for k, name in enumerate(self._task.problem.integrals.names):
                self._undefined[:, k] |= ~np.isfinite(histories[name]).all(axis=1)
            self._parts_done += 1

        failures = dict(self._solution.failures if self._solution else {})
        for copies in self._surveyed.copies:
            failures |= copies.failures()
        status = np.where(self._is_sound, Status.DONE, self._surveyed.status).astype(np.int8)
        status[list(failures)] = [failure.status for failure in failures.values()]
        totals = self._solution.totals() if self._solution else {}
        self._writer.finish(self._for_all_members(totals, None) | {"status": status})
        if self._checkpointer:
            self._checkpointer.delete()
        # The solution reports to this object. Without that cycle, its arrays are freed at once.
        self._solution = None

        failed, done = FailureCounts(), status == Status.DONE
        failed.add(failures, self._members.start)
        results = self._writer.results if isinstance(self._writer, _InMemory) else {}
        return Solved(failed, done, results, self._profiles, self._risks, self._undefined & done[:, None])

    def _start(self) -> Solution:
        """Start the march, or go on with it from a checkpoint."""
        task, problem = self._task, self._task.problem
        self._batch = self._surveyed.batch_of(problem, self._rows)
        backend = load(task.backend, problem, task.batches_at_once)
        with_peak = task.schedule._replace(names=(*task.schedule.names, "peak"))
        march = start_march(backend, self._batch, with_peak, self._hear, problem.tolerance)
        solution = Solution(march, self._batch, task.schedule.times, task.variables)
        if task.destination and isinstance(self._writer, BatchWriter):
            facts = scheme_of(problem).state_fields, self._rows.tolist(), task.kept.tolist(), task.schedule.at_once
            self._checkpointer = Checkpointer(
                task.destination, self._members, self._writer, task.checkpoint_seconds, facts
            )
            if state := self._checkpointer.resume():
                solution.restore(state)
                self._profiles, self._risks, self._undefined = state["profiles"], state["risks"], state["undefined"]
                self._parts_done = int(state["parts_written"])
        return solution

    def _solve(self, part: range) -> dict[str, Floats]:
        """The histories of the rows that are solved. What the spot check needs of them is noted."""
        if self._solution is None:
            return {}
        histories, peaks = self._solution.histories(part)
        for position, time in enumerate(self._task.kept.tolist()):
            if time in part:
                self._profiles[self._rows, position] = histories["u"][:, time - part.start]
        if not self._task.problem.tolerance:
            risks = self._batch.worst_risks(self._task.schedule.times[part], peaks)
            self._risks[self._rows] = np.maximum(self._risks[self._rows], risks)
        return histories

    def _hear(self, steps: int) -> None:
        """The march's `Report`, which also saves the checkpoints."""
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
        own = {"profiles": self._profiles, "risks": self._risks, "undefined": self._undefined}
        return {**self._solution.state(), **own, "parts_written": np.array(self._parts_done)}

    def _for_all_members(self, solved: Mapping[str, np.ndarray], part: range | None) -> dict[str, np.ndarray]:
        """The variables at the times of this part, or those without a time. Refused members have the fill value."""
        members, cells = len(self._members), self._task.schedule.grid.cells
        results = {}
        for name, variable in self._task.variables.items():
            if ("time" in variable.dimensions) != bool(part):
                continue
            if len(self._rows) == members and name in solved:
                results[name] = solved[name]
            else:
                shape = shape_of(variable, members, len(part or ()), cells)
                results[name] = np.full(shape, variable.fill, variable.dtype)
                results[name][self._rows] = solved.get(name, variable.fill)
        for copies in self._surveyed.copies:
            copies.fill(results, part)
            if part and copies.lacking:
                for name, values in self._measure_copies(copies, part).items():
                    results[name][copies.rows] = values
        return results

    def _measure_copies(self, copies: Copies, part: range) -> dict[str, Floats]:
        """What an old store lacks of these members, measured on its u."""
        problem, schedule = self._task.problem, self._task.schedule
        request = Request.of(schedule.grid, problem.walls, copies.lacking, problem.integrals, ring=problem.ring)
        constants = self._surveyed.batch_of(problem, copies.rows).integral_constants
        u = copies.densities(part, schedule.grid.cells)
        table = measure_densities(host_of(self._task.backend), request, u, schedule.times[part], constants)
        found = request.measured(table) | request.integrated(table)
        return {name: found[name] for name in copies.lacking}
