"""The scheme in mass coordinates with a tolerance: each member is solved again until it has enough particles."""

import math
import tempfile
from collections.abc import Callable

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends import ParticleBackend
from gpuagg.marching.march import Marching
from gpuagg.marching.particles import ParticleMarch
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.grid import Grid
from gpuagg.schemes.lagrangian import refining
from gpuagg.schemes.lagrangian.holding import initial_misfit, particles_to_hold
from gpuagg.status import Failure, Status

_VALUES_IN_MEMORY = 2**23

# The first run need not hold the data better than to this share of its mass.
_ROUGHLY = 0.03

# A failure with fewer particles may be their own error, and the member gets more.
_FAILURES_COUNT_FROM = 400


class RefinedMarch(Marching):
    """The first call does all the work, and keeps the histories. The batch's own particles are a guess to plan by."""

    def __init__(
        self,
        backend: ParticleBackend,
        times: Floats,
        tolerance: float,
        batch: Batch,
        grid: Grid,
        report: Callable[[int], None],
    ) -> None:
        super().__init__(batch, grid, report)
        assert batch.particles is not None
        self._backend, self._times, self._tolerance, self._usual = backend, times, tolerance, batch.particles.count
        self._history = _histories(len(times), len(batch), grid.cells)
        self._used, self._error = np.zeros(len(batch), np.int64), np.full(len(batch), np.nan)
        self._done_work, self._reported = 0.0, 0

        # The particles of each member's next run, or 0.
        fewest, rough = refining.fewest_particles(tolerance), max(10 * tolerance, _ROUGHLY)
        holding = particles_to_hold(batch, fewest, lambda misfit: misfit.total <= rough)
        self._wanted = refining.first_particles(holding)

    def density_at(self, time: float) -> Floats:
        # The fewest go first, so that members meet again at the same count.
        while self._wanted.any():
            count = int(self._wanted[self._wanted > 0].min())
            for members, part in self._batch.in_parts(np.flatnonzero(self._wanted == count), count):
                self._solve(members, part, count)
        u = np.array(self._history[np.searchsorted(self._times, time)])
        u[self._used == 0] = np.nan
        return u

    def totals(self) -> dict[str, np.ndarray]:
        return super().totals() | {"error_estimate": self._error, "particles_used": self._used}

    def _solve(self, members: Integers, part: Batch, count: int) -> None:
        march = ParticleMarch(
            self._backend, self._times, part, self._grid, self._progress(count), refining.most_rounds(count)
        )
        u, distance = _histories(len(self._times), len(part), self._grid.cells), np.zeros(len(part))
        for i, time in enumerate(self._times):
            self._report(0)
            u[i] = march.density_at(time)
            distance = np.maximum(distance, np.abs(u[i] - self._history[i, members]).sum(axis=1))

        error = refining.estimate_error(distance * self._grid.dx / part.equation.mass, count, self._used[members])
        # What both runs have lost of the data shows only at the start.
        error = np.maximum(error, initial_misfit(part).total)
        kept = ~np.isin(part.rows, list(march.failures))
        self._judge(members[kept], count, error[kept], march.collapsed[kept], march.own_rounds[kept])
        for row in np.flatnonzero(~kept):
            kept[row] = self._after_failure(members[row], count, march.failures[int(part.rows[row])])
        for i, profiles in enumerate(u):
            self._history[i, members[kept]] = profiles[kept]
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

    def _progress(self, count: int) -> Callable[[int], None]:
        """Steps count by their particles. The last tenth of the planned ones is kept for the end."""
        planned = 0.9 * self._batch.steps.sum()

        def report(steps: int) -> None:
            self._done_work += steps * count / self._usual
            covered = int(planned * -math.expm1(-self._done_work / max(planned, 1)))
            self._report(covered - self._reported)
            self._reported = covered

        return report


def _histories(times: int, members: int, cells: int) -> Floats:
    """Zeros, in a temporary file if they are many."""
    if times * members * cells <= _VALUES_IN_MEMORY:
        return np.zeros((times, members, cells))
    with tempfile.TemporaryFile() as file:
        # Written, because a mapped file that finds the disk full ends the process without an error.
        for _ in range(times):
            file.write(bytes(8 * members * cells))
        file.flush()
        return np.memmap(file, np.float64, "r+", shape=(times, members, cells))
