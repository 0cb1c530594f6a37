"""The scheme in mass coordinates with a tolerance: each member is solved again until it has enough particles."""

import math

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.backends import Backend
from gpuagg.marching.histories import Histories
from gpuagg.marching.march import Course, March, Report
from gpuagg.marching.particles import ParticleMarch
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.lagrangian import refining
from gpuagg.schemes.lagrangian.holding import initial_misfit, particles_to_hold
from gpuagg.schemes.observing.request import Observed
from gpuagg.status import Failure, Status

# The first run need not hold the data better than to this share of its mass.
_ROUGHLY = 0.03

# A failure with fewer particles may be their own error, and the member gets more.
_FAILURES_COUNT_FROM = 400


class _Run:
    """These `members` of the whole batch with `count` particles, and how far they are from their runs before."""

    def __init__(self, members: Integers, batch: Batch, count: int, march: ParticleMarch, course: Course) -> None:
        self.members, self.batch, self.count, self.march, self._course = members, batch, count, march, course
        self.histories = Histories(march.request, course, len(batch))
        self.distance, self.collapsed = np.zeros((2, len(batch)))
        self._parts_done = 0

    def finish(self, before: Histories, report: Report) -> None:
        for part in self._course.parts()[self._parts_done :]:
            report(0)
            observed = self.march.observe(part)
            self.histories.put(part, observed)
            collapsed = self.march.request.fields(observed.table)["collapsed"].max(axis=1)
            self.collapsed = np.maximum(self.collapsed, collapsed)
            for i in part:
                distance = np.abs(self.histories.u[i] - before.u[i, self.members]).sum(axis=1)
                self.distance = np.maximum(self.distance, distance)
            self._parts_done += 1

    def state(self) -> State:
        own = {"distance": self.distance, "collapsed": self.collapsed, "parts_done": np.array(self._parts_done)}
        return {**self.march.state(), **self.histories.state("run", self._parts_done), **own}

    def restore(self, state: State) -> None:
        self.march.restore(state)
        self.histories.restore("run", state)
        self.distance, self.collapsed, self._parts_done = (
            state["distance"],
            state["collapsed"],
            int(state["parts_done"]),
        )


