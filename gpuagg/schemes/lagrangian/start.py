"""A batch's particles at t = 0, with what planning needs of them: the bound on u, the first step and the cost."""

from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, kinds_among, one_of_each
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.lagrangian.parting import Partings, flux_in_cells
from gpuagg.schemes.lagrangian.placing import Layout, place
from gpuagg.schemes.lagrangian.tails import Tails
from gpuagg.schemes.step import bound_from, least_flux

# Mass that collapses stops where all of it would fill this share of a cell of the grid, which no stored u can show.
_COLLAPSED_WIDTH = 1e-6

# Roughly what one particle costs, in cell updates of the paper's scheme.
UPDATES_A_ROUND = 20
UPDATES_A_STEP = 4 * UPDATES_A_ROUND


@dataclass(frozen=True)
class Particles:
    """Members with the same data, Φ and depth of tails share a row, which is their `kind`.

    `levels` are the particles' v, and `flux` is Φ in the cells between and beyond them. `tails` has a row for
    each member.
    """

    kind: Integers
    layouts: list[Layout]
    partings: Partings
    tails: Tails
    levels: Floats
    places: Floats
    flux: Floats

    @classmethod
    def of(
        cls, equation: Equation, kind: Integers, layouts: list[Layout], partings: Partings, tails: Tails, count: int
    ) -> "Particles":
        equation = equation.take(one_of_each(kind))
        shares, places = place(layouts, count)
        if equation.walls:
            places = places.clip(*equation.walls.domain)
        levels = shares * equation.mass[:, None]
        return cls(kind, layouts, partings, tails, levels, places, flux_in_cells(equation.flux, partings, levels))

    def take(self, members: Integers) -> "Particles":
        kinds, kind = kinds_among(self.kind, members)
        layouts = [self.layouts[i] for i in kinds.tolist()]
        partings, tails = self.partings.take(kinds), self.tails.take(members)
        return Particles(kind, layouts, partings, tails, self.levels[kinds], self.places[kinds], self.flux[kinds])

    def has_deep_tails(self) -> Mask:
        """The members whose tails get particles of their own."""
        return np.array([layout.depth is not None for layout in self.layouts])[self.kind]

    def tail_error(self) -> Floats:
        """Each member's error from the ends of its tails, which these particles lack, as a share of its mass."""
        heaviest = np.zeros(len(self.layouts))
        for kind in np.unique(self.kind[self.tails.errors.any(axis=1)]):
            heaviest[kind] = self.layouts[kind].heaviest_tail_end(self.levels[kind])
        return self.tails.error_with(heaviest[self.kind])

    @property
    def count(self) -> int:
        return self.levels.shape[1]

    @property
    def masses(self) -> Floats:
        return np.diff(self.levels)

    @property
    def widths(self) -> Floats:
        """A closed gap has next to none."""
        return np.maximum(np.diff(self.places), 1e-30 * np.ptp(self.places, axis=1, keepdims=True))

    @property
    def density(self) -> Floats:
        return self.masses / self.widths


def collapsed_density(equation: Equation, particles: Particles) -> Floats:
    return np.maximum(
        equation.mass / (_COLLAPSED_WIDTH * equation.dx), 10 * particles.density.max(axis=1)[particles.kind]
    )


def particle_bound(equation: Equation, particles: Particles) -> Floats:
    """F obeys the same maximum principle as in the paper's scheme."""
    kind, u = particles.kind, np.pad(particles.density, ((0, 0), (1, 1)))
    least = least_flux(particles.flux, u, kind, equation.diffusion)
    # A cell's Φ may be a little above the largest Φ.
    overshoot = np.maximum(particles.flux.max(axis=1)[kind] - equation.pieces.values.max(axis=1), 0.0)
    return bound_from(equation, u.max(axis=1)[kind], least - overshoot, collapsed_density(equation, particles))


def first_step(particles: Particles, speed: Floats, diffusivity: Floats) -> Floats:
    """Short enough that the steps grow from it."""
    length = np.quantile(particles.widths, 0.6, axis=1)[particles.kind]
    return 0.01 * length / np.maximum(speed + diffusivity / length, 1e-60)


def planned_steps(particles: int, times: Floats) -> int:
    return (particles // 2 + 2 * len(times)) * bool(times[-1])
