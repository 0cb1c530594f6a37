"""The density that a census shows: blocks for counts, and straight lines through measured densities."""

from abc import ABC, abstractmethod

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.errors import GpuaggError, warn
from gpuagg.study.ground import Ground
from gpuagg.study.observations import Observations

# Ends of stretches are one if they differ by less than this share of the shortest stretch.
_SAME_END = 1e-6


class CensusShape(ABC):
    """The `observed` rows of one time, and the points `x` through which their density goes."""

    observed: Observations
    x: Floats

    @abstractmethod
    def density(self, values: Floats) -> Floats:
        """The density at `x`, for each row of values that are in place of the observed ones."""


def census_of(rows: Observations, ground: Ground, subject: str) -> CensusShape:
    """The shape of a census, whose `rows` may lack some values. `subject` is its name in messages."""
    census = _Blocks(rows, ground, subject) if rows.are_counts else _Lines(rows, ground, subject)
    if not census.density(census.observed.value[None]).any():
        raise GpuaggError(f"{subject} is empty, so there is nothing to start from.")
    return census


class _Blocks(CensusShape):
    """Each count is spread over its stretch, within the walls. Where stretches overlap, they are averaged.

    A stretch whose count is missing gets its density from its neighbours.
    """

    def __init__(self, rows: Observations, ground: Ground, subject: str) -> None:
        self.observed = rows.take(rows.is_seen)
        row, start, end = _pieces(rows, ground)
        self._edges = _distinct(np.append(start, end), _SAME_END * (rows.end - rows.start).min())
        self.x = np.repeat(self._edges, 2)[1:-1]
        middles = (self._edges[1:] + self._edges[:-1]) / 2
        first, stop = np.searchsorted(middles, start), np.searchsorted(middles, end)
        width = np.bincount(row, end - start)

        # For each piece with a count: its position among the observed, its blocks, and its stretch's width.
        self._counted: list[tuple[int, slice, float]] = []
        self._effort, is_listed = np.zeros(len(middles)), np.zeros(len(middles), bool)
        is_seen = rows.is_seen
        position = np.cumsum(is_seen) - 1
        for i, blocks in zip(row.tolist(), map(slice, first, stop), strict=True):
            is_listed[blocks] = True
            if is_seen[i]:
                self._counted.append((position[i], blocks, width[i]))
                self._effort[blocks] += rows.effort[i]
        self._is_missing = is_listed & (self._effort == 0)
        if not is_listed.all():
            gap = int(np.argmin(is_listed))
            warn(
                f"{subject} has no row from {self._edges[gap]:g} to {self._edges[gap + 1]:g}, so that ground starts "
                "empty. If it was empty, say so with a count of 0."
            )

    def density(self, values: Floats) -> Floats:
        density = np.zeros((len(values), len(self._effort)))
        for position, blocks, width in self._counted:
            density[:, blocks] += values[:, position, None] / width
        is_counted, missing = self._effort > 0, self._is_missing
        density[:, is_counted] /= self._effort[is_counted]
        middles = (self._edges[1:] + self._edges[:-1]) / 2
        for row in density:
            row[missing] = np.interp(middles[missing], middles[is_counted], row[is_counted])
        return np.repeat(density, 2, axis=1)


def _pieces(rows: Observations, ground: Ground) -> tuple[Integers, Floats, Floats]:
    """The row, start and end of each stretch's part on the ground. One that crosses the ends of a ring has two."""
    row, start, end = np.arange(len(rows)), rows.start, rows.end
    if ground.ring:
        laps = np.floor((start - ground.left) / ground.length) * ground.length
        laps = np.append(laps, laps + ground.length)
        row, start, end = np.tile(row, 2), np.tile(start, 2) - laps, np.tile(end, 2) - laps
    start, end = np.maximum(start, ground.left), np.minimum(end, ground.right)
    return row[start < end], start[start < end], end[start < end]


def _distinct(places: Floats, least_distance: float) -> Floats:
    places = np.sort(places)
    return places[np.append(True, np.diff(places) > least_distance)]


class _Lines(CensusShape):
    """Straight lines between the points, which go on level to the walls, and close around a ring.

    Measurements at one place are averaged. A negative one is set off against its neighbours, which keeps the total.
    """

    def __init__(self, rows: Observations, ground: Ground, subject: str) -> None:
        self.observed = seen = rows.take(rows.is_seen)
        self._period = ground.length if ground.ring else None
        places = ground.left + (seen.start - ground.left) % ground.length if ground.ring else seen.start
        self._places, self._place_of = np.unique(places, return_inverse=True)
        if len(self._places) < 2:
            raise GpuaggError(f"{subject} has a density at only one place. It needs two or more.")
        self._weights = np.ones(len(seen)) if seen.sigma is None else seen.sigma**-2.0
        self.x = np.union1d(self._places, [end for end in (ground.left, ground.right) if np.isfinite(end)])

    def density(self, values: Floats) -> Floats:
        total_weights = np.bincount(self._place_of, self._weights)
        means = (np.bincount(self._place_of, self._weights * row) / total_weights for row in values)
        return np.array([self._not_negative(np.interp(self.x, self._places, u, period=self._period)) for u in means])

    def _not_negative(self, u: Floats) -> Floats:
        """The density whose mass to the left is nearest to that of `u`, among those for which it never falls."""
        if (u >= 0).all():
            return u
        from scipy.optimize import isotonic_regression

        halves = np.diff(self.x) / 2
        lengths = np.append(halves, 0.0) + np.append(0.0, halves)
        v = np.cumsum(lengths * u)
        total = max(v[-1], 0.0)
        rising = np.clip(isotonic_regression(v[:-1]).x, 0.0, total)
        return np.diff(rising, prepend=0.0, append=total) / lengths