class RefinedMarch(March):
    """The first call does all the work, and keeps the histories. The batch's own particles are a guess to plan by."""

    def __init__(self, backend: Backend, batch: Batch, course: Course, report: Report, tolerance: float) -> None:
        # Two runs are compared by their u.
        super().__init__(batch, course._replace(names={*course.names, "u", "collapsed"}), report)
        assert batch.particles is not None
        self._backend, self._tolerance, self._usual = backend, tolerance, batch.particles.count
        self._best = Histories(self.request, self._course, len(batch))
        self._run: _Run | None = None
        self._used, self._error = np.zeros(len(batch), np.int64), np.full(len(batch), np.nan)
        self._tail_error = np.zeros(len(batch))
        self._done_work, self._reported = 0.0, 0

        # The particles of each member's next run, or 0.
        fewest, rough = refining.fewest_particles(tolerance), max(10 * tolerance, _ROUGHLY)
        holding = particles_to_hold(batch, fewest, lambda misfit: misfit.total <= rough)
        self._wanted = refining.first_particles(holding)

    def observe(self, part: range) -> Observed:
        while self._wanted.any():
            self._run = self._run or self._next_run()
            self._run.finish(self._best, self._report)
            self._take_in(self._run)
            self._run = None
        return self._best.get(part)

    def totals(self) -> dict[str, np.ndarray]:
        return super().totals() | {"error_estimate": self._error, "particles_used": self._used}

    def lacks_tails(self) -> Mask:
        return self._tail_error > self._tolerance

    def state(self) -> State:
        own = {"wanted": self._wanted, "used": self._used, "error": self._error, "work": np.array(self._done_work)}
        return {
            **(self._run.state() if self._run else {}),
            **self._outcomes("best "),
            **self._best.state("best"),
            "tail_error": self._tail_error,
            **own,
        }

    def restore(self, state: State) -> None:
        self._restore_outcomes(state, "best ")
        self._best.restore("best", state)
        self._wanted, self._used, self._error = state["wanted"], state["used"], state["error"]
        self._tail_error, self._done_work = state["tail_error"], float(state["work"])
        if "parts_done" in state:
            self._run = self._next_run()
            self._run.restore(state)

    def _next_run(self) -> _Run:
        """The fewest particles go first, so that members meet again at the same count."""
        count = int(self._wanted[self._wanted > 0].min())
        members, batch = next(self._batch.in_parts(np.flatnonzero(self._wanted == count), count))
        march = ParticleMarch(self._backend, batch, self._course, self._progress(count), refining.most_rounds(count))
        return _Run(members, batch, count, march, self._course)

    def _take_in(self, run: _Run) -> None:
        members, batch, count, march = run.members, run.batch, run.count, run.march
        distance = run.distance * self.request.dx / batch.equation.mass
        error = refining.estimate_error(distance, count, self._used[members])
        # The distance does not show what both runs have lost: of the data, or of the tails.
        assert batch.particles is not None
        tail_error = batch.particles.tail_error()
        error = np.maximum.reduce([error, initial_misfit(batch).total, tail_error])
        kept = ~np.isin(batch.rows, list(march.failures))
        self._judge(members[kept], count, error[kept], run.collapsed[kept], march.own_rounds[kept])
        for row in np.flatnonzero(~kept):
            kept[row] = self._after_failure(members[row], count, march.failures[int(batch.rows[row])])
        self._best.replace(members[kept], run.histories, kept)
        self._used[members[kept]], self._tail_error[members[kept]] = count, tail_error[kept]
        self.steps[members[kept]], self.longest_dt[members[kept]] = march.steps[kept], march.longest_dt[kept]

    def _judge(self, members: Integers, count: int, error: Floats, collapsed: Floats, rounds: Floats) -> None:
        """Note a run's errors, and choose the next. Mass that has collapsed counts as wrong."""
        tolerance = self._tolerance
        # Refining does not lessen what has collapsed, and is then worth only so much.
        goal = np.where(collapsed < tolerance / 2, tolerance - collapsed, np.maximum(collapsed / 100, tolerance))
        self._error[members] = np.minimum(error + collapsed, 2.0)
        self._wanted[members] = refining.next_particles(count, error / goal, rounds)
        for i in np.flatnonzero((self._wanted[members] == 0) & ~(self._error[members] <= tolerance)):
            why = "more would take too long"
            if collapsed[i] >= tolerance / 2:
                why = f"{100 * collapsed[i]:.3g}% of its mass collapses into a point, since A is bounded"
            self._give_up(members[i], count, why)

    def _after_failure(self, member: int, count: int, failure: Failure) -> bool:
        """Whether the failed run is the member's result."""
        if count < _FAILURES_COUNT_FROM:
            self._wanted[member] = refining.nearest_rung(2 * count)
            return False
        self._wanted[member] = 0
        if failure.status != Status.MASS_AT_EDGE and self._used[member]:
            self._give_up(member, self._used[member], f"with {count:,}, {failure.cause.removesuffix('.')}")
            return False
        self.failures[int(self._batch.rows[member])] = failure
        self._error[member] = np.nan
        return True

    def _give_up(self, member: int, count: int, why: str) -> None:
        error = self._error[member]
        size = "unknown" if np.isnan(error) else f"about {error:.2g}"
        cause = f"with {count:,} particles its error is {size}, against a tolerance of {self._tolerance:g}"
        self.failures[int(self._batch.rows[member])] = Failure(
            Status.INACCURATE, f"{cause}; {why}.", -np.nan_to_num(error, nan=np.inf)
        )

    def _progress(self, count: int) -> Report:
        """Steps count by their particles. The last tenth of the planned ones is kept for the end."""
        planned = 0.9 * self._batch.steps.sum()

        def report(steps: int) -> None:
            self._done_work += steps * count / self._usual
            covered = int(planned * -math.expm1(-self._done_work / max(planned, 1)))
            before, self._reported = self._reported, covered
            self._report(covered - before)

        return report
