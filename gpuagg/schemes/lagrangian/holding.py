"""How well some particles hold the initial data. No comparison of two runs shows what both have lost."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Mask, one_of_each
from gpuagg.compiler.host import Host
from gpuagg.schemes.lagrangian.sampling import primitive_on
from gpuagg.schemes.lagrangian.start import Particles
from gpuagg.schemes.scheme import Batch

# Data is held if it is within this share of its mass, and everywhere within this share of its peak.
_OF_MASS, _OF_PEAK = 0.02, 1 / 3


class InitialError(NamedTuple):
    """The difference between the particles' cell averages and the data's: L1 over the mass, and largest over the peak.

    Both are infinite if there are too few particles for the groups to split.
    """

    total: Floats
    largest: Floats

    def is_small(self) -> Mask:
        return (self.total <= _OF_MASS) & (self.largest <= _OF_PEAK)


def initial_error(batch: Batch, particles: Particles, host: Host) -> InitialError:
    dx, data = batch.equation.dx, batch.start
    rows = data.unique_index[one_of_each(particles.unique_index)]
    v, starts = data.v[rows], particles.places[:, 0] - data.first[rows] * dx
    held = primitive_on(host, v.shape[1], dx, particles.masses, particles.widths, starts)
    error = np.abs(np.diff(held - v))

    # The sum goes from left to right, so that the longer rows of another batch change no bit.
    total = np.cumsum(error, axis=1)[:, -1] / v[:, -1]
    largest = error.max(axis=1) / np.diff(v).max(axis=1)
    can_split = np.array([layout.keeps_splits(particles.count) for layout in particles.layouts])
    return InitialError(*(np.where(can_split, values, np.inf)[particles.unique_index] for values in (total, largest)))
