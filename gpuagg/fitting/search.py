"""A fit's search: sample the posterior, with a solver that is fine enough for the data, and find its best point."""

import math
from collections.abc import Callable

import numpy as np

from gpuagg.analysis.misfit import discrepancy
from gpuagg.analysis.posterior import Posterior
from gpuagg.arrays import Floats, Integers
from gpuagg.ensemble.executors.protocol import Executor
from gpuagg.errors import GpuaggError
from gpuagg.fitting.predict import Predictor
from gpuagg.fitting.windows import AFFORDABLE
from gpuagg.status import Status

# A generation has so many candidates for each parameter, and at least so many.
_A_PARAMETER, _LEAST_GENERATION = 128, 384
_MOST_GENERATIONS = 80

# With so many effective draws, an end of a 95% credible interval is right to a tenth of a standard deviation.
_ENOUGH_DRAWS = 800

# Differential evolution from the best candidates ends when their log-likelihoods agree so well.
_POLISHERS, _MOST_POLISHING, _AGREEMENT = 8, 40, 0.01

# The solver is judged at so many draws. It may move the posterior by so many standard deviations.
_DRAWS_CHECKED, SMALL_ERROR = 32, 0.25

# A share of the candidates near the posterior. If more than these fail, they cut it off.
_FEW_FAILURES = 0.03


