"""Finite volumes under way. Members choose their own steps, and the unit of work is a stage."""

from typing import Protocol

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.model.grid import edge_cause
from gpuagg.schemes.checks import checked_diffusivity, checked_speed
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.finite_volume import fields as f
from gpuagg.schemes.finite_volume.start import Start
from gpuagg.schemes.stepping import Observation, Observer, Progress
from gpuagg.status import Failure, Refusal, Status

# Roughly what a stage costs for one cell, in cell updates of the paper's scheme.
UPDATES_A_STAGE = 2

_ANY_WORK = 2**30


class CellStepper(Observer, Protocol):
    """A backend's side of this scheme: it holds the `Changing` and the `Fixed` arrays."""

    def advance(self, times: Floats, rows: Floats) -> None:
        """Run `step.march` for the output block with these times. It changes the rows."""


class CellStepping:
    """A `Stepping` that reports each member's `planned_steps` in proportion to the time that it has covered.

    A stage counts as `iterations_a_stage` iterations of a `Ladder`.
    """

    breakdown = "u became negative or not a number"

    def __init__(
        self,
        stepper: CellStepper,
        observation: Observation,
        start: Start,
        *,
        equation: Equation,
        planned_steps: Integers,
        iterations_a_stage: float,
    ) -> None:
        self._stepper = stepper
        self._grid = observation.output.request.grid
        self._terms, self._mesh, self._rows = start.terms, start.mesh, start.rows
        self._equation = equation
        self._planned_steps = planned_steps
        self._iterations_a_stage = iterations_a_stage
        self.observer: Observer = stepper
        self.block_length = observation.block_length
        self.updates_a_unit = UPDATES_A_STAGE * start.mesh.cells
        self._note_totals()

    def begin(self, times: Floats) -> None:
        self._times = np.ascontiguousarray(times)

    def work_left(self) -> Integers:
        return np.where(self._rows[:, f.REACHED] < len(self._times), _ANY_WORK, 0)

    def advance(self, work: Integers) -> Progress:
        rows = self._rows
        before = rows[:, f.WORK].copy()
        rows[:, f.WORK_ALLOWED] = before + work
        self._stepper.advance(self._times, rows)
        self._note_totals()

        has_failed = (work > 0) & (rows[:, f.OUTCOME] != f.GOING)
        failures = {i: self._failure(rows[i]) for i in np.flatnonzero(has_failed).tolist()}
        has_ended = (work > 0) & (rows[:, f.TIME] == self._mesh.end) & (rows[:, f.REACHED] == len(self._times))
        failures |= self._faults_of_formulas(np.flatnonzero(has_failed | has_ended))
        planned_steps = self._planned_steps * (rows[:, f.TIME] / self._mesh.end)
        return Progress((rows[:, f.WORK] - before).astype(np.int64), failures, int(planned_steps.sum()))

    def end(self, alive: Mask) -> Integers:
        reached = self._rows[:, f.REACHED].astype(np.int64)
        self._rows[:, f.REACHED] = 0
        return reached

    def own_work(self) -> Floats:
        return self._rows[:, f.WORK] * self._iterations_a_stage

    def state(self) -> State:
        return {**self._stepper.state(), "rows": self._rows}

    def restore(self, state: State) -> None:
        self._stepper.restore(state)
        self._rows[:] = state["rows"]
        self._note_totals()

    def _note_totals(self) -> None:
        self.steps: Integers = self._rows[:, f.STAGES].astype(np.int64)
        self.longest_dt: Floats = self._rows[:, f.LONGEST_STAGE].copy()

    @np.errstate(all="ignore")
    def _faults_of_formulas(self, members: Integers) -> dict[int, Failure]:
        """Check A and Φ as far as these members have taken them. That was not known before they ended."""
        failures: dict[int, Failure] = {}
        members = members[self._rows[members, f.OUTCOME] != f.BLOWN_UP]
        while len(members):
            rows, equation = self._rows[members], self._equation.take(members)
            # One that is stuck has met the fault just beyond its peak.
            highest = np.maximum(rows[:, f.HIGHEST_PEAK], np.where(rows[:, f.OUTCOME] == f.GOING, 0, rows[:, f.TOP]))
            try:
                checked_diffusivity(equation.diffusion, highest)
                if self._terms.has_growth and self._terms.has_flux:
                    checked_speed(equation.flux, rows[:, f.HIGHEST_MASS])
                break
            except Refusal as refusal:
                failures |= {int(members[i]): failure for i, failure in refusal.failures.items()}
                members = np.delete(members, list(refusal.failures))
        return failures

    def _failure(self, row: Floats) -> Failure:
        outcome, when, peak = int(row[f.OUTCOME]), f"t = {row[f.TIME]:.4g}", f"{row[f.PEAK]:.3g}"
        if outcome in (f.AT_LEFT, f.AT_RIGHT):
            return Failure(Status.MASS_AT_EDGE, edge_cause(self._grid, outcome == f.AT_LEFT, row[f.TIME]))
        x = self._grid.domain[0] + (row[f.PLACE] + 0.5) * self._mesh.width
        is_drift = self._terms.has_drift
        return {
            f.STUCK: Failure(Status.BREAKDOWN, f"{self.breakdown} after {when}, however short the step."),
            f.TOO_SLOW: Failure(
                Status.TOO_MANY_STEPS,
                f"at {when}, with a peak of {peak}, its steps are too short to finish within the limit of "
                f"{limits.STEPS:.0e} or of a tolerance's work.",
            ),
            f.BLOWN_UP: Failure(Status.BLOW_UP, f"the growth blows up: u has reached {peak} at {when}."),
            f.OVERDRAWN: Failure(Status.BAD_GROWTH, f"the growth g takes from an empty cell at x = {x:.4g}, {when}."),
            f.NO_GROWTH: Failure(
                Status.BAD_GROWTH, f"the growth g is not a finite number at {when}, for u up to {peak}."
            ),
            f.NO_SPEED: Failure(
                Status.BAD_DRIFT if is_drift else Status.BREAKDOWN,
                f"the {'drift b' if is_drift else 'velocity'} is not a finite number at {when}.",
            ),
        }[outcome]
