"""Check a batch of members, and work out all that is needed to march them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, Parameters, distinct_columns
from gpuagg.model.curves import Curves
from gpuagg.model.defects import require_lipschitz
from gpuagg.model.initial import Primitive
from gpuagg.model.model import TOTAL_MASS
from gpuagg.model.shape import Pieces, first_fall, monotone_pieces, steepest_slope
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.grid import EDGE_SHARE, Grid, edge_cause, edge_has_mass
from gpuagg.schemes.lagrangian.parting import find_partings
from gpuagg.schemes.lagrangian.placing import find_layouts
from gpuagg.schemes.lagrangian.start import Particles, first_step, particle_bound, planned_steps
from gpuagg.schemes.precision import require_float32
from gpuagg.schemes.step import density_bound, time_step, total_steps
from gpuagg.status import Failure, Refusal, Status, refuse
from gpuagg.study.checked import Problem

_FLUX = "the flux Φ"
_DIFFUSION = "the diffusion A"

# Their state takes some 100 MB.
_PARTICLES_AT_ONCE = 2**18


@dataclass(frozen=True)
class Batch:
    """Members that the scheme can solve. Every array has one row a member, and none depends on the others."""

    rows: Integers  # among the members that were asked for
    equation: Equation
    start: Primitive
    density_bound: Floats
    speed: Floats  # max |Φ'|
    diffusivity: Floats  # max a
    dt: Floats
    steps: Integers
    particles: Particles | None = None  # With them, dt is only the first step, and steps is a guess.

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, members: Integers) -> "Batch":
        numbers = (values[members] for values in (self.density_bound, self.speed, self.diffusivity, self.dt))
        bound, speed, diffusivity, dt = numbers
        equation, start = self.equation.take(members), self.start.take(members)
        particles = self.particles and self.particles.take(members)
        return Batch(self.rows[members], equation, start, bound, speed, diffusivity, dt, self.steps[members], particles)

    def with_particles(self, count: int) -> "Batch":
        """The same members in mass coordinates, with another number of particles."""
        assert self.particles is not None
        if count == self.particles.count:
            return self
        with np.errstate(all="ignore"):
            particles = Particles.of(self.equation, self.particles.layouts, self.particles.partings, count)
            bound = particle_bound(self.equation, particles)
        dt = first_step(particles, self.speed, self.diffusivity)
        steps = self.steps * count // self.particles.count
        return replace(self, particles=particles, density_bound=bound, dt=dt, steps=steps)

    def in_parts(self, members: Integers, count: int) -> Iterator[tuple[Integers, "Batch"]]:
        """These members with `count` particles, as many at a time as memory allows."""
        size = 8 * max(_PARTICLES_AT_ONCE // (8 * count), 1)  # whole vectors
        for first in range(0, len(members), size):
            some = members[first : first + size]
            yield some, self.take(some).with_particles(count)


def prepare(problem: Problem, swept: Parameters, members: int) -> tuple[Batch | None, dict[int, Failure]]:
    """The members that can be solved, if any, and why each of the others cannot."""
    rows = np.arange(members)
    failures: dict[int, Failure] = {}
    while len(rows):
        try:
            # Overflow and NaN are bad input here, which the checks name.
            with np.errstate(all="ignore"):
                return _prepare(problem, {name: values[rows] for name, values in swept.items()}, rows), failures
        except Refusal as refusal:
            failures |= {int(rows[i]): failure for i, failure in refusal.failures.items()}
            rows = np.delete(rows, list(refusal.failures))
    return None, failures


def _prepare(problem: Problem, swept: Parameters, rows: Integers) -> Batch:
    model, members = problem.model, len(rows)
    parameters = problem.parameters(swept, members)
    start = model.initial.primitive(parameters, members, problem.dx)
    parameters[TOTAL_MASS] = start.mass
    window = Grid.covering(problem.domain[0], problem.domain[1], problem.dx) if problem.domain else None
    walls = window if problem.walls else None
    if window:
        (_require_inside_walls if walls else _require_empty_edges)(start, window)

    flux = Curves.bind(model.flux, parameters, members)
    pieces, speed = _once_for_each(_study_flux, flux, start.mass)

    diffusion = Curves.bind(model.diffusion, parameters, members)
    equation = Equation(flux, diffusion, pieces, problem.dx, walls)
    particles = _particles(problem, parameters, equation) if problem.particles else None
    bound = particle_bound(equation, particles) if particles else density_bound(equation, start.v)
    _, diffusivity = _once_for_each(_study_diffusion, diffusion, bound)
    if particles:
        dt = first_step(particles, speed, diffusivity)
        steps = np.full(members, planned_steps(problem.particles, problem.times))
        return Batch(rows, equation, start, bound, speed, diffusivity, dt, steps, particles)
    if problem.precision == "float32":
        require_float32(equation, bound, speed, diffusivity)
    dt = time_step(speed, diffusivity, problem.dx, problem.mu, problem.condition)
    return Batch(rows, equation, start, bound, speed, diffusivity, dt, total_steps(problem.times, dt))


def _require_inside_walls(start: Primitive, walls: Grid) -> None:
    at_left, at_right = start.at(np.array([walls.first, walls.first + walls.cells])).T
    outside = (at_left + (start.mass - at_right)) / start.mass
    left, right = walls.domain
    refuse(
        outside > EDGE_SHARE,
        Status.BAD_INITIAL_DATA,
        lambda i: (
            f"{100 * outside[i]:.3g}% of the initial mass lies outside the walls at x = {left:g} and {right:g}. "
            "Widen grid.domain, or cut the initial data off at the walls."
        ),
    )


def _require_empty_edges(start: Primitive, window: Grid) -> None:
    nodes = window.first + np.array([0, 1, window.cells - 1, window.cells])
    left, right = edge_has_mass(start.at(nodes), start.mass)
    refuse(left | right, Status.MASS_AT_EDGE, lambda i: edge_cause(window, left[i], 0.0))


def _particles(problem: Problem, parameters: Parameters, equation: Equation) -> Particles:
    distinct, copy_of = distinct_columns(np.vstack([equation.flux.constants, equation.mass]))
    partings = find_partings(equation.take(distinct)).take(copy_of)
    layouts = find_layouts(problem.model.initial.outlines(parameters, len(copy_of)), partings)
    return Particles.of(equation, layouts, partings, problem.particles)


def _once_for_each(
    study: Callable[[Curves, Floats], tuple[Pieces, Floats]], curves: Curves, top: Floats
) -> tuple[Pieces, Floats]:
    """In most sweeps, many members have the same curve."""
    distinct, copy_of = distinct_columns(np.vstack([curves.constants, top]))
    try:
        pieces, slope = study(curves.take(distinct), top[distinct])
    except Refusal as refusal:
        raise refusal.of_copies(copy_of) from None
    return pieces.take(copy_of), slope[copy_of]


def _study_flux(flux: Curves, mass: Floats) -> tuple[Pieces, Floats]:
    return check_flux(flux, mass), steepest_slope(flux, mass)


def _study_diffusion(diffusion: Curves, bound: Floats) -> tuple[Pieces, Floats]:
    return check_diffusion(diffusion, bound), steepest_slope(diffusion, bound)


def check_flux(flux: Curves, mass: Floats) -> Pieces:
    require_lipschitz(flux, mass, Status.BAD_FLUX, _FLUX)
    pieces = monotone_pieces(flux, mass)
    refuse(
        pieces.turns > limits.FLUX_EXTREMA,
        Status.BAD_FLUX,
        lambda _: f"{_FLUX} has more than the limit of {limits.FLUX_EXTREMA} extrema.",
    )
    return pieces


def check_diffusion(diffusion: Curves, bound: Floats) -> Pieces:
    require_lipschitz(diffusion, bound, Status.BAD_DIFFUSION, _DIFFUSION)
    fall = first_fall(pieces := monotone_pieces(diffusion, bound))
    refuse(~np.isnan(fall), Status.BAD_DIFFUSION, lambda i: f"{_DIFFUSION} is decreasing from u = {fall[i]:.6g}.")
    return pieces
