"""The scheme in mass coordinates under way.

Members choose their own steps, and the unit of work is a Newton iteration.
"""

from typing import Protocol

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.model.grid import edge_cause
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.fields import PROGRESS
from gpuagg.schemes.stepping import Observation, Observer, Progress
from gpuagg.status import Failure, Status

# Roughly what an iteration costs for one particle, in cell updates of the paper's scheme.
UPDATES_AN_ITERATION = 20

# Stopping at a saved time adds about so many iterations.
_ITERATIONS_A_SAVED_TIME = 3

_ANY_NUMBER_OF_ITERATIONS = 2**30


class ParticleStepper(Observer, Protocol):
    """A backend's kernels for this scheme."""

    def begin(self, times: Floats, reached: Integers) -> None:
        """Begin a block with these times, of which each member has so many behind it."""

    def advance(self, iterations: Integers) -> Floats:
        """Take at most so many Newton iterations. Returns a row of `fields.PROGRESS` for each member."""


class ParticleStepping:
    """A `Stepping` that reports each member's `planned_steps` in proportion to the time that it has covered."""

    breakdown = "particles crossed"

    def __init__(self, stepper: ParticleStepper, observation: Observation, planned_steps: Integers) -> None:
        self._stepper = stepper
        self._output = observation.output
        self._planned_steps = planned_steps
        self.observer: Observer = stepper
        self.block_length = observation.block_length
        self.updates_a_unit = UPDATES_AN_ITERATION * observation.values

        self.steps: Integers = np.zeros(observation.members, np.int64)
        self.longest_dt: Floats = np.zeros(observation.members)
        self._iterations: Floats = np.zeros(observation.members)
        self._reached: Integers = np.zeros(observation.members, np.int64)

    def begin(self, times: Floats) -> None:
        self._times_in_block = len(times)
        self._stepper.begin(np.ascontiguousarray(times), self._reached)

    def work_left(self) -> Integers:
        return np.where(self._reached < self._times_in_block, _ANY_NUMBER_OF_ITERATIONS, 0)

    def advance(self, work: Integers) -> Progress:
        progress = dict(zip(PROGRESS, self._stepper.advance(work).T, strict=True))
        outcome, time = progress["outcome"], progress["time"]
        done = (progress["iterations"] - self._iterations).astype(np.int64)
        self._iterations, self._reached = progress["iterations"], progress["reached"].astype(np.int64)
        self.steps, self.longest_dt = progress["steps"].astype(np.int64), progress["longest_step"]
        failed = np.flatnonzero((outcome != rules.GOING) & (work > 0)).tolist()
        planned_steps = self._planned_steps * (time / self._output.times[-1])
        return Progress(done, {i: self._failure(outcome[i], time[i]) for i in failed}, int(planned_steps.sum()))

    def end(self, alive: Mask) -> Integers:
        reached, self._reached = self._reached, np.zeros_like(self._reached)
        return reached

    def own_work(self) -> Floats:
        return np.maximum(self._iterations - _ITERATIONS_A_SAVED_TIME * len(self._output.times), 0.0)

    def state(self) -> State:
        totals = {"steps": self.steps, "longest_dt": self.longest_dt, "iterations": self._iterations}
        return {**self._stepper.state(), **totals, "reached": self._reached}

    def restore(self, state: State) -> None:
        self._stepper.restore(state)
        self.steps, self.longest_dt = state["steps"], state["longest_dt"]
        self._iterations, self._reached = state["iterations"], state["reached"]

    def _failure(self, outcome: float, time: float) -> Failure:
        if outcome == rules.STUCK:
            return Failure(Status.NO_CONVERGENCE, f"the implicit solve got stuck at t = {time:.3g}.")
        return Failure(Status.MASS_AT_EDGE, edge_cause(self._output.request.grid, outcome == rules.AT_LEFT, time))
