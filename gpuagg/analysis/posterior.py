"""A posterior by adaptive multiple importance sampling (Cornuet and others, 2012), with tempering.

The first generation of candidates covers the prior. Each later one is drawn around the candidates so far, weighted by
the largest power of the likelihood that leaves enough of them with weight. That power rises to 1. All candidates are
kept, and are weighted as draws from the mixture of all generations' proposals. Unlike a Markov chain, this takes few
generations, each of which is a large batch.
"""

from dataclasses import replace

import numpy as np

from gpuagg.analysis.mixture import Mixture, resample
from gpuagg.arrays import Floats
from gpuagg.study.ranges import Ranges, sobol_points

_POWERS = 2.0 ** (-np.arange(100) / 2)

# The effective number of candidates around which a proposal is laid: at least so many, and so many a parameter.
_LEAST_SUPPORT, _SUPPORT_A_PARAMETER = 60, 15

# A posterior that starts from an earlier one has proposals as wide as that has at this power.
_CAUTIOUS_POWER = 0.4


class Posterior:
    """The weighted candidates so far, which are values of the parameters. A failed one has a log-likelihood of -inf.

    Proposals live in the unit `cube`, whose axes are logarithmic for positive ranges: a product is then flat.
    """

    def __init__(self, prior: Ranges, rng: np.random.Generator, first: Mixture | None = None) -> None:
        self.cube, self._prior, self._rng = replace(prior, is_logarithmic=prior.low > 0), prior, rng
        self.candidates, self.log_likelihoods = np.empty((0, len(prior))), np.empty(0)
        self.power = 0.0
        self._support = max(_LEAST_SUPPORT, _SUPPORT_A_PARAMETER * len(prior))

        # A proposal of None is the prior. `_proposal_density` sums their densities at each candidate, times their
        # draws.
        self._next = first
        self._proposals: list[tuple[Mixture | None, int]] = []
        self._proposal_density: Floats = np.empty(0)

    def propose(self, count: int) -> Floats:
        """The next generation, which `add` must follow."""
        if self._next is None:
            self._proposals.append((None, count))
            return self._prior.values(sobol_points(count, len(self._prior), self._rng))
        inside: list[Floats] = []
        drawn = 0
        while (lacking := count - sum(map(len, inside))) > 0:
            points = self._next.draw(4 * count, self._rng)
            kept = np.flatnonzero(((points >= 0) & (points <= 1)).all(axis=1))[:lacking]
            inside.append(points[kept])
            drawn += int(kept[-1]) + 1 if len(kept) == lacking else len(points)
        self._proposals.append((self._next, drawn))
        return self.cube.values(np.concatenate(inside))

    def add(self, candidates: Floats, log_likelihoods: Floats) -> None:
        to_old = self._density_of(self.candidates, self._proposals[-1:])
        self._proposal_density = np.concatenate(
            [self._proposal_density + to_old, self._density_of(candidates, self._proposals)]
        )
        self.candidates = np.concatenate([self.candidates, candidates])
        self.log_likelihoods = np.concatenate([self.log_likelihoods, log_likelihoods])
        if np.isfinite(self.log_likelihoods).any():
            self.power = self._largest_power()
            self._next = self._mixture(self.power)

    def started_again(self) -> "Posterior":
        """A new posterior that starts near this one, for a likelihood that differs a little."""
        return Posterior(self._prior, self._rng, self._mixture(min(self.power, _CAUTIOUS_POWER)))

    @property
    def effective_size(self) -> float:
        """How many independent draws the candidates are worth."""
        return _effective_size(self._weights(1.0))

    def draws(self, count: int) -> Floats:
        return self.candidates[self._rng.permutation(resample(self._weights(1.0), count, self._rng))]

    def quantiles(self, levels: list[float]) -> Floats:
        return np.quantile(self.candidates, levels, axis=0, weights=self._weights(1.0), method="inverted_cdf")

    def _density_of(self, candidates: Floats, proposals: list[tuple[Mixture | None, int]]) -> Floats:
        """The summed density of these proposals at each candidate, over the prior's density."""
        points = self.cube.shares(candidates)
        per_prior = self.cube.density(candidates) / self._prior.density(candidates)
        density = np.zeros(len(points))
        for mixture, drawn in proposals:
            density += drawn * (1.0 if mixture is None else mixture.density(points) * per_prior)
        return density

    def _weights(self, power: float) -> Floats:
        logarithms = power * self.log_likelihoods - np.log(self._proposal_density)
        return np.exp(logarithms - logarithms.max())

    def _largest_power(self) -> float:
        """The largest power that leaves enough candidates with weight, or else the one that leaves the most."""
        sizes = []
        for power in _POWERS:
            sizes.append(_effective_size(self._weights(power)))
            if sizes[-1] >= self._support:
                break
        return float(_POWERS[np.argmax(sizes)])

    def _mixture(self, power: float) -> Mixture:
        """The next proposal. The heaviest weights are capped, so that one lucky candidate does not attract all."""
        weights = self._weights(power)
        heaviest = np.sort(weights[weights > 0])[-self._support // 4 :]
        return Mixture.around(self.cube.shares(self.candidates), np.minimum(weights, heaviest[0]), self._rng)


def _effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))
