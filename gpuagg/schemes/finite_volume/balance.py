"""Keep a group from pushing itself.

The forces within a group cancel, and so do the central fluxes  c (u_left + u_right) / 2.  Upwind fluxes do not, at a
sharp edge of the group. What is left over depends on where that edge lies in its cell, and would hold a slowly moving
group in place on every grid. So the difference is handed to the nearby edges whose pressure can bear it.
"""

from gpuagg.loops import Reals1, each_cell
from gpuagg.schemes.finite_volume.fields import NEARBY, Member
from gpuagg.schemes.finite_volume.terms import Terms, value_of

_OFFSETS = tuple(range(2 * NEARBY + 1))

# The difference is handed on in full where the nearby pressures add up to so many times the flux.
_AMPLE = 1.0


def restore_balance(member: Member, terms: Terms, lacking: Reals1, bearing: Reals1) -> None:
    """Add what is `lacking` of the central fluxes to the edge speeds. Both arrays have `NEARBY` halo edges."""
    u, pressure, rightward, leftward = member.stage, member.pressure, member.rightward, member.leftward
    cells, tiny = member.mesh.cells, terms.precision.tiny
    when_empty = value_of(terms.diffusion, member, terms, member.real(0.0)) * member.real(1 / member.mesh.width)
    for edge in each_cell(0, cells):
        bearing[edge + NEARBY] = max(min(pressure[edge], pressure[edge + 1]) - when_empty, 0.0)
    _fill_halo_edges(bearing, cells, terms.ring)

    # From here on, `lacking` is a share of the pressure at each nearby edge.
    for edge in each_cell(0, cells):
        nearby, difference = _sum_nearby(bearing, edge), lacking[edge + NEARBY]
        flux = (rightward[edge] + leftward[edge]) * max(u[edge], u[edge + 1]) + abs(difference)
        scale = max(nearby, _AMPLE * flux, tiny)
        lacking[edge + NEARBY] = (difference / scale) * (nearby / scale)
    _fill_halo_edges(lacking, cells, terms.ring)

    for edge in each_cell(0, cells):
        extra = bearing[edge + NEARBY] * _sum_nearby(lacking, edge)
        speed = extra / max(u[edge] if extra > 0 else u[edge + 1], tiny)
        rightward[edge] += max(speed, 0.0)
        leftward[edge] += max(-speed, 0.0)


def _sum_nearby(values: Reals1, edge: int) -> float:
    total = values.dtype.type(0.0)
    for offset in _OFFSETS:
        total += values[edge + offset]
    return total  # type: ignore[return-value]


def _fill_halo_edges(values: Reals1, cells: int, ring: bool) -> None:
    """Go on around a ring. Elsewhere the outer edges and all beyond them have 0."""
    if not ring:
        values[NEARBY] = 0.0
    for k in range(NEARBY):
        values[NEARBY - 1 - k] = values[NEARBY + (-1 - k) % cells] if ring else 0.0
        values[NEARBY + cells + k] = values[NEARBY + k % cells] if ring else 0.0