class Search:
    """A fit's search.

    After `run`, `solver_error` is in standard deviations of the posterior, and `doubts` are sentences.
    """

    def __init__(
        self, predictor: Predictor, executor: Executor, rng: np.random.Generator, show: Callable[[str], None]
    ) -> None:
        self.predictor, self._executor, self._rng, self._show = predictor, executor, rng, show
        self.posterior = Posterior(predictor.ranges, rng)
        self.generations = self.candidates = self.rejected = 0
        self.converged, self.solver_error = True, 0.0
        self.doubts: list[str] = []
        self._size = max(_A_PARAMETER * len(predictor.ranges), _LEAST_GENERATION)
        self._last_failures = ""
        self._too_costly = ""

    def run(self) -> Floats:
        """Sample the posterior, and return the best candidate."""
        self._add_generation(2 * self._size)
        if not np.isfinite(self.posterior.log_likelihoods).any():
            raise GpuaggError(f"no candidate within the ranges can be solved.\n{self._last_failures}")
        while self._sample_until(lambda: self.posterior.power == 1) and (factor := self._refinement()) > 1:
            self.predictor, self.posterior = self.predictor.refined(factor), self.posterior.started_again()
            self._add_generation(self._size)
        self.converged = self._sample_until(lambda: self.posterior.effective_size >= _ENOUGH_DRAWS)
        if self._last_failures:
            self.doubts.append(
                f"candidates near the best fit fail, which may cut its limits short.\n{self._last_failures}"
            )
        if self._too_costly:
            self.doubts.append(self._too_costly)
        best = self._polish()
        if not self.converged:
            self.doubts.append(
                f"the search has not converged after {self.generations} generations, so a better fit may exist, "
                "and the limits are not to be trusted. Narrow the ranges, or fit fewer parameters."
            )
        if self.solver_error > SMALL_ERROR:
            advice = "Widen the limits by as much" + (", or use a finer grid.dx." if self._follows_dx else ".")
            self.doubts.append(
                f"the solver's error is not small beside the noise, even with {self.predictor.resolution_in_words}: "
                f"it may move the fit by {self.solver_error:.2g} standard deviations. {advice}"
            )
        return best

    def means(self, candidates: Floats, censuses: Integers | None = None) -> Floats:
        """The means of the observations under each candidate, from the observed census or from these."""
        if censuses is not None:
            self._count(len(candidates), "redrawing the census")
        return self.predictor.predict(candidates, self._executor, with_means=True, censuses=censuses).means

    @property
    def _follows_dx(self) -> bool:
        return self.predictor.scheme.follows_dx

    def _sample_until(self, is_enough: Callable[[], bool]) -> bool:
        while not is_enough():
            if self.generations >= _MOST_GENERATIONS:
                return False
            self._add_generation(self._size)
        return True

    def _add_generation(self, size: int) -> None:
        posterior, candidates = self.posterior, self.posterior.propose(size)
        log_likelihoods, _, failed, _ = self.predictor.predict(candidates, self._executor)
        posterior.add(candidates, log_likelihoods)
        self.rejected += failed.total
        self._last_failures = self.predictor.explain(failed, candidates) if failed.total > _FEW_FAILURES * size else ""
        if not self.generations and (costly := failed.counts[Status.TOO_MANY_STEPS]):
            cheapest = self.predictor.in_words(candidates[failed.examples[Status.TOO_MANY_STEPS][1]])
            self._too_costly = (
                f"{max(costly / size, 0.01):.0%} of the ranges is not searched, because it needs too many steps, as "
                f"at {cheapest}. Narrow the ranges, or use a larger grid.dx."
            )
        if posterior.power < 1:
            self._count(size, "searching")
        else:
            self._count(size, f"{min(posterior.effective_size / _ENOUGH_DRAWS, 1):.0%} of the draws")

    def _count(self, candidates: int, stage: str) -> None:
        self.generations, self.candidates = self.generations + 1, self.candidates + candidates
        resolution = self.predictor.resolution_in_words
        self._show(f"generation {self.generations}, {self.candidates:,} candidates, {resolution}: {stage}")

    def _refinement(self) -> int:
        """The factor by which the solver must be finer, from how a finer one changes the likelihood of some draws.

        A change that differs between the draws moves the posterior. One that they share affects only the fit's test.
        """
        draws, predictor = self.posterior.draws(_DRAWS_CHECKED), self.predictor
        own = predictor.predict(draws, self._executor, with_means=True)
        changes = predictor.refined(2).predict(draws, self._executor).log_likelihoods - own.log_likelihoods
        self._count(2 * len(draws), "checking the solver")
        # Quartiles, since a density that is measured at a jump changes much for a few draws, however fine the solver.
        low, shared, high = np.quantile(np.maximum(changes, -1e6), [0.25, 0.5, 0.75])
        # At second order, the error is a third more than the change.
        self.solver_error = 4 / 3 * max((high - low) / 1.35, abs(shared) / self._blur_of_the_test(draws, own.means))
        if self.solver_error <= SMALL_ERROR:
            return 1
        factor = min(2 if self.solver_error < 4 * SMALL_ERROR else 4, predictor.most_refinement)
        # The work on cells grows as their cube.
        while self._follows_dx and factor > 1 and np.median(own.work) * factor**3 > AFFORDABLE:
            factor //= 2
        return factor

    def _blur_of_the_test(self, draws: Floats, means: Floats) -> float:
        """A change of the log-likelihood that is small beside chance, or beside the model's own lack of fit."""
        likelihood, count = self.predictor.likelihood, means.shape[1]
        noise = likelihood.noise_at(means, self.predictor.parameters(draws))
        excess = float(discrepancy(likelihood.observations.value, means[0], noise)) - count
        return max(math.sqrt(2 * count), 4, excess / 4)

    def _polish(self) -> Floats:
        from scipy.optimize import differential_evolution

        posterior, dimensions = self.posterior, len(self.predictor.ranges)

        def costs(points: Floats) -> Floats:
            self._count(points.shape[1], "polishing")
            return -np.maximum(
                self.predictor.predict(posterior.cube.values(points.T), self._executor).log_likelihoods, -1e30
            )

        best = np.argsort(-posterior.log_likelihoods, kind="stable")[: _POLISHERS * max(dimensions, 2)]
        found = differential_evolution(
            costs,
            [(0.0, 1.0)] * dimensions,
            init=posterior.cube.shares(posterior.candidates[best]),
            maxiter=_MOST_POLISHING,
            tol=0,
            atol=_AGREEMENT,
            rng=self._rng,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        # A point that is far better than all draws shows that they have missed the posterior's core.
        self.converged &= bool(-found.fun - posterior.log_likelihoods.max() <= 2 + dimensions)
        return np.clip(posterior.cube.values(found.x), posterior.cube.low, posterior.cube.high)
