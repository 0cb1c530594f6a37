"""How well some number of particles holds the initial data. No comparison of two runs shows what both have lost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, Mask, one_of_each
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.lagrangian.sampling import primitive_on

# Data is held if it is within this share of its mass, and everywhere within this share of its peak.
_OF_MASS, _OF_PEAK = 0.02, 1 / 3


class Misfit(NamedTuple):
    """Between the particles' cell averages and the data's: L1 over the mass, and the largest over the peak.

    Both are infinite if there are too few particles for the groups to part.
    """

    total: Floats
    largest: Floats

    def is_small(self) -> Mask:
        return (self.total <= _OF_MASS) & (self.largest <= _OF_PEAK)


def initial_misfit(batch: Batch) -> Misfit:
    assert batch.particles is not None
    particles, dx = batch.particles, batch.equation.dx
    start = batch.start.kind[one_of_each(particles.kind)]
    first, v = batch.start.first[start], batch.start.v[start]
    held = primitive_on(v.shape[1], dx, particles.masses, particles.widths, particles.places[:, 0] - first * dx)
    error = np.abs(np.diff(held - v))
    parts = np.array([layout.keeps_partings(particles.count) for layout in particles.layouts])
    # From left to right, so that the longer rows of another batch change no bit.
    total, largest = np.cumsum(error, axis=1)[:, -1] / v[:, -1], error.max(axis=1) / np.diff(v).max(axis=1)
    return Misfit(*(np.where(parts, values, np.inf)[particles.kind] for values in (total, largest)))


def particles_to_hold(batch: Batch, count: int, enough: Callable[[Misfit], Mask] = Misfit.is_small) -> Integers:
    """For each member, the first of `count` and its doubles that is `enough`, up to the limit; or else 0."""
    assert batch.particles is not None
    kind = batch.particles.kind
    counts, lacking = np.zeros(kind.max() + 1, np.int64), one_of_each(kind)
    while len(lacking):
        holds = np.concatenate([enough(initial_misfit(part)) for _, part in batch.in_parts(lacking, count)])
        counts[kind[lacking[holds]]] = count
        lacking = lacking[~holds]
        if count >= limits.PARTICLES:
            break
        count = min(2 * count, limits.PARTICLES)
    return counts[kind]
