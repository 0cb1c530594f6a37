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
_TOLERANCE = 16.0

# At the largest p, a spring yields this share of its least width. A closed gap keeps this share of mass / density.
_YIELD, _CLOSED_GAP = 1e-3, 1e-8

_MOST_ROUNDS_A_PARTICLE = 2000


class Tables(NamedTuple):
    """`cells` is (members, fields, cells), and `members` is (members, fields)."""

    cells: Floats
    members: Floats


def value_and_slope(diffusion: Curves) -> rules.Diffusion:
    return lambda u: (diffusion.value(u), diffusion.slope(u))


def initial_tables(batch: Batch, grid: Grid, saved_times: int) -> Tables:
    assert batch.particles is not None
    shares, places, centre = batch.particles
    equation, (count, particles) = batch.equation, shares.shape
    total, bound, outer = equation.mass[:, None], batch.density_bound[:, None], ((0, 0), (1, 1))
    mass, width, middle = np.diff(shares) * total, np.diff(places), (shares[:, 1:] + shares[:, :-1]) / 2
    padded = np.pad(mass, outer)
    per_mass = 2 / (padded[:, 1:] + padded[:, :-1])
    phi = equation.flux.value_within(np.pad(middle, outer, constant_values=((0, 0), (0, 1))) * total, total)
    c = SimpleNamespace(mass=mass, width=width, previous=width, point=width, lever=1 - middle)
    c.left, c.right, c.drift = per_mass[:, :-1], per_mass[:, 1:], np.diff(np.diff(phi) * per_mass)
    c.least = np.where(mass > 0, mass, _CLOSED_GAP * total) / bound

    base, top = np.hsplit(equation.diffusion.value(np.hstack([np.full_like(bound, NEAR_ZERO), bound])), 2)
    largest = np.maximum(top - base, np.ptp(phi, axis=1, keepdims=True))
    s = SimpleNamespace(total=total, base=base, noise=1e-14 * (largest + np.abs(base)), last_step=1e100)
    s.softness = _YIELD / np.where(largest > 0, largest, 1.0)
    u, c.pressure, c.give, c.rest = rules.tangent(np, c, s, width, value_and_slope(equation.diffusion))
    c.at_point = c.pressure
    # Mass that collapses into a point need not be followed to a share of that point's width.
    s.density = (mass * u).sum(axis=1, keepdims=True) / total
    s.densest, s.step = 100 * s.density, batch.dt[:, None]
    s.tolerance, s.most_rounds = _TOLERANCE / particles**2, _MOST_ROUNDS_A_PARTICLE * particles + 100 * saved_times
    s.speed = (phi[:, -1:] - phi[:, :1]) / total
    # The particles' own centre differs a little from the data's, on which the output is centred.
    slack = np.abs(places[:, :1] + (width * c.lever).sum(axis=1, keepdims=True) - centre[:, None]) + 1e-6 * grid.dx
    s.room_left = centre[:, None] - (grid.first + 1) * grid.dx + slack
    s.room_right = (grid.first + grid.cells - 1) * grid.dx - centre[:, None] + slack

    cells, members = np.zeros((count, len(rules.CELL), particles - 1)), np.zeros((count, len(rules.MEMBER)))
    for name, values in vars(c).items():
        cells[:, rules.CELL.index(name)] = values
    for name, values in vars(s).items():
        members[:, rules.MEMBER.index(name), None] = values
    return Tables(cells, np.hstack([members, equation.diffusion.constants.T]))
