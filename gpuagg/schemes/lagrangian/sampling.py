"""From particles to exact cell averages on the study's grid."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.schemes.grid import Grid


def primitive_on(grid: Grid, masses: Floats, widths: Floats, centre: Floats) -> Floats:
    """v on the nodes, for one row a member, of a density that is straight in each cell and has this centre of mass.

    A cell takes the gentler of the slopes toward its neighbours, which keeps jumps sharp and u above 0.
    """
    u = masses / widths
    outer = ((0, 0), (1, 1))
    padded = np.pad(widths, outer)
    slopes = 2 * np.diff(np.pad(u, outer)) / (padded[:, 1:] + padded[:, :-1])
    before, after = slopes[:, :-1], slopes[:, 1:]
    slope = np.maximum(np.minimum(before, after), 0) + np.minimum(np.maximum(before, after), 0)

    places, levels = (np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0))) for values in (widths, masses))
    moment = (masses * (places[:, :-1] + widths / 2) + slope * widths**3 / 12).sum(axis=1)
    places += (centre - grid.first * grid.dx - moment / levels[:, -1])[:, None]

    nodes = np.arange(grid.cells + 1) * grid.dx
    v = np.zeros((len(u), len(nodes)))
    for i, (first, stop) in enumerate(np.searchsorted(nodes, places[:, [0, -1]]).tolist()):
        cell = np.searchsorted(places[i, 1:-1], nodes[first:stop], side="right")
        into = nodes[first:stop] - places[i, cell]
        v[i, first:stop] = levels[i, cell] + into * (u[i, cell] + slope[i, cell] * (into - widths[i, cell]) / 2)
        v[i, stop:] = levels[i, -1]
    return np.minimum(np.maximum.accumulate(v, axis=1), levels[:, -1:])
