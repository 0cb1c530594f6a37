"""A batch's way through its saved times: marching, observing, and noting the members that fail.

The saved times are handed on in *parts*. A part is marched in one or more output blocks, and a block in calls of a
fraction of a second, after each of which the march reports.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from time import perf_counter
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State, distinct_columns
from gpuagg.diagnostics.integrals import Integrals
from gpuagg.diagnostics.recording import measure_densities
from gpuagg.diagnostics.request import Fault, Observed, Request
from gpuagg.marching.pacing import CallLength
from gpuagg.model.grid import Grid, edge_cause
from gpuagg.schemes.backend import Backend
from gpuagg.schemes.scheme import Batch
from gpuagg.schemes.stepping import Kept, Output
from gpuagg.status import Failure, Status

# It hears of the planned steps that have been taken since its last call. It may take the march's state, or raise an
# exception to stop the march.
Report = Callable[[int], None]


class Schedule(NamedTuple):
    """What is observed, and when: the variables and measures with these `names`, at the `times`, so many `at_once`."""

    grid: Grid
    times: Floats
    names: Collection[str]
    at_once: int = 1
    integrals: Integrals = Integrals()

    def parts(self) -> list[range]:
        """The positions of the times that are handed on together."""
        count = len(self.times)
        return [range(first, min(first + self.at_once, count)) for first in range(0, count, self.at_once)]


class March(ABC):
    """A batch on its way.

    Attributes:
        failures: Why members have failed, by the batch's `rows`.
        steps, longest_dt: Those that each member has taken, after each part.
    """

    steps: Integers
    longest_dt: Floats

    def __init__(self, batch: Batch, schedule: Schedule, report: Report) -> None:
        self._batch = batch
        self._schedule = schedule
        self._report = report
        walls, ring = bool(batch.equation.walls), batch.equation.ring
        self.request = Request.of(schedule.grid, walls, schedule.names, schedule.integrals, ring=ring)
        self.failures: dict[int, Failure] = {}

    @abstractmethod
    def observe(self, part: range) -> Observed:
        """March through the next of the schedule's parts. A member has NaN from its failure on.

        The arrays are used again for the next part.
        """

    def totals(self) -> dict[str, np.ndarray]:
        """The variables of the store that have one value a member, after the last part."""
        return {"dt": np.where(self.steps > 0, self.longest_dt, np.nan), "steps": self.steps}

    def lacks_tails(self) -> Mask:
        """The members that have missed their tolerance for lack of tails, and so may only seem to rest."""
        return np.zeros(len(self._batch), bool)

    @abstractmethod
    def state(self) -> State:
        """What a checkpoint must keep. It can be taken within a report, or between two parts."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Take over the state of another march of the same batch.

        The part that was under way is then asked for again.
        """


class SingleMarch(March):
    """One run of the batch's scheme. A member that takes more than `most_work` iterations fails.

    Its u may be `kept` on the backend, at all times but 0.
    """

    def __init__(
        self,
        backend: Backend,
        batch: Batch,
        schedule: Schedule,
        report: Report,
        most_work: float = math.inf,
        *,
        kept: Kept | None = None,
    ) -> None:
        super().__init__(batch, schedule, report)
        self._backend = backend
        output = Output(self.request, schedule.times, schedule.at_once, kept)
        self._stepping = batch.stepping(backend, output, most_work)
        self._call_length = CallLength(self._stepping.updates_a_unit)
        self._alive = np.ones(len(batch), bool)
        self._reported_steps = 0
        self.steps, self.longest_dt = self._stepping.steps, self._stepping.longest_dt

        # The position within its part of the output block that is under way, or 0.
        self._block_start = 0

    def own_work(self) -> Floats:
        """Each member's steps or iterations, without those that stopping at the saved times has added."""
        return self._stepping.own_work()

    def observe(self, part: range) -> Observed:
        times, stepping = self._schedule.times[part.start : part.stop], self._stepping
        has_start = times[0] == 0
        for first in range(self._block_start or int(has_start), len(times), stepping.block_length):
            self._block_start = first
            block = times[first : first + stepping.block_length]
            reached = self._march_through(block)
            stepping.observer.observe(block, reached, first)
        self._block_start = 0
        self.steps, self.longest_dt = stepping.steps, stepping.longest_dt

        u, table = (values[:, : len(times)] for values in stepping.observer.collect())
        if has_start:
            self._observe_start(Observed(u[:, 0], table[:, 0]))
        self._fail_at_faults(times, Observed(u, table))
        return Observed(u, table)

    def state(self) -> State:
        position = {"alive": self._alive, "block_start": np.array(self._block_start)}
        return {**self._stepping.state(), **state_of_failures(self.failures), **position}

    def restore(self, state: State) -> None:
        self._stepping.restore(state)
        self.failures = failures_in(state)
        self._alive, self._block_start = state["alive"], int(state["block_start"])
        self.steps, self.longest_dt = self._stepping.steps, self._stepping.longest_dt

    def _march_through(self, times: Floats) -> Integers:
        """March through the rest of one output block. Returns how many of its times each member has reached."""
        self._stepping.begin(times)
        while (work_left := np.where(self._alive, self._stepping.work_left(), 0)).any():
            began = perf_counter()
            progress = self._stepping.advance(self._call_length.next_steps(work_left))
            self._call_length.learn(progress.work, perf_counter() - began)
            for member, failure in progress.failures.items():
                self._fail(member, failure)
            new_steps = progress.planned_steps - self._reported_steps
            self._reported_steps = progress.planned_steps
            self._report(new_steps)
        return self._stepping.end(self._alive)

    def _observe_start(self, into: Observed) -> None:
        """Observe t = 0 from the initial data itself, once for the members that share it."""
        grid, start = self._schedule.grid, self._batch.start
        u = np.diff(start.on_nodes(grid.first, grid.cells + 1)) / grid.dx
        into.u[:] = u[start.unique_index, : into.u.shape[1]]

        constants = self._batch.integral_constants
        distinct, copy_of = distinct_columns(np.vstack([start.unique_index, constants.T]))
        densities = u[start.unique_index[distinct], None]
        table = measure_densities(self._backend.on_host, self.request, densities, np.zeros(1), constants[distinct])
        into.table[:] = table[copy_of, 0]

    def _fail_at_faults(self, times: Floats, observed: Observed) -> None:
        """Fail the members that have a faulty profile.

        That comes before any failure which they had later on the way.
        """
        faults = self.request.measured(observed.table)["fault"]
        is_faulty = faults > Fault.NONE
        for member in np.flatnonzero(is_faulty.any(axis=1)).tolist():
            when = int(np.argmax(is_faulty[member]))
            self._fail(member, self._failure_of(faults[member, when], times[when]))
            observed.u[member, when:] = np.nan
            observed.table[member, when:] = np.nan

    def _failure_of(self, fault: float, time: float) -> Failure:
        if fault == Fault.BROKEN:
            return Failure(Status.BREAKDOWN, f"{self._stepping.breakdown} before t = {time:g}.")
        return Failure(Status.MASS_AT_EDGE, edge_cause(self._schedule.grid, fault == Fault.AT_LEFT_EDGE, time))

    def _fail(self, member: int, failure: Failure) -> None:
        self.failures[int(self._batch.rows[member])] = failure
        self._alive[member] = False


def state_of_failures(failures: dict[int, Failure], prefix: str = "") -> State:
    """The failures as arrays for a checkpoint, under names that begin with `prefix`."""
    return {
        f"{prefix}failed": np.array(list(failures), np.int64),
        f"{prefix}statuses": np.array([failure.status for failure in failures.values()], np.int64),
        f"{prefix}causes": np.array([failure.cause for failure in failures.values()], str),
        f"{prefix}ranks": np.array([failure.rank for failure in failures.values()], float),
    }


def failures_in(state: State, prefix: str = "") -> dict[int, Failure]:
    """The inverse of `state_of_failures`."""
    columns = (state[prefix + name].tolist() for name in ("failed", "statuses", "causes", "ranks"))
    return {row: Failure(Status(code), cause, rank) for row, code, cause, rank in zip(*columns, strict=True)}
