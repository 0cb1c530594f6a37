"""The distance between solutions on two grids, in the norms under which the paper's tables are reproduced."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model.grid import Grid


def distances(u: Floats, grid: Grid, reference: Floats, fine: Grid) -> tuple[Floats, Floats]:
    """e_u and e_v, over the last axis. The grids need not be nested or have the same window.

    e_u is the L1 distance of the piecewise constant u. e_v is the largest distance of v at the nodes of both grids,
    with each v held at its left node's value across a cell.
    """
    # In fine cells, and rounded, so that a shared node is one node.
    both = [(g.first + np.arange(g.cells + 1)) * (g.dx / fine.dx) for g in (grid, fine)]
    both = [np.where(np.abs(own - own.round()) < 1e-3, own.round(), own) for own in both]
    nodes = np.union1d(*both)
    cells = [np.searchsorted(own, nodes, side="right") for own in both]
    margin = [(0, 0)] * (u.ndim - 1) + [(1, 1)]
    ours, theirs = np.pad(u, margin), np.pad(reference, margin)
    e_u = (np.abs(ours[..., cells[0]] - theirs[..., cells[1]])[..., :-1] * np.diff(nodes)).sum(axis=-1) * fine.dx
    v, v_fine = (
        np.cumsum(values, axis=-1)[..., np.maximum(cell - 1, 0)] * g.dx
        for values, cell, g in ((ours, cells[0], grid), (theirs, cells[1], fine))
    )
    return e_u, np.abs(v - v_fine).max(axis=-1)


def rates(errors: Floats, sizes: Floats) -> Floats:
    """The order of convergence from each entry of the first axis to the next; NaN for the first."""
    with np.errstate(all="ignore"):
        orders = (np.diff(np.log(errors), axis=0).T / np.diff(np.log(sizes))).T
    return np.concatenate([np.full_like(errors[:1], np.nan), np.where(np.isfinite(orders), orders, np.nan)])
