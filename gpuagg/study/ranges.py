"""The ranges of a sample's parameters, which are also a fit's prior."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Mask


@dataclass(frozen=True)
class Ranges:
    """Independent ranges. Points have one column a parameter, and a *share* is the probability of a smaller value."""

    names: tuple[str, ...]
    low: Floats
    high: Floats
    is_logarithmic: Mask

    @classmethod
    def of(cls, ranges: Mapping[str, Mapping[str, list[float]]]) -> "Ranges":
        low, high = np.array([ends for distribution in ranges.values() for ends in distribution.values()]).T
        return cls(tuple(ranges), low, high, np.array(["loguniform" in given for given in ranges.values()]))

    def __len__(self) -> int:
        return len(self.names)

    def values(self, shares: Floats) -> Floats:
        columns = [
            low ** (1 - share) * high**share if is_logarithmic else low + (high - low) * share
            for share, low, high, is_logarithmic in zip(shares.T, self.low, self.high, self.is_logarithmic, strict=True)
        ]
        return np.array(columns).T

    def shares(self, values: Floats) -> Floats:
        low, high, scaled = map(self._scaled, (self.low, self.high, values))
        return (scaled - low) / (high - low)

    def density(self, values: Floats) -> Floats:
        """The prior's density at each point."""
        widths = self._scaled(self.high) - self._scaled(self.low)
        return 1 / np.prod(widths * np.where(self.is_logarithmic, values, 1.0), axis=1)

    def by_name(self, values: Floats) -> dict[str, Floats]:
        return dict(zip(self.names, np.ascontiguousarray(values.T), strict=True))

    def _scaled(self, values: Floats) -> Floats:
        return np.log(values, out=np.array(values), where=self.is_logarithmic)


def sobol_points(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Sobol points in the unit cube. They are best balanced at a power of two, but are a valid sample at any size."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=rng).random_base2((count - 1).bit_length())[:count]


def saltelli_points(base: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Saltelli's points, in `base` blocks. A block has a point A, then A with each coordinate from B, and then B."""
    a, b = np.hsplit(sobol_points(base, 2 * dimensions, rng), 2)
    from_b = np.vstack([np.zeros(dimensions), np.eye(dimensions), np.ones(dimensions)]).astype(bool)
    return np.where(from_b, b[:, None], a[:, None]).reshape(-1, dimensions)
