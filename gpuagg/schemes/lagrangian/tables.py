"""A batch at t = 0, in the fields of `rules.py`."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model.curves import NEAR_ZERO, Curves
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.grid import Grid
from gpuagg.schemes.lagrangian import rules

# Over the square of the particles. It keeps the error in time about as small as that in mass.
_TOLERANCE = 8.0

# Over the particles, the longest step: as a share of the last saved time, and of the next. A long free flight can hide
# the onset of dispersal from the step control, and more particles must lessen that error too, or no estimate sees it.
_OF_THE_END, _OF_THE_TARGET = 6.0, 18.0

# At the largest p, a spring yields this share of its least width. A closed gap keeps this share of mass / density.
_YIELD, _CLOSED_GAP = 1e-3, 1e-8

_MOST_ROUNDS_A_PARTICLE = 2000

# Round-off may take a particle this share of the way into an edge cell.
_SLACK = 1e-6


class Tables(NamedTuple):
    """`cells` is (members, fields, cells), and `members` is (members, fields)."""

    cells: Floats
    members: Floats

    def cell_field(self, name: str) -> Floats:
        return self.cells[:, rules.CELL.index(name)].copy()


def value_and_slope(diffusion: Curves) -> rules.Diffusion:
    return lambda u: (diffusion.value(u), diffusion.slope(u))


def initial_tables(batch: Batch, grid: Grid, times: Floats, most_rounds: float) -> Tables:
    """`most_rounds` leaves out those that the saved times cost."""
    assert batch.particles is not None
    equation, (count, particles) = batch.equation, batch.particles.levels.shape
    levels, phi, places = batch.particles.levels, batch.particles.flux, batch.particles.places
    total, bound = equation.mass[:, None], batch.density_bound[:, None]
    mass: Floats = batch.particles.masses
    padded = np.pad(mass, ((0, 0), (1, 1)))
    per_mass: Floats = 2 / (padded[:, 1:] + padded[:, :-1])
    speeds: Floats = np.diff(phi) * per_mass
    closed = _CLOSED_GAP * total / bound
    width = np.where(mass > 0, batch.particles.widths, np.maximum(batch.particles.widths, closed))
    lever = 1 - (levels[:, 1:] + levels[:, :-1]) / (2 * total)
    centre = places[:, :1] + (width * lever).sum(axis=1, keepdims=True)
    s = SimpleNamespace(centre=centre, speed=(phi[:, -1:] - phi[:, :1]) / total)
    s.room_left = centre - (grid.first + 1 - _SLACK) * grid.dx
    s.room_right = (grid.first + grid.cells - 1 + _SLACK) * grid.dx - centre
    if equation.walls:
        # A wall is a particle that cannot move, behind a cell without mass. What stays in place is their middle.
        left, right = equation.walls.domain
        width = np.hstack([places[:, :1] - left + closed, width, right - places[:, -1:] + closed])
        mass, per_mass, speeds = (np.pad(values, ((0, 0), (1, 1))) for values in (mass, per_mass, speeds))
        s = SimpleNamespace(centre=(left + right) / 2, speed=0.0, room_left=np.inf, room_right=np.inf)
        lever = np.full_like(width, 0.5)

    least = np.where(mass > 0, mass / bound, closed)
    c = SimpleNamespace(mass=mass, width=width, previous=width, point=width, least=least, lever=lever)
    c.left, c.right, c.drift = per_mass[:, :-1], per_mass[:, 1:], np.diff(speeds)

    base, top = np.hsplit(equation.diffusion.value(np.hstack([np.full_like(bound, NEAR_ZERO), bound])), 2)
    largest = np.maximum(top - base, np.ptp(phi, axis=1, keepdims=True))
    s.total, s.base, s.noise, s.last_step = total, base, 1e-14 * (largest + np.abs(base)), 1e100
    s.softness = _YIELD / np.where(largest > 0, largest, 1.0)
    u, c.pressure, c.give, c.rest = rules.tangent(np, c, s, width, value_and_slope(equation.diffusion))
    c.at_point = c.pressure
    # Mass that gathers in one cell of the grid need not be followed to a share of its own width.
    s.density = (mass * u).sum(axis=1, keepdims=True) / total
    s.densest, s.step = np.maximum(100 * s.density, total / grid.dx), batch.dt[:, None]
    s.tolerance = _TOLERANCE / particles**2
    s.most_step, s.most_share = _OF_THE_END * times[-1] / particles, _OF_THE_TARGET / particles
    s.most_rounds = min(_MOST_ROUNDS_A_PARTICLE * particles, most_rounds) + 100 * len(times)

    cells, members = np.zeros((count, len(rules.CELL), mass.shape[1])), np.zeros((count, len(rules.MEMBER)))
    for name, values in vars(c).items():
        cells[:, rules.CELL.index(name)] = values
    for name, values in vars(s).items():
        members[:, rules.MEMBER.index(name), None] = values
    return Tables(cells, np.hstack([members, equation.diffusion.constants.T]))
