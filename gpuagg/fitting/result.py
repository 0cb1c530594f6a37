"""A fit as a dataset."""

import math

import numpy as np
import xarray as xr

from gpuagg.analysis.noise import NegativeBinomial, Normal
from gpuagg.fitting.estimate import LIMITS, Estimate
from gpuagg.fitting.search import Search
from gpuagg.study.observations import Observations

# The band has up to so many sets of noise around each draw's means, and so many values in all.
_MOST_SETS, _SIMULATED_VALUES = 32, 2**22


def dataset_of(found: Estimate, search: Search, rng: np.random.Generator) -> xr.Dataset:
    names, observations = search.predictor.study_ranges.names, search.predictor.likelihood.observations
    sets = int(np.clip(_SIMULATED_VALUES // found.means.size, 1, _MOST_SETS))
    band = np.quantile(found.noise.simulate(np.tile(found.means, (sets, 1)), rng), LIMITS, axis=0)
    of_study = slice(len(names))
    data = {
        "best": ("parameter", found.best[of_study]),
        "low": ("parameter", found.limits[0, of_study]),
        "high": ("parameter", found.limits[1, of_study]),
        "draws": (("draw", "parameter"), found.draws[:, of_study]),
        "observed": ("observation", observations.value),
        "fitted": ("observation", found.means[0]),
        "fitted_low": ("observation", band[0]),
        "fitted_high": ("observation", band[1]),
    }
    coordinates = {name: ("observation", values) for name, values in _coordinates(observations).items()}
    return xr.Dataset(data, {"parameter": list(names), **coordinates}, _attributes(found, search))


def _coordinates(observations: Observations) -> dict[str, np.ndarray]:
    start, end = observations.start, observations.end
    places = {"from": start, "to": end} if observations.are_counts else {"x": start}
    labels = {"experiment": observations.experiment} if observations.experiment[0] else {}
    return {"time": observations.time, **places, **labels}


def _attributes(found: Estimate, search: Search) -> dict[str, float]:
    predictor, noise = search.predictor, found.noise
    values, estimates_sigma = predictor.likelihood.observations.value, predictor.likelihood.estimates_sigma
    log_likelihood = float(noise.log_likelihood(values, found.means[0]))
    attributes: dict[str, float] = {
        "converged": int(search.converged),
        "generations": search.generations,
        "candidates": search.candidates,
        "rejected": search.rejected,
        predictor.scheme.unit: predictor.units,
        "log_likelihood": log_likelihood,
        "aic": 2 * (len(found.best) + estimates_sigma) - 2 * log_likelihood,
    }
    if isinstance(noise, NegativeBinomial):
        attributes["dispersion"] = float(noise.dispersion)
    if isinstance(noise, Normal) and estimates_sigma:
        attributes["sigma"] = math.sqrt(((values - found.means[0]) ** 2).sum() / (len(values) - len(found.best)))
    return attributes
