"""Take a batch from one saved time to the next, on any backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from time import perf_counter

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.backends import Backend
from gpuagg.marching.pacing import CallLength
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.grid import Grid, edge_cause
from gpuagg.schemes.precision import DISORDER, narrow, narrow_equation, widen
from gpuagg.schemes.step import steps_between
from gpuagg.status import Failure, Status


class Marching(ABC):
    """A batch on its way. `report` hears of the steps taken, several times a second, and may raise to stop."""

    def __init__(self, batch: Batch, grid: Grid, report: Callable[[int], None]) -> None:
        self._batch, self._grid, self._report = batch, grid, report
        self._alive = np.ones(len(batch), bool)
        self.failures: dict[int, Failure] = {}
        self.steps: Integers = np.zeros(len(batch), np.int64)
        self.longest_dt: Floats = np.zeros(len(batch))

    @abstractmethod
    def density_at(self, time: float) -> Floats:
        """March on to `time`, and return u (members, cells), which is NaN for a member that has failed."""

    def totals(self) -> dict[str, np.ndarray]:
        """One value a member, under the store's names, after the last saved time."""
        return {"dt": np.where(self.steps > 0, self.longest_dt, np.nan), "steps": self.steps}

    def _initial_v(self) -> Floats:
        return self._batch.start.on_nodes(self._grid.first, self._grid.cells + 1)

    def _density(self, v: Floats) -> Floats:
        u = np.diff(v)
        u /= self._grid.dx
        u[~self._alive] = np.nan
        return u

    def _fail_at_edges(self, left: Mask, right: Mask, time: Floats) -> None:
        self._fail(left | right, Status.MASS_AT_EDGE, lambda i: edge_cause(self._grid, left[i], time[i]))

    def _fail(self, members: Mask, status: Status, cause: Callable[[int], str]) -> None:
        for i in np.flatnonzero(members & self._alive).tolist():
            self.failures[int(self._batch.rows[i])] = Failure(status, cause(i))
            self._alive[i] = False


class March(Marching):
    """With the paper's scheme."""

    def __init__(self, backend: Backend, batch: Batch, grid: Grid, report: Callable[[int], None]) -> None:
        super().__init__(batch, grid, report)
        self._precision, self._pace, self._time = backend.precision, CallLength(grid.cells), 0.0
        self._equation, v = batch.equation, self._initial_v()
        if self._precision == "float32":
            self._equation = narrow_equation(batch.equation)
            v = narrow(v, self._equation.mass)
        self._stepper = backend.start(self._equation, v)

    def density_at(self, time: float) -> Floats:
        if time > self._time:
            steps = steps_between(self._time, time, self._batch.dt)
            self._advance((time - self._time) / steps, steps.astype(np.int64))
            self._time = time
        mass = self._batch.equation.mass
        with np.errstate(invalid="ignore"):
            v = self._stepper.read() if time else self._initial_v()
            disorder = np.zeros_like(mass)
            if time and self._precision == "float32":
                v = widen(v, self._equation.mass, mass)
                ordered = np.maximum.accumulate(v, axis=1)
                v, disorder = ordered, (ordered - v).max(axis=1)
            # Round-off can leave v out of order in its last bits, which gives a u just below 0.
            u = self._density(v)
            np.maximum(u, 0.0, out=u)
            disorder = disorder + np.abs(u.sum(axis=1) * self._grid.dx - mass)
        broken = ~(disorder <= DISORDER[self._precision] * mass)
        self._fail(broken, Status.BREAKDOWN, lambda _: f"u became negative or not a number before t = {time:g}.")
        u[broken] = np.nan
        return u

    def _advance(self, dt: Floats, steps: Integers) -> None:
        self.longest_dt = np.where(self._alive, np.maximum(self.longest_dt, dt), self.longest_dt)
        done = np.zeros_like(steps)
        while (to_go := np.where(self._alive, steps - done, 0)).any():
            began = perf_counter()
            taken, left, right = self._stepper.advance(dt, self._pace.next_steps(to_go))
            self._pace.learn(taken, perf_counter() - began)
            done += taken
            self.steps += taken
            self._fail_at_edges(left, right, self._time + done * dt)
            self._report(int(taken.sum()))
