"""How a member's error is estimated from two runs, and which resolution its next run gets.

Resolutions are the rungs of a ladder, so that many members share one and fill the vector lanes.
"""

from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Integers

_RUNGS_A_DOUBLING = 4

# The rungs over the first one, before they are rounded.
STEPS_OF_RUNGS = 2 ** (np.arange(48) / _RUNGS_A_DOUBLING)

# The next run aims at this share of the tolerance, so that it is mostly the last.
_AIM = 0.7

# A run has at least twice the resolution of the one before. Nearer runs would differ too little to show the error.
_LEAST_CLIMB = _RUNGS_A_DOUBLING

# A run that is meant to be the last climbs at most so many rungs, and any other at most so many.
_MOST_LAST_CLIMB = 5
_MOST_CLIMB = 7

# The resolution times the iterations that a run is meant to take at most: about a minute on one core.
_MOST_WORK = 5e8

# A run that takes so many times that work is given up.
_GIVING_UP = 4

# The initial data may ask for this resolution in the first run.
_MOST_AT_FIRST = 3200


@dataclass(frozen=True)
class Ladder:
    """How one scheme's error falls with its resolution N.

    Attributes:
        rungs: The resolutions that runs may have.
        order, cost_order: The error mostly falls as N^-order, and the work grows as N^cost_order.
        safety: The estimated error over the L1 distance between the runs with N and N / 2.
        safety_of_few: Coarse runs can agree by chance, so that factor is at least this over sqrt(N).
        fewest: The first run has at least  N = fewest * tolerance^(-1/4).
        trusted_from: A failure below this N may be the scheme's own error, so the member gets another run.
    """

    rungs: tuple[int, ...]
    order: float
    cost_order: int
    safety: float
    safety_of_few: float
    fewest: float
    trusted_from: int

    def least_resolution(self, tolerance: float) -> int:
        return int(self.nearest_rung(self.fewest * tolerance**-0.25))

    def estimate_error(self, distance: Floats, resolution: int, before: Integers, earlier: Floats) -> Floats:
        """A run's error, from its distance to a run at the resolution `before`. It is NaN where that is 0.

        `earlier` is the error of the run before if the order were 1, or NaN if that had no run before it.
        """
        ratio = resolution / np.where(before > 0, before, np.nan)
        return self._safety(resolution) * distance / (ratio - 1)

    def next_resolution(self, resolution: int, excess: Floats, iterations: Floats) -> Integers:
        """The resolution of each member's next run, or 0 if it has had its last.

        Args:
            resolution: That of the run just made.
            excess: Each member's estimated error over its goal. It is NaN after the first run.
            iterations: Those that each member has taken in this run.
        """
        rungs, rung = np.array(self.rungs), self._rung_of(resolution)
        error_ratios = (resolution / rungs) ** self.order * self._safety(rungs) / self._safety(resolution)
        first_sufficient_rung = np.count_nonzero(excess[:, None] * error_ratios > _AIM, axis=1)
        needed = first_sufficient_rung - rung

        # A long way is climbed in stages, and each leaves at least the least climb for the last one.
        stage = np.minimum(needed - _LEAST_CLIMB, _MOST_CLIMB)
        climb = np.maximum(np.where(needed > _MOST_LAST_CLIMB, stage, needed), _LEAST_CLIMB)

        # A member that has no hope stops well short of the limit.
        room = _MOST_WORK / (resolution * np.maximum(iterations, 1))
        affordable = self._rung_of(resolution * room ** (1 / self.cost_order)) - rung
        is_hopeless = needed > affordable + _LEAST_CLIMB
        climb = np.minimum(climb, np.where(is_hopeless, affordable - 2 * _LEAST_CLIMB, affordable))

        is_finished = (excess <= 1) | (climb < _LEAST_CLIMB)
        return np.where(is_finished, 0, rungs[np.maximum(rung + climb, 0)])

    def nearest_rung(self, resolution: Floats | Integers | float) -> Integers:
        return np.array(self.rungs)[self._rung_of(resolution)]

    def first_resolution(self, holding: Integers) -> Integers:
        """Each member's first resolution, from the least that holds its initial data, which is 0 where none does."""
        return self.nearest_rung(np.minimum(np.where(holding > 0, holding, _MOST_AT_FIRST), _MOST_AT_FIRST))

    def _rung_of(self, resolution: Floats | Integers | float) -> Integers:
        rung = np.round(np.log2(np.maximum(resolution / self.rungs[0], 1)) * _RUNGS_A_DOUBLING)
        return np.minimum(rung, len(self.rungs) - 1).astype(np.intp)

    def _safety(self, resolution: Integers | int) -> Floats:
        return np.maximum(self.safety, self.safety_of_few / np.sqrt(resolution))


def most_iterations(resolution: int) -> float:
    """The iterations after which a run at this resolution is given up."""
    return _GIVING_UP * _MOST_WORK / resolution
