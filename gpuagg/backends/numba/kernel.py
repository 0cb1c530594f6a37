"""The time loop. It knows no formula, and so is compiled once: the steps are taken by the code of `sweep.py`.

v rises from node to node, so each extremum of Φ lies in one cell. Only there is the Engquist-Osher flux more than
Φ at the upwind node: it has Φ(right node) - Φ(extremum) added at a maximum, and taken away at a minimum.
"""

from typing import Any

from numba import int64, uint32, void

from gpuagg.backends.numba.intrinsics import call, inline
from gpuagg.backends.numba.packing import AT_REST, MOST_RUNS, choose_runs, mark_pieces, pack, settle, unpack
from gpuagg.backends.numba.sweep import CHANGE, MASS, MOST_AT_EDGE, RATIO

# A member's ledger. It lasts from call to call, so that results do not depend on where calls begin.
COMPUTED, TO_GO, GUARD, RUN_COUNT, RUNS = range(5)
CROSSINGS = RUNS + 2 * MOST_RUNS

# Nodes are packed anew after this many steps, or when mass reaches a seam. If that comes soon, the guards grow.
PERIOD, SOON = 2048, 64
LEAST_GUARD, MOST_GUARD = 4, 128


def signature(real: Any) -> Any:
    return void(
        *[real[:, ::1]] * 6, int64[:, ::1], *[int64[::1]] * 4, *[real[::1]] * 2, *[uint32[::1]] * 2, *[int64] * 3
    )


@inline
def value(packed: Any, place: int) -> Any:
    rows, _, lanes, _ = packed
    return rows[place] + rows[place + CHANGE * lanes]


@inline
def crossing(packed: Any, nodes: int, level: float, j: int) -> int:
    """The last node below `level`, or -1, found by walking from node j."""
    places = packed[1]
    while j >= 0 and value(packed, places[j]) >= level:
        j -= 1
    while j < nodes - 1 and value(packed, places[j + 1]) < level:
        j += 1
    return j


def advance(
    all_v: Any, all_carry: Any, all_constants: Any, all_ends: Any, all_values: Any, all_marks: Any, ledgers: Any,
    all_turns: Any, sweeps: Any, steps: Any, taken: Any, rows: Any, extra: Any, places: Any, seams: Any,
    flux: int, lanes: int, stride: int,
) -> None:  # fmt: skip
    """`host.Kernel`, on arrays with one row a member. From `rows` to `seams` they are room to work in."""
    packed = rows, places, lanes, stride
    for i in range(len(all_v)):
        v, carry, constants, ends, values = all_v[i], all_carry[i], all_constants[i], all_ends[i], all_values[i]
        ledger, marks, turns, sweep = ledgers[i], all_marks[i], all_turns[i], sweeps[i]
        runs, crossings, mass, ratio = ledger[RUNS:], ledger[CROSSINGS:], constants[MASS], constants[RATIO]
        at_edge = False
        while taken[i] < steps[i] and not at_edge:
            fresh = ledger[TO_GO] == 0
            if fresh:
                settle(v, carry, runs, ledger[RUN_COUNT], mass)
                ledger[RUN_COUNT] = choose_runs(v, runs, ledger[RUN_COUNT], ledger[GUARD], lanes, mass)
                ledger[TO_GO] = PERIOD
            count = ledger[RUN_COUNT]
            nodes, height = pack(v, carry, runs, count, rows, places, lanes, stride)
            j = -1
            for r in range(2 * count):
                j += runs[r] - runs[r - 1] if r & 1 else 1
                seams[r] = places[j]
                if fresh:
                    marks[r] = v[runs[r]]
            for k in range(turns * fresh):
                crossings[k] = crossing(packed, nodes, ends[k + 1], crossings[k - 1] if k else -1)
            mark_pieces(packed, 0, height * lanes, crossings, turns, ends, values)
            at_left, at_right = runs[0] == 0, runs[2 * count - 1] == len(v) - 1

            done, reached = 0, False
            most = ledger[TO_GO] if ledger[TO_GO] < steps[i] - taken[i] else steps[i] - taken[i]
            while done < most and not (reached or at_edge):
                for k in range(turns):
                    before = crossings[k]
                    crossings[k] = j = crossing(packed, nodes, ends[k + 1], before)
                    if j != before:
                        low, high = (j, before) if j < before else (before, j)
                        mark_pieces(packed, low + 1, high + 1, crossings, turns, ends, values)
                for k in range(turns):
                    if 0 <= crossings[k] < nodes - 1:
                        change = ratio * (call(flux, rows, places[crossings[k] + 1], constants) - values[k + 1])
                        extra[k] = change if values[k + 2] < values[k + 1] else -change
                call(sweep, rows, height - 1, constants)
                for k in range(turns):
                    if 0 <= crossings[k] < nodes - 1:
                        rows[places[crossings[k]] + CHANGE * lanes] -= extra[k]
                        rows[places[crossings[k] + 1] + CHANGE * lanes] += extra[k]
                if at_left:
                    rows[CHANGE * lanes] = 0
                    at_edge = value(packed, places[1]) > constants[MOST_AT_EDGE]
                if at_right:
                    rows[places[nodes - 1] + CHANGE * lanes] = 0
                    at_edge |= mass - value(packed, places[nodes - 2]) > constants[MOST_AT_EDGE]
                for r in range(2 * count):
                    reached |= abs(value(packed, seams[r]) - marks[r]) > AT_REST * mass
                done += 1

            unpack(carry, runs, count, rows, places, lanes)
            taken[i] += done
            ledger[COMPUTED] += done * height * lanes
            ledger[TO_GO] -= done
            if reached and ledger[TO_GO] > PERIOD - SOON and ledger[GUARD] < MOST_GUARD:
                ledger[GUARD] *= 2
            elif ledger[TO_GO] == 0 and ledger[GUARD] > LEAST_GUARD:
                ledger[GUARD] //= 2
            if reached:
                ledger[TO_GO] = 0
