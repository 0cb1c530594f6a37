"""The attraction f as weights: its integrals over the distances that each cell covers."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model.curves import Curves
from gpuagg.model.quadrature import Subject, cell_integrals
from gpuagg.schemes.sharing import once_for_each
from gpuagg.status import Status, refuse

_SUBJECT = Subject("the attraction f", Status.BAD_ATTRACTION, may_be_negative=True)

# f may have a pole at 0. Below this share of a cell, it is integrated over so many shells, each half the one before.
_INNERMOST, _SHELLS = 2.0**-10, 60
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)

# If each shell holds more than this share of the one before it, their sum has no limit. It is 1 for f = 1 / distance.
_SLOWEST_DECAY = 0.999


def weights_of(attraction: Curves, width: float, cells: int, ring: bool) -> Floats:
    """Each member's integral of f from k to k + 1 widths, for all k that occur among so many cells.

    Raises a `Refusal` for the members whose f cannot be integrated.
    """
    farthest = np.full(len(attraction), cells * width / (2 if ring else 1))
    return once_for_each(_weights, attraction, farthest, width, (cells + 1) // 2 if ring else cells)[0]


@np.errstate(all="ignore")
def _weights(attraction: Curves, farthest: Floats, width: float, count: int) -> list[Floats]:
    nearest = np.full_like(farthest, _INNERMOST * width)
    nodes = np.tile(width * np.arange(count + 1), (len(attraction), 1))
    near_zero = _integral_near_zero(attraction, _INNERMOST * width)
    weights = cell_integrals(attraction, nearest, farthest, nodes, _SUBJECT)
    weights[:, 0] += near_zero
    return [weights]


def _integral_near_zero(attraction: Curves, distance: float) -> Floats:
    inner_radii = distance * 0.5 ** np.arange(1, _SHELLS + 1)
    points = inner_radii[:, None] * (1.5 + _POINTS / 2)
    values = attraction.value(np.tile(points.ravel(), (len(attraction), 1))).reshape(-1, *points.shape)
    shells = (values * _WEIGHTS).sum(axis=2) * inner_radii / 2

    # Very near 0, a formula such as (1 - exp(-distance)) / distance^2 is lost to round-off. So the decay is judged
    # halfway too.
    decay, halfway = (np.nan_to_num(shells[:, k] / shells[:, k - 1]) for k in (-1, _SHELLS // 3))
    refuse(
        np.isnan(shells[:, 0]),
        _SUBJECT.status,
        lambda _: f"{_SUBJECT.name} is undefined (not a number) near distance = 0.",
    )
    refuse(
        np.isinf(shells).any(axis=1) | (decay > _SLOWEST_DECAY) | ((shells[:, -1] == 0) & (halfway > _SLOWEST_DECAY)),
        _SUBJECT.status,
        lambda _: f"{_SUBJECT.name} cannot be integrated at distance = 0: it grows like 1 / distance, or faster.",
    )
    return np.nansum(shells, axis=1) + np.nan_to_num(shells[:, -1]) * decay / (1 - decay)
