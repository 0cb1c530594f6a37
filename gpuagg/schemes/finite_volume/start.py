"""A batch's arrays at t = 0, on the cells that it marches on."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Parameters
from gpuagg.model.curves import Curves
from gpuagg.model.grid import EDGE_SHARE, Grid
from gpuagg.model.initial import Primitive
from gpuagg.model.tree import Formula
from gpuagg.schemes.finite_volume import fields as f
from gpuagg.schemes.finite_volume.fields import SOURCES_AT_ONCE, Changing, Fixed, Mesh
from gpuagg.schemes.finite_volume.landmarks import quadrature_points, time_marks
from gpuagg.schemes.finite_volume.limits import HEADROOM
from gpuagg.schemes.finite_volume.terms import Terms
from gpuagg.schemes.finite_volume.weights import weights_of
from gpuagg.study.checked import Problem

# The resolution is the number of cells for every so many stored ones.
AS_STORED = 2

# The pace is  _PACE / (cells + _FEW_CELLS for each cell within a stored one),  so it falls with any refinement.
_PACE, _FEW_CELLS = 8.0, 200

# The attraction reaches as far as the weights beyond hold more than this share of all.
_NEGLIGIBLE = {"float64": 1e-17, "float32": 1e-9}


class Start(NamedTuple):
    """The arguments of the marching loop that belong to a batch."""

    terms: Terms
    mesh: Mesh
    rows: Floats
    changing: Changing
    fixed: Fixed


def cells_at(resolution: int, stored_cells: int) -> int:
    return max(stored_cells * resolution // AS_STORED, 1)


def mesh_of(problem: Problem, grid: Grid, resolution: int, most_work: float) -> Mesh:
    """The mesh for a window. One that is coarser only serves for comparing, so its end cells may have mass."""
    cells = cells_at(resolution, grid.cells)
    has_open_edges = not (problem.walls or problem.ring) and resolution >= AS_STORED
    return Mesh(
        cells=cells,
        width=grid.dx / (cells / grid.cells),
        end=float(problem.times[-1]),
        pace=_PACE / (cells + _FEW_CELLS * resolution / AS_STORED),
        most_at_edge=EDGE_SHARE / grid.dx if has_open_edges else np.inf,
        most_work=float(most_work),
    )


@np.errstate(all="ignore")
def start_of(problem: Problem, parameters: Parameters, stored: Primitive, grid: Grid, mesh: Mesh) -> Start:
    """The start of members whose initial data on the `grid` is `stored`."""
    members, terms, model = len(stored.unique_index), Terms.of(problem), problem.model
    u = _densities(problem, parameters, stored, grid, mesh)
    weights = _weights(problem, parameters, members, mesh)

    rows = np.zeros((members, len(f.ROW)))
    rows[:, [f.PEAK, f.HIGHEST_PEAK, f.FIRST_PEAK]] = u.max(axis=1, keepdims=True)
    rows[:, [f.MASS, f.HIGHEST_MASS, f.FIRST_MASS]] = stored.mass[:, None]
    rows[:, f.TOP] = HEADROOM * rows[:, f.PEAK]
    rows[:, f.REACH] = np.where(weights != 0, np.arange(weights.shape[1]) + 1, 0).max(axis=1, initial=0)
    rows[:, f.STRENGTH] = np.abs(weights).sum(axis=1)
    rows[:, f.STIFFNESS] = np.abs(np.diff(weights, prepend=0.0, append=0.0)).sum(axis=1) / mesh.width

    def in_precision(values: Floats) -> Floats:
        return np.ascontiguousarray(values, problem.precision)

    def points(formula: Formula | None, nodes: Floats) -> Floats:
        if formula is None or "x" not in formula.names:
            return np.empty((members, 3, 0))
        return quadrature_points(formula, parameters, members, nodes)

    nodes = grid.domain[0] + mesh.width * np.arange(mesh.cells + 2)
    drift_points = points(model.drift, nodes - mesh.width / 2)
    _keep_inside(drift_points[:, :2], *grid.domain, problem.ring)
    # A cell pulls the edges to its left toward the right, and the others toward the left.
    signed_weights = np.pad(np.hstack([weights[:, ::-1], -weights]), ((0, 0), (SOURCES_AT_ONCE + 1, SOURCES_AT_ONCE)))
    fixed = Fixed(
        constants=in_precision(terms.constants(parameters, members)),
        weights=in_precision(signed_weights),
        drift_points=in_precision(drift_points),
        growth_points=in_precision(points(model.growth, nodes[:-1])),
        marks=time_marks([each for each in (model.drift, model.growth) if each], parameters, members, mesh.end),
    )
    with_halo = in_precision(np.pad(u, ((0, 0), (1, 1))))
    return Start(terms, mesh, rows, Changing(with_halo, np.zeros_like(with_halo), np.zeros_like(with_halo)), fixed)


def _densities(problem: Problem, parameters: Parameters, stored: Primitive, grid: Grid, mesh: Mesh) -> Floats:
    """Each member's exact cell averages. On a coarser mesh, they are those of the stored cells."""
    if mesh.cells > grid.cells:
        fine = problem.model.initial.primitive(parameters, len(stored.unique_index), mesh.width)
        v = fine.on_nodes(grid.first * (mesh.cells // grid.cells), mesh.cells + 1)[fine.unique_index]
        return np.diff(v) / mesh.width
    v = stored.on_nodes(grid.first, grid.cells + 1)
    if mesh.cells < grid.cells:
        places = np.linspace(0, grid.cells, mesh.cells + 1)
        v = np.array([np.interp(places, np.arange(grid.cells + 1), row) for row in v])
    return np.diff(v)[stored.unique_index].clip(min=0) / mesh.width


def _weights(problem: Problem, parameters: Parameters, members: int, mesh: Mesh) -> Floats:
    """The attraction's weights, with 0 for those that are negligible."""
    if problem.model.attraction is None:
        return np.zeros((members, 0))
    attraction = Curves.bind(problem.model.attraction, parameters, members)
    weights = weights_of(attraction, mesh.width, mesh.cells, problem.ring)
    from_there_on = np.cumsum(np.abs(weights[:, ::-1]), axis=1)[:, ::-1]
    return np.where(from_there_on > _NEGLIGIBLE[problem.precision] * from_there_on[:, :1], weights, 0.0)


def _keep_inside(places: Floats, left: float, right: float, ring: bool) -> None:
    """Bring the places around the two outer edges into the window."""
    if ring:
        places[places < left] += right - left
        places[places > right] -= right - left
    else:
        np.clip(places, left, right, out=places)
