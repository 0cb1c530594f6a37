"""Whether a model fits its observations, and if not, in what way.

Each statistic of the residuals is compared with those of data that are simulated from the fitted model. With small
counts, or from a census, none of them follows a textbook distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.analysis.likelihood import Likelihood
from gpuagg.analysis.noise import NegativeBinomial, Noise, Normal, Poisson
from gpuagg.arrays import Floats, Integers, groups_of
from gpuagg.study.observations import Observations
from gpuagg.study.observations.checks import TELL_APART

# A model does not fit if chance would make it look so bad this rarely. Clumping is common, and needs less evidence,
# unless the noise of a census can mimic it.
_RARELY, _SELDOM = 1e-3, 1e-2

# Counts whose variance is less than this many times their mean pass as Poisson: it changes the limits by under 10%.
_HARMLESS_DISPERSION = 1.2

# It is added to a count's variance, so that a few individuals on empty ground do not decide a statistic.
_LEAST_VARIANCE = 0.5

# Totals are taken for each time if it has so many observations, on average.
_FEWEST_A_TIME = 4

# With fewer pairs of neighbours, a wrong shape cannot be told from scatter.
_FEWEST_NEIGHBOURS = 12

_VALUES_SIMULATED = 2**21


class Statistic(NamedTuple):
    """What was `found` in the observations, and in each set of `simulated` ones."""

    found: float
    simulated: Floats

    @classmethod
    def of(cls, values: Floats) -> "Statistic":
        return cls(float(values[0]), values[1:])

    @property
    def chance(self) -> float:
        """The chance of so large a value. A gamma distribution with the simulated moments fills in the far tail."""
        from scipy.special import gammaincc

        if not (spread := self.simulated.std()):
            return 1.0
        mean = self.simulated.mean()
        skew = max(float((((self.simulated - mean) / spread) ** 3).mean()), 0.01)
        shape = 4 / skew**2
        of_gamma = gammaincc(shape, max(shape + (self.found - mean) / spread * math.sqrt(shape), 0.0))
        return float(max(of_gamma, (self.simulated >= self.found).mean()))

    def __str__(self) -> str:
        return f"{self.found:,.0f}, where chance gives {self.simulated.mean():,.0f} ± {self.simulated.std():,.0f}"


def discrepancy(values: Floats, means: Floats, noise: Noise) -> Floats:
    """The deviance of Poisson counts, or else χ², for each row."""
    if isinstance(noise, Poisson):
        return 2 * (values * np.log(np.maximum(values, 1) / means) - values + means).sum(axis=-1)
    return ((values - means) ** 2 / noise.variance(means)).sum(axis=-1)


def misfit(likelihood: Likelihood, noise: Noise, best: Floats, truths: Floats, rng: np.random.Generator) -> str | None:
    """A warning if the `best` means do not fit. Each row of `truths` has means that would have led to the same fit."""
    observations = likelihood.observations
    if isinstance(noise, Normal) and likelihood.estimates_sigma and np.all(noise.sigma <= 2 * likelihood.least_sigma):
        return None
    sets = int(np.clip(_VALUES_SIMULATED // len(best), 100, 2000))
    values = np.vstack([observations.value, noise.simulate(truths[np.arange(sets) % len(truths)], rng)])
    variance = noise.variance(best) + _LEAST_VARIANCE * observations.are_counts
    residuals = (values - best) / np.sqrt(variance)

    left, right = _neighbours(observations)
    survey = _surveys(observations)
    pattern = Statistic.of(_correlation(residuals, left, right))
    totals = Statistic.of(_of_totals(values - best, variance, survey) / _roughness(residuals, left, right))
    overall = Statistic.of(discrepancy(values, best, noise))

    # Noise whose size is estimated is always large enough, so only its pattern tells.
    is_too_large = overall.chance < _RARELY and not (likelihood.are_clumped or likelihood.estimates_sigma)
    is_clumped = isinstance(noise, Poisson) and _seem_clumped(values, best, _SELDOM if len(truths) == 1 else _RARELY)
    if not (is_too_large or is_clumped or min(totals.chance, pattern.chance) < _RARELY):
        return None

    if is_too_large:
        evidence = f"{'the deviance' if observations.are_counts else 'χ²'} is {overall}"
    elif is_clumped:
        evidence = "its residuals are larger than chance allows"
    elif pattern.chance < _RARELY:
        evidence = f"its residuals are no noise, since those of neighbours have a correlation of {pattern.found:.2f}"
    else:
        evidence = "its residuals do not cancel"

    if totals.chance < _RARELY or (totals.chance < _SELDOM <= pattern.chance):
        how = _wrong_totals(observations, best, variance, survey)
    elif pattern.chance < _SELDOM:
        how = _wrong_shape(observations)
    elif len(left) < _FEWEST_NEIGHBOURS:
        how = "The observations are too few to tell why. Check the scale, the ranges and the model's terms."
    else:
        how = _too_much_scatter(observations, best)
    return f"the model does not fit the data: {evidence}. {how} The limits hold only for a model that fits."


def _neighbours(observations: Observations) -> tuple[Integers, Integers]:
    """Pairs of observations that are next to each other in place; or in time, if the places are fewer.

    The second of each repeated row is a neighbour only of other second ones, and so on.
    """
    time, place = observations.time, observations.start + observations.end
    along, across = (place, time) if len(np.unique(place)) >= len(np.unique(time)) else (time, place)
    repeats = observations.repeats()
    by_repeat = np.argsort(repeats, kind="stable")
    turn = np.empty_like(repeats)
    turn[by_repeat] = np.arange(len(repeats)) - np.searchsorted(repeats[by_repeat], repeats[by_repeat])
    series = groups_of(observations.experiment, across, turn)
    order = np.lexsort((along, series))
    are_neighbours = series[order[1:]] == series[order[:-1]]
    return order[:-1][are_neighbours], order[1:][are_neighbours]


def _surveys(observations: Observations) -> Integers:
    """The group whose total each observation belongs to: its experiment's at its time, or at all times."""
    each_time = groups_of(observations.experiment, observations.time)
    is_enough = len(observations) >= _FEWEST_A_TIME * (each_time.max() + 1)
    return each_time if is_enough else groups_of(observations.experiment)


