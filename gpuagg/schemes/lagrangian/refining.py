"""How a member's error is estimated from two runs, and how many particles its next run gets.

The constants are fitted to 120 random models, other than those of the benchmark.
"""

import numpy as np

from gpuagg.arrays import Floats, Integers

# The error mostly falls as this power of the particles: 2 where u is smooth, and down to 1 at a plateau's jumps.
_ORDER = 1.8

# The error over the distance to a run with half the particles is a third at second order. The estimate takes a half,
# and more with few particles, where two runs can agree by chance: this number over their square root.
_SAFETY, _SAFETY_OF_FEW = 0.5, 13.5

# The next run aims at this share of the tolerance, so that it is mostly the last.
_AIM = 0.7

# Counts are rungs of a ladder, so that many members share one and fill the vector lanes.
_RUNGS_AN_OCTAVE = 4
_LADDER = np.round(25 * 2 ** (np.arange(48) / _RUNGS_AN_OCTAVE)).astype(np.int64)

# A run is from the first to the third of these many rungs above the one before, and to the second if it is to be last.
_NEAREST, _FARTHEST_LAST, _FARTHEST = 4, 5, 7

# Particles times rounds of Newton's method that a run is meant to take at most: about a minute on one core.
_MOST_WORK = 5e8

# The data may ask for so many in the first run.
_MOST_AT_FIRST = 3200


def nearest_rung(counts: Floats | Integers | float) -> Integers:
    return _LADDER[_rung_of(counts)]


def _rung_of(counts: Floats | Integers | float) -> Integers:
    rung = np.round(np.log2(counts / _LADDER[0]) * _RUNGS_AN_OCTAVE)
    return np.clip(rung, 0, len(_LADDER) - 1).astype(np.intp)


def fewest_particles(tolerance: float) -> int:
    return int(nearest_rung(11 * tolerance**-0.25))


def first_particles(holding: Integers) -> Integers:
    """From the counts that hold each member's data, which are 0 where none does."""
    return nearest_rung(np.minimum(np.where(holding > 0, holding, _MOST_AT_FIRST), _MOST_AT_FIRST))


def most_rounds(count: int) -> float:
    return 4 * _MOST_WORK / count


def estimate_error(distance: Floats, count: int, before: Integers) -> Floats:
    """Of a run with `count` particles, from its distance to one with fewer; NaN where there was none `before`."""
    return _safety(count) * distance / (count / np.where(before > 0, before, np.nan) - 1)


def _safety(count: Integers | int) -> Floats:
    return np.maximum(_SAFETY, _SAFETY_OF_FEW / np.sqrt(count))


def next_particles(count: int, excess: Floats, rounds: Floats) -> Integers:
    """For errors that are `excess` times their goal, after so many rounds. It is 0 for a member's last run."""
    rung = _rung_of(count)
    gain = (count / _LADDER) ** _ORDER * _safety(_LADDER) / _safety(count)
    needed = np.count_nonzero(excess[:, None] * gain > _AIM, axis=1) - rung
    climb = np.where(needed > _FARTHEST_LAST, np.minimum(needed - _NEAREST, _FARTHEST), needed)
    climb = np.maximum(climb, _NEAREST)

    # The work grows as the square of the particles. A member that is far beyond the limit stops well short of it.
    affordable = _rung_of(np.sqrt(_MOST_WORK * count / np.maximum(rounds, 1))) - rung
    climb = np.minimum(climb, np.where(needed > affordable + _NEAREST, affordable - 2 * _NEAREST, affordable))
    return np.where((excess <= 1) | (climb < _NEAREST), 0, _LADDER[np.maximum(rung + climb, 0)])
