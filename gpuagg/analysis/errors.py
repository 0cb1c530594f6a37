"""The distance between solutions on two grids, in the norms under which the paper's tables are reproduced."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model.grid import Grid


def distances(u: Floats, grid: Grid, reference: Floats, fine: Grid) -> tuple[Floats, Floats]:
    """e_u and e_v, over the last axis. The grids need not be nested or have the same window.

    e_u is the L1 distance of the piecewise constant u. e_v is the largest distance of v at the nodes of both grids,
    with each v held at its left node's value across a cell.
    """
    coarse_nodes, fine_nodes = _nodes_in_cells_of(grid, fine), _nodes_in_cells_of(fine, fine)
    nodes = np.union1d(coarse_nodes, fine_nodes)
    coarse_u, coarse_v = _to_the_right_of(nodes, coarse_nodes, u, grid.dx)
    fine_u, fine_v = _to_the_right_of(nodes, fine_nodes, reference, fine.dx)
    e_u = (np.abs(coarse_u - fine_u)[..., :-1] * np.diff(nodes)).sum(axis=-1) * fine.dx
    return e_u, np.abs(coarse_v - fine_v).max(axis=-1)


def _nodes_in_cells_of(grid: Grid, fine: Grid) -> Floats:
    """A grid's nodes in units of the fine cells. They are rounded, so that a shared node is one node."""
    nodes = (grid.first + np.arange(grid.cells + 1)) * (grid.dx / fine.dx)
    return np.where(np.abs(nodes - nodes.round()) < 1e-3, nodes.round(), nodes)


def _to_the_right_of(places: Floats, nodes: Floats, u: Floats, dx: float) -> tuple[Floats, Floats]:
    """u just to the right of each place, and v at the node before it, for a density on these nodes."""
    with_empty_ends = np.pad(u, [(0, 0)] * (u.ndim - 1) + [(1, 1)])
    cell = np.searchsorted(nodes, places, side="right")
    v = np.cumsum(with_empty_ends, axis=-1)[..., np.maximum(cell - 1, 0)] * dx
    return with_empty_ends[..., cell], v


def rates(errors: Floats, sizes: Floats) -> Floats:
    """The order of convergence from each entry of the first axis to the next; NaN for the first."""
    with np.errstate(all="ignore"):
        orders = (np.diff(np.log(errors), axis=0).T / np.diff(np.log(sizes))).T
    return np.concatenate([np.full_like(errors[:1], np.nan), np.where(np.isfinite(orders), orders, np.nan)])
