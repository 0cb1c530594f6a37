"""The scheme in mass coordinates with a tolerance: each member is solved again until it has enough particles."""

import math
import tempfile

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends import Backend
from gpuagg.marching.march import Course, March, Report
from gpuagg.marching.particles import ParticleMarch
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.lagrangian import refining
from gpuagg.schemes.lagrangian.holding import initial_misfit, particles_to_hold
from gpuagg.schemes.observing.request import Observed
from gpuagg.status import Failure, Status

_VALUES_IN_MEMORY = 2**23

# The first run need not hold the data better than to this share of its mass.
_ROUGHLY = 0.03

# A failure with fewer particles may be their own error, and the member gets more.
_FAILURES_COUNT_FROM = 400


class RefinedMarch(March):
    """The first call does all the work, and keeps the histories. The batch's own particles are a guess to plan by."""

    def __init__(self, backend: Backend, batch: Batch, course: Course, report: Report, tolerance: float) -> None:
        # Two runs are compared by their u.
        super().__init__(batch, course._replace(names={*course.names, "u", "collapsed"}), report)
        assert batch.particles is not None
        self._backend, self._tolerance, self._usual = backend, tolerance, batch.particles.count
        self._histories = self._blank_histories(len(batch))
        self._used, self._error = np.zeros(len(batch), np.int64), np.full(len(batch), np.nan)
        self._done_work, self._reported = 0.0, 0

        # The particles of each member's next run, or 0.
        fewest, rough = refining.fewest_particles(tolerance), max(10 * tolerance, _ROUGHLY)
        holding = particles_to_hold(batch, fewest, lambda misfit: misfit.total <= rough)
        self._wanted = refining.first_particles(holding)

    def observe(self, part: range) -> Observed:
        # The fewest go first, so that members meet again at the same count.
        while self._wanted.any():
            count = int(self._wanted[self._wanted > 0].min())
            for members, batch in self._batch.in_parts(np.flatnonzero(self._wanted == count), count):
                self._solve(members, batch, count)
        return Observed(*(values[part.start : part.stop].swapaxes(0, 1) for values in self._histories))

    def totals(self) -> dict[str, np.ndarray]:
        return super().totals() | {"error_estimate": self._error, "particles_used": self._used}

    def _blank_histories(self, members: int) -> Observed:
        """By time first, since they are read by time."""
        return Observed(*map(_zeros, self.request.shapes(len(self._course.times), members)))

    def _solve(self, members: Integers, batch: Batch, count: int) -> None:
        march = ParticleMarch(self._backend, batch, self._course, self._progress(count), refining.most_rounds(count))
        histories = self._blank_histories(len(batch))
        distance, collapsed = np.zeros((2, len(batch)))
        for part in self._course.parts():
            self._report(0)
            observed = march.observe(part)
            for history, values in zip(histories, observed, strict=True):
                history[part.start : part.stop] = values.swapaxes(0, 1)
            collapsed = np.maximum(collapsed, self.request.fields(observed.table)["collapsed"].max(axis=1))
            for i in part:
                distance = np.maximum(distance, np.abs(histories.u[i] - self._histories.u[i, members]).sum(axis=1))

        error = refining.estimate_error(distance * self.request.dx / batch.equation.mass, count, self._used[members])
        # What both runs have lost of the data shows only at the start.
        error = np.maximum(error, initial_misfit(batch).total)
        kept = ~np.isin(batch.rows, list(march.failures))
        self._judge(members[kept], count, error[kept], collapsed[kept], march.own_rounds[kept])
        for row in np.flatnonzero(~kept):
            kept[row] = self._after_failure(members[row], count, march.failures[int(batch.rows[row])])
        for best, history in zip(self._histories, histories, strict=True):
            for i, rows in enumerate(history):
                best[i, members[kept]] = rows[kept]
        self._used[members[kept]] = count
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
            self._report(covered - self._reported)
            self._reported = covered

        return report


def _zeros(shape: tuple[int, int, int]) -> Floats:
    """In a temporary file if they are many."""
    if math.prod(shape) <= _VALUES_IN_MEMORY:
        return np.zeros(shape)
    with tempfile.TemporaryFile() as file:
        # Written, because a mapped file that finds the disk full ends the process without an error.
        for _ in range(shape[0]):
            file.write(bytes(8 * shape[1] * shape[2]))
        file.flush()
        return np.memmap(file, np.float64, "r+", shape=shape)
