"""The scheme in float32, which resolves v only to about 1e-7 of the mass.

The carry (see `stepping.py`) keeps small increments, so nothing stalls. But round-off in Φ would send
traces of mass, far above the 1e-10 that an edge cell may hold, out across the window. So an empty node starts a
little outside [0, C0], and fluxes and results see v clipped to that range. Mass then enters new ground only once
it has filled that deficit, which a front does at once and round-off does not. The scheme stays monotone.

Where u is tiny, v flickers in its last bit. A is mirrored for negative u, or that flicker would add up to a flux.
"""

from dataclasses import replace

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model.curves import Curves
from gpuagg.model.shape import Pieces
from gpuagg.schemes.equation import Equation
from gpuagg.status import Status, refuse

# v that is out of order by more than this share of the total mass is not off by round-off.
DISORDER = {"float64": 1e-11, "float32": 2e-5}

# Shares of the total mass: what an empty node lacks, and how little counts as empty.
_DEFICIT = 2.0**-20
_EMPTY = 1e-8

# The mass is rounded down, so that a formula such as (C0^2 - v^2)^1.5 stays inside its domain.
_BELOW_ONE = 1 - 2.0**-22

# The round-off allowed in F, as a share of its range.
_NOISE = 4e-6

# The total masses, and the least range of F, that neither overflow nor underflow.
_MASSES = 1e-9, 1e18
_SMALLEST_CHANGE = 1e-30

# Irregular, because round numbers are exact in float32.
_SAMPLES = np.append(np.arange(64) * (np.sqrt(5) - 1) / 2 % 1, 1.0)


def in_precision(equation: Equation, v: Floats, precision: str) -> tuple[Equation, Floats, Floats]:
    """The equation and v as they are marched, and each member's mass in float32, which is 0 in float64."""
    if precision == "float64":
        return equation, v, np.zeros(len(v))
    equation = narrow_equation(equation)
    return equation, _narrow(v, equation.mass), equation.mass.astype(np.float64)


def narrow_equation(equation: Equation) -> Equation:
    with np.errstate(over="ignore"):
        flux, diffusion = (
            Curves(curves.function, curves.constants.astype(np.float32))
            for curves in (equation.flux, equation.diffusion)
        )
        ends = np.minimum(equation.pieces.ends, _BELOW_ONE * equation.mass[:, None]).astype(np.float32)
    pieces = Pieces(ends, flux.value_within(ends), equation.pieces.turns)
    return replace(equation, flux=flux, diffusion=diffusion, pieces=pieces)


def _narrow(v: Floats, narrow_mass: Floats) -> Floats:
    """v as float32 marches it."""
    share = v / v[:, -1:]
    share = np.where(share < _EMPTY, -_DEFICIT, np.where(share > 1 - _EMPTY, 1 + _DEFICIT, share))
    return (share * narrow_mass[:, None]).astype(np.float32)


def require_float32(equation: Equation, density_bound: Floats, speed: Floats, diffusivity: Floats) -> None:
    """Refuse members whose formulas cancel, overflow or underflow in float32, judged by samples."""
    mass, narrowed = equation.mass, narrow_equation(equation)
    refuse(
        (mass < _MASSES[0]) | (mass > _MASSES[1]),
        Status.BEYOND_FLOAT32,
        lambda i: f"the total mass {mass[i]:.3g} is outside {_MASSES[0]:g} to {_MASSES[1]:g}.",
    )
    v, u = ((top[:, None] * _SAMPLES).astype(np.float32) for top in (narrowed.mass, density_bound))
    # F is their difference, so a large constant in one of them also costs the other its digits.
    offset = np.abs(equation.pieces.values[:, 0] - equation.diffusion.value_within(np.zeros((len(mass), 1)))[:, 0])
    for name, wide, single, points, scale in (
        ("the flux Φ", equation.flux, narrowed.flux, v, speed * mass),
        ("the diffusion A", equation.diffusion, narrowed.diffusion, u, speed * mass + diffusivity * density_bound),
    ):
        error = single.value_within(points) - wide.value_within(points.astype(np.float64))
        noise = np.ptp(error, axis=1) + _SMALLEST_CHANGE * (scale > 0)
        cause = f"{name} is lost in round-off, or out of range, in float32."
        refuse(~(noise <= _NOISE * scale), Status.BEYOND_FLOAT32, lambda _, cause=cause: cause)  # type: ignore[misc]
    refuse(
        (2.0**-24 * offset > _NOISE * np.where(speed > 0, speed * mass, scale)) & (scale > 0),
        Status.BEYOND_FLOAT32,
        lambda i: f"the constant term {offset[i]:.3g} in Φ or A leaves too few digits in float32.",
    )
