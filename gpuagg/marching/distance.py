"""The distance between two runs on the same cells, as a share of the mass."""

import numpy as np

from gpuagg.arrays import Floats

# A population that has fallen below this share of its first mass is judged as if it had not.
_DIED_OUT = 1e-9


def relative_distance(u: Floats, other: Floats, first_total: Floats) -> Floats:
    """The L1 distance over the last axis, over the mass of u. `first_total` is the sum of u at t = 0."""
    return share_of_mass(np.abs(u - other).sum(axis=-1), u.sum(axis=-1), first_total)


def share_of_mass(distance: Floats, mass: Floats, first_mass: Floats) -> Floats:
    return distance / np.maximum(mass, _DIED_OUT * first_mass)
