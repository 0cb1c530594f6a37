"""What candidates predict for all observations: each generation is one batch, shared among the workers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuagg.analysis.likelihood import Likelihood
from gpuagg.analysis.noise import Noise
from gpuagg.arrays import Floats, Integers, Parameters, chosen
from gpuagg.ensemble.executors.protocol import Executor, cut
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.fitting.experiments import Experiment
from gpuagg.fitting.solving import VALUES_A_TASK, Solver
from gpuagg.fitting.windows import Windows
from gpuagg.marching.march import Report
from gpuagg.model.census import CENSUS_NUMBER
from gpuagg.schemes.batch import scheme_of
from gpuagg.schemes.scheme import Scheme
from gpuagg.status import Failure
from gpuagg.study.ranges import Ranges
from gpuagg.study.sweep import Sweep

# Candidates in a task: whole vectors, and at most so many.
_LANES, _MOST_A_TASK = 8, 512


class Predictions(NamedTuple):
    """What some candidates predict, and the `work` that each took, in cell updates.

    `means` is (candidates, observations) if it was asked for, with NaN for failures.
    """

    log_likelihoods: Floats
    means: Floats
    failed: FailureCounts
    work: Floats


@dataclass(frozen=True)
class Predictor:
    """Solves candidates for each experiment.

    A candidate has a value for each of the `ranges`: first the `study_ranges`, and then any of the noise.
    """

    solvers: tuple[Solver, ...]
    ranges: Ranges
    study_ranges: Ranges
    likelihood: Likelihood

    @classmethod
    def of(
        cls,
        experiments: Sequence[Experiment],
        ranges: Ranges,
        study_ranges: Ranges,
        likelihood: Likelihood,
        executor: Executor,
    ) -> "Predictor":
        """A predictor with windows and a resolution that suit the whole prior."""
        solvers = []
        for experiment in experiments:
            own = likelihood.observations.take(experiment.rows)
            windows = Windows.of(experiment.problem, study_ranges, np.append(own.start, own.end), executor)
            solvers.append(Solver(experiment, own, windows))
        return cls(tuple(solvers), ranges, study_ranges, likelihood)

    @property
    def scheme(self) -> Scheme:
        return scheme_of(self.solvers[0].experiment.problem)

    @property
    def units(self) -> int:
        """The most particles or cells with which a candidate is solved."""
        return max(solver.units for solver in self.solvers)

    @property
    def most_refinement(self) -> int:
        return self.scheme.in_fits.most_units // self.units

    @property
    def resolution_in_words(self) -> str:
        return f"{self.units:,} {self.scheme.unit}"

    def refined(self, factor: int) -> "Predictor":
        """A predictor with so many times the cells and the `units`."""
        follows_dx = self.scheme.follows_dx
        solvers = [replace(solver, windows=solver.windows.refined(factor, follows_dx)) for solver in self.solvers]
        return replace(self, solvers=tuple(solvers))

    def with_redrawn_censuses(self, noise: Noise, count: int, rng: np.random.Generator) -> "Predictor":
        """A predictor whose candidates can also start from the censuses 1 to `count`."""
        solvers = [
            replace(solver, experiment=solver.experiment.with_redrawn_censuses(noise, count, rng))
            for solver in self.solvers
        ]
        return replace(self, solvers=tuple(solvers))

    def parameters(self, candidates: Floats) -> dict[str, Floats]:
        return self.solvers[0].experiment.problem.parameters(self.ranges.by_name(candidates), len(candidates))

    def in_words(self, candidate: Floats) -> str:
        return ", ".join(
            f"{name} = {value:.3g}" for name, value in zip(self.study_ranges.names, candidate, strict=False)
        )

    def explain(self, failed: FailureCounts, candidates: Floats) -> str:
        values = self.study_ranges.by_name(candidates[:, : len(self.study_ranges)])
        return failed.explain(Sweep.listed(values, len(candidates)))

    def predict(
        self, candidates: Floats, executor: Executor, with_means: bool = False, censuses: Integers | None = None
    ) -> Predictions:
        count, observations = len(candidates), len(self.likelihood.observations)
        found = Predictions(
            np.empty(count), np.empty((count, observations * with_means)), FailureCounts(), np.empty(count)
        )

        def collect(members: range, part: Predictions) -> None:
            rows = slice(members.start, members.stop)
            found.log_likelihoods[rows], found.means[rows], found.work[rows] = (
                part.log_likelihoods,
                part.means,
                part.work,
            )
            found.failed.merge(part.failed)

        cells = max(grid.cells for solver in self.solvers for grid in solver.windows.grids)
        largest = max(cells, observations, *(16 * solver.windows.resolution for solver in self.solvers))
        for_each_slot = _LANES * math.ceil(count / (_LANES * executor.slots))
        size = min(for_each_slot, _MOST_A_TASK, max(VALUES_A_TASK // largest, 1))
        swept = self.ranges.by_name(candidates) | ({} if censuses is None else {CENSUS_NUMBER: censuses.astype(float)})
        task = partial(self._task, executor.backend, with_means)
        executor.run(task, cut(count, size), lambda rows: chosen(swept, slice(rows.start, rows.stop)), collect)
        return found

    def _task(self, backend: str, with_means: bool, members: range, swept: Parameters, report: Report) -> Predictions:
        count = len(members)
        values, work = np.empty((count, len(self.likelihood.observations))), np.zeros(count)
        failures: dict[int, Failure] = {}
        for solver in self.solvers:
            solved = solver.solve(backend, swept, count, report)
            values[:, solver.experiment.rows] = solved.values
            failures, work = solved.failures | failures, work + solved.work
        failed = FailureCounts()
        failed.add(failures, members.start)
        parameters = self.solvers[0].experiment.problem.parameters(swept, count)
        means = self.likelihood.means(values, parameters)
        return Predictions(self.likelihood.log(means, parameters), means if with_means else means[:, :0], failed, work)
