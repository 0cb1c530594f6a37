"""How likely some observations are under the candidates of a fit."""

from dataclasses import dataclass

import numpy as np

from gpuagg.analysis.noise import NegativeBinomial, Noise, Normal, Poisson
from gpuagg.arrays import Floats, Parameters
from gpuagg.model.tree import Formula
from gpuagg.study.observations import Observations

# The dispersion of clumped counts is sampled as one more parameter, under a name that no user's can have.
DISPERSION, DISPERSION_RANGE = "dispersion of the counts", {"loguniform": [1.001, 1e4]}

# Strays are individuals that the model does not explain. One is expected in all, but at most so many in a stretch.
_MOST_STRAYS = 0.01

# Errors of unknown size are taken to be at least this share of the largest density, or exact data would end no fit.
_LEAST_SIGMA = 1e-3


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of some `observations`. `scale` is the mean count for each unit of mass.

    `parameters` have one value a candidate, and `means` one row.
    """

    observations: Observations
    scale: Formula
    are_clumped: bool

    @property
    def estimates_sigma(self) -> bool:
        return not self.observations.are_counts and self.observations.sigma is None

    @property
    def least_sigma(self) -> float:
        return _LEAST_SIGMA * float(np.abs(self.observations.value).max())

    def means(self, predictions: Floats, parameters: Parameters) -> Floats:
        """The means of the observations, from the masses in the stretches or the densities at the places."""
        observations = self.observations
        if not observations.are_counts:
            return predictions
        of_candidates = {name: values[:, None] for name, values in parameters.items()}
        scale = self.scale.evaluate(of_candidates | dict(observations.conditions))
        usable_scale = np.where((scale >= 0) & (scale < np.inf), scale, np.nan)
        return usable_scale * observations.effort * predictions + min(1 / len(observations), _MOST_STRAYS)

    def log(self, means: Floats, parameters: Parameters) -> Floats:
        """Each candidate's log-likelihood, which is -inf for one without means."""
        with np.errstate(all="ignore"):
            logarithms = self._noise(means, parameters).log_likelihood(self.observations.value, means)
        return np.where(np.isfinite(logarithms), logarithms, -np.inf)

    def noise_at(self, means: Floats, parameters: Parameters) -> Noise:
        """The noise under the first of these candidates."""
        noise = self._noise(means[:1], parameters)
        if isinstance(noise, NegativeBinomial):
            return NegativeBinomial(float(parameters[DISPERSION][0]))
        return Normal(np.asarray(noise.sigma).item()) if isinstance(noise, Normal) and self.estimates_sigma else noise

    def _noise(self, means: Floats, parameters: Parameters) -> Noise:
        """A sigma that is not given is each candidate's likeliest. That is the same as integrating it out."""
        observations = self.observations
        if observations.are_counts:
            return NegativeBinomial(parameters[DISPERSION][:, None]) if self.are_clumped else Poisson()
        if observations.sigma is not None:
            return Normal(observations.sigma)
        mean_square = ((means - observations.value) ** 2).mean(axis=-1, keepdims=True)
        return Normal(np.maximum(np.sqrt(mean_square), self.least_sigma))
