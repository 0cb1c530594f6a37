"""Φ and A of a batch of members, and the paper's numerical flux."""

from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.curves import Curves
from gpuagg.model.shape import Pieces


@dataclass(frozen=True)
class Equation:
    """`pieces` are the monotone pieces of Φ on [0, C0], which split it exactly into Φ₊ and Φ₋."""

    flux: Curves
    diffusion: Curves
    pieces: Pieces
    dx: float

    @property
    def mass(self) -> Floats:
        return self.pieces.ends[:, -1]

    def take(self, members: Integers) -> "Equation":
        return Equation(self.flux.take(members), self.diffusion.take(members), self.pieces.take(members), self.dx)

    def numerical_flux(self, v: Floats) -> Floats:
        """F in each cell, for one row of nodes a member:

        F_{j+1/2} = Φ(0) + Φ₊(v_j) + Φ₋(v_{j+1}) - A(u_{j+1/2}),  where  Φ(0) + Φ₊ = Φ - Φ₋.
        """
        phi = self.flux.value_within(v, self.mass[:, None])
        engquist_osher = phi[:, :-1]
        ends, values = self.pieces.ends.T[..., None], self.pieces.values.T[..., None]
        for k in range(len(ends) - 1):
            falls = values[k + 1] < values[k]
            if falls.any():
                # Up to a constant, this piece's share of Φ₋ is Φ at the nearest point of the piece.
                start = np.where(falls, ends[k] if k else -np.inf, np.inf)
                end = np.where(falls & (ends[k + 1] < ends[-1]), ends[k + 1], np.inf)
                share = np.where(v <= start, values[k], np.where(v >= end, values[k + 1], phi))
                engquist_osher = engquist_osher + (share[:, 1:] - share[:, :-1])
        return engquist_osher - self.diffusion.value_within((v[:, 1:] - v[:, :-1]) * (1 / self.dx))
