"""Where the particles start."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats

# A stretch with less of the mass than this, or than round-off, is a gap.
_EMPTY = 1e-13

# Toward both ends of a clump, over this share of its cells, their masses shrink to 0. That resolves thin tails.
_GRADED = 0.15

_FEWEST_IN_A_CLUMP = 4

# A clump with less of the mass than this goes with its neighbour.
_CRUMB = 1e-7


class Placed(NamedTuple):
    """`shares` are the particles' v / C0. A gap is a cell without mass, so it stays exactly empty."""

    shares: Floats
    places: Floats
    centre: Floats


def place(x: Floats, v: Floats, particles: int, members: int) -> Placed:
    """For v that is straight between the points x, with one row for each member or one for all."""
    share, known, rows = v / v[:, -1:], {}, []
    for points, levels in zip(x, share, strict=True):
        if (key := points.tobytes() + levels.tobytes()) not in known:
            known[key] = _place_one(points, levels, particles)
        rows.append(known[key])
    shares, places = np.broadcast_to(rows, (members, 2, particles)).swapaxes(0, 1)
    centre = (np.diff(share) * (x[:, 1:] + x[:, :-1])).sum(axis=1) / 2
    return Placed(shares, places, np.broadcast_to(centre, members))


def _place_one(x: Floats, share: Floats, particles: int) -> tuple[Floats, Floats]:
    full = np.flatnonzero(np.diff(share) > _EMPTY)
    gaps = np.flatnonzero(x[full[1:]] - x[full[:-1] + 1] > 1e-9 * (x[-1] - x[0]))
    level = share[full[gaps] + 1]
    gaps = gaps[(np.diff(level, prepend=0.0) > _CRUMB) & (level < 1 - _CRUMB)]
    # If there are too many gaps for the particles, the widest are kept.
    widest = np.argsort(x[full[gaps] + 1] - x[full[gaps + 1]], kind="stable")
    gaps = np.sort(gaps[widest[: particles // (2 * _FEWEST_IN_A_CLUMP + 2)]])
    firsts, lasts = full[np.r_[0, gaps + 1]], full[np.r_[gaps, -1]] + 1
    levels = np.r_[0.0, share[lasts[:-1]], 1.0]

    spare = particles - len(firsts) * (_FEWEST_IN_A_CLUMP + 1)
    counts = _FEWEST_IN_A_CLUMP + np.diff(np.floor(levels * spare + 0.4999).astype(int))
    shares, places = [], []
    for k, (first, last, count) in enumerate(zip(firsts, lasts + 1, counts, strict=True)):
        graded = _graded(np.linspace(0, 1, count + 1))
        shares.append(levels[k] * (1 - graded) + levels[k + 1] * graded)
        places.append(np.r_[x[first], np.interp(shares[-1][1:-1], share[first:last], x[first:last]), x[last - 1]])
    return np.maximum.accumulate(np.concatenate(shares)), np.concatenate(places)


def _graded(s: Floats) -> Floats:
    near = np.minimum(s, 1 - s)
    mass = np.where(near < _GRADED, near**2 / (2 * _GRADED), near - _GRADED / 2) / (1 - _GRADED)
    return np.where(s < 0.5, mass, 1 - mass)
