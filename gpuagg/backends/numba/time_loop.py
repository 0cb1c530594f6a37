"""The time loop of the paper's scheme. It knows no formula: the steps are taken by the code of `sweep.py`.

v rises from node to node, so each extremum of Φ lies in one cell. Only there is the Engquist-Osher flux more than
Φ at the upwind node: it has Φ(right node) - Φ(extremum) added at a maximum, and taken away at a minimum.
"""

from typing import NamedTuple

from gpuagg.arrays import Floats2, Floats3, Integers1, Integers2, Reals1, Reals2
from gpuagg.backends.numba.packing import AT_REST, MOST_RUNS, Packed, choose_runs, mark_pieces, pack, settle, unpack
from gpuagg.backends.numba.sweep import CHANGE, MASS, MOST_AT_EDGE, RATIO
from gpuagg.backends.translation import call_address

# A member's ledger. It lasts from call to call, so that results do not depend on where calls begin.
COMPUTED, TO_GO, GUARD, RUN_COUNT, LEFT_EDGE, RIGHT_EDGE, RUNS = range(7)
CROSSINGS = RUNS + 2 * MOST_RUNS

# Nodes are packed anew after this many steps, or when mass reaches a seam. If that comes soon, the guards grow.
PERIOD, SOON = 2048, 64
LEAST_GUARD, MOST_GUARD = 4, 128


class Members(NamedTuple):
    """One row each. `ends` and `values` are of Φ's pieces, `marks` v at the seams, and `sweeps` addresses of code."""

    v: Reals2
    carry: Reals2
    constants: Reals2
    ends: Reals2
    values: Reals2
    marks: Reals2
    ledgers: Integers2
    turns: Integers1
    sweeps: Integers1


class Workspace(NamedTuple):
    """For one member at a time. `flux` is the address of the code for Φ."""

    packed: Packed
    corrections: Reals1
    seams: Integers1
    flux: int


def advance(
    members: Members, ratios: Floats2, last_steps: Integers2, done: Integers1, goals: Integers1, snapshots: Floats3,
    space: Workspace,
) -> None:  # fmt: skip
    """Take each member from the step `done` of a leg to its goal, or to an edge."""
    for i in range(len(done)):
        ledger, stop = members.ledgers[i], 0
        while done[i] < goals[i] and not (ledger[LEFT_EDGE] or ledger[RIGHT_EDGE]):
            while last_steps[i, stop] <= done[i]:
                stop += 1
            members.constants[i, RATIO] = ratios[i, stop]
            done[i] += _until_repacking(members, i, min(goals[i], last_steps[i, stop]) - done[i], space)
            if done[i] == last_steps[i, stop]:
                for j in range(members.v.shape[1]):
                    snapshots[i, stop, j] = float(members.v[i, j]) + float(members.carry[i, j])


def _until_repacking(members: Members, i: int, most: int, space: Workspace) -> int:
    """Pack a member's nodes, take at most so many steps, and unpack them. Returns the steps taken."""
    v, carry, ends, ledger, marks = (
        members.v[i],
        members.carry[i],
        members.ends[i],
        members.ledgers[i],
        members.marks[i],
    )
    runs, crossings, mass, packed = ledger[RUNS:], ledger[CROSSINGS:], members.constants[i, MASS], space.packed
    fresh = ledger[TO_GO] == 0
    if fresh:
        settle(v, carry, runs, ledger[RUN_COUNT], mass)
        ledger[RUN_COUNT] = choose_runs(v, runs, ledger[RUN_COUNT], ledger[GUARD], packed.lanes, mass)
        ledger[TO_GO] = PERIOD
    count = ledger[RUN_COUNT]
    nodes, height = pack(v, carry, runs, count, packed)
    j = -1
    for r in range(2 * count):
        if r & 1:
            j += runs[r] - runs[r - 1]
        else:
            j += 1
        space.seams[r] = packed.places[j]
        if fresh:
            marks[r] = v[runs[r]]
    j = -1
    for k in range(members.turns[i] if fresh else 0):
        crossings[k] = j = _crossing(packed, nodes, ends[k + 1], j)
    mark_pieces(packed, 0, height * packed.lanes, crossings, members.turns[i], ends, members.values[i])

    # The end nodes of the window stay as they are.
    has_left_end, has_right_end = runs[0] == 0, runs[2 * count - 1] == len(v) - 1
    changes, most_at_edge = packed.rows[CHANGE * packed.lanes :], members.constants[i, MOST_AT_EDGE]
    second, last_but_one, last = packed.places[1], packed.places[nodes - 2], packed.places[nodes - 1]
    taken, at_seam, at_left, at_right, most = 0, False, False, False, min(most, ledger[TO_GO])
    while taken < most and not (at_seam | at_left | at_right):
        _step(members, i, nodes, height, space)
        if has_left_end:
            changes[0] = 0
            at_left = _value(packed, second) > most_at_edge
        if has_right_end:
            changes[last] = 0
            at_right = mass - _value(packed, last_but_one) > most_at_edge
        for r in range(2 * count):
            at_seam |= abs(_value(packed, space.seams[r]) - marks[r]) > AT_REST * mass
        taken += 1

    ledger[LEFT_EDGE], ledger[RIGHT_EDGE] = at_left, at_right
    unpack(carry, runs, count, packed)
    ledger[COMPUTED] += taken * height * packed.lanes
    ledger[TO_GO] -= taken
    if at_seam and ledger[TO_GO] > PERIOD - SOON and ledger[GUARD] < MOST_GUARD:
        ledger[GUARD] *= 2
    elif ledger[TO_GO] == 0 and ledger[GUARD] > LEAST_GUARD:
        ledger[GUARD] //= 2
    if at_seam:
        ledger[TO_GO] = 0
    return taken


def _step(members: Members, i: int, nodes: int, height: int, space: Workspace) -> None:
    constants, ends, values, turns = members.constants[i], members.ends[i], members.values[i], members.turns[i]
    ledger, packed = members.ledgers[i], space.packed
    crossings, rows, places, changes = (
        ledger[CROSSINGS:],
        packed.rows,
        packed.places,
        packed.rows[CHANGE * packed.lanes :],
    )
    for k in range(turns):
        before = crossings[k]
        crossings[k] = j = _crossing(packed, nodes, ends[k + 1], before)
        if j != before:
            mark_pieces(packed, min(j, before) + 1, max(j, before) + 1, crossings, turns, ends, values)
    for k in range(turns):
        if 0 <= crossings[k] < nodes - 1:
            phi = call_address(space.flux, rows, places[crossings[k] + 1], constants)
            change = constants[RATIO] * (phi - values[k + 1])
            space.corrections[k] = change if values[k + 2] < values[k + 1] else -change
    call_address(members.sweeps[i], rows, height - 1, constants)
    for k in range(turns):
        if 0 <= crossings[k] < nodes - 1:
            changes[places[crossings[k]]] -= space.corrections[k]
            changes[places[crossings[k] + 1]] += space.corrections[k]


def _value(packed: Packed, place: int) -> float:
    return packed.rows[place] + packed.rows[place + CHANGE * packed.lanes]


def _crossing(packed: Packed, nodes: int, level: float, j: int) -> int:
    """The last node below `level`, or -1, found by walking from node j."""
    while j >= 0 and _value(packed, packed.places[j]) >= level:
        j -= 1
    while j < nodes - 1 and _value(packed, packed.places[j + 1]) < level:
        j += 1
    return j
