"""The compiled time loop of the paper's scheme. It knows no formula: the steps are taken by the code of `sweep.py`.

A sweep takes Φ at the upwind node as the flux. That is the Engquist-Osher flux, except in a cell that holds an
extremum of Φ: there, Φ(right node) - Φ(extremum) is added at a maximum, and taken away at a minimum. Since v rises from
node to node, each extremum lies in one cell, its *crossing*, which this loop follows and corrects.
"""

from typing import NamedTuple

from gpuagg.backends.cpu.packing import (
    AT_REST,
    Packed,
    Pieces,
    Segments,
    choose_segments,
    mark_pieces,
    pack,
    settle,
    unpack,
)
from gpuagg.backends.cpu.sweep import CHANGE, MASS, MOST_AT_EDGE, RATIO
from gpuagg.loops import Floats2, Floats3, Integers1, Integers2, Reals1, Reals2, call_address

# A member's integer state. It lasts from call to call, so that results do not depend on where calls begin.
COUNTERS = 6
NODES_COMPUTED, STEPS_TO_NEW_SEGMENTS, HALO, SEGMENTS, AT_LEFT_EDGE, AT_RIGHT_EDGE = range(COUNTERS)

# Segments are chosen anew after so many steps, or when mass reaches the end of one.
_STEPS_A_CHOICE = 2048

# If mass gets there within so many steps, the halo doubles. If it never does, the halo is halved.
_SOON = 64
LEAST_HALO, _MOST_HALO = 4, 128


class _Member(NamedTuple):
    v: Reals1
    carry: Reals1
    constants: Reals1
    pieces: Pieces
    counters: Integers1
    segment_ends: Integers1
    v_at_segment_ends: Reals1
    sweep: int

    @property
    def segments(self) -> Segments:
        return Segments(self.segment_ends, self.counters[SEGMENTS])


class Members(NamedTuple):
    """A batch, with one row a member. `sweeps` are the addresses of the code for their steps."""

    v: Reals2
    carry: Reals2
    constants: Reals2
    piece_ends: Reals2
    piece_values: Reals2
    extrema: Integers1
    crossings: Integers2
    counters: Integers2
    segment_ends: Integers2
    v_at_segment_ends: Reals2
    sweeps: Integers1

    def one(self, i: int) -> _Member:
        return _Member(
            v=self.v[i],
            carry=self.carry[i],
            constants=self.constants[i],
            pieces=Pieces(self.piece_ends[i], self.piece_values[i], self.extrema[i], self.crossings[i]),
            counters=self.counters[i],
            segment_ends=self.segment_ends[i],
            v_at_segment_ends=self.v_at_segment_ends[i],
            sweep=self.sweeps[i],
        )


class Block(NamedTuple):
    """An output block. For each member and saved time: dt / dx on the way there, the last step, and the snapshot."""

    ratios: Floats2
    last_steps: Integers2
    snapshots: Floats3


class Workspace(NamedTuple):
    """Memory for one member at a time. `flux` is the address of the code for Φ."""

    packed: Packed
    corrections: Reals1
    places_of_segment_ends: Integers1
    flux: int


def advance(members: Members, block: Block, done: Integers1, goals: Integers1, space: Workspace) -> None:
    """Take each member from the steps that it has `done` in this block to its goal, or until mass is at an edge."""
    for i in range(len(done)):
        member = members.one(i)
        next_time = 0
        while done[i] < goals[i] and not (member.counters[AT_LEFT_EDGE] or member.counters[AT_RIGHT_EDGE]):
            while block.last_steps[i, next_time] <= done[i]:
                next_time += 1
            last_step = block.last_steps[i, next_time]
            member.constants[RATIO] = block.ratios[i, next_time]
            done[i] += _march_packed(member, min(goals[i], last_step) - done[i], space)
            if done[i] == last_step:
                for j in range(len(member.v)):
                    block.snapshots[i, next_time, j] = float(member.v[j]) + float(member.carry[j])


