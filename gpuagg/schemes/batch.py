"""Check a batch of members, and work out all that is needed to march them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, Parameters, chosen, distinct_columns, one_of_each
from gpuagg.model.curves import Curves, Spans
from gpuagg.model.defects import require_lipschitz
from gpuagg.model.initial import Primitive
from gpuagg.model.model import TOTAL_MASS
from gpuagg.model.shape import Pieces, first_fall, monotone_pieces, steepest_slope
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.grid import EDGE_SHARE, Grid, edge_cause, edge_has_mass
from gpuagg.schemes.lagrangian.parting import Partings, find_partings
from gpuagg.schemes.lagrangian.placing import find_layouts, tail_depth
from gpuagg.schemes.lagrangian.start import Particles, first_step, particle_bound, planned_steps
from gpuagg.schemes.lagrangian.tails import find_tails
from gpuagg.schemes.precision import require_float32
from gpuagg.schemes.sharing import once_for_each, shared_pieces
from gpuagg.schemes.step import density_bound, time_step, total_steps
from gpuagg.status import Failure, Refusal, Status, refuse
from gpuagg.study.checked import Problem

_FLUX = "the flux Φ"
_DIFFUSION = "the diffusion A"

# Their state takes some 100 MB.
_PARTICLES_AT_ONCE = 2**18


class Bounds(NamedTuple):
    """What the checks find out about each member: the largest u, max |Φ'| and max a."""

    density: Floats
    speed: Floats
    diffusivity: Floats

    def take(self, members: Integers | slice) -> "Bounds":
        return Bounds(*(values[members] for values in self))


@dataclass(frozen=True)
class Batch:
    """Members that the scheme can solve. No member's numbers depend on the others."""

    rows: Integers  # among the members that were asked for
    equation: Equation
    start: Primitive
    bounds: Bounds
    dt: Floats
    steps: Integers
    particles: Particles | None = None  # With them, dt is only the first step, and steps is a guess.

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, members: Integers) -> "Batch":
        equation, start, bounds = self.equation.take(members), self.start.take(members), self.bounds.take(members)
        particles = self.particles and self.particles.take(members)
        return Batch(self.rows[members], equation, start, bounds, self.dt[members], self.steps[members], particles)

    def with_particles(self, count: int) -> "Batch":
        """The same members in mass coordinates, with another number of particles."""
        old = self.particles
        assert old is not None
        if count == old.count:
            return self
        with np.errstate(all="ignore"):
            particles = Particles.of(self.equation, old.kind, old.layouts, old.partings, old.tails, count)
            bounds = self.bounds._replace(density=particle_bound(self.equation, particles))
        dt = first_step(particles, bounds.speed, bounds.diffusivity)
        return replace(self, particles=particles, bounds=bounds, dt=dt, steps=self.steps * count // old.count)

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
            return assemble(problem, swept, rows), failures
        except Refusal as refusal:
            failures |= {int(rows[i]): failure for i, failure in refusal.failures.items()}
            rows = np.delete(rows, list(refusal.failures))
    return None, failures


# Overflow and NaN are bad input here, which the checks name.
@np.errstate(all="ignore")
def assemble(problem: Problem, swept: Parameters, rows: Integers, bounds: Bounds | None = None) -> Batch:
    """These rows of `swept`, or a `Refusal`. With the `bounds` that `prepare` found, they are not checked again."""
    model, members = problem.model, len(rows)
    parameters = problem.parameters(chosen(swept, rows), members)
    start = model.initial.primitive(parameters, members, problem.dx)
    parameters[TOTAL_MASS] = start.mass
    window = Grid.covering(problem.domain[0], problem.domain[1], problem.dx) if problem.domain else None
    if window:
        (_require_inside_walls if problem.walls else _require_empty_edges)(start, window)

    flux, diffusion = (Curves.bind(function, parameters, members) for function in (model.flux, model.diffusion))
    (speed,) = [bounds.speed] if bounds else once_for_each(_checked_speed, flux, start.mass)
    equation = Equation(flux, diffusion, shared_pieces(flux, start.mass), problem.dx, window if problem.walls else None)
    particles = _particles(problem, parameters, equation, start) if problem.particles else None
    bounds = bounds or _find_bounds(problem, equation, start, particles, speed)
    if particles:
        dt = first_step(particles, bounds.speed, bounds.diffusivity)
        steps = np.full(members, planned_steps(problem.particles, problem.times))
        return Batch(rows, equation, start, bounds, dt, steps, particles)
    dt = time_step(bounds.speed, bounds.diffusivity, problem.dx, problem.mu, problem.condition)
    return Batch(rows, equation, start, bounds, dt, total_steps(problem.times, dt))


def _find_bounds(
    problem: Problem, equation: Equation, start: Primitive, particles: Particles | None, speed: Floats
) -> Bounds:
    density = particle_bound(equation, particles) if particles else density_bound(equation, start)
    (diffusivity,) = once_for_each(_checked_diffusivity, equation.diffusion, density)
    if problem.precision == "float32":
        require_float32(equation, density, speed, diffusivity)
    return Bounds(density, speed, diffusivity)


def _require_inside_walls(start: Primitive, walls: Grid) -> None:
    at_left, at_right = start.at(np.array([walls.first, walls.first + walls.cells]))[start.kind].T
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
    left, right = edge_has_mass(start.at(nodes)[start.kind], start.mass)
    refuse(left | right, Status.MASS_AT_EDGE, lambda i: edge_cause(window, left[i], 0.0))


def _particles(problem: Problem, parameters: Parameters, equation: Equation, start: Primitive) -> Particles:
    partings = Partings(*once_for_each(_partings, equation.flux, equation.mass, problem.walls))
    of_kinds = problem.model.initial.outlines(chosen(parameters, one_of_each(start.kind)), len(start.v))
    outlines = [of_kinds[kind] for kind in start.kind.tolist()]
    tails = find_tails(equation, partings, outlines, problem.times[-1])
    depths = tail_depth(tails.harmless_share())

    distinct, kind = distinct_columns(np.vstack([equation.flux.constants, start.kind, depths]))
    partings = partings.take(distinct)
    layouts = find_layouts([outlines[i] for i in distinct.tolist()], partings, depths[distinct], problem.walls)
    return Particles.of(equation, kind, layouts, partings, tails, problem.particles)


def _partings(flux: Curves, mass: Floats, between_walls: bool) -> Partings:
    return find_partings(flux, shared_pieces(flux, mass), between_walls)


def _checked_speed(flux: Curves, mass: Floats) -> list[Floats]:
    check_flux(flux, mass)
    return [steepest_slope(flux, mass)]


def _checked_diffusivity(diffusion: Curves, bound: Floats) -> list[Floats]:
    # Most often the bounds over the whole range leave no doubt, and nothing need be searched.
    whole = Spans(np.arange(len(bound)), np.zeros_like(bound), bound)
    is_plain = ~diffusion.rough(whole) & (diffusion.slope_bounds(whole).low >= 0)
    if not (is_plain.all() and np.isfinite(diffusion.constants).all()):
        check_diffusion(diffusion, bound)
    return [steepest_slope(diffusion, bound)]


def check_flux(flux: Curves, mass: Floats) -> Pieces:
    require_lipschitz(flux, mass, Status.BAD_FLUX, _FLUX)
    pieces = shared_pieces(flux, mass)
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
