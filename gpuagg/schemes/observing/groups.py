"""Count groups by the places of 200 individuals that stand for equal shares of the mass.

Two groups are distinct where the density between them falls below half of both their peaks. Taken over equal
masses, that density converges as the grid is refined: it sees every gap, and no ridge that is one cell wide.
"""

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.schemes.observing.request import AS_WIDE, INDIVIDUALS, VALLEY


def places(share: Floats, count: int, first: int) -> Floats:
    """For rows of v / C0 on the nodes from `first` on, where they pass (k + 1/2) / count, in cells."""
    rows = np.arange(len(share))[:, None]
    passed = (share * count + 0.5).astype(np.intp)
    passed += rows * (count + 1)
    nodes_before = np.bincount(passed.ravel(), minlength=len(share) * (count + 1)).reshape(len(share), -1)
    return place_in(share, nodes_before[:, :-1].cumsum(axis=1) - 1, (np.arange(count) + 0.5) / count, first)


def place_in(share: Floats, cell: Integers, level: Floats | float, first: int) -> Floats:
    flat = cell + np.arange(len(share))[:, None] * share.shape[1]
    left = share.take(flat)
    return (first + cell) + (level - left) / (share.take(flat + 1) - left)


def borders(individuals: Floats, most: int) -> tuple[Integers, Floats]:
    """For each row: the number of groups, and the places of the first `most` borders between them, or inf."""
    counts, found = np.ones(len(individuals), np.intp), np.full((len(individuals), most), np.inf)
    rows, spacing = np.arange(len(individuals)), np.diff(individuals)
    index, start = np.arange(spacing.shape[1]), np.zeros((len(individuals), 1), np.intp)
    # One round finds each row's next valley: where the spacing has doubled, and then where it has halved again.
    for number in range(INDIVIDUALS):
        closest = np.minimum.accumulate(np.where(index >= start, spacing, np.inf), axis=1)
        thin = np.logical_or.accumulate(VALLEY * spacing > closest, axis=1)
        widest = np.maximum.accumulate(spacing * thin, axis=1)
        dense = spacing < VALLEY * widest
        if not (going := dense.any(axis=1)).any():
            break
        rows, spacing, widest = rows[going], spacing[going], widest[going]
        start = dense[going].argmax(axis=1, keepdims=True)
        valley = (widest >= AS_WIDE * np.take_along_axis(widest, start, axis=1)).argmax(axis=1)
        counts[rows] += 1
        if number < most:
            found[rows, number] = (individuals[rows, valley] + individuals[rows, valley + 1]) / 2
    return counts, found
