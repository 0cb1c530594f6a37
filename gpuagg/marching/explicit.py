"""The march of the paper's scheme, whose steps are known in advance."""

from time import perf_counter

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends import Backend, Stepper
from gpuagg.marching.march import Course, Report, SteppedMarch
from gpuagg.marching.pacing import CallLength
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.step import steps_to


class ExplicitMarch(SteppedMarch):
    _stepper: Stepper
    _BROKEN = "u became negative or not a number"

    def __init__(self, backend: Backend, batch: Batch, course: Course, report: Report, precision: str) -> None:
        super().__init__(batch, course, report, course.grid.cells + 1)
        self._length, self._time = CallLength(course.grid.cells), 0.0
        v = self._initial_v()[batch.start.kind]
        self._stepper = backend.stepper(batch.equation, v, precision, self.request, self._capacity)

    def state(self) -> State:
        return {**super().state(), "time": np.array(self._time)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._time = float(state["time"])

    def _march(self, times: Floats) -> Integers:
        ends, steps = np.append(self._time, times), steps_to(times, self._time, self._batch.dt)
        dt, last_steps = np.diff(ends) / steps, np.cumsum(steps.astype(np.int64), axis=1)
        self._stepper.begin(dt, last_steps)
        done = self._on_leg

        def time_of(i: int) -> float:
            return float(np.interp(done[i], np.append(0, last_steps[i]), ends))

        while (to_go := np.where(self._alive, last_steps[:, -1] - done, 0)).any():
            began, before = perf_counter(), done
            done, left, right = self._stepper.advance(done, done + self._length.next_steps(to_go))
            self._length.learn(done - before, perf_counter() - began)
            self._fail_at_edges(left, right, time_of)
            self._on_leg = done
            self._report_total(int((self.steps + done).sum()))
        self._time, self.steps = times[-1], self.steps + done
        self.longest_dt = np.maximum(self.longest_dt, (dt * (last_steps - steps < done[:, None])).max(axis=1))
        # The step in which a member fails brings it nowhere.
        return np.count_nonzero(last_steps <= (done - ~self._alive)[:, None], axis=1).astype(np.int64)
