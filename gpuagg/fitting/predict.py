"""What candidates predict for some observations: each generation is one batch, shared among the workers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from gpuagg.analysis.likelihood import Likelihood
from gpuagg.arrays import Floats, Integers, Parameters
from gpuagg.diagnostics.integrals import Integrals
from gpuagg.ensemble.backend_choice import load
from gpuagg.ensemble.executors.protocol import Executor, cut
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.ensemble.survey import Survey, Surveyor
from gpuagg.errors import GpuaggError
from gpuagg.marching.march import Report, Schedule, SingleMarch
from gpuagg.model.grid import Grid
from gpuagg.schemes.batch import prepare, scheme_of
from gpuagg.study.checked import Problem
from gpuagg.study.observations import Counts, Observations
from gpuagg.study.ranges import Ranges, sobol_points
from gpuagg.study.sweep import Sweep

_MOST_CELLS = 2**17

# The window is chosen for so many points of the prior, with its corners if they are few, and has this margin.
_SURVEYED, _MOST_CORNERS, _MARGIN = 128, 128, 0.1

# Candidates in a task: whole vectors, and within bounds on its memory.
_LANES, _MOST_A_TASK = 8, 512
_VALUES_A_TASK = 2**22


class Predictions(NamedTuple):
    """What some candidates predict.

    `values` is (candidates, observations) if it was asked for, with NaN for failures.
    """

    log_likelihoods: Floats
    values: Floats
    failed: FailureCounts


def first_problem(problem: Problem, observations: Observations) -> Problem:
    """The problem at the observed times. A fixed resolution, unlike a tolerance, makes the likelihood smooth."""
    observed = replace(problem, times=np.unique(observations.time), integrals=Integrals())
    return scheme_of(problem).refine(observed, scheme_of(problem).in_fits.first)


@dataclass(frozen=True)
class Predictor:
    """Solves candidates on the `grid`. Its `problem` has a fixed resolution, and only the observed times."""

    problem: Problem
    grid: Grid
    ranges: Ranges
    observations: Observations
    likelihood: Likelihood

    @classmethod
    def of(
        cls, problem: Problem, ranges: Ranges, observations: Observations, likelihood: Likelihood, executor: Executor
    ) -> "Predictor":
        """A predictor for the `first_problem`, with a window and a resolution that suit the whole prior."""
        found = _survey_prior(problem, ranges, executor)
        start, end = problem.domain or _with_margin(found)
        dx, in_fits = problem.dx, scheme_of(problem).in_fits
        while (end - start) / dx < in_fits.fewest_cells:
            dx /= 2
        resolution = int(np.clip(found.holding, in_fits.first, in_fits.most_at_first))
        problem = scheme_of(problem).refine(replace(problem, dx=dx), resolution)
        return cls(problem, Grid.covering(start, end, dx), ranges, observations, likelihood)

    @property
    def units(self) -> int:
        """The particles or the cells with which a candidate is solved."""
        return self.grid.cells if scheme_of(self.problem).follows_dx else self.problem.resolution

    @property
    def most_refinement(self) -> int:
        return scheme_of(self.problem).in_fits.most_units // self.units

    @property
    def resolution_in_words(self) -> str:
        return f"{self.units:,} {scheme_of(self.problem).unit}"

    def refined(self, factor: int) -> "Predictor":
        """A predictor with so many times the cells and the `units`."""
        dx = self.grid.dx / factor if self.grid.cells < _MOST_CELLS else self.grid.dx
        scheme = scheme_of(self.problem)
        resolution = self.problem.resolution * (1 if scheme.follows_dx else factor)
        problem = scheme.refine(replace(self.problem, dx=dx), resolution)
        return replace(self, problem=problem, grid=Grid.covering(*self.grid.domain, dx))

    def predict(self, candidates: Floats, executor: Executor, with_values: bool = False) -> Predictions:
        count = len(candidates)
        values = np.empty((count, len(self.observations.time) * with_values))
        found = Predictions(np.empty(count), values, FailureCounts())

        def collect(members: range, part: Predictions) -> None:
            found.log_likelihoods[members.start : members.stop] = part.log_likelihoods
            found.values[members.start : members.stop] = part.values
            found.failed.merge(part.failed)

        largest = max(self.grid.cells, len(self.observations.time), 16 * self.problem.resolution)
        size = min(
            _LANES * math.ceil(count / (_LANES * executor.workers)), _MOST_A_TASK, max(_VALUES_A_TASK // largest, 1)
        )
        task = partial(self._task, executor.backend, with_values)
        executor.run(
            task, cut(count, size), lambda rows: self.ranges.by_name(candidates[rows.start : rows.stop]), collect
        )
        return found

    def _task(self, backend: str, with_values: bool, members: range, swept: Parameters, report: Report) -> Predictions:
        batch, failures = prepare(self.problem, swept, len(members))
        values = np.full((len(members), len(self.observations.time)), np.nan)
        if batch is not None:
            times = self.problem.times
            at_once = int(np.clip(_VALUES_A_TASK // (len(batch) * self.grid.cells), 1, len(times)))
            schedule = Schedule(self.grid, times, ["u"], at_once)
            march = SingleMarch(load(backend, self.problem), batch, schedule, report)
            for part in schedule.parts():
                rows = np.flatnonzero((self._time_of >= part.start) & (self._time_of < part.stop))
                values[np.ix_(batch.rows, rows)] = self._sample(march.observe(part).u, rows, part.start)
            failures |= march.failures
        values[list(failures)] = np.nan
        failed = FailureCounts()
        failed.add(failures, members.start)
        log_likelihoods = np.nan_to_num(self.likelihood.log(values), nan=-np.inf, neginf=-np.inf)
        return Predictions(log_likelihoods, values if with_values else values[:, :0], failed)

    @cached_property
    def _time_of(self) -> Integers:
        return np.searchsorted(self.problem.times, self.observations.time)

    def _sample(self, u: Floats, rows: Integers, first_time: int) -> Floats:
        """The predictions for the observations in these rows, from u (members, times, cells)."""
        observations, dx, time = self.observations, self.grid.dx, self._time_of[rows] - first_time
        first, cells = self.grid.first, self.grid.cells
        if not isinstance(observations, Counts):
            position = observations.x[rows] / dx - first - 0.5
            if self.problem.ring:
                return _interpolated(np.concatenate([u, u[..., :1]], axis=2), time, position % cells)
            return _interpolated(u, time, position)
        v = np.zeros((*u.shape[:2], cells + 1))
        np.cumsum(u, axis=2, out=v[..., 1:])

        def mass_up_to(x: Floats) -> Floats:
            position = x / dx - first
            laps = np.floor(position / cells) if self.problem.ring else 0
            return _interpolated(v, time, position - laps * cells) + laps * v[:, time, -1]

        return np.maximum(mass_up_to(observations.end[rows]) - mass_up_to(observations.start[rows]), 0.0) * dx


def _interpolated(values: Floats, time: Integers, position: Floats) -> Floats:
    """The values at these positions along the last axis, which are constant beyond its ends."""
    position = np.clip(position, 0, values.shape[2] - 1)
    before = np.minimum(position.astype(int), values.shape[2] - 2)
    return values[:, time, before] + (position - before) * (values[:, time, before + 1] - values[:, time, before])


def _survey_prior(problem: Problem, ranges: Ranges, executor: Executor) -> Survey:
    """Survey points all over the prior. Raises `GpuaggError` if none can be solved."""
    shares = sobol_points(_SURVEYED, len(ranges), np.random.default_rng(0))
    if 2 ** len(ranges) <= _MOST_CORNERS:
        shares = np.vstack([shares, list(product((0.0, 1.0), repeat=len(ranges)))])
    sweep, found = Sweep.listed(ranges.by_name(ranges.values(shares)), len(shares)), Survey.empty(len(shares))
    executor.run(
        Surveyor(problem, executor.backend, finds_window=not problem.domain),
        [range(len(shares))],
        sweep.values,
        found.merge,
    )
    if found.refused.total == len(shares):
        raise GpuaggError(f"no candidate within the ranges can be solved.\n{found.refused.explain(sweep)}")
    return found


def _with_margin(found: Survey) -> tuple[float, float]:
    margin = _MARGIN * (found.end - found.start)
    return found.start - margin, found.end + margin
