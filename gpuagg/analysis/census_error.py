"""How far the noise in a census may have moved a fit.

The true initial density is one of those from which the census may have come. For each of many such redrawn censuses,
there are parameters whose solution, fitted from the observed census, would give just our best fit. They are what the
parameters would have to be if that census were the truth, so their shifts from the best fit have its bias in them too.

A solution gives our best fit if its difference from the best means is orthogonal to the ways in which the parameters
change those. That is one equation for each parameter, which Broyden's method solves for all censuses at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuagg.analysis.noise import Noise
from gpuagg.arrays import Floats, Integers

# (points in the unit cube of the parameters, the censuses to start from) -> rows of means, with NaN for a failure.
Solver = Callable[[Floats, Integers], Floats]

# A shift is right to so many standard deviations of the posterior, plus this share of itself, or takes so many rounds.
_NEAR, _SHARE, _MOST_ROUNDS = 0.1, 0.03, 8

# That of a uniform distribution from 0 to 1.
_VARIANCE_OF_THE_PRIOR = 1 / 12


class Truths(NamedTuple):
    """For each of the `censuses` that could be solved, the `shifts` of the parameters and the `means` there."""

    censuses: Integers
    shifts: Floats
    means: Floats


def find_truths(
    points: Floats, means: Floats, noise: Noise, censuses: Integers, solve: Solver, rng: np.random.Generator
) -> Truths:
    """The truths for these censuses.

    Args:
        points: The best fit, and then draws from the posterior that takes the observed census as exact.
        means: The means of the observations at each of these.
        noise: That of the observations.
        censuses, solve: The redrawn censuses, and what solves them.
        rng: For the noise of the observations.
    """
    best, dimensions, variance = points[0], points.shape[1], noise.variance(means[0])
    # Shifts are measured along the posterior's axes, in its standard deviations.
    axes = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-18 * np.eye(dimensions))
    per_axis = np.linalg.inv(axes).T
    slopes = np.linalg.lstsq((points - points.mean(axis=0)) @ per_axis, means - means.mean(axis=0))[0]
    weighted = (slopes / variance).T

    # Along an axis that the data leave open, the prior holds the parameters in place.
    of_prior = axes.T @ axes / _VARIANCE_OF_THE_PRIOR

    found = solve(np.tile(best, (len(censuses), 1)), censuses)
    is_solved = np.isfinite(found).all(axis=1)
    censuses, found = censuses[is_solved], found[is_solved]

    # Where a truth has more individuals than the best fit, their counts are noisier than the posterior allows for.
    targets = rng.normal(means[0], np.sqrt(np.maximum(noise.variance(found) - variance, 0)))
    shifts = np.zeros((len(censuses), dimensions))
    residuals, lengths = (found - targets) @ weighted, np.ones(len(censuses))
    jacobians = np.tile(slopes @ weighted + of_prior, (len(censuses), 1, 1))

    for _ in range(_MOST_ROUNDS):
        steps = -(np.linalg.pinv(jacobians) @ residuals[..., None])[..., 0]
        tried = (np.clip(best + (shifts + lengths[:, None] * steps) @ axes.T, 0, 1) - best) @ per_axis
        some = np.flatnonzero(_size(tried - shifts) > _NEAR + _SHARE * _size(shifts))
        if not len(some):
            break
        trial = solve(np.clip(best + tried[some] @ axes.T, 0, 1), censuses[some])
        new = (trial - targets[some]) @ weighted + tried[some] @ of_prior
        is_better = _size(new) < _size(residuals[some])
        kept = some[is_better]
        jacobians[kept] = _updated(jacobians[kept], tried[kept] - shifts[kept], new[is_better] - residuals[kept])
        shifts[kept], residuals[kept], found[kept] = tried[kept], new[is_better], trial[is_better]
        lengths[some] = np.where(is_better, 1.0, lengths[some] / 3)
    return Truths(censuses, shifts @ axes.T, found)


def shifted(points: Floats, shifts: Floats) -> Floats:
    """The points with the shifts added in turn. One that would leave the unit cube is reflected into it."""
    moved = points + shifts[np.arange(len(points)) % len(shifts)]
    return 1 - np.abs(1 - np.abs(moved))


def _size(rows: Floats) -> Floats:
    return np.linalg.norm(rows, axis=1)


def _updated(jacobians: Floats, steps: Floats, changes: Floats) -> Floats:
    """Broyden's update: the nearest Jacobians that turn these steps into these changes."""
    surprises = changes - (jacobians @ steps[..., None])[..., 0]
    return jacobians + surprises[:, :, None] * (steps / (steps**2).sum(axis=1, keepdims=True))[:, None, :]
