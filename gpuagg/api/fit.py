"""`gpuagg.fit`."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gpuagg.analysis.identifiability import doubts
from gpuagg.analysis.likelihood import NormalOfUnknownSize, likelihood_of
from gpuagg.api.study import Study, checked
from gpuagg.arrays import Floats
from gpuagg.ensemble.executors import Means, choose
from gpuagg.ensemble.executors.protocol import explain
from gpuagg.errors import GpuaggError, warn
from gpuagg.fitting.predict import Predictor, first_problem
from gpuagg.fitting.search import Search
from gpuagg.progress import show_status
from gpuagg.schemes.batch import scheme_of
from gpuagg.study.checked import CheckedStudy, check_study
from gpuagg.study.observations import Counts, Observations, ObservationSource, read_observations
from gpuagg.study.ranges import Ranges
from gpuagg.study.source import Source, read_source
from gpuagg.study.sweep import Sweep

if TYPE_CHECKING:
    from distributed import Client

_DRAWS = 2000
_LIMITS = [0.025, 0.975]

# The band is that of so many draws, each with so many sets of noise.
_DRAWS_SOLVED, _SIMULATED_VALUES = 64, 2**22

# A backend is chosen as for a sweep of so many members.
_USUAL_CANDIDATES = 10_000


def fit(
    study: Source | Study,
    observations: ObservationSource,
    scale: float = 1,
    *,
    backend: str = "auto",
    workers: int | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The parameters that fit some observations, with their uncertainty.

    Args:
        study: As for `run`, and so are the last four. Its `[sweep.sample.ranges]` are searched, and are the prior;
            `sweep.sample.seed` seeds the search. The fit chooses its own solver settings and times.
        observations: A file, a DataFrame or a dict of columns. Counts have `time, from, to, count`, and are Poisson.
            Densities have `time, x, u` and optionally `sigma`, and have normal errors.
        scale: The mean count for each unit of mass.

    Returns:
        `best` and the 95% credible interval from `low` to `high` along `parameter`, and `draws` from the posterior.
        `observed`, `fitted`, and the band of 95% of new observations, `fitted_low` to `fitted_high`, are along
        `observation`. A `GpuaggWarning` says so if the data do not determine a parameter, a best value is at the end of
        its range, the model does not fit, or the search has not converged.

    Raises:
        GpuaggError: For bad input, or if no candidate can be solved.
    """
    to_fit = checked(study) if isinstance(study, Study) else study_to_fit(study, {})
    means, log = Means(backend, workers, client), logging.getLogger("gpuagg")
    return fit_study(to_fit, observations, scale, means, progress=progress, announce=log.info)


def study_to_fit(source: Source, overrides: Mapping[str, object]) -> CheckedStudy:
    """A checked study whose sample need not say how many members it has."""
    sweep = read_source(source, overrides)[0].get("sweep")
    sample = sweep.get("sample") if isinstance(sweep, dict) else None
    lacks_size = isinstance(sample, dict) and not {"members", "base"} & set(sample)
    size = {"sweep.sample.method": "random", "sweep.sample.members": 1} if lacks_size else {}
    return check_study(source, {**overrides, **size})


def fit_study(
    study: CheckedStudy,
    source: ObservationSource,
    scale: float,
    means: Means,
    *,
    progress: bool | None,
    announce: Callable[[str], None],
) -> xr.Dataset:
    """The work of `fit`. `announce` hears which backend is used."""
    if not (study.keys.sweep and (sample := study.keys.sweep.sample)):
        raise GpuaggError(
            "a fit needs the ranges to search. Give them under [sweep.sample.ranges], as in k = { uniform = [0.5, 2] }."
        )
    observations, ranges = read_observations(source, study), Ranges.of(sample.ranges)
    _check_scale(scale, observations)
    if len(observations.time) <= len(ranges) and not isinstance(observations, Counts) and observations.sigma is None:
        raise GpuaggError("without a column sigma, a fit needs more measurements than parameters.")
    likelihood, rng = likelihood_of(observations, scale), np.random.default_rng(sample.seed)
    typical = Sweep.listed(
        ranges.by_name(ranges.values(rng.random((_USUAL_CANDIDATES, len(ranges))))), _USUAL_CANDIDATES
    )
    as_solved = replace(study, problem=first_problem(study.problem, observations), sweep=typical)

    with choose(means, as_solved) as executor, show_status(progress) as show:
        announce(explain(executor))
        search = Search(
            Predictor.of(as_solved.problem, ranges, observations, likelihood, executor), executor, rng, show
        )
        best, draws = search.run(), search.posterior.draws(_DRAWS)
        predictions = search.predictions(np.vstack([best, draws[: _DRAWS_SOLVED - 1]]))

    found = _dataset(search, best, draws, predictions, rng)
    if lack := likelihood.lack_of_fit(predictions[0], len(ranges), rng):
        warn(f"the model does not fit the data: {lack.evidence}. The limits hold only for a model that fits.")
    for doubt in (*search.doubts, *doubts(ranges, best, draws)):
        warn(doubt)
    return found


def _check_scale(scale: object, observations: Observations) -> None:
    if (
        isinstance(scale, bool)
        or not isinstance(scale, int | float | np.integer | np.floating)
        or not 0 < scale < math.inf
    ):
        raise GpuaggError(f"scale must be a positive number, not {scale!r}.")
    if scale != 1 and not isinstance(observations, Counts):
        warn("scale has no effect on measured densities, which must be in the units of u.")


def _dataset(search: Search, best: Floats, draws: Floats, predictions: Floats, rng: np.random.Generator) -> xr.Dataset:
    predictor, (low, high) = search.predictor, search.posterior.quantiles(_LIMITS)
    observations, likelihood = predictor.observations, predictor.likelihood
    repeats = int(np.clip(_SIMULATED_VALUES // predictions.size, 1, 32))
    band = np.quantile(likelihood.simulate(np.tile(predictions, (repeats, 1)), rng), _LIMITS, axis=0)
    data = {
        "best": ("parameter", best),
        "low": ("parameter", np.minimum(low, best)),
        "high": ("parameter", np.maximum(high, best)),
        "draws": (("draw", "parameter"), draws),
        "observed": ("observation", observations.value),
        "fitted": ("observation", likelihood.mean(predictions[0])),
        "fitted_low": ("observation", band[0]),
        "fitted_high": ("observation", band[1]),
    }
    places = (
        {"from": observations.start, "to": observations.end}
        if isinstance(observations, Counts)
        else {"x": observations.x}
    )
    coordinates = {name: ("observation", values) for name, values in {"time": observations.time, **places}.items()}
    attributes: dict[str, float] = {
        "converged": int(search.converged),
        "generations": search.generations,
        "candidates": search.candidates,
        "rejected": search.rejected,
        scheme_of(predictor.problem).unit: predictor.units,
    }
    if isinstance(likelihood, NormalOfUnknownSize):
        attributes["sigma"] = float(likelihood.sigma(predictions[0])) * math.sqrt(
            len(band[0]) / (len(band[0]) - len(best))
        )
    return xr.Dataset(data, {"parameter": list(predictor.ranges.names), **coordinates}, attributes)
