"""`gpuagg.fit`."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from gpuagg.analysis.identifiability import doubts
from gpuagg.analysis.likelihood import DISPERSION, DISPERSION_RANGE, Likelihood
from gpuagg.analysis.misfit import misfit
from gpuagg.api.study import Study, checked
from gpuagg.ensemble.executors import Means, choose
from gpuagg.ensemble.executors.protocol import explain
from gpuagg.errors import GpuaggError, warn
from gpuagg.fitting.estimate import estimate
from gpuagg.fitting.experiments import design_of
from gpuagg.fitting.predict import Predictor
from gpuagg.fitting.result import dataset_of
from gpuagg.fitting.search import Search
from gpuagg.model.tree import Formula, constant
from gpuagg.progress import show_status
from gpuagg.study.checked import CheckedStudy, check_again, check_study
from gpuagg.study.formulas import SCALE
from gpuagg.study.observations import Observations
from gpuagg.study.observations.reading import ObservationSource, read_observations
from gpuagg.study.ranges import Ranges
from gpuagg.study.source import Source, read_source
from gpuagg.study.sweep import Sweep

if TYPE_CHECKING:
    from distributed import Client

# A backend is chosen as for a sweep of so many members.
_USUAL_CANDIDATES = 10_000

_SCALES_TRIED = 64


class Fit(NamedTuple):
    """The `result` of `fit`. `open_side` is "low" or "high" for each parameter that the data bound on one side only."""

    result: xr.Dataset
    open_side: dict[str, str]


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
            `sweep.sample.seed` seeds the search. Its `[fit]` can start from a census, allow for clumped counts, and
            name the columns. The fit chooses its own solver settings and times.
        observations: A file, a DataFrame or a dict of columns. Counts have `time, from, to, count`, or centres `x`, and
            optionally `effort`. Densities have `time, x, u` and optionally `sigma`. Both may have an `experiment`, and
            columns that set parameters.
        scale: The mean count for each unit of mass, unless the study has `fit.scale`.

    Returns:
        `best` and the 95% credible interval from `low` to `high` along `parameter`, and `draws` from the posterior.
        `observed`, `fitted`, and the band of 95% of new observations, `fitted_low` to `fitted_high`, are along
        `observation`. The attributes `log_likelihood` and `aic` compare models. A `GpuaggWarning` says so if data are
        left out, they leave a parameter open, the model does not fit, or the search has not converged.

    Raises:
        GpuaggError: For bad input, or if no candidate can be solved.
    """
    to_fit = checked(study) if isinstance(study, Study) else study_to_fit(study, {})
    means, log = Means(backend, workers, client), logging.getLogger("gpuagg")
    return fit_study(to_fit, observations, scale, means, progress=progress, announce=log.info).result


def study_to_fit(source: Source, overrides: Mapping[str, object]) -> CheckedStudy:
    """A checked study whose sample need not say how many members it has."""
    sweep = read_source(source, overrides)[0].get("sweep")
    sample = sweep.get("sample") if isinstance(sweep, dict) else None
    lacks_size = isinstance(sample, dict) and not {"members", "base"} & set(sample)
    size = {"sweep.sample.method": "random", "sweep.sample.members": 1} if lacks_size else {}
    return check_study(source, {**overrides, **size}, to_fit=True)


