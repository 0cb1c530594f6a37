"""The march in mass coordinates, whose members choose their own steps."""

import math
from time import perf_counter

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends import Backend, ParticleStepper
from gpuagg.marching.march import Course, Report, SteppedMarch
from gpuagg.marching.pacing import CallLength
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.fields import PROGRESS
from gpuagg.schemes.lagrangian.start import UPDATES_A_ROUND
from gpuagg.schemes.lagrangian.tables import initial_tables
from gpuagg.status import Status

_ANY_NUMBER_OF_ROUNDS = 2**30


class ParticleMarch(SteppedMarch):
    """`report` hears of the planned steps, in proportion to the time covered."""

    _stepper: ParticleStepper
    _BROKEN = "particles crossed"

    def __init__(
        self, backend: Backend, batch: Batch, course: Course, report: Report, most_rounds: float = math.inf
    ) -> None:
        tables = initial_tables(batch, course.grid, course.times, most_rounds)
        cells = tables.frames.cells.shape[2]
        super().__init__(batch, course, report, cells)
        self._stepper = backend.particle_stepper(batch.equation.diffusion, tables, self.request, self._capacity)
        self._length = CallLength(UPDATES_A_ROUND * cells)
        self._rounds: Floats = np.zeros(len(batch))

    @property
    def own_rounds(self) -> Floats:
        """Those of Newton's method so far, less the few that each saved time costs."""
        return np.maximum(self._rounds - 3 * len(self._course.times), 0.0)

    def state(self) -> State:
        return {**super().state(), "rounds": self._rounds}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._rounds = state["rounds"]

    def _march(self, times: Floats) -> Integers:
        self._stepper.begin(np.ascontiguousarray(times), self._on_leg)
        while (going := self._alive & (self._on_leg < len(times))).any():
            began, rounds = perf_counter(), self._length.next_steps(np.where(going, _ANY_NUMBER_OF_ROUNDS, 0))
            progress = dict(zip(PROGRESS, self._stepper.advance(rounds).T, strict=True))
            self._length.learn((progress["rounds"] - self._rounds).astype(np.int64), perf_counter() - began)
            self._on_leg = progress["reached"].astype(np.int64)
            self._take_note(progress)
        return self._on_leg

    def _take_note(self, progress: dict[str, Floats]) -> None:
        outcome, time = progress["outcome"], progress["time"]
        self._rounds, self.longest_dt = progress["rounds"], progress["longest_step"]
        self.steps = progress["steps"].astype(np.int64)
        self._fail_at_edges(outcome == rules.AT_LEFT, outcome == rules.AT_RIGHT, lambda i: time[i])
        stuck = outcome == rules.STUCK
        self._fail(stuck, Status.NO_CONVERGENCE, lambda i: f"the implicit solve got stuck at t = {time[i]:.3g}.")
        self._report_total(int((self._batch.steps * (time / self._course.times[-1])).sum()))
