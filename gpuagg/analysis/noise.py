"""How observations scatter around their means.

Means have one row a candidate, and one column an observation. A size of the noise is one number, or a column of them.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats


class Noise(ABC):
    @abstractmethod
    def log_likelihood(self, values: Floats, means: Floats) -> Floats:
        """The logarithm of the probability of the observed values, or of its density, for each row of either."""

    @abstractmethod
    def variance(self, means: Floats) -> Floats: ...

    @abstractmethod
    def simulate(self, means: Floats, rng: np.random.Generator) -> Floats:
        """Draw new observations around these means."""

    @abstractmethod
    def redraw(self, values: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` rows of the means from which these observations may have come."""


class Poisson(Noise):
    def log_likelihood(self, values: Floats, means: Floats) -> Floats:
        from scipy.special import gammaln

        return (values * np.log(means) - means - gammaln(values + 1)).sum(axis=-1)

    def variance(self, means: Floats) -> Floats:
        return means

    def simulate(self, means: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(means).astype(float)

    def redraw(self, values: Floats, count: int, rng: np.random.Generator) -> Floats:
        return rng.gamma(values, size=(count, len(values)))


@dataclass(frozen=True)
class NegativeBinomial(Noise):
    """Counts of individuals that come in clumps. Their variance is `dispersion` times their mean.

    Unlike a variance that grows with the mean's square, this does not depend on how the ground is cut into stretches.
    """

    dispersion: Floats | float

    def log_likelihood(self, values: Floats, means: Floats) -> Floats:
        from scipy.special import gammaln

        shape = means / (self.dispersion - 1)
        ways = gammaln(values + shape) - gammaln(shape) - gammaln(values + 1)
        powers = values * np.log1p(-1 / self.dispersion) - shape * np.log(self.dispersion)
        return (ways + powers).sum(axis=-1)

    def variance(self, means: Floats) -> Floats:
        return self.dispersion * means

    def simulate(self, means: Floats, rng: np.random.Generator) -> Floats:
        return rng.negative_binomial(means / (self.dispersion - 1), 1 / self.dispersion).astype(float)

    def redraw(self, values: Floats, count: int, rng: np.random.Generator) -> Floats:
        return rng.gamma(values / self.dispersion, self.dispersion, size=(count, len(values)))


@dataclass(frozen=True)
class Normal(Noise):
    sigma: Floats | float

    def log_likelihood(self, values: Floats, means: Floats) -> Floats:
        squares = ((values - means) / self.sigma) ** 2
        return -(squares / 2 + np.log(self.sigma * math.sqrt(2 * math.pi))).sum(axis=-1)

    def variance(self, means: Floats) -> Floats:
        return np.broadcast_to(np.square(self.sigma), means.shape)

    def simulate(self, means: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(means, self.sigma)

    def redraw(self, values: Floats, count: int, rng: np.random.Generator) -> Floats:
        return rng.normal(values, self.sigma, size=(count, len(values)))
