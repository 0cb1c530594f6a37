"""Whether mass can gather in a point, which the theory rules out only if A grows without limit."""

import numpy as np

from gpuagg.arrays import Floats, Mask
from gpuagg.model.curves import Curves
from gpuagg.model.shape import supremum
from gpuagg.schemes.scheme import Batch
from gpuagg.schemes.sharing import once_for_each, shared_pieces

_SAMPLES = np.linspace(0, 1, 1025)

# Of the largest |Φ|.
_ROUND_OFF = 1e-14


def may_collapse(batch: Batch) -> Mask:
    """The members whose A is bounded, and whose Φ may press the mass together harder than that bound.

    F = Φ(v) - c v - A(u) obeys a maximum principle, for any speed c on the line and for c = 0 between walls. So A(u)
    stays below  max (Φ - c v) - min F at t = 0.  If that is below the bound of A, then u is bounded too.
    """
    at_risk = np.isfinite(limit := supremum(batch.equation.diffusion))
    if not at_risk.any():
        return at_risk
    bounded = batch.take(np.flatnonzero(at_risk))
    equation, v = bounded.equation, bounded.start.v[bounded.start.unique_index]
    speed, highest, compresses = once_for_each(_compression, equation.flux, equation.mass, bool(equation.walls))

    on_nodes = equation.flux.value_within(v, equation.mass[:, None]) - speed[:, None] * v
    pressure = equation.diffusion.value_within(np.diff(v) / equation.dx)
    least = (np.minimum(on_nodes[:, 1:], on_nodes[:, :-1]) - pressure).min(axis=1)
    at_risk[at_risk] = compresses & (highest - least >= limit[at_risk])
    return at_risk


def _compression(flux: Curves, mass: Floats, between_walls: bool) -> tuple[Floats, Floats, Mask]:
    """The speed c, the largest Φ - c v, and whether Φ presses any mass together, or against a wall."""
    v = mass[:, None] * _SAMPLES
    phi, pieces = flux.value_within(v, mass[:, None]), shared_pieces(flux, mass)
    speed = np.zeros_like(mass) if between_walls else (phi[:, -1] - phi[:, 0]) / mass
    heights = np.hstack([phi - speed[:, None] * v, pieces.values - speed[:, None] * pieces.ends])
    # On the line a convex Φ only spreads the mass.
    squeeze = np.ptp(phi, axis=1) if between_walls else -np.diff(phi, 2).min(axis=1)
    return speed, heights.max(axis=1), squeeze > _ROUND_OFF * np.abs(phi).max(axis=1)
