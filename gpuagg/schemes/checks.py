"""What every scheme requires of Φ, A and the initial data. Each check raises a `Refusal` for the members that fail."""

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats
from gpuagg.model.curves import Curves, Spans
from gpuagg.model.defects import require_lipschitz
from gpuagg.model.grid import EDGE_SHARE, Grid, edge_cause, edge_has_mass
from gpuagg.model.initial import Primitive
from gpuagg.model.shape import Pieces, first_fall, monotone_pieces, steepest_slope
from gpuagg.schemes.sharing import once_for_each, shared_pieces
from gpuagg.status import Status, refuse

_FLUX = "the flux Φ"
_DIFFUSION = "the diffusion A"


def require_inside(start: Primitive, walls: Grid, ends: str) -> None:
    """Refuse the members with mass outside the walls, or whatever the `ends` are called."""
    at_left, at_right = start.at(np.array([walls.first, walls.first + walls.cells]))[start.unique_index].T
    outside = (at_left + (start.mass - at_right)) / start.mass
    left, right = walls.domain
    refuse(
        outside > EDGE_SHARE,
        Status.BAD_INITIAL_DATA,
        lambda i: (
            f"{100 * outside[i]:.3g}% of the initial mass lies outside the {ends} at x = {left:g} and {right:g}. "
            f"Widen grid.domain, or cut the initial data off at the {ends}."
        ),
    )


def require_empty_edges(start: Primitive, window: Grid) -> None:
    nodes = window.first + np.array([0, 1, window.cells - 1, window.cells])
    left, right = edge_has_mass(start.at(nodes)[start.unique_index], start.mass)
    refuse(left | right, Status.MASS_AT_EDGE, lambda i: edge_cause(window, left[i], 0.0))


def check_flux(flux: Curves, mass: Floats) -> Pieces:
    """Check Φ on [0, mass], and return its monotone pieces."""
    require_lipschitz(flux, mass, Status.BAD_FLUX, _FLUX)
    pieces = shared_pieces(flux, mass)
    refuse(
        pieces.turns > limits.FLUX_EXTREMA,
        Status.BAD_FLUX,
        lambda _: f"{_FLUX} has more than the limit of {limits.FLUX_EXTREMA} extrema.",
    )
    return pieces


def check_diffusion(diffusion: Curves, bound: Floats) -> None:
    """Check A on [0, bound]."""
    require_lipschitz(diffusion, bound, Status.BAD_DIFFUSION, _DIFFUSION)
    fall = first_fall(monotone_pieces(diffusion, bound))
    refuse(~np.isnan(fall), Status.BAD_DIFFUSION, lambda i: f"{_DIFFUSION} is decreasing from u = {fall[i]:.6g}.")


def checked_speed(flux: Curves, mass: Floats) -> Floats:
    """Check Φ, and return each member's max |Φ'|."""
    return once_for_each(_speed, flux, mass)[0]


def checked_diffusivity(diffusion: Curves, bound: Floats) -> Floats:
    """Check A, and return each member's max A'."""
    return once_for_each(_diffusivity, diffusion, bound)[0]


def _speed(flux: Curves, mass: Floats) -> list[Floats]:
    check_flux(flux, mass)
    return [steepest_slope(flux, mass)]


def _diffusivity(diffusion: Curves, bound: Floats) -> list[Floats]:
    # Most often the bounds over the whole range leave no doubt, and nothing need be searched.
    whole = Spans(np.arange(len(bound)), np.zeros_like(bound), bound)
    is_plain = ~diffusion.rough(whole) & (diffusion.slope_bounds(whole).low >= 0)
    if not (is_plain.all() and np.isfinite(diffusion.constants).all()):
        check_diffusion(diffusion, bound)
    return [steepest_slope(diffusion, bound)]
