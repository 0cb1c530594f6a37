"""Which of a member's nodes are computed, and where they stand in the rows of `sweep.py`. All of this is compiled.

Where v is constant, nothing moves. So only some *segments* of the nodes are computed, and these are packed end to end.
Each segment has a *halo* of constant nodes at both ends. The result is exact for as long as its end nodes do not
change.
"""

from typing import NamedTuple

from gpuagg.backends.cpu.sweep import CHANGE, HIGH, LOW, RISING
from gpuagg.loops import Integers1, Reals1

MOST_SEGMENTS = 32

# v counts as constant where it varies by less than this share of the mass.
AT_REST = 4e-16

# Behind a front, v decays geometrically. Below this share of the mass it is set to 0, before it is subnormal and slow.
_VANISHED = 1e-25


class Segments(NamedTuple):
    """A member's segments. The k-th has the nodes from `ends[2 k]` to `ends[2 k + 1]`, both included."""

    ends: Integers1
    number: int

    def first(self, k: int) -> int:
        return self.ends[2 * k]

    def last(self, k: int) -> int:
        return self.ends[2 * k + 1]


class Packed(NamedTuple):
    """The `rows`, each `stride` numbers long, and the place in them of each packed node."""

    rows: Reals1
    places: Integers1
    lanes: int
    stride: int

    def field(self, place: int, which: int) -> int:
        """The position in `rows` of one of the fields of the node at this place."""
        return place + which * self.lanes

    def v_at(self, place: int) -> float:
        return self.rows[place] + self.rows[self.field(place, CHANGE)]


class Pieces(NamedTuple):
    """Φ's monotone pieces: their `ends`, and its `values` there. The k-th piece ends with the node `crossings[k]`."""

    ends: Reals1
    values: Reals1
    extrema: int
    crossings: Integers1


def rows_for(nodes: int, lanes: int) -> int:
    """The number of rows for so many nodes. A sweep needs an odd one, from 3 on."""
    return (nodes + lanes - 1) // lanes | 1 if nodes > lanes else 3


def settle(v: Reals1, carry: Reals1, segments: Segments, mass: float) -> None:
    """Move into v as much of the carry as it can hold."""
    for k in range(segments.number):
        for j in range(segments.first(k), segments.last(k) + 1):
            total = v[j] + carry[j]
            if abs(total) < _VANISHED * mass:
                v[j] = carry[j] = 0
            else:
                carry[j] -= total - v[j]
                v[j] = total


def choose_segments(v: Reals1, segments: Segments, halo: int, lanes: int, mass: float) -> int:
    """Replace the segments' ends by new ones, which leave out what is constant now. Returns their number."""
    ends, last_node, tolerance = segments.ends, len(v) - 1, AT_REST * mass

    # Leave out what is empty on either side. A single node at the window's end is not worth that.
    node, last = segments.first(0), segments.last(segments.number - 1)
    while node < last and abs(v[node] - v[0]) <= tolerance:
        node += 1
    while last > node and abs(v[last] - v[last_node]) <= tolerance:
        last -= 1
    ends[0] = node - halo if node - halo > 1 else 0

    # Leave out the middle of each long gap.
    number, left_out = 1, 0
    while node < last:
        gap_end = node
        while gap_end < last and abs(v[gap_end + 1] - v[node]) <= tolerance:
            gap_end += 1
        if gap_end - node > 2 * halo + lanes and number < MOST_SEGMENTS:
            ends[2 * number - 1] = node + halo
            ends[2 * number] = gap_end - halo
            number += 1
            left_out += gap_end - node - 2 * halo - 1
        node = gap_end + 1

    # The last segment is lengthened to fill the rows.
    last += halo
    nodes = last + 1 - ends[0] - left_out
    last += rows_for(nodes, lanes) * lanes - nodes
    ends[2 * number - 1] = last if last < last_node - 1 else last_node
    return number


def pack(v: Reals1, carry: Reals1, segments: Segments, packed: Packed) -> tuple[int, int]:
    """Copy the segments into the rows. Returns the number of their nodes, and that of the rows."""
    rows, places, lanes, stride = packed
    nodes = 0
    for k in range(segments.number):
        nodes += segments.last(k) + 1 - segments.first(k)
    height = rows_for(nodes, lanes)
    for lane in range(lanes):
        for row in range(height):
            places[lane * height + row] = row * stride + lane

    position = 0
    for k in range(segments.number):
        for j in range(segments.first(k), segments.last(k) + 1):
            rows[places[position]] = v[j]
            rows[packed.field(places[position], CHANGE)] = carry[j]
            position += 1
    for unused in range(nodes, height * lanes):
        rows[places[unused]] = v[-1]
        rows[packed.field(places[unused], CHANGE)] = 0
    return nodes, height


def unpack(carry: Reals1, segments: Segments, packed: Packed) -> None:
    """Copy back what the steps have changed, which is the carry alone."""
    position = 0
    for k in range(segments.number):
        for j in range(segments.first(k), segments.last(k) + 1):
            carry[j] = packed.rows[packed.field(packed.places[position], CHANGE)]
            position += 1


def mark_pieces(packed: Packed, first: int, stop: int, pieces: Pieces) -> None:
    """Tell the packed nodes from `first` up to `stop` on which piece of Φ they lie."""
    k = 0
    for j in range(first, stop):
        while k < pieces.extrema and pieces.crossings[k] < j:
            k += 1
        place = packed.places[j]
        packed.rows[packed.field(place, RISING)] = -1 if pieces.values[k + 1] < pieces.values[k] else 1
        if packed.stride > HIGH * packed.lanes:
            packed.rows[packed.field(place, LOW)] = pieces.ends[k]
            packed.rows[packed.field(place, HIGH)] = pieces.ends[k + 1]
