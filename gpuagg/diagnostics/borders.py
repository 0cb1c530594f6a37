"""The total flux F = Φ(v) - A(u) at the borders of groups, which tells their speeds and whether they are at rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats

# (v, u) -> Φ(v) - A(u), for one row a member.
Flux = Callable[[Floats, Floats], Floats]

# v on some nodes -> the paper's numerical flux for Φ in the cells between them, for one row a member.
Transport = Callable[[Floats], Floats]


class Borders(NamedTuple):
    """v and u at the borders of each profile's groups, along the last axis. Beyond its last group, v is the `mass`.

    At either end, u is that beside a wall, or 0. A layer that is thinner than a cell does not show in u, so particles
    also give the `pressure` A(u) - A(0) in a gap at the border. It is NaN without one. Between groups, a gap that is
    narrower than a cell stands for the border: v is its level, and u is 0.
    """

    mass: Floats
    v: Floats
    u: Floats
    pressure: Floats

    @classmethod
    def of(cls, measured: Mapping[str, Floats], count: int | None = None) -> "Borders":
        """The first `count` borders, from the measures of a table."""
        columns = (measured[name][..., :count] for name in ("border_v", "border_u", "border_pressure"))
        return cls(measured["mass"][..., None], *columns)


@dataclass(frozen=True)
class BorderFlux:
    """F for the members of a batch. Arrays have the members first, and any further axes.

    `transport` is given if u comes from the paper's scheme. `round_off` is that of v, as a share of the mass.
    """

    flux: Flux
    dx: float
    walls: bool = False
    transport: Transport | None = None
    round_off: float = 0.0

    def at(self, v: Floats, u: Floats | float = 0.0) -> Floats:
        """Φ(v) - A(u)."""
        v, u = np.broadcast_arrays(v, u)
        return self.flux(v.reshape(len(v), -1), u.reshape(len(u), -1)).reshape(v.shape)

    def pressure(self, u: Floats) -> Floats:
        """A(u) - A(0)."""
        return self.at(np.zeros_like(u)) - self.at(np.zeros_like(u), u)

    def at_borders(self, borders: Borders) -> Floats:
        """F at each border."""
        flux = self.at(borders.v, borders.u) - np.fmax(borders.pressure, 0.0)
        if self.walls:
            is_wall = (borders.v == 0) | (borders.v == borders.mass)
            flux = np.where(is_wall, self.at(borders.v) - self.wall_pressure(borders), flux)
        return flux

    def wall_pressure(self, borders: Borders) -> Floats:
        """The force with which a wall pushes, at the borders that are walls. It never pulls."""
        # F has no slope at a wall, so it is F in the cell beside it.
        at_wall, in_cell = borders.v, borders.u * self.dx
        inner = np.where(at_wall == 0, in_cell, at_wall - in_cell)
        if self.transport:
            across = self._carried(np.minimum(at_wall, inner), np.maximum(at_wall, inner))
            change = across - self._carried(at_wall, at_wall)
        else:
            change = (self.at(inner) - self.at(at_wall)) / 2
        from_grid = np.maximum(self.pressure(borders.u) - change, 0.0)
        return np.where(np.isnan(borders.pressure), from_grid, borders.pressure)

    def _carried(self, left: Floats, right: Floats) -> Floats:
        """The paper's numerical flux for Φ, in cells that have these values of v at their ends."""
        assert self.transport is not None
        nodes = np.stack([left, right], axis=-1).reshape(len(left), -1)
        return self.transport(nodes)[:, ::2].reshape(left.shape)
