"""How likely some observations are under a model's predictions, and whether they fit at all.

Predictions have one row a candidate: the masses in the stretches, or the densities at the places.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.study.observations import Counts, Densities, Observations

# A model does not fit if chance would make it look so bad this rarely.
_RARELY = 1e-3

# Strays are individuals that the model does not explain. One is expected in all, but at most so many in a stretch.
_MOST_STRAYS = 0.01

# Errors of unknown size are taken to be at least this share of the largest density, or exact data would end no fit.
_LEAST_SIGMA = 1e-3

_VALUES_SIMULATED = 2**21


class LackOfFit(NamedTuple):
    """The `evidence` against a model. Under one that fits, the log-likelihood would be higher by about `excess`."""

    evidence: str
    excess: float


class Likelihood(ABC):
    @abstractmethod
    def log(self, predictions: Floats) -> Floats:
        """Each candidate's log-likelihood, up to a constant."""

    @abstractmethod
    def mean(self, predictions: Floats) -> Floats:
        """The observations that these predictions give on average."""

    @abstractmethod
    def simulate(self, predictions: Floats, rng: np.random.Generator) -> Floats:
        """Draw new observations around these predictions."""

    @abstractmethod
    def lack_of_fit(self, best: Floats, parameters: int, rng: np.random.Generator) -> LackOfFit | None:
        """The evidence that the best candidate's predictions do not fit, with so many fitted parameters; or None."""


def likelihood_of(observations: Observations, scale: float) -> Likelihood:
    if isinstance(observations, Counts):
        return Poisson(observations.value, scale)
    return NormalOfUnknownSize(observations) if observations.sigma is None else Normal(observations, observations.sigma)


class Poisson(Likelihood):
    def __init__(self, counts: Floats, scale: float) -> None:
        self._counts, self._scale, self._strays = counts, scale, min(1 / len(counts), _MOST_STRAYS)

    def log(self, predictions: Floats) -> Floats:
        return -_deviance(self._counts, self.mean(predictions)) / 2

    def mean(self, predictions: Floats) -> Floats:
        return self._scale * predictions + self._strays

    def simulate(self, predictions: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(self.mean(predictions)).astype(float)

    def lack_of_fit(self, best: Floats, parameters: int, rng: np.random.Generator) -> LackOfFit | None:
        """Judge the deviance. With small counts that is not χ², so its mean and variance are simulated."""
        from scipy.special import gammaincc

        repeats, mean = int(np.clip(_VALUES_SIMULATED // len(best), 50, 1000)), self.mean(best)
        by_chance = _deviance(self.simulate(np.tile(best, (repeats, 1)), rng), mean)
        found, usual, variance = float(_deviance(self._counts, mean)), by_chance.mean(), by_chance.var()
        if variance and gammaincc(usual**2 / variance, found * usual / variance) >= _RARELY:
            return None
        evidence = f"the deviance is {found:,.0f}, where chance gives {usual:,.0f} ± {math.sqrt(variance):,.0f}"
        counted, expected = self._counts.sum(), mean.sum()
        if abs(counted - expected) > 4 * math.sqrt(expected):
            evidence += f". The counts add up to {counted:,.0f}, and the model's to {expected:,.0f}: check the scale"
        return LackOfFit(evidence, (found - usual) / 2)


def _deviance(counts: Floats, means: Floats) -> Floats:
    return 2 * (counts * np.log(np.maximum(counts, 1) / means) - counts + means).sum(axis=-1)


class Normal(Likelihood):
    def __init__(self, densities: Densities, sigma: Floats) -> None:
        self._densities, self._sigma = densities, sigma

    def log(self, predictions: Floats) -> Floats:
        return -(((predictions - self._densities.value) / self._sigma) ** 2).sum(axis=-1) / 2

    def mean(self, predictions: Floats) -> Floats:
        return predictions

    def simulate(self, predictions: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(predictions, self._sigma)

    def lack_of_fit(self, best: Floats, parameters: int, rng: np.random.Generator) -> LackOfFit | None:
        from scipy.special import chdtrc

        found, usual = -2 * float(self.log(best)), max(len(best) - parameters, 1)
        if chdtrc(usual, found) >= _RARELY:
            return None
        evidence = f"χ² is {found:,.0f}, where chance gives {usual:,} ± {math.sqrt(2 * usual):,.0f}"
        return LackOfFit(evidence, (found - usual) / 2)


class NormalOfUnknownSize(Likelihood):
    """Normal errors whose sigma is integrated out, under a prior that is uniform in its logarithm."""

    def __init__(self, densities: Densities) -> None:
        self._densities, self._least = densities, _LEAST_SIGMA * np.abs(densities.value).max()

    def sigma(self, predictions: Floats) -> Floats:
        return np.sqrt(((predictions - self._densities.value) ** 2).mean(axis=-1))

    def log(self, predictions: Floats) -> Floats:
        return -len(self._densities.value) * np.log(np.hypot(self.sigma(predictions), self._least))

    def mean(self, predictions: Floats) -> Floats:
        return predictions

    def simulate(self, predictions: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(predictions, self.sigma(predictions)[:, None])

    def lack_of_fit(self, best: Floats, parameters: int, rng: np.random.Generator) -> LackOfFit | None:
        """Judge the pattern of the residuals, since any size would pass as noise: neighbours must not err alike."""
        from scipy.special import ndtr

        time, x, value, _ = self._densities
        order = np.lexsort((x, time) if len(np.unique(x)) > len(np.unique(time)) else (time, x))
        residuals = (value - best)[order]
        if self.sigma(best) <= 2 * self._least:
            return None
        correlation = float(residuals[1:] @ residuals[:-1] / (residuals @ residuals))
        if ndtr(-correlation * math.sqrt(len(best))) >= _RARELY:
            return None
        evidence = f"its residuals are no noise, since those of neighbours have a correlation of {correlation:.2f}"
        return LackOfFit(evidence, -len(best) / 2 * math.log1p(-correlation))
