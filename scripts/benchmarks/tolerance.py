"""Does solver.tolerance keep its promise, and at what cost? On random models, closed forms and thin tails."""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from time import process_time
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import gpuagg
from benchmarks.closed_forms import CLOSED_FORMS, ClosedForm
from benchmarks.judged_models import FAMILIES, judged_model
from benchmarks.random_models import Family, random_families
from gpuagg.api.running import Means, RunOptions, solve_study
from gpuagg.api.study import checked

TOLERANCES = (1e-2, 1e-3, 1e-4)
SEED = 2026

_MODELS_A_JOB = 50
_LADDER = np.round(10 * 2 ** (np.arange(44) / 4)).astype(int)

# A reference has three times the particles of the finest run if one of these has, and else at least twice as many.
_REFERENCES = np.array([1600, 3200, 6400])


class Outcome(NamedTuple):
    """`errors` are those of the members that are done, and both times are for these alone."""

    errors: np.ndarray
    particles: np.ndarray
    others: int
    seconds: float
    fewest_seconds: float


def _timed(study: gpuagg.Study) -> tuple[xr.Dataset, float]:
    """Without the estimate of the error, which a user who knew the fewest particles would not need."""
    began = process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuagg.GpuaggWarning)
        return solve_study(
            checked(study), RunOptions(means=Means("cpu", 1), estimates_error=False)
        ), process_time() - began


def _fixed(particles: int) -> dict[str, Any]:
    return {"scheme": "lagrangian", "particles": int(particles)}


def _fewest_seconds(
    used: np.ndarray, tolerance: float, solve: Callable[[np.ndarray, int], tuple[np.ndarray, float]]
) -> float:
    """Each member's share of a run with the fewest particles from which on it is within the tolerance.

    `solve` gives the errors of some members, and the seconds. The search goes down from the particles `used`.
    """
    seconds, within = np.full(len(used), np.nan), np.ones(len(used), bool)
    for particles in _LADDER[::-1]:
        if len(rows := np.flatnonzero(within & (particles <= 1.01 * used))):
            errors, took = solve(rows, particles)
            within[rows] = errors <= tolerance
            seconds[rows] = np.where(within[rows] | np.isnan(seconds[rows]), took / len(rows), seconds[rows])
    return float(seconds.sum())


def _distance(u: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return (np.abs(u - reference).sum(axis=2) / reference.sum(axis=2)).max(axis=1)


def _references(family: Family, finest: np.ndarray) -> np.ndarray:
    counts = np.maximum(_REFERENCES[np.searchsorted(_REFERENCES[:-1], 3 * finest)], 2 * finest)
    groups = [np.flatnonzero(counts == count) for count in np.unique(counts)]
    u = [_timed(family.take(rows).with_solver(_fixed(counts[rows[0]])))[0]["u"].data for rows in groups]
    return np.concatenate(u)[np.argsort(np.concatenate(groups))]


def _random_models(family: Family) -> list[Outcome]:
    for count in (1, 3, 5):  # each width of vector is compiled
        _timed(family.take(np.arange(count)).with_solver(_fixed(10)))
    runs = [_timed(family.with_solver({"tolerance": tolerance})) for tolerance in TOLERANCES]
    finest = np.max([result["particles_used"].data * (result["status"].data == 1) for result, _ in runs], axis=0)
    reference = _references(family, finest)

    outcomes = []
    for tolerance, (result, seconds) in zip(TOLERANCES, runs, strict=True):
        done = np.flatnonzero(result["status"].data == 1)
        if len(others := np.flatnonzero(result["status"].data != 1)):
            seconds -= _timed(family.take(others).with_solver({"tolerance": tolerance}))[1]

        def solve(rows: np.ndarray, particles: int, done: np.ndarray = done) -> tuple[np.ndarray, float]:
            found, took = _timed(family.take(done[rows]).with_solver(_fixed(particles)))
            return _distance(found["u"].data, reference[done[rows]]), took

        errors, used = _distance(result["u"].data, reference)[done], result["particles_used"].data[done]
        fewest = _fewest_seconds(used, tolerance, solve)
        outcomes.append(Outcome(errors, used, len(others), seconds, fewest))
    return outcomes


def _closed_form(name: str) -> list[Outcome]:
    form: ClosedForm = CLOSED_FORMS[name]

    def solve(_: np.ndarray, particles: int) -> tuple[np.ndarray, float]:
        result, seconds = _timed(gpuagg.Study(form.study | {"solver": _fixed(particles)}))
        return np.array([form.error(result)]), seconds

    solve(np.zeros(1), 10)
    outcomes = []
    for tolerance in TOLERANCES:
        result, seconds = _timed(gpuagg.Study(form.study | {"solver": {"tolerance": tolerance}}))
        if result["status"] == 1:
            errors, used = np.array([form.error(result)]), result["particles_used"].data
            outcomes.append(Outcome(errors, used, 0, seconds, _fewest_seconds(used, tolerance, solve)))
        else:
            outcomes.append(Outcome(np.zeros(0), np.zeros(0), 1, 0.0, 0.0))
    return outcomes


def _judged(family: str, seed: int) -> list[Outcome]:
    """One model at each tolerance, against its independent solution. Its cost is not compared with any."""
    form, outcomes = judged_model(family, seed), []
    for tolerance in TOLERANCES:
        result, seconds = _timed(gpuagg.Study(form.study | {"solver": {"tolerance": tolerance}}))
        done = result["status"].data == 1
        errors = np.array([form.error(result)] if done.all() else [])
        outcomes.append(Outcome(errors, result["particles_used"].data[done], int(not done.all()), seconds, np.nan))
    return outcomes


def _report(title: str, jobs: list[list[Outcome]]) -> None:
    print(f"\n{title}: tolerance, done, not done, % within, worst error / tolerance, median particles, seconds, cost")
    for tolerance, outcomes in zip(TOLERANCES, zip(*jobs, strict=True), strict=True):
        errors, particles, others, seconds, fewest = zip(*outcomes, strict=True)
        excess = np.concatenate(errors) / tolerance
        print(
            f"{tolerance:8.0e}{len(excess):6}{sum(others):6}{100 * np.mean(excess <= 1):8.1f}{excess.max():8.2f}"
            f"{np.median(np.concatenate(particles)):8.0f}{sum(seconds):9.1f}{sum(seconds) / sum(fewest):8.2f}",
            flush=True,
        )


def compare(models: int) -> None:
    """Each core takes some of the models, and the times are CPU times."""
    jobs = [
        family.take(np.arange(first, min(first + _MODELS_A_JOB, len(family))))
        for family in random_families(models, SEED)
        for first in range(0, len(family), _MODELS_A_JOB)
    ]
    with ProcessPoolExecutor() as pool:
        _report("closed forms", list(pool.map(_closed_form, CLOSED_FORMS)))
        _report(f"{models} random models", list(pool.map(_random_models, jobs)))


def compare_independently(models: int) -> None:
    """A fifth of the models are on the line, three fifths between walls, and a fifth have two groups."""
    with ProcessPoolExecutor() as pool:
        for family, share in zip(FAMILIES, (0.2, 0.6, 0.2), strict=True):
            seeds = range(SEED, SEED + round(share * models))
            _report(f"{len(seeds)} models, {family}", list(pool.map(partial(_judged, family), seeds)))
