"""A march with a tolerance: each member is solved again at a higher resolution, until its error is small enough."""

import math

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.diagnostics.recording import KEPT_ENDS
from gpuagg.diagnostics.request import Observed
from gpuagg.marching.comparing import MEASURED, Cohort, Run
from gpuagg.marching.histories import Histories
from gpuagg.marching.march import March, Report, Schedule, failures_in, state_of_failures
from gpuagg.schemes.backend import Backend
from gpuagg.schemes.scheme import RefinableBatch
from gpuagg.status import Failure, Status

# The first run need not hold the initial data better than to this share of its mass, or to so many tolerances.
_ROUGHLY, _TOLERANCES = 0.03, 10

# Two densities of the same mass are never farther apart than twice that mass.
_LARGEST_ERROR = 2.0

# The progress approaches this share of the planned steps. The rest is reported when the batch is finished.
_SHARE_BEFORE_THE_END = 0.9

# After one of these, a member keeps its last sound run. Any other failure is the model's own.
_FAILURES_OF_THE_SOLVER = (Status.NO_CONVERGENCE, Status.BREAKDOWN, Status.TOO_MANY_STEPS)


class RefinedMarch(March):
    """The first call of `observe` makes all runs, and keeps each member's best history for the later calls.

    The members are taken in cohorts, of as many as the backend has room to keep u for. That u comes to the host only
    if it is asked for, when its cohort is finished. The batch's own resolution is only a guess to plan by.
    """

    _batch: RefinableBatch

    def __init__(
        self, backend: Backend, batch: RefinableBatch, schedule: Schedule, report: Report, tolerance: float
    ) -> None:
        super().__init__(batch, schedule._replace(names={*schedule.names, *MEASURED}), report)
        self._schedule_of_runs = schedule._replace(names={*schedule.names, *MEASURED} - {"u"})
        self._backend = backend
        self._tolerance = tolerance
        self._cohort: Cohort | None = None
        self._is_finished = False
        self._run: Run | None = None
        self._work_done = 0.0
        self._reported_steps = 0

        # Each member's best run so far. Its resolution is 0 while there is none.
        self._best = Histories(self.request, self._schedule, len(batch))
        self._resolution = np.zeros(len(batch), np.int64)
        self._error = np.full(len(batch), np.nan)
        self._first_order_error = np.full(len(batch), np.nan)
        self._unresolved = np.zeros(len(batch))
        self._tail_error = np.zeros(len(batch))
        self.steps, self.longest_dt = np.zeros(len(batch), np.int64), np.zeros(len(batch))

        # The members whose kept u is that of a failed run, and not of their best.
        self._is_overwritten = np.zeros(len(batch), bool)

        # The resolution of each member's next run, or 0.
        least, roughly = batch.ladder.least_resolution(tolerance), max(_TOLERANCES * tolerance, _ROUGHLY)
        self._next = batch.ladder.first_resolution(batch.resolution_to_hold(least, backend.on_host, within=roughly))

    def observe(self, part: range) -> Observed:
        while not self._is_finished:
            self._cohort = cohort = self._cohort or self._first_cohort()
            self._refine(cohort)
            if self.request.with_density:
                self._take_densities(cohort)
            self._is_finished = cohort.members.stop == len(self._batch)
            self._cohort = None if self._is_finished else cohort.next_among(len(self._batch))
        return self._best.get(part)

    def totals(self) -> dict[str, np.ndarray]:
        used = self._batch.units(self._resolution, self._schedule.grid.cells)
        return super().totals() | {"error_estimate": self._error, f"{self._batch.unit}_used": used}

    def lacks_tails(self) -> Mask:
        return self._tail_error > self._tolerance

    def state(self) -> State:
        return {
            **(self._run.state() if self._run else {}),
            **state_of_failures(self.failures, "best "),
            **self._best.state("best"),
            **self._arrays(),
            **(self._cohort.state() if self._cohort else {}),
            "is_finished": np.array(self._is_finished),
            "work_done": np.array(self._work_done),
        }

    def restore(self, state: State) -> None:
        self.failures = failures_in(state, "best ")
        self._best.restore("best", state)
        for name, values in self._arrays().items():
            values[:] = state[name]
        self._work_done = float(state["work_done"])
        self._is_finished = bool(state["is_finished"])
        self._cohort = Cohort.restored(self._backend, state)
        if self._cohort and "parts_done" in state:
            self._run = self._lowest_run(self._cohort, self._next)
            self._run.restore(state)

    def _arrays(self) -> State:
        return {
            "best resolution": self._resolution,
            "best error": self._error,
            "best first order error": self._first_order_error,
            "best unresolved": self._unresolved,
            "best tail error": self._tail_error,
            "best steps": self.steps,
            "best longest dt": self.longest_dt,
            "is overwritten": self._is_overwritten,
            "next resolution": self._next,
        }

    def _first_cohort(self) -> Cohort:
        """The first of the fewest equal cohorts that the backend has room for."""
        members, history = len(self._batch), (len(self._schedule.times), self._schedule.grid.cells + KEPT_ENDS)
        most = max(self._backend.room_for_densities() // math.prod(history), 1)
        size = math.ceil(members / math.ceil(members / most))
        return Cohort(range(size), self._backend.densities((size, *history)))

    def _refine(self, cohort: Cohort) -> None:
        self._repeat_best_runs(cohort)
        while self._next[cohort.members].any():
            self._run = self._run or self._lowest_run(cohort, self._next)
            self._run.finish(self._report)
            self._take_in(self._run)
            self._run = None
            self._repeat_best_runs(cohort)

    def _repeat_best_runs(self, cohort: Cohort) -> None:
        """Bring back the u that a failed run has overwritten."""
        while self._is_overwritten.any():
            run = self._lowest_run(cohort, self._resolution * self._is_overwritten)
            run.finish(self._report)
            self._is_overwritten[run.members] = False

    def _lowest_run(self, cohort: Cohort, resolutions: Integers) -> Run:
        """A run at the lowest of the cohort's resolutions above 0, so that members meet again at the same one."""
        own = resolutions[cohort.members]
        resolution = int(own[own > 0].min())
        members, batch = next(
            self._batch.in_parts(cohort.members.start + np.flatnonzero(own == resolution), resolution)
        )
        return Run(self._backend, members, batch, cohort, self._schedule_of_runs, self._report_for(resolution))

    def _take_densities(self, cohort: Cohort) -> None:
        """Copy a finished cohort's u to the host. A member has NaN from its failure on."""
        members, grid = slice(cohort.members.start, cohort.members.stop), self._schedule.grid
        u = self._best.u[:, members]
        u[:] = cohort.densities.fetch()[: len(cohort.members), :, : grid.cells].swapaxes(0, 1)
        if self._schedule.times[0] == 0:
            start = self._batch.start.take(np.array(cohort.members))
            u[0] = (np.diff(start.on_nodes(grid.first, grid.cells + 1)) / grid.dx)[start.unique_index]
        u[np.isnan(self.request.measured(self._best.table)["fault"][:, members])] = np.nan

    def _take_in(self, run: Run) -> None:
        """Estimate the errors of a finished run, choose each member's next, and keep the run as their best."""
        members, batch, march = run.members, run.batch, run.march
        before = self._resolution[members]
        distance = np.where(before > 0, run.distance, 0.0)
        seen_error = batch.ladder.estimate_error(distance, batch.resolution, before, self._first_order_error[members])
        data_error, tail_error = batch.unseen_errors(self._backend.on_host)
        # Two runs that both hold a spike in place would agree.
        unresolved = np.maximum(run.unresolved, self._unresolved[members])
        error = np.maximum.reduce([seen_error, data_error, tail_error, unresolved])

        is_kept = ~np.isin(batch.rows, list(march.failures))
        self._judge(run, is_kept, error[is_kept])
        for row in np.flatnonzero(~is_kept):
            is_kept[row] = self._after_failure(members[row], batch.resolution, march.failures[int(batch.rows[row])])

        kept = members[is_kept]
        self._best.take_table(kept, run.histories, np.flatnonzero(is_kept))
        is_u_needed = (self._next[members] > 0) | self.request.with_density
        self._is_overwritten[members] = ~is_kept & (before > 0) & is_u_needed
        self._resolution[kept] = batch.resolution
        self._first_order_error[kept] = (distance * before / (batch.resolution - before))[is_kept]
        self._first_order_error[members[before == 0]] = np.nan
        self._unresolved[kept] = run.unresolved[is_kept]
        self._tail_error[kept] = tail_error[is_kept]
        self.steps[kept], self.longest_dt[kept] = march.steps[is_kept], march.longest_dt[is_kept]

    def _judge(self, run: Run, is_sound: Mask, error: Floats) -> None:
        """Note the errors of the members that have not failed, and choose their next runs.

        Mass that has collapsed counts as wrong. No resolution lessens that, so it also limits what refining is worth.
        """
        tolerance, resolution = self._tolerance, run.batch.resolution
        members, collapsed, unresolved = run.members[is_sound], run.collapsed[is_sound], run.unresolved[is_sound]
        can_meet_tolerance = collapsed < tolerance / 2
        goal = np.where(can_meet_tolerance, tolerance - collapsed, np.maximum(collapsed / 100, tolerance))
        self._error[members] = np.minimum(error + collapsed, _LARGEST_ERROR)
        self._next[members] = run.batch.ladder.next_resolution(resolution, error / goal, run.march.own_work()[is_sound])

        for i in np.flatnonzero((self._next[members] == 0) & ~(self._error[members] <= tolerance)):
            why = "more would take too long"
            if unresolved[i] > tolerance:
                why = (
                    f"{100 * unresolved[i]:.3g}% of its mass collapses into spikes of a cell or two, since the "
                    "attraction is stronger than the diffusion"
                )
            if collapsed[i] >= tolerance / 2:
                why = f"{100 * collapsed[i]:.3g}% of its mass collapses into a point, since A is bounded"
            self._give_up(members[i], resolution, why)

    def _after_failure(self, member: int, resolution: int, failure: Failure) -> bool:
        """Decide what follows a member's failed run. Returns whether that run is its result."""
        if resolution < self._batch.ladder.trusted_from:
            self._next[member] = self._batch.ladder.nearest_rung(2 * resolution)
            return False
        self._next[member] = 0
        if failure.status in _FAILURES_OF_THE_SOLVER and self._resolution[member]:
            why = f"with {self._units(resolution):,}, {failure.cause.removesuffix('.')}"
            self._give_up(member, self._resolution[member], why)
            return False
        self.failures[int(self._batch.rows[member])] = failure
        self._error[member] = np.nan
        return True

    def _give_up(self, member: int, resolution: int, why: str) -> None:
        """End a member as inaccurate. Of many, the one with the largest error is shown."""
        error = self._error[member]
        size = "unknown" if np.isnan(error) else f"about {error:.2g}"
        cause = (
            f"with {self._units(resolution):,} {self._batch.unit} its error is {size}, against a tolerance of "
            f"{self._tolerance:g}; {why}."
        )
        rank = -np.nan_to_num(error, nan=np.inf)
        self.failures[int(self._batch.rows[member])] = Failure(Status.INACCURATE, cause, rank)

    def _units(self, resolution: int) -> int:
        return int(self._batch.units(resolution, self._schedule.grid.cells))

    def _report_for(self, resolution: int) -> Report:
        """The report for one run. Nobody knows how many runs will follow, so the progress slows as it nears its end."""
        planned = _SHARE_BEFORE_THE_END * self._batch.steps.sum()

        def report(steps: int) -> None:
            self._work_done += steps * resolution / self._batch.resolution
            covered = int(planned * -math.expm1(-self._work_done / max(planned, 1)))
            new_steps = covered - self._reported_steps
            self._reported_steps = covered
            self._report(new_steps)

        return report
