"""A mixture of Student's t distributions around weighted points. It follows curved ridges and separate modes."""

import math
from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Integers

_DEGREES_OF_FREEDOM = 5

# One component covers all points and has this weight. The others cover these shares of them, around so many centres.
_WEIGHT_OF_ALL = 0.4
_NEIGHBOURHOODS, _CENTRES = (1 / 3, 1 / 12), 12
_POINTS_USED = 1000

# A neighbourhood is narrower than the distribution there.
_WIDENING = 1.5


@dataclass(frozen=True)
class Mixture:
    """A mixture, with one row for each component. `factors` are the Cholesky factors of their scale matrices."""

    weights: Floats
    centres: Floats
    factors: Floats

    @classmethod
    def around(cls, points: Floats, weights: Floats, rng: np.random.Generator) -> "Mixture":
        chosen, repeats = np.unique(resample(weights, _POINTS_USED, rng), return_counts=True)
        points, weights, dimensions = points[chosen], repeats / repeats.sum(), points.shape[1]
        centre, scale = _moments(points, weights)
        scale += np.eye(dimensions) * (1e-16 if len(points) > dimensions else 1e-4) + 1e-12 * np.diag(np.diag(scale))
        whitened = np.linalg.solve(np.linalg.cholesky(scale), points.T).T
        centres, scales = [centre], [scale]
        for share in _NEIGHBOURHOODS:
            count = max(round(share * len(points)), 4 * dimensions)
            for i in resample(weights, _CENTRES, rng):
                nearest = np.argsort(((whitened - whitened[i]) ** 2).sum(axis=1), kind="stable")[:count]
                near_centre, near_scale = _moments(points[nearest], weights[nearest])
                centres.append(near_centre)
                scales.append(_WIDENING * near_scale + 1e-6 * scale)
        shares = np.append(_WEIGHT_OF_ALL, np.full(len(centres) - 1, (1 - _WEIGHT_OF_ALL) / (len(centres) - 1)))
        return cls(shares, np.array(centres), np.linalg.cholesky(scales))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        component = rng.choice(len(self.weights), count, p=self.weights)
        normal = rng.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return self.centres[component] + stretch * (self.factors[component] @ normal)[..., 0]

    def density(self, points: Floats) -> Floats:
        dimensions, freedom = points.shape[1], _DEGREES_OF_FREEDOM
        power = (freedom + dimensions) / 2
        height = math.exp(math.lgamma(power) - math.lgamma(freedom / 2)) / (freedom * math.pi) ** (dimensions / 2)
        inverses = np.linalg.inv(self.factors)
        whitened = inverses @ (np.ascontiguousarray(points.T) - self.centres[..., None])
        kernels = (1 + np.einsum("kdn,kdn->kn", whitened, whitened) / freedom) ** -power
        return (height * self.weights * np.linalg.det(inverses)) @ kernels


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Draw `count` positions in proportion to their weights, by systematic resampling."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (rng.random() + np.arange(count)) / count * cumulative[-1], side="right")


def _moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    shares = weights / weights.sum()
    centre = shares @ points
    return centre, (shares * (points - centre).T) @ (points - centre)
