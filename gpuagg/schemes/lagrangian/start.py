"""What planning needs of this scheme: the bound on u, the first step, and a guess at the cost."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.schemes.equation import Equation, total_flux
from gpuagg.schemes.lagrangian.placing import Placed
from gpuagg.schemes.step import bound_from

# A bounded A lets the mass collapse. It then stops at this multiple of its initial peak.
COLLAPSE = 1e4

# Roughly what one particle costs, in cell updates of the paper's scheme.
UPDATES_A_ROUND = 20
UPDATES_A_STEP = 4 * UPDATES_A_ROUND


def particle_bound(equation: Equation, placed: Placed) -> Floats:
    """F obeys the same maximum principle as in the paper's scheme."""
    mass, outer = equation.mass[:, None], ((0, 0), (1, 1))
    u = np.pad(np.diff(placed.shares) * mass / np.diff(placed.places), outer)
    levels = np.pad(placed.shares, outer, "edge") * mass
    flux = total_flux(equation.flux, equation.diffusion, equation.mass)((levels[:, 1:] + levels[:, :-1]) / 2, u)
    return bound_from(equation, u.max(axis=1), flux.min(axis=1), COLLAPSE * u.max(axis=1))


def first_step(placed: Placed, speed: Floats, diffusivity: Floats) -> Floats:
    """Short enough that the steps grow from it."""
    length = np.median(np.diff(placed.places), axis=1)
    return 0.01 * length / np.maximum(speed + diffusivity / length, 1e-60)


def planned_steps(particles: int, times: Floats) -> int:
    return (particles // 3 + 2 * len(times)) * bool(times[-1])
