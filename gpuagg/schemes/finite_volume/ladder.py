"""How the error of finite volumes is estimated. Its order is 2 where u is smooth, and as low as 2/3 at a jump."""

from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.schemes.finite_volume.start import AS_STORED
from gpuagg.schemes.ladder import STEPS_OF_RUNGS, Ladder

# The order that is assumed before three runs have shown it, and the range in which a measured one is believed.
_ASSUMED_ORDER, _LOWEST_ORDER, _HIGHEST_ORDER = 0.75, 0.6, 1.3

# Two runs may agree by chance, so an error is not believed to have fallen faster than at this order.
_FASTEST_ORDER = 2.5


@dataclass(frozen=True)
class CellLadder(Ladder):
    """Its `safety` is a margin on Richardson's estimate, at the order that the last three runs show."""

    def estimate_error(self, distance: Floats, resolution: int, before: Integers, earlier: Floats) -> Floats:
        ratio = resolution / np.where(before > 0, before, np.nan)
        with np.errstate(all="ignore"):
            measured = np.log(earlier / (distance / (ratio - 1))) / np.log(ratio)
        order = np.where(np.isnan(measured), _ASSUMED_ORDER, np.clip(measured, _LOWEST_ORDER, _HIGHEST_ORDER))
        at_least = np.nan_to_num(earlier * ratio**-_FASTEST_ORDER / 2)
        return np.maximum(self.safety * distance / (ratio**order - 1), at_least)

    def next_resolution(self, resolution: int, excess: Floats, iterations: Floats) -> Integers:
        """A run on cells that are wider than the stored ones only serves for comparing, so it is never the last."""
        return np.maximum(super().next_resolution(resolution, excess, iterations), AS_STORED * (resolution < AS_STORED))


# After the first rung, each stored cell holds a whole number of cells.
_RUNGS = AS_STORED * np.round(STEPS_OF_RUNGS / AS_STORED).astype(np.int64)

LADDER = CellLadder(
    rungs=(1, *_RUNGS[1:].tolist()),
    order=1.5,
    cost_order=3,
    safety=1.3,
    safety_of_few=0.0,
    fewest=0.0,
    trusted_from=2 * AS_STORED,
)
