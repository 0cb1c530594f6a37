"""Take a batch from one saved time to the next, on any backend."""

from collections.abc import Callable

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.backends.protocol import STEP_MULTIPLE, Backend, State
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.grid import Grid, edge_has_mass
from gpuagg.schemes.step import steps_between
from gpuagg.status import Failure, Status

# Of the total mass. v that is out of order by more than this is not off by round-off.
_DISORDER = 1e-11


class March:
    """A batch on its way. `report` hears of the steps taken, several times a second, and may raise to stop."""

    def __init__(self, backend: Backend, batch: Batch, grid: Grid, report: Callable[[int], None]) -> None:
        self._backend, self._batch, self._grid, self._report = backend, batch, grid, report
        v = batch.start.on_nodes(grid.first, grid.cells + 1)
        self._state = State(v, np.zeros_like(v))
        self._time = 0.0
        self._alive = np.ones(len(batch), bool)
        self.failures: dict[int, Failure] = {}
        self.steps = np.zeros(len(batch), np.int64)
        self.longest_dt = np.zeros(len(batch))
        self._check_edges(np.zeros(len(batch)))

    def density_at(self, time: float) -> Floats:
        """March on to `time`, and return u (members, cells), which is NaN for a member that has failed."""
        if time > self._time:
            steps = steps_between(self._time, time, self._batch.dt)
            self._advance((time - self._time) / steps, steps.astype(np.int64))
            self._time = time
        v = self._state.v
        mass = v[:, -1:]
        with np.errstate(invalid="ignore"):
            # Round-off can leave v out of order in its last bits, which would give a u just below 0.
            ordered = np.minimum(np.maximum.accumulate(v, axis=1), mass)
            broken = ~(np.abs(ordered - v).max(axis=1) <= _DISORDER * mass[:, 0])
        self._fail(broken, Status.BREAKDOWN, lambda _: f"u became negative or not a number before t = {time:g}.")
        u = np.diff(ordered) / self._grid.dx
        u[~self._alive] = np.nan
        return u

    def _advance(self, dt: Floats, steps: Integers) -> None:
        self.longest_dt = np.where(self._alive, np.maximum(self.longest_dt, dt), self.longest_dt)
        done = np.zeros_like(steps)
        while (left := np.where(self._alive, steps - done, 0)).any():
            rounds = self._backend.updates_per_call // (np.count_nonzero(left) * self._grid.cells * STEP_MULTIPLE)
            now = np.minimum(left, max(int(rounds), 1) * STEP_MULTIPLE)
            taken = self._backend.advance(self._batch.equation, self._state, dt, now)
            done += taken
            self.steps += taken
            self._check_edges(self._time + done * dt)
            self._report(int(taken.sum()))

    def _check_edges(self, time: Floats) -> None:
        left, right = edge_has_mass(self._state.v)

        def cause(i: int) -> str:
            side, x = ("left", self._grid.domain[0]) if left[i] else ("right", self._grid.domain[1])
            when = f"reached the {side} edge" if time[i] else f"starts on or beyond the {side} edge"
            return f"mass {when} of the window, x = {x:g}, at t = {time[i]:.3g}."

        self._fail(left | right, Status.MASS_AT_EDGE, cause)

    def _fail(self, members: Mask, status: Status, cause: Callable[[int], str]) -> None:
        for i in np.flatnonzero(members & self._alive).tolist():
            self.failures[int(self._batch.rows[i])] = Failure(status, cause(i))
            self._alive[i] = False
