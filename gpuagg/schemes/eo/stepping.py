"""The paper's scheme under way. Its steps are known in advance, and its unit of work is a step."""

from typing import NamedTuple, Protocol

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.model.grid import edge_cause
from gpuagg.schemes.eo.step import steps_to
from gpuagg.schemes.stepping import Observation, Observer, Progress
from gpuagg.status import Failure, Status


class Advance(NamedTuple):
    """The steps that each member has `done` in this block, and whether the last left mass in an edge cell."""

    done: Integers
    left: Mask
    right: Mask


class NodeStepper(Observer, Protocol):
    """A backend's kernels for this scheme. The two end nodes stay as they are.

    Beside v it keeps a carry: what v's last bit cannot hold. Without that, increments below this bit are lost,
    and each cell behind a front keeps a little mass for ever.
    """

    def begin(self, dt: Floats, last_steps: Integers) -> None:
        """Begin a block.

        Both are (members, times): the steps up to `last_steps`, counted in the block, have this dt.
        """

    def advance(self, done: Integers, goals: Integers) -> Advance:
        """Go on from the steps that are `done` to the `goals`, with a snapshot after each of the `last_steps`.

        A member ends with a step that leaves mass in an edge cell, and its v is then of no use.
        """


class NodeStepping:
    """A `Stepping` in which each member takes equal steps of at most `dt` from one saved time to the next."""

    breakdown = "u became negative or not a number"

    def __init__(self, stepper: NodeStepper, observation: Observation, dt: Floats) -> None:
        self._stepper = stepper
        self._grid = observation.output.request.grid
        self._most_dt = dt
        self.observer: Observer = stepper
        self.block_length = observation.block_length
        self.updates_a_unit = self._grid.cells

        # These three leave out the block under way, in which each member has `_done` some steps.
        self._time = 0.0
        self.steps: Integers = np.zeros(len(dt), np.int64)
        self.longest_dt: Floats = np.zeros(len(dt))
        self._done: Integers = np.zeros(len(dt), np.int64)

    def begin(self, times: Floats) -> None:
        self._times = np.append(self._time, times)
        self._steps_to = steps_to(times, self._time, self._most_dt)
        self._last_steps = np.cumsum(self._steps_to.astype(np.int64), axis=1)
        self._dt = np.diff(self._times) / self._steps_to
        self._stepper.begin(self._dt, self._last_steps)

    def work_left(self) -> Integers:
        return self._last_steps[:, -1] - self._done

    def advance(self, work: Integers) -> Progress:
        before = self._done
        self._done, left, right = self._stepper.advance(before, before + work)
        failures = {}
        for i in np.flatnonzero((left | right) & (work > 0)).tolist():
            time = float(np.interp(self._done[i], np.append(0, self._last_steps[i]), self._times))
            failures[i] = Failure(Status.MASS_AT_EDGE, edge_cause(self._grid, left[i], time))
        return Progress(self._done - before, failures, int((self.steps + self._done).sum()))

    def end(self, alive: Mask) -> Integers:
        done = self._done
        has_begun = self._last_steps - self._steps_to < done[:, None]
        self.longest_dt = np.maximum(self.longest_dt, (self._dt * has_begun).max(axis=1))
        self.steps = self.steps + done
        self._time, self._done = float(self._times[-1]), np.zeros_like(done)
        # The step in which a member fails brings it nowhere.
        sound_steps = np.where(alive, done, done - 1)
        return np.count_nonzero(self._last_steps <= sound_steps[:, None], axis=1).astype(np.int64)

    def own_work(self) -> Floats:
        return self.steps.astype(float)

    def state(self) -> State:
        own = {"time": np.array(self._time), "steps": self.steps, "longest_dt": self.longest_dt, "done": self._done}
        return {**self._stepper.state(), **own}

    def restore(self, state: State) -> None:
        self._stepper.restore(state)
        self._time, self._done = float(state["time"]), state["done"]
        self.steps, self.longest_dt = state["steps"], state["longest_dt"]
