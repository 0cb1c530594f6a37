"""Stretches that are given by their centres."""

import numpy as np

from gpuagg.arrays import Floats, groups_of, rows_of_each
from gpuagg.errors import GpuaggError

# Centres may be rounded by this share of a stretch.
_ROUNDING = 0.03

_ADVICE = "With counts, x is the centre of equal, adjacent stretches. For others, give the columns from and to."


def around_centres(x: Floats, time: Floats, source: str) -> tuple[Floats, Floats]:
    """The starts and ends of one experiment's stretches. A few may be absent at a time."""
    rows_by_time = rows_of_each(groups_of(time))
    spacings = np.concatenate([np.diff(np.unique(x[rows])) for rows in rows_by_time])
    if not len(spacings):
        raise GpuaggError(f"{source}: one x at a time does not tell the length of its stretch. {_ADVICE}")
    usual = np.quantile(spacings, 0.5, method="lower")
    multiples = np.maximum(np.round(spacings / usual), 1)
    width = spacings.sum() / multiples.sum()
    is_uneven = np.abs(spacings / width - multiples) > 2 * _ROUNDING
    if is_uneven.any() or (multiples == 1).mean() <= 0.5:
        odd = spacings[np.argmax(np.abs(spacings - usual))]
        raise GpuaggError(f"{source}: some neighbours in x are {usual:g} apart, and others {odd:g}. {_ADVICE}")

    start, end = np.empty((2, len(x)))
    for rows in rows_by_time:
        steps = np.round((x[rows] - x[rows].min()) / width)
        first = np.mean(x[rows] - steps * width)
        start[rows], end[rows] = first + (steps - 0.5) * width, first + (steps + 0.5) * width
    decimals = 10 - int(np.floor(np.log10(width)))
    return start.round(decimals) + 0.0, end.round(decimals) + 0.0