def _march_packed(member: _Member, most_steps: int, space: Workspace) -> int:
    """Pack a member's nodes, take steps until its segments are outdated, and unpack. Returns the steps taken."""
    counters, packed = member.counters, space.packed
    nodes, height = _pack(member, space)
    segments, mass = member.segments, member.constants[MASS]
    has_left_end = segments.first(0) == 0
    has_right_end = segments.last(segments.number - 1) == len(member.v) - 1
    second, last_but_one, last = packed.places[1], packed.places[nodes - 2], packed.places[nodes - 1]
    most_at_edge = member.constants[MOST_AT_EDGE]

    steps, allowed = 0, min(most_steps, counters[STEPS_TO_NEW_SEGMENTS])
    at_segment_end = at_left_edge = at_right_edge = False
    while steps < allowed and not (at_segment_end | at_left_edge | at_right_edge):
        _step(member, nodes, height, space)
        steps += 1
        # The end nodes of the window stay as they are.
        if has_left_end:
            packed.rows[packed.field(0, CHANGE)] = 0
            at_left_edge = packed.v_at(second) > most_at_edge
        if has_right_end:
            packed.rows[packed.field(last, CHANGE)] = 0
            at_right_edge = mass - packed.v_at(last_but_one) > most_at_edge
        for end in range(2 * segments.number):
            change = packed.v_at(space.places_of_segment_ends[end]) - member.v_at_segment_ends[end]
            at_segment_end |= abs(change) > AT_REST * mass

    unpack(member.carry, segments, packed)
    counters[AT_LEFT_EDGE], counters[AT_RIGHT_EDGE] = at_left_edge, at_right_edge
    counters[NODES_COMPUTED] += steps * height * packed.lanes
    _plan_next_segments(counters, steps, at_segment_end)
    return steps


def _pack(member: _Member, space: Workspace) -> tuple[int, int]:
    """Choose new segments if that is due, and pack them. Returns the numbers of packed nodes and of rows."""
    counters, packed, pieces = member.counters, space.packed, member.pieces
    are_new = counters[STEPS_TO_NEW_SEGMENTS] == 0
    if are_new:
        mass = member.constants[MASS]
        settle(member.v, member.carry, member.segments, mass)
        counters[SEGMENTS] = choose_segments(member.v, member.segments, counters[HALO], packed.lanes, mass)
        counters[STEPS_TO_NEW_SEGMENTS] = _STEPS_A_CHOICE

    segments = member.segments
    nodes, height = pack(member.v, member.carry, segments, packed)
    position = 0
    for k in range(segments.number):
        space.places_of_segment_ends[2 * k] = packed.places[position]
        position += segments.last(k) + 1 - segments.first(k)
        space.places_of_segment_ends[2 * k + 1] = packed.places[position - 1]

    if are_new:
        for end in range(2 * segments.number):
            member.v_at_segment_ends[end] = member.v[segments.ends[end]]
        crossing = -1
        for k in range(pieces.extrema):
            crossing = _last_node_below(pieces.ends[k + 1], crossing, packed, nodes)
            pieces.crossings[k] = crossing
    mark_pieces(packed, 0, height * packed.lanes, pieces)
    return nodes, height


def _plan_next_segments(counters: Integers1, steps: int, at_segment_end: bool) -> None:
    counters[STEPS_TO_NEW_SEGMENTS] -= steps
    is_soon = counters[STEPS_TO_NEW_SEGMENTS] > _STEPS_A_CHOICE - _SOON
    if at_segment_end and is_soon and counters[HALO] < _MOST_HALO:
        counters[HALO] *= 2
    elif counters[STEPS_TO_NEW_SEGMENTS] == 0 and counters[HALO] > LEAST_HALO:
        counters[HALO] //= 2
    if at_segment_end:
        counters[STEPS_TO_NEW_SEGMENTS] = 0


def _step(member: _Member, nodes: int, height: int, space: Workspace) -> None:
    packed, pieces = space.packed, member.pieces

    # Follow the crossings, and mark the nodes that have passed to another piece of Φ.
    for k in range(pieces.extrema):
        before = pieces.crossings[k]
        now = _last_node_below(pieces.ends[k + 1], before, packed, nodes)
        pieces.crossings[k] = now
        if now != before:
            mark_pieces(packed, min(now, before) + 1, max(now, before) + 1, pieces)

    # The corrections come from v before the sweep, and are made after it.
    for k in range(pieces.extrema):
        left = pieces.crossings[k]
        if 0 <= left < nodes - 1:
            phi_right = call_address(space.flux, packed.rows, packed.places[left + 1], member.constants)
            correction = member.constants[RATIO] * (phi_right - pieces.values[k + 1])
            is_maximum = pieces.values[k + 2] < pieces.values[k + 1]
            space.corrections[k] = correction if is_maximum else -correction
    call_address(member.sweep, packed.rows, height - 1, member.constants)
    for k in range(pieces.extrema):
        left = pieces.crossings[k]
        if 0 <= left < nodes - 1:
            packed.rows[packed.field(packed.places[left], CHANGE)] -= space.corrections[k]
            packed.rows[packed.field(packed.places[left + 1], CHANGE)] += space.corrections[k]


def _last_node_below(level: float, node: int, packed: Packed, nodes: int) -> int:
    """The last packed node at which v is below `level`, or -1. It is found by walking from `node`."""
    while node >= 0 and packed.v_at(packed.places[node]) >= level:
        node -= 1
    while node < nodes - 1 and packed.v_at(packed.places[node + 1]) < level:
        node += 1
    return node
