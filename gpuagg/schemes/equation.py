"""Φ and A of a batch of members, and the paper's numerical flux."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.curves import Curves
from gpuagg.model.grid import EDGE_SHARE, Grid
from gpuagg.model.shape import Pieces


def total_flux(flux: Curves, diffusion: Curves, mass: Floats) -> Callable[[Floats, Floats], Floats]:
    """(v, u) -> Φ(v) - A(u), for one row a member."""
    return lambda v, u: flux.value_within(v, mass[:, None]) - diffusion.value_within(u)


@dataclass(frozen=True)
class Equation:
    """The members' equation. Φ's monotone `pieces` on [0, C0] split it exactly into Φ₊ and Φ₋.

    `walls` are the cells between the walls, if there are any. A `ring` has none.
    """

    flux: Curves
    diffusion: Curves
    pieces: Pieces
    dx: float
    walls: Grid | None = None
    ring: bool = False

    @property
    def edge_share(self) -> float:
        """The largest share of the mass that an edge cell may hold."""
        return math.inf if self.walls else EDGE_SHARE

    @property
    def mass(self) -> Floats:
        return self.pieces.ends[:, -1]

    def take(self, members: Integers) -> "Equation":
        flux, diffusion, pieces = self.flux.take(members), self.diffusion.take(members), self.pieces.take(members)
        return replace(self, flux=flux, diffusion=diffusion, pieces=pieces)

    def numerical_flux(self, v: Floats) -> Floats:
        """F in each cell, for one row of nodes a member:

        F_{j+1/2} = Φ(0) + Φ₊(v_j) + Φ₋(v_{j+1}) - A(u_{j+1/2}),  where  Φ(0) + Φ₊ = Φ - Φ₋.
        """
        if v.dtype == np.float32:  # see precision.py
            v = np.clip(v, self.flux.near_zero, self.mass[:, None])
        h = self.transport(v)
        u = (v[:, 1:] - v[:, :-1]) * (1 / self.dx)
        if v.dtype == np.float32:
            a, at_zero = self.diffusion.value_within(np.abs(u)), self.diffusion.value_within(np.zeros_like(u[:, :1]))
            return h - np.where(u < 0, 2 * at_zero - a, a)
        return h - self.diffusion.value_within(u)

    def transport(self, v: Floats) -> Floats:
        """The part of F that comes from Φ."""
        phi = self.flux.value_within(v, self.mass[:, None])
        h = phi[:, :-1]
        for start, end, at_start, at_end in self._falling_pieces:
            # Up to a constant, a piece's share of Φ₋ is Φ at the nearest point of the piece.
            share = np.where(v > start, phi, at_start)
            np.copyto(share, at_end, where=v >= end)
            h = h + (share[:, 1:] - share[:, :-1])
        return h

    @cached_property
    def _falling_pieces(self) -> list[tuple[Floats, Floats, Floats, Floats]]:
        """The ends of Φ's falling pieces and Φ there, as columns.

        For a member in which one rises, its ends are infinite.
        """
        ends, values = self.pieces.ends.T[..., None], self.pieces.values.T[..., None]
        falls = values[1:] < values[:-1]
        starts, stops = np.where(falls, ends[:-1], np.inf), np.where(falls, ends[1:], np.inf)
        return [(starts[k], stops[k], values[k], values[k + 1]) for k in range(len(falls)) if falls[k].any()]
