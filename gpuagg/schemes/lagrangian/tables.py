"""A batch at t = 0, in the `fields` that a backend starts from."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, unique_among
from gpuagg.loops import Floats1, Floats3, Integers1
from gpuagg.model.curves import NEAR_ZERO
from gpuagg.model.grid import Grid
from gpuagg.model.shape import supremum
from gpuagg.schemes.lagrangian.fields import GIVEN, MEMBER
from gpuagg.schemes.lagrangian.start import Particles, collapsed_density
from gpuagg.schemes.scheme import Batch
from gpuagg.schemes.stepping import Output

WIDTH, MASS, MASS_BEYOND = map(GIVEN.index, ("width", "mass", "mass_beyond"))

# The tolerance of a step is this over the square of the particles. That keeps the error in time about as small as that
# in mass.
_TOLERANCE = 8.0

# The longest step is the last saved time, or the next, times these over the particles. A long free flight can hide the
# onset of dispersal from the step control, and more particles must lessen that error too, or no estimate sees it.
_OF_THE_END, _OF_THE_TARGET = 6.0, 18.0

# At the largest p, a spring yields this share of its least width. A closed gap keeps this share of mass / density.
_YIELD, _CLOSED_GAP = 1e-3, 1e-8

_MOST_ITERATIONS_A_PARTICLE = 2000

# Round-off may take a particle this share of the way into an edge cell.
_SLACK = 1e-6


class Frames(NamedTuple):
    """What stays the same along a march.

    Members share the rows of `cells` (rows, `GIVEN`, cells) by their `unique_index`.

    The rest is one value a member. Only widths are marched, and they are placed by a `centre` that moves at a constant
    `speed`: that of the mass, or the middle between the walls. Mass above the `point_density` has collapsed.
    """

    cells: Floats3
    unique_index: Integers1
    mass: Floats1
    density_bound: Floats1
    closed_gap: Floats1
    contact_compliance: Floats1
    centre: Floats1
    speed: Floats1
    point_density: Floats1

    def take(self, members: Integers | slice) -> "Frames":
        rows, unique_index = unique_among(self.unique_index, members)
        return Frames(self.cells[rows], unique_index.astype(np.int64), *(values[members] for values in self[2:]))


class Tables(NamedTuple):
    """A batch at t = 0. `members` has a row of `MEMBER` for each, followed by the constants of A."""

    frames: Frames
    members: Floats


def initial_tables(batch: Batch, particles: Particles, output: Output, most_iterations: float) -> Tables:
    """The tables of a batch with these particles. `most_iterations` leaves out those that the saved times cost."""
    equation, bound, count = batch.equation, batch.bounds.density, particles.count
    grid, times = output.request.grid, output.times
    ends = equation.diffusion.value(np.column_stack([np.full_like(bound, NEAR_ZERO), bound]))
    largest_pressure = np.maximum(ends[:, 1] - ends[:, 0], np.ptp(particles.flux, axis=1)[particles.unique_index])
    frames = _frames(batch, particles, largest_pressure)
    mean_density = (particles.masses * particles.density).sum(axis=1)[particles.unique_index] / equation.mass
    left_edge = -np.inf if equation.walls else (grid.first + 1 - _SLACK) * grid.dx
    right_edge = np.inf if equation.walls else (grid.first + grid.cells - 1 + _SLACK) * grid.dx
    given = {
        "step_size": batch.dt,
        "last_step_size": 1e100,
        "mean_density": mean_density,
        "mass": equation.mass,
        "density_bound": bound,
        "closed_gap": frames.closed_gap,
        "contact_compliance": frames.contact_compliance,
        "pressure_offset": ends[:, 0],
        "round_off": 1e-14 * (largest_pressure + np.abs(ends[:, 0])),
        # Mass that gathers in one cell of the grid need not be followed to a share of its own width.
        "max_mean_density": np.maximum(100 * mean_density, equation.mass / grid.dx),
        "tolerance": _TOLERANCE / count**2,
        "max_step_size": _OF_THE_END * times[-1] / count,
        "max_step_share": _OF_THE_TARGET / count,
        "most_iterations": min(_MOST_ITERATIONS_A_PARTICLE * count, most_iterations) + 100 * len(times),
        "speed": frames.speed,
        "to_left_edge": frames.centre - left_edge,
        "to_right_edge": right_edge - frames.centre,
    }
    members = np.zeros((len(batch), len(MEMBER) + len(equation.diffusion.constants)))
    for name, values in given.items():
        members[:, MEMBER.index(name)] = values
    members[:, len(MEMBER) :] = equation.diffusion.constants.T
    return Tables(frames, members)


def _frames(batch: Batch, particles: Particles, largest_pressure: Floats) -> Frames:
    equation, rows, bound = batch.equation, particles.unique_index, batch.bounds.density
    cells, mass = _cells(particles, equation.walls), equation.mass.copy()
    closed_gap = _CLOSED_GAP * mass / bound
    compliance = _YIELD / np.where(largest_pressure > 0, largest_pressure, 1.0)
    if equation.walls:
        centre, speed = np.full(len(batch), sum(equation.walls.domain) / 2), np.zeros(len(batch))
    else:
        centre = (particles.places[:, 0] + (cells[:, WIDTH] * cells[:, MASS_BEYOND]).sum(axis=1))[rows]
        # A gap that is narrower than a closed one is opened to that, toward the right.
        for cell in np.flatnonzero((cells[:, MASS] == 0).any(axis=0)):
            width, masses, beyond = (cells[rows, field, cell] for field in (WIDTH, MASS, MASS_BEYOND))
            centre += (masses == 0) * np.maximum(closed_gap - width, 0.0) * beyond
        speed = (particles.flux[:, -1] - particles.flux[:, 0])[rows] / mass
    unbounded = np.isinf(supremum(equation.diffusion))
    point_density = np.where(unbounded, np.inf, collapsed_density(equation, particles) / 10)
    return Frames(cells, rows.astype(np.int64), mass, bound, closed_gap, compliance, centre, speed, point_density)


def _cells(particles: Particles, walls: Grid | None) -> Floats:
    levels, width, mass = particles.levels, particles.widths, particles.masses
    mobility: Floats = 2 / (_with_zeros(mass)[:, 1:] + _with_zeros(mass)[:, :-1])
    speeds: Floats = np.diff(particles.flux) * mobility
    mass_beyond: Floats = 1 - (levels[:, 1:] + levels[:, :-1]) / (2 * levels[:, -1:])
    if walls:
        # A wall is a particle that cannot move, behind a cell without mass.
        left, right = walls.domain
        width = np.hstack([particles.places[:, :1] - left, width, right - particles.places[:, -1:]])
        mass, mobility, speeds = map(_with_zeros, (mass, mobility, speeds))
        mass_beyond = np.full_like(width, 0.5)
    fields = {"width": width, "mass": mass, "mass_beyond": mass_beyond, "drift": np.diff(speeds)}
    fields |= {"left_mobility": mobility[:, :-1], "right_mobility": mobility[:, 1:]}
    return np.stack([fields[name] for name in GIVEN], axis=1)


def _with_zeros(values: Floats) -> Floats:
    return np.pad(values, ((0, 0), (1, 1)))
