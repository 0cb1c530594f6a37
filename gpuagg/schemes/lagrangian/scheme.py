"""The scheme in mass coordinates behind the calls of `schemes/scheme.py`. Its resolution is the number of particles."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, Mask, one_of_each
from gpuagg.compiler.host import Host
from gpuagg.diagnostics.borders import BorderFlux
from gpuagg.loops import Specialised
from gpuagg.schemes.checks import checked_diffusivity
from gpuagg.schemes.equation import total_flux
from gpuagg.schemes.ladder import STEPS_OF_RUNGS, Ladder
from gpuagg.schemes.lagrangian.fields import CELL, MEMBER
from gpuagg.schemes.lagrangian.holding import initial_error
from gpuagg.schemes.lagrangian.observing import observe_particles
from gpuagg.schemes.lagrangian.sampling import memory_for
from gpuagg.schemes.lagrangian.start import Particles, find_particles, first_step, particle_bound
from gpuagg.schemes.lagrangian.stepping import UPDATES_AN_ITERATION, ParticleStepping
from gpuagg.schemes.lagrangian.tables import initial_tables
from gpuagg.schemes.scheme import Bounds, FitResolutions, Members, Reference, RefinableBatch, Scheme
from gpuagg.schemes.stepping import Observation, Output
from gpuagg.study.checked import Problem

if TYPE_CHECKING:
    from gpuagg.schemes.backend import Backend

_ITERATIONS_A_STEP = 4

# To judge another run, each stretch between two anchors gets so many particles, and deep tails so many in all.
_A_STRETCH = 16
_FOR_DEEP_TAILS = 300
_FEWEST_TO_JUDGE, _MOST_TO_JUDGE = 64, 1024

# With one squared particle for so many cell updates of the run, judging takes about 1% of its time.
_UPDATES_A_SQUARED_PARTICLE = 100_000

# A judge that needs more iterations than so many times its particles is given up.
_ITERATIONS_A_PARTICLE = 50

# The order of convergence that it assumes. That is on the low side, so that the estimate is on the high side.
_ORDER = 1.5


@dataclass(frozen=True)
class ParticleBatch(RefinableBatch):
    """Members that choose their own steps, so that `steps` is only a guess."""

    particles: Particles

    unit = "particles"

    # The order is 2 where u is smooth, and down to 1 at a plateau's jumps. At second order, Richardson extrapolation
    # would take a safety of a third. The numbers are fitted to 120 random models, other than those of the benchmark.
    ladder = Ladder(
        rungs=tuple(np.round(25 * STEPS_OF_RUNGS).astype(int).tolist()),
        order=1.8,
        cost_order=2,
        safety=0.5,
        safety_of_few=13.5,
        fewest=11,
        trusted_from=400,
    )

    @property
    def resolution(self) -> int:
        return self.particles.count

    def take(self, members: Integers) -> Self:
        return replace(super().take(members), particles=self.particles.take(members))

    def has_deep_tails(self) -> Mask:
        return self.particles.has_deep_tails()

    def stepping(self, backend: "Backend", output: Output, most_work: float) -> ParticleStepping:
        tables = initial_tables(self, self.particles, output, most_work)
        cells = tables.frames.cells.shape[2]
        observation = Observation(
            observe_particles, tables.frames, cells, memory_for(cells), output, self.integral_constants
        )
        stepper = backend.particle_stepper(self.equation.diffusion, tables, observation)
        return ParticleStepping(stepper, observation, self.steps)

    def border_flux(self) -> BorderFlux:
        equation = self.equation
        return BorderFlux(
            total_flux(equation.flux, equation.diffusion, equation.mass), equation.dx, bool(equation.walls)
        )

    def risks(self, times: Floats, peaks: Floats) -> list[Floats]:
        """Particles are coarse for a narrow group, for mass that has spread or gathered much, and for deep tails."""
        mass = self.equation.mass[:, None]
        width, first_width = mass / peaks, mass / self.initial_peak()[:, None]
        return [1 / width, width, self.has_deep_tails()[:, None] / width, first_width / width]

    def refined(self, resolution: int) -> Self:
        if resolution == self.resolution:
            return self
        with np.errstate(all="ignore"):
            particles = self.particles.with_particles(self.equation, resolution)
            bounds = self.bounds._replace(density=particle_bound(self.equation, particles))
        dt = first_step(particles, bounds.speed, bounds.diffusivity)
        return replace(
            self, particles=particles, bounds=bounds, dt=dt, steps=self.steps * resolution // self.resolution
        )

    def resolution_to_hold(self, least: int, host: Host, within: float | None = None) -> Integers:
        unique_index, count = self.particles.unique_index, least
        counts = np.zeros(unique_index.max() + 1, np.int64)
        lacking = one_of_each(unique_index)
        while len(lacking):
            errors = [initial_error(part, part.particles, host) for _, part in self.in_parts(lacking, count)]
            holds = np.concatenate([error.is_small() if within is None else error.total <= within for error in errors])
            counts[unique_index[lacking[holds]]] = count
            lacking = lacking[~holds]
            if count >= limits.PARTICLES:
                break
            count = min(2 * count, limits.PARTICLES)
        return counts[unique_index]

    def reference(self, own: int, run_updates: int, host: Host) -> Reference:
        """Enough particles to judge by, and more as far as that is cheap beside the run; but never about its own."""
        stretches = max(len(layout.anchors.level) - 1 for layout in self.particles.layouts)
        needed = max(_A_STRETCH * stretches, _FOR_DEEP_TAILS if self.has_deep_tails().any() else 0)
        cheap = own // 3 if own else min(math.isqrt(run_updates // _UPDATES_A_SQUARED_PARTICLE), _MOST_TO_JUDGE)
        least = max(int(np.clip(needed, _FEWEST_TO_JUDGE, _MOST_TO_JUDGE)), cheap)
        count = min(int(self.resolution_to_hold(least, host).max()) or _MOST_TO_JUDGE, max(_MOST_TO_JUDGE, own))
        if 0.7 * own < count < 1.4 * own:
            count = 2 * own
        # Two runs with particles have the same kind of error, so this is Richardson's estimate.
        factor = 1 / abs((own / count) ** _ORDER - 1)
        return Reference(self.refined(count), factor, _ITERATIONS_A_PARTICLE * count)

    def unseen_errors(self, host: Host) -> tuple[Floats, Floats]:
        return initial_error(self, self.particles, host).total, self.particles.tail_error()


class Lagrangian(Scheme):
    unit = ParticleBatch.unit
    too_coarse = "the particles are too few"
    how_to_refine = "more solver.particles"
    knows_its_steps = False
    error_in_amounts = 0.05
    follows_dx = False
    rough_resolution = _FEWEST_TO_JUDGE
    in_fits = FitResolutions(first=100, most_at_first=800, fewest_cells=500, most_units=1600)
    state_fields = (*CELL, *MEMBER)

    def prepare(self, problem: Problem, members: Members, bounds: Bounds | None) -> ParticleBatch:
        particles = find_particles(problem, members)
        if bounds is None:
            density = particle_bound(members.equation, particles)
            bounds = Bounds(density, members.speed, checked_diffusivity(members.equation.diffusion, density))
        usual_steps = problem.resolution // 2 + 2 * len(problem.times) if problem.times[-1] else 0
        return ParticleBatch(
            rows=members.rows,
            equation=members.equation,
            start=members.start,
            integral_constants=members.integral_constants,
            bounds=bounds,
            dt=first_step(particles, bounds.speed, bounds.diffusivity),
            steps=np.full(len(members.rows), usual_steps),
            particles=particles,
        )

    def cost(self, problem: Problem, cells: int) -> int:
        return _ITERATIONS_A_STEP * UPDATES_AN_ITERATION * problem.resolution

    def observing_loop(self, problem: Problem) -> Specialised:
        return Specialised(observe_particles, (problem.integrals.integrands,))

    def refine(self, problem: Problem, resolution: int) -> Problem:
        return replace(problem, resolution=resolution, tolerance=None)
