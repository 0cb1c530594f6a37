"""A fit's estimate: its best point, with draws and limits that allow for the noise of any census."""

from typing import NamedTuple

import numpy as np

from gpuagg.analysis.census_error import find_truths, shifted
from gpuagg.analysis.noise import Noise
from gpuagg.arrays import Floats, Integers
from gpuagg.errors import GpuaggError
from gpuagg.fitting.search import Search

LIMITS = [0.025, 0.975]

_DRAWS, _DRAWS_SOLVED, _CENSUSES = 2000, 64, 128

# The share of the redrawn censuses that may fail without a warning.
_FEW_FAILURES = 0.05


class Estimate(NamedTuple):
    """What a fit has found. Points have the parameters of the noise after those of the study.

    Attributes:
        limits: A row of the low limits, and one of the high ones.
        noise: The noise under the best fit.
        means: Those of the observations: a row for the best fit, and then one for each of some draws.
        truths: Rows of means that would have led to this best fit. From exact initial data, that is only its own.
    """

    best: Floats
    draws: Floats
    limits: Floats
    noise: Noise
    means: Floats
    truths: Floats


def estimate(search: Search, rng: np.random.Generator) -> Estimate:
    best, draws = search.run(), search.posterior.draws(_DRAWS)
    solved = np.vstack([best, draws[: _DRAWS_SOLVED - 1]])
    means, predictor = search.means(solved), search.predictor
    noise = predictor.likelihood.noise_at(means, predictor.parameters(solved))
    found = Estimate(best, draws, search.posterior.quantiles(LIMITS), noise, means, means[:1])
    if predictor.solvers[0].experiment.census:
        found = _with_noise_of_census(found, search, rng)
    low, high = found.limits
    return found._replace(limits=np.array([np.minimum(low, best), np.maximum(high, best)]))


def _with_noise_of_census(exact: Estimate, search: Search, rng: np.random.Generator) -> Estimate:
    """The estimate with its draws spread by the noise of the census, which the `exact` one leaves out."""
    search.predictor = search.predictor.with_redrawn_censuses(exact.noise, _CENSUSES, rng)
    cube, count = search.posterior.cube, len(search.predictor.study_ranges)
    points = cube.shares(np.vstack([exact.best, exact.draws]))

    def solve(of_study: Floats, censuses: Integers) -> Floats:
        of_noise = np.tile(points[0, count:], (len(of_study), 1))
        return search.means(cube.values(np.hstack([of_study, of_noise])), censuses)

    numbers = np.arange(1, _CENSUSES + 1)
    truths = find_truths(points[:_DRAWS_SOLVED, :count], exact.means, exact.noise, numbers, solve, rng)
    failed = _CENSUSES - len(truths.censuses)
    why = "Look for limits in the model or in grid.domain that the census comes close to."
    if failed == _CENSUSES:
        raise GpuaggError(f"the best fit fails from any census but the observed one, so it has no limits. {why}")
    if failed > _FEW_FAILURES * _CENSUSES:
        search.doubts.append(
            f"the best fit fails from {failed} of {_CENSUSES} redrawn censuses, which may cut its limits short. {why}"
        )

    points[1:, :count] = shifted(points[1:, :count], truths.shifts)
    draws = np.clip(cube.values(points[1:]), cube.low, cube.high)
    means = search.means(draws[: len(truths.censuses)], truths.censuses)
    means = np.vstack([exact.means[0], means[np.isfinite(means).all(axis=1)]])
    return exact._replace(draws=draws, limits=np.quantile(draws, LIMITS, axis=0), means=means, truths=truths.means)