def _correlation(residuals: Floats, left: Integers, right: Integers) -> Floats:
    """The correlation of neighbours. It is damped for residuals that are far smaller than the noise."""
    squares = (residuals**2).sum(axis=1)
    return (residuals[:, left] * residuals[:, right]).sum(axis=1) / np.maximum(squares, np.median(squares) / 2)


def _roughness(residuals: Floats, left: Integers, right: Integers) -> Floats:
    """The variance of the residuals as neighbours show it, to which a smooth error adds little. It is at least 1/4."""
    return np.maximum(((residuals[:, left] - residuals[:, right]) ** 2).sum(axis=1) / max(2 * len(left), 1), 0.25)


def _of_totals(errors: Floats, variance: Floats, survey: Integers) -> Floats:
    """The χ² of the surveys' totals."""
    totals = np.array([np.bincount(survey, row) for row in errors])
    return (totals**2 / np.bincount(survey, variance)).sum(axis=1)


def _seem_clumped(values: Floats, best: Floats, level: float) -> bool:
    """Whether the first row of counts favours twice the Poisson variance more than the simulated rows do."""
    ratios = NegativeBinomial(2.0).log_likelihood(values, best) - Poisson().log_likelihood(values, best)
    return Statistic.of(ratios).chance < level and _likeliest_dispersion(values[0], best) > _HARMLESS_DISPERSION


def _likeliest_dispersion(counts: Floats, means: Floats) -> float:
    tried = np.geomspace(1.05, 1e4, 100)
    return float(tried[NegativeBinomial(tried[:, None]).log_likelihood(counts, means).argmax()])


def _wrong_totals(observations: Observations, best: Floats, variance: Floats, survey: Integers) -> str:
    found, expected = np.bincount(survey, observations.value), np.bincount(survey, best)
    worst = int(np.argmax((found - expected) ** 2 / np.bincount(survey, variance)))
    rows = observations.take(survey == worst)
    when = "" if np.ptp(rows.time) else f" at time {rows.time[0]:g}"
    where = f" of '{rows.experiment[0]}'" if rows.experiment[0] else ""
    start = f"The totals differ: the {'counts' if rows.are_counts else 'densities'}{where}{when} add up to"
    grows = "If the population grows or shrinks, add or change model.growth"
    if not rows.are_counts:
        return f"{start} {found[worst]:.4g}, and the model's to {expected[worst]:.4g}. {grows}; else check their units."
    return (
        f"{start} {found[worst]:,.0f}, and the model's to {expected[worst]:,.0f}. {grows}; else check the scale, or "
        'fit it with fit.scale = "q" and a range for q.'
    )


def _wrong_shape(observations: Observations) -> str:
    repeats = f" Rows repeat a time and place. {TELL_APART}" if observations.has_repeats else ""
    return (
        "The shape is wrong: neighbours err alike. See where in the fit's figure, then change the model's terms or "
        f"its initial data, and compare the aic.{repeats}"
    )


def _too_much_scatter(observations: Observations, best: Floats) -> str:
    if observations.sigma is not None:
        size = math.sqrt(np.mean(((observations.value - best) / observations.sigma) ** 2))
        return (
            f"The errors are about {size:.2g} times sigma, with no pattern. Leave the column sigma "
            "out, to have their size estimated."
        )
    dispersion = _likeliest_dispersion(observations.value, best)
    return (
        f"The counts seem clumped: their variance is about {dispersion:,.1f} times their mean, with no pattern among "
        'neighbours. Set fit.noise = "negative_binomial".'
    )
