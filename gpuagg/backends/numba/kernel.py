"""The paper's v-scheme in two vectorised passes a step. `printer.py` puts a model between the two marks.

    F_{j+1/2} = h(v_j, v_{j+1}) - A(u_{j+1/2}),     v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2})

v rises with j, so each monotone piece of Φ covers one run of cells, where the Engquist-Osher flux h is just Φ
at the upwind node. Φ is thus evaluated once a cell however many extrema it has, and only the cells that hold
an extremum need the full sum. Steps come in rounds, which visit only the nodes that the mass can reach.

No fast-math: reordering would cancel the carry, and fusing can take (C0^2 - v^2)^1.5 out of its domain.
The passes have unsigned indices, because the test for a negative one stops vectorisation.
"""

import math
from typing import Any

from numba import float64, int64, uint64, void

from gpuagg.backends.numba.intrinsics import inline, multiply_add, prefer_wide_vectors

# <model>
EDGE_SHARE: Any = ...
ROUND: Any = ...
SINGLE: Any = ...  # schemes/precision.py says what float32 changes
real: Any = ...  # float64 or float32; a bare number would make a result float64
held: Any = ...  # (v, the mass) -> v as the fluxes see it
flux: Any = ...  # (v, the range that v is held to, constants) -> Φ
flux_constants: Any = ...  # a member's row -> its constants
diffusion: Any = ...
diffusion_constants: Any = ...
# <model>

SIGNATURE = void(*[real[:, ::1]] * 6, int64[::1], float64, float64[::1], *[int64[::1]] * 2, real[::1], int64[::1])

ONE = uint64(1)

# Nodes within this share of the mass from 0 or C0 are at rest, unless others come near.
AT_REST = 4e-16

# Behind a front, v decays geometrically. Below this share it is set to 0, long before it is subnormal and slow.
VANISHED = 1e-60

# A pass is lengthened to a multiple of this where there is room, so that it leaves no scalar remainder.
LANES = 8


@inline
def cell_diffusion(left: float, right: float, model: Any) -> Any:
    _, mass, a, per_dx = model
    u = (held(right, mass) - held(left, mass)) * per_dx
    if SINGLE:
        value = diffusion(abs(u), real(0), real(math.inf), a)
        return real(2) * diffusion(real(0), real(0), real(math.inf), a) - value if u < 0 else value
    return diffusion(u, real(0), real(math.inf), a)


@inline
def piece_fluxes(v: Any, f: Any, first: Any, stop: Any, upwind: Any, low: float, high: float, model: Any) -> None:
    """F in cells where Φ is monotone. `upwind` is 0 if it rises and 1 if it falls."""
    prefer_wide_vectors()
    phi, mass = model[:2]
    for j in range(first, stop):
        f[j] = flux(held(v[j + upwind], mass), low, high, phi) - cell_diffusion(v[j], v[j + ONE], model)


@inline
def extremum_flux(left: float, right: float, ends: Any, values: Any, k: int, turns: int, model: Any) -> float:
    """F in a cell whose first extremum is the k-th: h is Φ at its left node plus every fall of Φ within it."""
    phi, mass = model[:2]
    h = flux(held(left, mass), ends[k - 1], ends[k], phi)
    h = values[k] if values[k] < h else h
    while k < turns and ends[k + 1] <= right:
        h += values[k + 1] - values[k] if values[k + 1] < values[k] else real(0)
        k += 1
    if values[k + 1] < values[k]:
        h += flux(held(right, mass), ends[k], ends[k + 1], phi) - values[k]
    return h - cell_diffusion(left, right, model)


@inline
def update(v: Any, carry: Any, f: Any, first: Any, stop: Any, ratio: float) -> None:
    prefer_wide_vectors()
    for j in range(first, stop):
        change = multiply_add(ratio, f[j - ONE] - f[j], carry[j])
        moved = v[j] + change
        carry[j] = change - (moved - v[j])
        v[j] = moved


@inline
def padded(first: int, stop: int, limit: int) -> int:
    stop += (first - stop) & (LANES - 1)
    return stop if stop < limit else limit


@inline
def moving_nodes(v: Any, carry: Any, mass: float, first: int, stop: int) -> tuple[int, int]:
    """The nodes that can move in the next round, given that those outside `first` to `stop` are at rest."""
    last = len(v) - 1
    while v[first] <= AT_REST * mass:
        if abs(v[first]) < VANISHED * mass:
            v[first] = carry[first] = 0.0
        first += 1
    while v[stop - 1] >= (1 - AT_REST) * mass:
        stop -= 1
    first = first - ROUND if first > ROUND else 1
    return first, padded(first, stop + ROUND, last)


@inline
def find_cell(v: Any, level: float) -> int:
    """A j with v_j < level <= v_{j+1}. It depends on v alone, so a result does not depend on where calls begin."""
    low, high = 0, len(v) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if v[middle] < level else (low, middle)
    return low


@inline
def follow_cell(v: Any, level: float, j: int) -> int:
    """The same, from the cell of a step ago."""
    while v[j] >= level:
        j -= 1
    while v[j + 1] < level:
        j += 1
    return j


def advance(
    all_v: Any, all_carry: Any, flux_rows: Any, diffusion_rows: Any, all_ends: Any, all_values: Any, all_turns: Any,
    dx: float, dt: Any, steps: Any, taken: Any, f: Any, cells: Any,
) -> None:  # fmt: skip
    """`host.Kernel`, on arrays with one row a member. `f` and `cells` are room to work in."""
    prefer_wide_vectors()
    last = all_v.shape[1] - 1
    for i in range(len(all_v)):
        v, carry, ends, values, turns = all_v[i], all_carry[i], all_ends[i], all_values[i], all_turns[i]
        mass = ends[-1]
        model = flux_constants(flux_rows[i]), mass, diffusion_constants(diffusion_rows[i]), real(1 / dx)
        ratio, most_at_edge = real(dt[i] / dx), real(EDGE_SHARE) * mass
        first, stop = 1, last
        for step in range(steps[i]):
            if step % ROUND == 0:
                first, stop = moving_nodes(v, carry, mass, first, stop)
                for k in range(turns):
                    cells[k] = find_cell(v, ends[k + 1])
            j = first - 1
            for k in range(turns + 1):
                end = stop
                if k < turns:
                    cells[k] = follow_cell(v, ends[k + 1], cells[k])
                    end = cells[k] if cells[k] < stop else stop
                if j <= end:
                    # What the padding computes past `end` is overwritten by the next piece.
                    upwind = uint64(values[k + 1] < values[k])
                    piece_fluxes(v, f, uint64(j), uint64(padded(j, end, last)), upwind, ends[k], ends[k + 1], model)
                    if end < stop:
                        f[end] = extremum_flux(v[end], v[end + 1], ends, values, k + 1, turns, model)
                    j = end + 1
            update(v, carry, f, uint64(first), uint64(stop), ratio)
            taken[i] = step + 1
            if v[1] > most_at_edge or mass - v[last - 1] > most_at_edge:
                break
