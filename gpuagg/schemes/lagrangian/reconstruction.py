"""The density inside the cells between particles: straight, but for a jump that is located by the cell's mass.

This is subcell resolution (Harten, 1989). It fades in as a cell looks more like a jump, so that the result is
continuous in the widths, and round-off cannot make two backends differ.
"""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers

# A jump fades in while the difference across a cell grows from the first multiple of those beside it to the second.
SMOOTH, JUMP = 1.5, 3.0

# Differences below this share of u are never jumps.
FAINT = 1e-3


class Profile(NamedTuple):
    """Straight pieces, two for each cell: (members, cells, 2)."""

    length: Floats
    mean: Floats
    slope: Floats


def reconstruct(masses: Floats, widths: Floats) -> Profile:
    """For one row a member. Every cell keeps its mass, and u is never negative."""
    u, spans = _with_margin(masses / widths, 2), _with_margin(widths, 1)
    differences = np.diff(u)
    slope = _limited(2 * differences[:, 1:-1] / (spans[:, 1:] + spans[:, :-1]))
    inner = u[:, 2:-2]
    slope = np.clip(slope, -2 * inner / widths, 2 * inner / widths)
    profile = Profile(*np.zeros((3, *widths.shape, 2)))
    profile.length[..., 0], profile.mean[..., 0], profile.slope[..., 0] = widths, inner, slope

    before, after = u[:, 1:-3], u[:, 3:-1]
    beside = np.abs(differences[:, :-3]) + np.abs(differences[:, 3:]) + FAINT * (before + after)
    across = np.abs(after - before)
    # At a gap the jump is on a particle already.
    cells = np.flatnonzero((across > SMOOTH * beside) & (before > 0) & (inner > 0) & (after > 0))
    weight = np.minimum((across.take(cells) / beside.take(cells) - SMOOTH) / (JUMP - SMOOTH), 1.0)
    for whole, pieces in zip(profile, _with_jumps(cells, weight, masses, widths, slope), strict=True):
        whole.reshape(-1, 2)[cells] = pieces.T
    return profile


def _with_margin(values: Floats, cells: int) -> Floats:
    margin = np.zeros((len(values), cells))
    return np.concatenate([margin, values, margin], axis=1)


def _limited(slopes: Floats) -> Floats:
    """Van Albada's mean of the slopes toward both neighbours: the gentler one if they differ much, and 0 at a turn."""
    before, after = slopes[:, :-1], slopes[:, 1:]
    return np.maximum(before * after, 0.0) * (before + after) / (before**2 + after**2 + 1e-300)


def _with_jumps(cells: Integers, weight: Floats, masses: Floats, widths: Floats, slopes: Floats) -> Profile:
    """(2, cells), for these flat positions. Each neighbour's line is carried in as far as the jump."""
    mass, width, own_slope = masses.take(cells), widths.take(cells), slopes.take(cells)
    neighbours, inward = np.array([cells - 1, cells + 1]), np.array([[1.0], [-1.0]])
    slope = slopes.take(neighbours)
    mean = masses.take(neighbours) / widths.take(neighbours)
    edge = np.maximum(mean + inward * slope * widths.take(neighbours) / 2, mean / 2)
    # A line may change by half at most, over as much of the cell as it could fill.
    steepest = 0.5 * edge / np.minimum(width, 2 * mass / edge)
    slope = np.clip(slope, -steepest, steepest)

    mean, weight = edge, weight * _distinct(edge)
    for _ in range(2):
        gap = mean[0] - mean[1]
        left = np.clip((mass - mean[1] * width) / np.where(gap == 0, np.inf, gap), 0.0, width)
        length = np.array([left, width - left])
        weight, mean = weight * _distinct(mean), edge + inward * slope * np.minimum(length, 2 * mass / edge) / 2
    scale = weight * mass / (length * mean).sum(axis=0)
    straight = mass / width - inward * own_slope * length[::-1] / 2
    mean, slope = scale * mean + (1 - weight) * straight, scale * slope + (1 - weight) * own_slope
    steepest = 2 * mean / np.maximum(length, 1e-100)
    return Profile(length, mean, np.clip(slope, -steepest, steepest))


def _distinct(sides: Floats) -> Floats:
    """0 where the two sides are alike, so that the place of the jump is undetermined, and soon 1."""
    return np.minimum(np.abs(sides[0] - sides[1]) / (FAINT * sides.sum(axis=0)), 1.0)
