"""The paper's scheme behind the calls of `schemes/scheme.py`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuagg.arrays import Floats, Integers, distinct_columns
from gpuagg.diagnostics.borders import BorderFlux
from gpuagg.loops import Specialised
from gpuagg.schemes.bound import density_bound, least_flux
from gpuagg.schemes.checks import checked_diffusivity
from gpuagg.schemes.eo.observing import Masses, observe_nodes
from gpuagg.schemes.eo.precision import in_precision, require_float32
from gpuagg.schemes.eo.risks import smearing
from gpuagg.schemes.eo.step import time_step, total_steps
from gpuagg.schemes.eo.stepping import NodeStepping
from gpuagg.schemes.equation import total_flux
from gpuagg.schemes.lagrangian.scheme import Lagrangian
from gpuagg.schemes.scheme import Batch, Bounds, Members, Scheme
from gpuagg.schemes.stepping import Observation, Output
from gpuagg.study.checked import Problem

if TYPE_CHECKING:
    from gpuagg.schemes.backend import Backend


@dataclass(frozen=True)
class NodeBatch(Batch):
    """Members with fixed steps of at most `dt`, in this `precision`."""

    precision: str

    def most_cells_crossed(self) -> Integers:
        """Each member's steps, since mass moves by at most one cell a step."""
        return self.steps

    def stepping(self, backend: "Backend", output: Output, most_work: float) -> NodeStepping:
        grid = output.request.grid
        v = self.start.on_nodes(grid.first, grid.cells + 1)[self.start.unique_index]
        equation, v, narrow_mass = in_precision(self.equation, v, self.precision)
        masses = Masses(self.equation.mass.copy(), narrow_mass)
        observation = Observation(observe_nodes, masses, grid.cells + 1, (0, 0), output, self.integral_constants)
        return NodeStepping(backend.node_stepper(equation, v, observation), observation, self.dt)

    def border_flux(self) -> BorderFlux:
        equation = self.equation
        return BorderFlux(
            flux=total_flux(equation.flux, equation.diffusion, equation.mass),
            dx=equation.dx,
            walls=bool(equation.walls),
            transport=equation.transport,
            round_off=float(np.finfo(self.precision).eps),
        )

    def risks(self, times: Floats, peaks: Floats) -> list[Floats]:
        return smearing(self, times, peaks)


class EngquistOsher(Scheme):
    unit = "cells"
    too_coarse = "the grid is too coarse"
    how_to_refine = "a finer grid.dx"
    knows_its_steps = True
    error_in_amounts = 0.3
    follows_dx = True
    rough_resolution = Lagrangian.rough_resolution
    in_fits = Lagrangian.in_fits

    def prepare(self, problem: Problem, members: Members, bounds: Bounds | None) -> NodeBatch:
        bounds = bounds or checked_bounds(members, problem.precision)
        dt = time_step(bounds.speed, bounds.diffusivity, problem.dx, problem.mu, problem.condition)
        return NodeBatch(
            rows=members.rows,
            equation=members.equation,
            start=members.start,
            integral_constants=members.integral_constants,
            bounds=bounds,
            dt=dt,
            steps=total_steps(problem.times, dt),
            precision=problem.precision,
        )

    def cost(self, problem: Problem, cells: int) -> int:
        return cells

    def observing_loop(self, problem: Problem) -> Specialised:
        return Specialised(observe_nodes, (problem.integrals.integrands,))

    def refine(self, problem: Problem, resolution: int) -> Problem:
        """The problem with particles, since this scheme has nothing finer than the stored cells."""
        return replace(problem, scheme="lagrangian", resolution=resolution, tolerance=None, precision="float64")


def checked_bounds(members: Members, precision: str) -> Bounds:
    """Check A up to the bound on u that the paper's equation has, and return the members' bounds."""
    equation, start = members.equation, members.start
    peak = np.diff(start.v).max(axis=1)[start.unique_index] / equation.dx

    # The transport at t = 0 is worked out once for each pair of Φ and initial data.
    distinct, unique_index = distinct_columns(np.vstack([equation.flux.constants, start.unique_index]))
    v = start.v[start.unique_index[distinct]]
    u = np.diff(v) * (1 / equation.dx)
    least = least_flux(equation.take(distinct).transport(v), u, unique_index, equation.diffusion)

    all_in_one_cell = np.maximum(equation.mass / equation.dx, peak)
    density = density_bound(equation, peak, least, all_in_one_cell)
    diffusivity = checked_diffusivity(equation.diffusion, density)
    if precision == "float32":
        require_float32(equation, density, members.speed, diffusivity)
    return Bounds(density, members.speed, diffusivity)
