"""Finite volumes behind the calls of `schemes/scheme.py`. The resolution is the cells for every two stored ones."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, Mask, Parameters, chosen
from gpuagg.compiler.host import Host
from gpuagg.diagnostics.borders import BorderFlux
from gpuagg.diagnostics.ring import spare_for_ring
from gpuagg.loops import Specialised
from gpuagg.model.curves import Curves
from gpuagg.model.defects import require_bounded
from gpuagg.model.function import Function
from gpuagg.model.grid import Grid
from gpuagg.model.noise import Noisy
from gpuagg.schemes.checks import checked_diffusivity
from gpuagg.schemes.eo.scheme import checked_bounds
from gpuagg.schemes.equation import total_flux
from gpuagg.schemes.finite_volume.fields import ROW
from gpuagg.schemes.finite_volume.ladder import LADDER
from gpuagg.schemes.finite_volume.limits import MOVED_AT_MOST
from gpuagg.schemes.finite_volume.observing import Gathering, find_spikes, observe_cells
from gpuagg.schemes.finite_volume.start import AS_STORED, cells_at, mesh_of, start_of
from gpuagg.schemes.finite_volume.step import march
from gpuagg.schemes.finite_volume.stepping import UPDATES_A_STAGE, CellStepping
from gpuagg.schemes.finite_volume.terms import Terms
from gpuagg.schemes.finite_volume.weights import weights_of
from gpuagg.schemes.scheme import Bounds, FitResolutions, Members, Reference, RefinableBatch, Scheme
from gpuagg.schemes.sharing import once_for_each
from gpuagg.schemes.stepping import Observation, Output
from gpuagg.status import Status, refuse
from gpuagg.study.checked import Problem

if TYPE_CHECKING:
    from gpuagg.schemes.backend import Backend

# A ladder's resolution times its iterations is one minute at 5e8. That is so many stages of one cell for each.
_CELL_STAGES_AN_ITERATION = 200

# A run that judges another, or the first with a tolerance, has at least so many cells.
_FEWEST_CELLS = 32

# The error over the distance to a run with half as many cells, and with twice as many: for an order of 1.2.
_BESIDE_COARSER, _BESIDE_FINER = 0.77, 1.77

# With the speeds and the diffusion at t = 0, a member may need so many times the limit of steps. They often fall.
_BENEFIT_OF_THE_DOUBT = 100

# The stages that are planned for at least, and the places at which the drift is sampled for the plan.
_FEWEST_STAGES, _SAMPLES = 200, 65


@dataclass(frozen=True)
class CellBatch(RefinableBatch):
    """Members that choose their own steps, so `steps` is only a guess. Without a domain, so are `stored_cells`."""

    problem: Problem
    parameters: Parameters
    stored_cells: int

    unit = "cells"
    ladder = LADDER

    @property
    def resolution(self) -> int:
        return self.problem.resolution

    def units(self, resolution: Integers | int, cells: int | None = None) -> Integers:
        return np.asarray(resolution * (cells or self.stored_cells) // AS_STORED)

    def take(self, members: Integers) -> Self:
        return replace(super().take(members), parameters=chosen(self.parameters, members))

    def stepping(self, backend: "Backend", output: Output, most_work: float) -> CellStepping:
        problem, grid = self.problem, output.request.grid
        cells = cells_at(self.resolution, grid.cells)
        iterations_a_stage = cells / (self.resolution * _CELL_STAGES_AN_ITERATION)
        # The stored cells are what the user has asked for, whatever they cost.
        most_stages = most_work / iterations_a_stage if self.resolution > AS_STORED else math.inf
        start = start_of(
            problem, self.parameters, self.start, grid, mesh_of(problem, grid, self.resolution, most_stages)
        )

        observation = Observation(
            function=observe_cells,
            facts=Gathering(self._pull_themselves().astype(np.int64)),
            values=cells,
            spare=spare_for_ring(grid.cells) if problem.ring else (0, 0),
            output=output,
            integral_constants=self.integral_constants,
            constants=(problem.ring,),
        )
        return CellStepping(
            backend.cell_stepper(start, observation),
            observation,
            start,
            equation=self.equation,
            planned_steps=self.steps,
            iterations_a_stage=iterations_a_stage,
        )

    def _pull_themselves(self) -> Mask:
        """The members with an attraction that is not 0, or with a flux that is not linear."""
        problem = self.problem
        if problem.model.attraction is None or not problem.model.flux.is_linear:
            return np.full(len(self), not problem.model.flux.is_linear)
        attraction = Curves.bind(problem.model.attraction, self.parameters, len(self))
        return (weights_of(attraction, problem.dx, self.stored_cells, problem.ring) != 0).any(axis=1)

    def share_in_spikes(self, u: Floats, host: Host) -> Floats:
        shares = np.empty(u.shape[:2])
        profiles = np.ascontiguousarray(u, np.float64).reshape(shares.size, -1)
        host(Specialised(find_spikes, (self.problem.ring,)))(profiles, shares.reshape(-1))
        return shares * self._pull_themselves()[:, None]

    def border_flux(self) -> BorderFlux | None:
        if not self.problem.is_papers_equation:
            return None
        equation = self.equation
        flux = total_flux(equation.flux, equation.diffusion, equation.mass)
        round_off = float(np.finfo(self.problem.precision).eps)
        return BorderFlux(flux, equation.dx, bool(equation.walls), round_off=round_off)

    def risks(self, times: Floats, peaks: Floats) -> list[Floats]:
        """Cells are coarse for a narrow group, for one that travels far, and for sharp edges that diffuse little."""
        narrowness = peaks / self.equation.mass[:, None]
        travel = self.bounds.speed[:, None] * times
        smoothing = np.sqrt(self.bounds.diffusivity[:, None] * times) + self.equation.dx
        return [narrowness, narrowness * travel, narrowness * travel / smoothing, peaks / self.initial_peak()[:, None]]

    def refined(self, resolution: int) -> Self:
        steps = self.steps * (resolution / self.resolution) ** 2
        return replace(self, problem=replace(self.problem, resolution=resolution), steps=steps.astype(np.int64))

    def resolution_to_hold(self, least: int, host: Host, within: float | None = None) -> Integers:
        """Cell averages are exact on the stored cells and on finer ones. Wider ones lose the noise."""
        if within is None:
            return np.full(len(self), least)
        resolution = max(least, AS_STORED if isinstance(self.problem.model.initial, Noisy) else 1)
        while cells_at(resolution, self.stored_cells) < _FEWEST_CELLS:
            resolution *= 2
        return np.full(len(self), resolution)

    def reference(self, own: int, run_updates: int, host: Host) -> Reference:
        """Half the cells cost an eighth of the run, and twice the cells eight times the run."""
        if self.resolution_to_hold(own // 2, host, within=0.0)[0] < own:
            return Reference(self.refined(own // 2), _BESIDE_COARSER, math.inf)
        return Reference(self.refined(2 * own), _BESIDE_FINER, math.inf)

    def unseen_errors(self, host: Host) -> tuple[Floats, Floats]:
        return np.zeros(len(self)), np.zeros(len(self))


class FiniteVolume(Scheme):
    unit = CellBatch.unit
    too_coarse = "the grid is too coarse"
    how_to_refine = "a finer grid.dx"
    knows_its_steps = False
    error_in_amounts = 0.1
    follows_dx = True
    rough_resolution = 1
    in_fits = FitResolutions(first=AS_STORED, most_at_first=AS_STORED, fewest_cells=100, most_units=3200)
    state_fields = ROW

    def prepare(self, problem: Problem, members: Members, bounds: Bounds | None) -> CellBatch:
        grid = Grid.covering(problem.domain[0], problem.domain[1], problem.dx) if problem.domain else None
        if bounds is None:
            is_wider = grid and not problem.is_papers_equation
            bounds = (
                _bounds_at_start(problem, members, grid) if grid and is_wider else checked_bounds(members, "float64")
            )
        width = problem.dx * AS_STORED / problem.resolution
        rate = (bounds.speed / width + 2 * bounds.diffusivity / width**2) / MOVED_AT_MOST
        steps = np.maximum(rate * problem.times[-1], _FEWEST_STAGES * (problem.times[-1] > 0))
        refuse(
            ~(steps <= _BENEFIT_OF_THE_DOUBT * limits.STEPS),
            Status.TOO_MANY_STEPS,
            lambda i: f"it needs about {steps[i]:.2g} steps; the limit is {limits.STEPS:.0e}.",
        )
        return CellBatch(
            rows=members.rows,
            equation=members.equation,
            start=members.start,
            integral_constants=members.integral_constants,
            bounds=bounds,
            dt=1 / rate,
            steps=steps.astype(np.int64),
            problem=problem,
            parameters=members.parameters,
            stored_cells=grid.cells if grid else members.start.v.shape[1],
        )

    def cost(self, problem: Problem, cells: int) -> int:
        # The convolution costs about as much as the stages.
        passes = 2 if problem.model.attraction else 1
        return passes * UPDATES_A_STAGE * cells_at(problem.resolution, cells)

    def observing_loop(self, problem: Problem) -> Specialised:
        return Specialised(observe_cells, (problem.integrals.integrands, problem.ring))

    def refine(self, problem: Problem, resolution: int) -> Problem:
        return replace(problem, resolution=resolution, tolerance=None, precision="float64")


def marching_loop(terms: Terms) -> Specialised:
    return Specialised(march, (terms,))


def _bounds_at_start(problem: Problem, members: Members, grid: Grid) -> Bounds:
    """Check the attraction, the drift and A, and return the peak and guesses at max |c| and max A' at t = 0."""
    model, start, count = problem.model, members.start, len(members.rows)
    peak = np.diff(start.v).max(axis=1)[start.unique_index] / problem.dx
    speed = members.speed.copy()
    if model.attraction:
        attraction = Curves.bind(model.attraction, members.parameters, count)
        weights = np.abs(weights_of(attraction, grid.dx, grid.cells, problem.ring))
        speed += np.minimum(peak * weights.sum(axis=1), start.mass * weights.max(axis=1) / grid.dx)
    if model.drift:
        # The time is a little after 0, at which a formula such as sin(time) / time has no value.
        at_start = {**members.parameters, "time": np.full(count, 1e-9 * problem.times[-1])}
        drift = Curves.bind(Function.of(model.drift, "x"), at_start, count)
        speed += once_for_each(_fastest_drift, drift, np.full(count, grid.domain[1]), grid.domain[0])[0]
    return Bounds(peak, speed, checked_diffusivity(members.equation.diffusion, peak))


def _fastest_drift(drift: Curves, right: Floats, left: float) -> list[Floats]:
    require_bounded(drift, np.full_like(right, left), right, Status.BAD_DRIFT, "the drift b")
    places = left + (right[:, None] - left) * np.linspace(0, 1, _SAMPLES)
    return [np.fmax.reduce(np.abs(drift.value(places)), axis=1, initial=0.0)]
