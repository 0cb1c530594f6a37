"""A batch's particles at t = 0, with what planning needs of them: the bound on u and the first step."""

from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, chosen, distinct_columns, one_of_each, unique_among
from gpuagg.model.curves import Curves
from gpuagg.schemes.bound import density_bound, least_flux
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.lagrangian.placing import Layout, find_layouts, place, tail_depth
from gpuagg.schemes.lagrangian.splitting import SplitLevels, find_split_levels, flux_in_cells
from gpuagg.schemes.lagrangian.tails import Tails, find_tails
from gpuagg.schemes.scheme import Members
from gpuagg.schemes.sharing import once_for_each, shared_pieces
from gpuagg.study.checked import Problem

# Mass that collapses stops where all of it would fill this share of a cell of the grid, which no stored u can show.
_COLLAPSED_WIDTH = 1e-6

# The share of the data's length that a closed gap has at t = 0.
_NEXT_TO_NOTHING = 1e-30

# The first step is this share of the time in which mass crosses a typical cell.
_FIRST_STEP_SHARE = 0.01


@dataclass(frozen=True)
class Placing:
    """All that places the particles, however many they are.

    Members with the same data, Φ and depth of tails share a row of `layouts` and `splits`, their `unique_index`.
    `tails` has a row for each member.
    """

    unique_index: Integers
    layouts: list[Layout]
    splits: SplitLevels
    tails: Tails

    def with_particles(self, equation: Equation, count: int) -> "Particles":
        equation = equation.take(one_of_each(self.unique_index))
        shares, places = place(self.layouts, count)
        if equation.walls:
            places = places.clip(*equation.walls.domain)
        levels = shares * equation.mass[:, None]
        flux = flux_in_cells(equation.flux, self.splits, levels)
        return Particles(self.unique_index, self.layouts, self.splits, self.tails, levels, places, flux)


@dataclass(frozen=True)
class Particles(Placing):
    """The particles' v, as `levels`, and their `places`. `flux` is Φ in the cells between and beyond them."""

    levels: Floats
    places: Floats
    flux: Floats

    def take(self, members: Integers) -> "Particles":
        rows, unique_index = unique_among(self.unique_index, members)
        return Particles(
            unique_index=unique_index,
            layouts=[self.layouts[row] for row in rows.tolist()],
            splits=self.splits.take(rows),
            tails=self.tails.take(members),
            levels=self.levels[rows],
            places=self.places[rows],
            flux=self.flux[rows],
        )

    def has_deep_tails(self) -> Mask:
        """The members whose tails get particles of their own."""
        return np.array([layout.depth is not None for layout in self.layouts])[self.unique_index]

    def tail_error(self) -> Floats:
        """Each member's error from the ends of its tails, which these particles lack, as a share of its mass."""
        heaviest = np.zeros(len(self.layouts))
        for row in np.unique(self.unique_index[self.tails.errors.any(axis=1)]):
            heaviest[row] = self.layouts[row].heaviest_tail_end(self.levels[row])
        return self.tails.error_with(heaviest[self.unique_index])

    @property
    def count(self) -> int:
        return self.levels.shape[1]

    @property
    def masses(self) -> Floats:
        return np.diff(self.levels)

    @property
    def widths(self) -> Floats:
        return np.maximum(np.diff(self.places), _NEXT_TO_NOTHING * np.ptp(self.places, axis=1, keepdims=True))

    @property
    def density(self) -> Floats:
        return self.masses / self.widths


def find_particles(problem: Problem, members: Members) -> Particles:
    """The problem's number of particles for each member."""
    equation, start = members.equation, members.start
    splits = SplitLevels(*once_for_each(_split_levels, equation.flux, equation.mass, problem.walls))
    unique_parameters = chosen(members.parameters, one_of_each(start.unique_index))
    unique_outlines = problem.model.initial.outlines(unique_parameters, len(start.v))
    outlines = [unique_outlines[row] for row in start.unique_index.tolist()]
    tails = find_tails(equation, splits, outlines, problem.times[-1])
    depths = tail_depth(tails.harmless_share())

    distinct, unique_index = distinct_columns(np.vstack([equation.flux.constants, start.unique_index, depths]))
    splits = splits.take(distinct)
    layouts = find_layouts([outlines[i] for i in distinct.tolist()], splits, depths[distinct], problem.walls)
    return Placing(unique_index, layouts, splits, tails).with_particles(equation, problem.resolution)


def _split_levels(flux: Curves, mass: Floats, between_walls: bool) -> SplitLevels:
    return find_split_levels(flux, shared_pieces(flux, mass), between_walls)


def collapsed_density(equation: Equation, particles: Particles) -> Floats:
    """The density at which each member's collapse is stopped."""
    initial_peak = particles.density.max(axis=1)[particles.unique_index]
    return np.maximum(equation.mass / (_COLLAPSED_WIDTH * equation.dx), 10 * initial_peak)


def particle_bound(equation: Equation, particles: Particles) -> Floats:
    """Each member's bound on u. The particles' F obeys the same maximum principle as the equation's."""
    rows, u = particles.unique_index, np.pad(particles.density, ((0, 0), (1, 1)))
    least = least_flux(particles.flux, u, rows, equation.diffusion)
    # A cell's Φ may be a little above the largest Φ.
    overshoot = np.maximum(particles.flux.max(axis=1)[rows] - equation.pieces.values.max(axis=1), 0.0)
    return density_bound(equation, u.max(axis=1)[rows], least - overshoot, collapsed_density(equation, particles))


def first_step(particles: Particles, speed: Floats, diffusivity: Floats) -> Floats:
    """Each member's first dt, which is so short that the steps grow from it."""
    typical_width = np.quantile(particles.widths, 0.6, axis=1)[particles.unique_index]
    return _FIRST_STEP_SHARE * typical_width / np.maximum(speed + diffusivity / typical_width, 1e-60)
