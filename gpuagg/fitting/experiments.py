"""A fit's observations, sorted into the problems that must be solved for them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuagg.analysis.noise import Noise, Normal
from gpuagg.arrays import Floats, Integers, groups_of, rows_of_each
from gpuagg.diagnostics.integrals import Integrals
from gpuagg.errors import GpuaggError
from gpuagg.model.census import CENSUS_NUMBER, Census
from gpuagg.model.tree import Formula, constant, with_offset
from gpuagg.schemes.batch import scheme_of
from gpuagg.study.census import CensusShape, census_of
from gpuagg.study.checked import CheckedStudy, Problem
from gpuagg.study.formulas import SCALE
from gpuagg.study.ground import Ground
from gpuagg.study.observations import Observations

# The parameter that holds the time of the census, at which the solver's time is 0.
_CENSUS_TIME = "census time"


@dataclass(frozen=True)
class Experiment:
    """One `problem`, at a fixed resolution, which unlike a tolerance makes the likelihood smooth.

    `rows` are its positions among the fitted observations, and `time_of` theirs among the problem's times.
    """

    problem: Problem
    rows: Integers
    time_of: Integers
    census: CensusShape | None

    def with_redrawn_censuses(self, noise: Noise, count: int, rng: np.random.Generator) -> "Experiment":
        """The experiment with so many censuses beside the observed one. `noise` is that of the later observations."""
        initial = self.problem.model.initial
        assert self.census is not None
        assert isinstance(initial, Census)
        observed = self.census.observed
        own_noise = noise if observed.sigma is None else Normal(observed.sigma)
        redrawn = self.census.density(own_noise.redraw(observed.value, count, rng))
        model = replace(self.problem.model, initial=replace(initial, redrawn=redrawn))
        return replace(self, problem=replace(self.problem, model=model))


class Design(NamedTuple):
    """The observations that are `fitted`, which are those with a value and in no census, and their `experiments`."""

    fitted: Observations
    experiments: list[Experiment]


def design_of(study: CheckedStudy, observations: Observations, scale: Formula) -> Design:
    if study.keys.initial is None:
        return _from_censuses(study, observations, scale)
    fitted = observations.take(observations.is_seen)
    # Experiments that differ only in their labels have one solution.
    conditions = [values for name, values in fitted.conditions.items() if study.uses[name] != SCALE]
    groups = rows_of_each(groups_of(np.zeros(len(fitted)), *conditions))
    return Design(
        fitted, [_experiment(_under(study.problem, fitted, rows[0]), rows, fitted.time[rows]) for rows in groups]
    )


def _from_censuses(study: CheckedStudy, observations: Observations, scale: Formula) -> Design:
    parts = list(_censuses_and_later_rows(observations))
    fitted_rows = np.sort(np.concatenate([later for _, later in parts]))
    experiments = []
    for first, later in parts:
        rows = observations.take(first)
        census = census_of(rows, Ground.of(study.keys.grid), _census_in_words(rows))
        for name, values in census.observed.conditions.items():
            if np.ptp(values):
                raise GpuaggError(f"{_census_in_words(rows)} must have one value of {name}, which fit.scale uses.")
        problem = _started_from(census, _under(study.problem, census.observed, 0), scale)
        times = observations.time[later] - rows.time[0]
        experiments.append(_experiment(problem, np.searchsorted(fitted_rows, later), times, census))
    return Design(observations.take(fitted_rows), experiments)


def _censuses_and_later_rows(observations: Observations) -> Iterator[tuple[Integers, Integers]]:
    """Each experiment's rows at its earliest time, and its later ones with a value."""
    is_seen = observations.is_seen
    for rows in rows_of_each(groups_of(observations.experiment)):
        if not is_seen[rows].any():
            continue
        time = observations.time[rows]
        start = time[is_seen[rows]].min()
        first, later = rows[time == start], rows[(time > start) & is_seen[rows]]
        if not len(later):
            raise GpuaggError(
                f"{_census_in_words(observations.take(first))} is followed by no observation. With fit.start = "
                '"census", each experiment and each condition needs two times or more.'
            )
        yield first, later


def _census_in_words(rows: Observations) -> str:
    whose = f" of '{rows.experiment[0]}'" if rows.experiment[0] else ""
    return f"{rows.table.source}: the census{whose} at time {rows.time[0]:g}"


def _under(problem: Problem, observations: Observations, row: int) -> Problem:
    """The problem under the conditions of this row."""
    conditions = {name: float(values[row]) for name, values in observations.conditions.items()}
    return replace(problem, fixed={**problem.fixed, **conditions})


def _started_from(census: CensusShape, problem: Problem, scale: Formula) -> Problem:
    """The problem from the census on. Its drift and growth keep to the clock of the observations."""
    observed, model = census.observed, problem.model
    initial = Census(census.x, census.density(observed.value[None])[0], scale if observed.are_counts else constant(1.0))
    drift, growth = (term and with_offset(term, "time", _CENSUS_TIME) for term in (model.drift, model.growth))
    fixed = {**problem.fixed, _CENSUS_TIME: float(observed.time[0]), CENSUS_NUMBER: 0.0}
    return replace(problem, model=replace(model, initial=initial, drift=drift, growth=growth), fixed=fixed)


def _experiment(problem: Problem, rows: Integers, times: Floats, census: CensusShape | None = None) -> Experiment:
    times, time_of = np.unique(times, return_inverse=True)
    scheme = scheme_of(problem)
    problem = scheme.refine(replace(problem, times=times, integrals=Integrals()), scheme.in_fits.first)
    return Experiment(problem, rows, time_of, census)
