"""The paper's v-scheme as one vectorised pass a step. `printer.py` puts a model between the two marks.

    F_{j+1/2} = h(v_j, v_{j+1}) - A(u_{j+1/2}),     v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2})

Where Φ is monotone across a cell, the Engquist-Osher flux h is the smaller of Φ at its two nodes. The pass
assumes that everywhere, so it evaluates Φ once a node however many extrema there are; the few cells that
hold an extremum are corrected one by one.

Steps come in rounds. Within a round v is fixed and the increments gather in `carry`, where they keep their
low bits. Only the nodes that the mass can reach during the round are visited.

No fast-math: reordering would cancel the carry, and a fused multiply-add can take (C0^2 - v^2)^1.5 out of
its domain. Indices are unsigned, because the test for a negative one stops vectorisation.
"""

import math
from typing import Any

import numpy as np
from numba import njit, types, uint64
from numba.extending import intrinsic

inline = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)

# <model>
EDGE_SHARE: Any = ...
ROUND: Any = ...
flux: Any = ...  # (v, C0, constants) -> Φ
flux_constants: Any = ...  # a member's row -> its constants
diffusion: Any = ...
diffusion_constants: Any = ...
# <model>

ONE = uint64(1)

# Nodes within this share of the mass from 0 or C0 are at rest, unless others come near.
AT_REST = 4e-16

# Behind a front, v decays geometrically. Below this it is set to 0, long before it is subnormal and slow.
VANISHED = 1e-60

# The pass is kept to a multiple of this length, so that it leaves no scalar remainder.
LANES = 16


@intrinsic
def prefer_wide_vectors(typing_context: Any) -> Any:
    """LLVM keeps to 256 bits on processors with AVX-512 unless the function says otherwise."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(builder.function.attributes, set):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


@inline
def cell_flux(left: float, right: float, phi_left: float, phi_right: float, model: Any) -> float:
    """F, if Φ is monotone across the cell. Nodes that round-off has put out of order are still upwinded."""
    _, _, a_constants, per_dx = model
    smaller = phi_left if phi_left < phi_right else phi_right
    larger = phi_left if phi_left > phi_right else phi_right
    upwind = smaller if right >= left else larger
    return upwind - diffusion((right - left) * per_dx, math.inf, a_constants)


@inline
def sweep(v: Any, carry: Any, first: Any, stop: Any, ratio: float, model: Any) -> None:
    """One step for the nodes from `first` up to `stop`. Each value is handed on to the next node."""
    mass, constants, _, _ = model
    behind, here = v[first - ONE] + carry[first - ONE], v[first] + carry[first]
    phi = flux(here, mass, constants)
    inflow = cell_flux(behind, here, flux(behind, mass, constants), phi, model)
    for j in range(first, stop):
        ahead = v[j + ONE] + carry[j + ONE]
        phi_ahead = flux(ahead, mass, constants)
        outflow = cell_flux(here, ahead, phi, phi_ahead, model)
        carry[j] -= ratio * (outflow - inflow)
        here, phi, inflow = ahead, phi_ahead, outflow


@inline
def cell_holding(v: Any, level: float) -> int:
    low, high = 0, len(v) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if v[middle] < level:
            low = middle
        else:
            high = middle
    return low


@inline
def find_corrections(
    v: Any, carry: Any, ends: Any, values: Any, turns: int, cells: Any, corrections: Any, model: Any
) -> None:
    """Follow each extremum of Φ to its cell, and find what h there has over the value that `sweep` takes."""
    mass, constants, _, _ = model
    k = 1
    while k <= turns:
        j = cells[k]
        while j > 0 and v[j] + carry[j] >= ends[k]:
            j -= 1
        while j < len(v) - 2 and v[j + 1] + carry[j + 1] < ends[k]:
            j += 1
        right = v[j + 1] + carry[j + 1]
        phi_left, phi_right = flux(v[j] + carry[j], mass, constants), flux(right, mass, constants)
        # h is Φ at the left node plus every fall of Φ on the way to the right one.
        h = phi_left + min(values[k] - phi_left, 0.0)
        while k < turns and ends[k + 1] <= right:
            h += min(values[k + 1] - values[k], 0.0)
            cells[k], corrections[k] = j, 0.0
            k += 1
        h += min(phi_right - values[k], 0.0)
        cells[k], corrections[k] = j, h - min(phi_left, phi_right)
        k += 1


@inline
def moving_nodes(v: Any, carry: Any, first: int, stop: int) -> tuple[int, int]:
    """The nodes that can move in the next round, given that those outside `first` to `stop` are at rest."""
    last = len(v) - 1
    mass = v[last]
    while v[first] <= AT_REST * mass:
        if abs(v[first]) < VANISHED * mass:
            v[first] = carry[first] = 0.0
        first += 1
    while v[stop - 1] >= (1 - AT_REST) * mass:
        stop -= 1
    first, stop = max(first - ROUND, 1), stop + ROUND
    return first, min(stop + (first - stop) % LANES, last)


@inline
def settle(v: Any, carry: Any, first: Any, stop: Any) -> None:
    """Move into v as much of the carry as v can hold."""
    for j in range(first, stop):
        total = v[j] + carry[j]
        carry[j] -= total - v[j]
        v[j] = total


@inline
def advance_member(
    v: Any, carry: Any, ends: Any, values: Any, turns: int, cells: Any, corrections: Any, ratio: float,
    steps: int, model: Any,
) -> int:  # fmt: skip
    last = len(v) - 1
    mass = v[last]
    first, stop, taken, at_edge = 1, last, 0, False
    while taken < steps and not at_edge:
        first, stop = moving_nodes(v, carry, first, stop)
        for k in range(1, turns + 1):
            cells[k] = cell_holding(v, ends[k])
        end_of_round = min(taken + ROUND, steps)
        while taken < end_of_round and not at_edge:
            find_corrections(v, carry, ends, values, turns, cells, corrections, model)
            sweep(v, carry, uint64(first), uint64(stop), ratio, model)
            for k in range(1, turns + 1):
                if first <= cells[k] < stop:
                    carry[cells[k]] -= ratio * corrections[k]
                if first <= cells[k] + 1 < stop:
                    carry[cells[k] + 1] += ratio * corrections[k]
            taken += 1
            left, right = v[1] + carry[1], mass - (v[last - 1] + carry[last - 1])
            at_edge = left > EDGE_SHARE * mass or right > EDGE_SHARE * mass
        settle(v, carry, uint64(first), uint64(stop))
    return taken


def advance(
    v: Any, carry: Any, flux_rows: Any, diffusion_rows: Any, ends: Any, values: Any, turns: Any, dx: float,
    dt: Any, steps: Any, taken: Any,
) -> None:  # fmt: skip
    """`Backend.advance`, on arrays with one row a member."""
    prefer_wide_vectors()
    cells, corrections = np.empty(ends.shape[1], np.int64), np.empty(ends.shape[1])
    for i in range(len(v)):
        model = (v[i, -1], flux_constants(flux_rows[i]), diffusion_constants(diffusion_rows[i]), 1 / dx)
        taken[i] = advance_member(
            v[i], carry[i], ends[i], values[i], turns[i], cells, corrections, dt[i] / dx, steps[i], model
        )
