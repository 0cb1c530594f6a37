"""What the marches of all schemes share: their saved times in parts, the start, and failures."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.backends import Capacity, Observing
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.grid import Grid, edge_cause
from gpuagg.schemes.observing.profiles import measure
from gpuagg.schemes.observing.request import Fault, Observed, Request
from gpuagg.status import Failure, Status

# It hears of the steps taken, several times a second. It may take the march's state, or raise to stop it.
Report = Callable[[int], None]

# Of all the snapshots of a leg.
_VALUES_A_LEG = 2**22


class Course(NamedTuple):
    """On this `grid`, the variables or fields with these `names` are observed at the `times`, so many `at_once`."""

    grid: Grid
    times: Floats
    names: Collection[str]
    at_once: int = 1

    def parts(self) -> list[range]:
        count = len(self.times)
        return [range(first, min(first + self.at_once, count)) for first in range(0, count, self.at_once)]


class March(ABC):
    """A batch on its way. `failures` are by the batch's `rows`."""

    def __init__(self, batch: Batch, course: Course, report: Report) -> None:
        self._batch, self._course, self._report = batch, course, report
        self.request = Request.of(course.grid, batch.equation.walls is not None, course.names)
        self.failures: dict[int, Failure] = {}
        self.steps: Integers = np.zeros(len(batch), np.int64)
        self.longest_dt: Floats = np.zeros(len(batch))

    @abstractmethod
    def observe(self, part: range) -> Observed:
        """March on through the next of the course's parts. A member has NaN from its failure on.

        The arrays are used again for the next part.
        """

    def totals(self) -> dict[str, np.ndarray]:
        """One value a member, under the store's names, after the last saved time."""
        return {"dt": np.where(self.steps > 0, self.longest_dt, np.nan), "steps": self.steps}

    def lacks_tails(self) -> Mask:
        """The members that have missed their tolerance for lack of tails, and so may only seem to rest."""
        return np.zeros(len(self._batch), bool)

    @abstractmethod
    def state(self) -> State:
        """Within a report, or between two parts."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Into a new march. The part that was under way is then asked for again."""

    def _outcomes(self, prefix: str = "") -> State:
        failures = self.failures.values()
        outcomes = {
            "steps": self.steps,
            "longest_dt": self.longest_dt,
            "failed": np.array(list(self.failures), np.int64),
            "statuses": np.array([failure.status for failure in failures], np.int64),
            "causes": np.array([failure.cause for failure in failures], str),
            "ranks": np.array([failure.rank for failure in failures], float),
        }
        return {prefix + name: values for name, values in outcomes.items()}

    def _restore_outcomes(self, state: State, prefix: str = "") -> None:
        self.steps, self.longest_dt = state[f"{prefix}steps"], state[f"{prefix}longest_dt"]
        columns = (state[prefix + name].tolist() for name in ("failed", "statuses", "causes", "ranks"))
        self.failures = {
            row: Failure(Status(code), cause, rank) for row, code, cause, rank in zip(*columns, strict=True)
        }


class SteppedMarch(March):
    """One run of a stepper, whose snapshots have so many `values`."""

    _stepper: Observing
    _BROKEN: str

    def __init__(self, batch: Batch, course: Course, report: Report, values: int) -> None:
        super().__init__(batch, course, report)
        self._alive = np.ones(len(batch), bool)
        stops = min(course.at_once, max(_VALUES_A_LEG // (len(batch) * values), 1))
        self._capacity = Capacity(stops, course.at_once)
        self._reported = 0

        # Where the leg under way begins within its part, and how far along it each member is, in the scheme's own unit.
        self._leg_start, self._on_leg = 0, np.zeros(len(batch), np.int64)

    @abstractmethod
    def _march(self, times: Floats) -> Integers:
        """The rest of one leg. Returns how many of its stops each member has reached."""

    def observe(self, part: range) -> Observed:
        times = self._course.times[part.start : part.stop]
        at_start = int(times[0] == 0)
        for first in range(self._leg_start or at_start, len(times), self._capacity.stops):
            self._leg_start, leg = first, times[first : first + self._capacity.stops]
            self._stepper.observe(self._march(leg), len(leg), first)
            self._leg_start, self._on_leg = 0, np.zeros_like(self._on_leg)
        u, table = (values[:, : len(times)] for values in self._stepper.collect())
        if at_start:
            self._observe_start(Observed(u[:, 0], table[:, 0]))
        self._fail_at_faults(times, Observed(u, table))
        return Observed(u, table)

    def state(self) -> State:
        position = {"alive": self._alive, "leg_start": np.array(self._leg_start), "on_leg": self._on_leg}
        return {**self._stepper.state(), **self._outcomes(), **position}

    def restore(self, state: State) -> None:
        self._stepper.restore(state)
        self._restore_outcomes(state)
        self._alive, self._leg_start, self._on_leg = state["alive"], int(state["leg_start"]), state["on_leg"]

    def _report_total(self, steps: int) -> None:
        before, self._reported = self._reported, steps
        self._report(steps - before)

    def _initial_v(self) -> Floats:
        """For each kind of initial data."""
        return self._batch.start.on_nodes(self._course.grid.first, self._course.grid.cells + 1)

    def _observe_start(self, into: Observed) -> None:
        """From the data itself, which most members share."""
        u, kind = np.diff(self._initial_v()) / self._course.grid.dx, self._batch.start.kind
        into.u[:], into.table[:] = u[kind, : into.u.shape[1]], measure(u, self.request)[kind]

    def _fail_at_faults(self, times: Floats, observed: Observed) -> None:
        """A profile's fault comes before any failure on the way that its member had later."""
        faults = self.request.fields(observed.table)["fault"]
        for i in np.flatnonzero((faults > Fault.NONE).any(axis=1)).tolist():
            when = int(np.argmax(faults[i] > Fault.NONE))
            if faults[i, when] == Fault.BROKEN:
                failure = Failure(Status.BREAKDOWN, f"{self._BROKEN} before t = {times[when]:g}.")
            else:
                left = faults[i, when] == Fault.AT_LEFT_EDGE
                failure = Failure(Status.MASS_AT_EDGE, edge_cause(self._course.grid, left, times[when]))
            self.failures[int(self._batch.rows[i])], self._alive[i] = failure, False
            observed.u[i, when:] = observed.table[i, when:] = np.nan

    def _fail_at_edges(self, left: Mask, right: Mask, time: Callable[[int], float]) -> None:
        self._fail(left | right, Status.MASS_AT_EDGE, lambda i: edge_cause(self._course.grid, left[i], time(i)))

    def _fail(self, members: Mask, status: Status, cause: Callable[[int], str]) -> None:
        for i in np.flatnonzero(members & self._alive).tolist():
            self.failures[int(self._batch.rows[i])] = Failure(status, cause(i))
            self._alive[i] = False