def fit_study(
    study: CheckedStudy,
    source: ObservationSource,
    scale: float,
    means: Means,
    *,
    progress: bool | None,
    announce: Callable[[str], None],
) -> Fit:
    """The work of `fit`. `announce` hears which backend is used."""
    if not (study.keys.sweep and (sample := study.keys.sweep.sample)):
        raise GpuaggError(
            "a fit needs the ranges to search. Give them under [sweep.sample.ranges], as in k = { uniform = [0.5, 2] }."
        )
    study, rng = _without_unused_initial_data(study), np.random.default_rng(sample.seed)
    observations, study_ranges = read_observations(source, study), Ranges.of(sample.ranges)
    typical = study_ranges.by_name(study_ranges.values(rng.random((_USUAL_CANDIDATES, len(study_ranges)))))
    study = replace(study, sweep=Sweep.listed(typical, _USUAL_CANDIDATES))

    scale_formula = _scale_of(study, scale, observations)
    fitted, experiments = design_of(study, observations, scale_formula)
    likelihood = Likelihood(fitted, scale_formula, _are_clumped(study, fitted))
    if likelihood.estimates_sigma and len(fitted) <= len(study_ranges):
        raise GpuaggError("without a column sigma, a fit needs more measurements than parameters.")
    ranges = Ranges.of(sample.ranges | ({DISPERSION: DISPERSION_RANGE} if likelihood.are_clumped else {}))

    with choose(means, replace(study, problem=experiments[0].problem)) as executor, show_status(progress) as show:
        announce(explain(executor))
        search = Search(Predictor.of(experiments, ranges, study_ranges, likelihood, executor), executor, rng, show)
        found = estimate(search, rng)

    result = dataset_of(found, search, rng)
    lack_of_fit = misfit(likelihood, found.noise, found.means[0], found.truths, rng)
    limits = np.array([result["low"], result["high"]])
    left_open = doubts(study_ranges, result["best"].to_numpy(), result["draws"].to_numpy(), limits)
    for doubt in filter(None, (lack_of_fit, *search.doubts, *left_open.sentences)):
        warn(doubt)
    return Fit(result, left_open.open_side)


def _without_unused_initial_data(study: CheckedStudy) -> CheckedStudy:
    if not (study.keys.initial and study.keys.fit and study.keys.fit.start == "census"):
        return study
    warn('[initial] is left out of the fit, because fit.start = "census" takes its place.')
    keys = {name: table for name, table in study.to_dict().items() if name != "initial"}
    return check_again(keys, study.folder, to_fit=True)


def _are_clumped(study: CheckedStudy, observations: Observations) -> bool:
    are_clumped = bool(study.keys.fit and study.keys.fit.noise == "negative_binomial")
    if are_clumped and not observations.are_counts:
        raise GpuaggError('fit.noise = "negative_binomial" is for counts, but these are densities. Leave it out.')
    return are_clumped


def _scale_of(study: CheckedStudy, given: object, observations: Observations) -> Formula:
    """The mean count for each unit of mass: the study's, or else the `given` one."""
    number = float(given) if isinstance(given, int | float | np.integer | np.floating) else math.nan
    if isinstance(given, bool) or not 0 < number < math.inf:
        raise GpuaggError(f"scale must be a positive number, not {given!r}.")
    if study.scale and number != 1:
        raise GpuaggError(f"the scale is given twice: as {number:g}, and as fit.scale in the study. Keep one.")
    if not observations.are_counts:
        no_effect = "scale has no effect on measured densities, which must be in the units of u"
        if idle := [name for name in study.sweep.columns if study.uses[name] == SCALE]:
            raise GpuaggError(f"fit.{no_effect}, so {idle[0]} cannot be fitted.")
        if study.scale or number != 1:
            warn(f"{no_effect}.")
    elif study.scale:
        _require_positive(study.scale, study, observations)
    return study.scale or constant(number)


def _require_positive(scale: Formula, study: CheckedStudy, observations: Observations) -> None:
    """Refuse a scale that no point of the ranges makes positive for all observations."""
    parameters = study.problem.parameters(study.sweep.values(range(_SCALES_TRIED)), _SCALES_TRIED)
    values = scale.evaluate(
        {name: column[:, None] for name, column in parameters.items()} | {**observations.conditions}
    )
    if not np.atleast_2d((values > 0) & (values < np.inf)).all(axis=1).any():
        raise GpuaggError(f"fit.scale must be a positive number, not {np.min(values):g}.")
