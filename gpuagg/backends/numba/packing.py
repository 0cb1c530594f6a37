"""Which of a member's nodes are computed, and where they stand in the rows of `sweep.py`.

Where v is constant nothing moves. So the middle of each such stretch is cut out, between groups too, and the runs
that are left are joined end to end. That is exact for as long as the nodes at the seams stay as they are.
"""

from typing import NamedTuple

from gpuagg.arrays import Integers1, Reals1
from gpuagg.backends.numba.sweep import CHANGE, HIGH, LOW, RISING

MOST_RUNS = 32

# Of the mass. v that varies by less than this is constant.
AT_REST = 4e-16

# Behind a front, v decays geometrically. Below this it is set to 0, long before it is subnormal and slow.
VANISHED = 1e-25


class Packed(NamedTuple):
    """The `rows`, each `stride` numbers long, and the place in them of each packed node."""

    rows: Reals1
    places: Integers1
    lanes: int
    stride: int


def rows_for(nodes: int, lanes: int) -> int:
    """An odd number, from 3 on."""
    return (nodes + lanes - 1) // lanes | 1 if nodes > lanes else 3


def settle(v: Reals1, carry: Reals1, runs: Integers1, count: int, mass: float) -> None:
    """Move into v as much of the carry as it can hold."""
    for r in range(count):
        for j in range(runs[2 * r], runs[2 * r + 1] + 1):
            total = v[j] + carry[j]
            if abs(total) < VANISHED * mass:
                v[j] = carry[j] = 0
            else:
                carry[j] -= total - v[j]
                v[j] = total


def choose_runs(v: Reals1, runs: Integers1, count: int, guard: int, lanes: int, mass: float) -> int:
    """Replace the `count` runs, each a first and a last node, by new ones with `guard` idle nodes at both ends."""
    last, tolerance = len(v) - 1, AT_REST * mass
    j, stop = runs[0], runs[2 * count - 1]
    while j < stop and abs(v[j] - v[0]) <= tolerance:
        j += 1
    while stop > j and abs(v[stop] - v[last]) <= tolerance:
        stop -= 1
    runs[0] = j - guard if j - guard > 1 else 0
    count, cut = 1, 0
    while j < stop:
        end = j
        while end < stop and abs(v[end + 1] - v[j]) <= tolerance:
            end += 1
        if end - j > 2 * guard + lanes and count < MOST_RUNS:
            runs[2 * count - 1], runs[2 * count] = j + guard, end - guard
            count, cut = count + 1, cut + end - j - 2 * guard - 1
        j = end + 1
    # The last run is lengthened to fill the rows.
    nodes = stop + guard + 1 - runs[0] - cut
    stop += guard + rows_for(nodes, lanes) * lanes - nodes
    runs[2 * count - 1] = stop if stop < last - 1 else last
    return count


def pack(v: Reals1, carry: Reals1, runs: Integers1, count: int, packed: Packed) -> tuple[int, int]:
    """Returns the numbers of nodes and of rows."""
    rows, places, lanes, stride = packed
    nodes = 0
    for r in range(count):
        nodes += runs[2 * r + 1] + 1 - runs[2 * r]
    height = rows_for(nodes, lanes)
    for lane in range(lanes):
        for row in range(height):
            places[lane * height + row] = row * stride + lane
    k = 0
    for r in range(count):
        for j in range(runs[2 * r], runs[2 * r + 1] + 1):
            rows[places[k]], rows[places[k] + CHANGE * lanes] = v[j], carry[j]
            k += 1
    for k in range(nodes, height * lanes):
        rows[places[k]], rows[places[k] + CHANGE * lanes] = v[len(v) - 1], 0
    return nodes, height


def unpack(carry: Reals1, runs: Integers1, count: int, packed: Packed) -> None:
    rows, places, lanes, _ = packed
    k = 0
    for r in range(count):
        for j in range(runs[2 * r], runs[2 * r + 1] + 1):
            carry[j] = rows[places[k] + CHANGE * lanes]
            k += 1


def mark_pieces(
    packed: Packed, first: int, stop: int, crossings: Integers1, turns: int, ends: Reals1, values: Reals1
) -> None:
    """Tell these packed nodes their piece of Φ. The k-th piece ends with the node `crossings[k]`."""
    rows, places, lanes, stride = packed
    k = 0
    for j in range(first, stop):
        while k < turns and crossings[k] < j:
            k += 1
        rows[places[j] + RISING * lanes] = -1 if values[k + 1] < values[k] else 1
        if stride > HIGH * lanes:
            rows[places[j] + LOW * lanes], rows[places[j] + HIGH * lanes] = ends[k], ends[k + 1]
