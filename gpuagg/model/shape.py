"""Where curves rise and fall, and how steeply. Interval bounds see features that samples would miss."""

from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.curves import NEAR_ZERO, Curves, Spans
from gpuagg.model.search import first_of_each, indivisible, largest, place_in_group, search, subdivide

# A rise or fall below this share of the largest value is round-off.
_NOISE = 1e-13

# Breakpoints that are nearer than this share of the range are one.
_APART = 1e-8


class Pieces(NamedTuple):
    """Each member's monotone pieces: their `ends` (members, most pieces + 1) and the `values` there.

    A row starts at 0, lists the member's `turns` extrema, and repeats the end of the range to fill up.
    """

    ends: Floats
    values: Floats
    turns: Integers

    def take(self, members: Integers) -> "Pieces":
        return Pieces(self.ends[members], self.values[members], self.turns[members])


def isolate_extrema(curves: Curves, start: Floats, end: Floats) -> Spans:
    """Spans that tile [start, end], each monotone or else varying by no more than round-off."""
    scale = np.zeros(len(curves))

    def urgency(spans: Spans) -> Floats:
        np.maximum(scale, largest(curves.value(spans.end, spans.member), spans.member, len(scale)), out=scale)
        low, high = curves.slope_bounds(spans)
        width, noise = spans.end - spans.start, _NOISE * scale[spans.member]
        doubt = np.minimum(-low, high) * width
        # A span whose ends slope opposite ways, by more than round-off, surely holds an extremum.
        left, right = curves.slope(spans.start, spans.member), curves.slope(spans.end, spans.member)
        turns = np.minimum(-np.minimum(left, right), np.maximum(left, right)) * width > 1e-2 * noise
        return np.where(doubt > 1e-4 * noise, np.where(turns, np.inf, doubt), 0.0)

    return search(start, end, urgency)


def monotone_pieces(curves: Curves, top: Floats) -> Pieces:
    """Split continuous curves on [0, top] at their extrema, be they smooth, flat or kinked."""
    spans = isolate_extrema(curves, np.full_like(top, NEAR_ZERO), top)
    member, (left, right) = spans.member, curves.end_values(spans)

    # Runs of spans that go the same way; those that get anywhere are kept.
    direction = np.sign(right - left).astype(np.int64)
    first = first_of_each(3 * member + direction)
    last = np.append(first[1:], len(member)) - 1
    kept = np.abs(right[last] - left[first]) > _NOISE * largest(left, member, len(top))[member[first]]
    first, last = first[kept], last[kept]

    # Between two kept runs of opposite direction lies an extremum: the best point from one to the other.
    before, after = last[:-1], first[1:]
    turning = (member[before] == member[after]) & (direction[before] != direction[after])
    before, after = before[turning], after[turning]
    lengths = after - before
    turn = np.repeat(np.arange(len(before)), lengths)
    between = np.arange(len(turn)) + (after - np.cumsum(lengths))[turn]
    order = np.lexsort((-direction[before][turn] * right[between], turn))
    best = between[order[first_of_each(turn)]]

    owner = member[best]
    turns = np.bincount(owner, minlength=len(top))
    ends = np.repeat(top[:, None], turns.max() + 2, axis=1)
    ends[:, 0] = 0.0
    ends[owner, 1 + place_in_group(owner)] = spans.end[best]
    return Pieces(ends, curves.value_within(ends), turns)


def breakpoints(curves: Curves, top: Floats) -> tuple[Integers, Floats]:
    """The members and the points inside (0, top) at which one smooth piece meets another, in order."""
    if curves.function.value.smooth:
        return np.zeros(0, np.intp), np.zeros(0)

    def urgency(spans: Spans) -> Floats:
        bend = np.abs(curves.slope(spans.end, spans.member) - curves.slope(spans.start, spans.member))
        inside = spans.end > _APART * top[spans.member]
        return np.where(inside & curves.kinked(spans), 1 + np.nan_to_num(bend), 0.0)

    spans = search(np.zeros_like(top), top, urgency)
    spans = spans.take(indivisible(spans, top))
    member, _, point = spans.take(curves.kinked(spans))
    share = point / top[member]
    kept = (np.diff(member + share, prepend=-1.0) > _APART) & (share > _APART) & (share < 1 - _APART)
    return member[kept], point[kept]


def first_fall(pieces: Pieces) -> Floats:
    """The point at which each member's curve begins to decrease, or NaN if it never does."""
    falls = np.diff(pieces.values) < -_NOISE * np.abs(pieces.values).max(axis=1, keepdims=True)
    return np.where(falls.any(axis=1), pieces.ends[np.arange(len(falls)), falls.argmax(axis=1)], np.nan)


def steepest_slope(curves: Curves, top: Floats) -> Floats:
    """max |slope| on [0, top]. Most often it is at an end, and the bounds over the whole range show that."""
    whole = Spans(np.arange(len(top)), np.full_like(top, NEAR_ZERO), top)
    steepest = np.abs(curves.slope(np.column_stack([whole.start, whole.end]))).max(axis=1)
    low, high = curves.slope_bounds(whole)
    is_sure = np.isfinite(steepest) & (np.maximum(-low, high) <= steepest)
    if len(doubtful := np.flatnonzero(~is_sure)):
        steepest[doubtful] = _steepest_by_search(curves.take(doubtful), top[doubtful])
    return steepest


def _steepest_by_search(curves: Curves, top: Floats) -> Floats:
    """max |slope| by a search.

    The best point is followed to round-off; a span that cannot beat it by 0.1% is dropped.
    """
    best, best_point = np.zeros((2, len(curves)))

    def urgency(spans: Spans) -> Floats:
        for points in (spans.start, spans.end):
            slopes = np.abs(curves.slope(points, spans.member))
            np.maximum(best, largest(slopes, spans.member, len(best)), out=best)
            leading = np.flatnonzero(slopes == best[spans.member])
            leading = leading[first_of_each(spans.member[leading])]
            best_point[spans.member[leading]] = points[leading]
        low, high = curves.slope_bounds(spans)
        bound, record, point = np.maximum(-low, high), best[spans.member], best_point[spans.member]
        holds_record = (spans.start <= point) & (point <= spans.end) & (bound > record * (1 + 1e-12))
        return np.where(holds_record, np.inf, bound - record * 1.001)

    subdivide(np.full_like(top, NEAR_ZERO), top, urgency)
    return best


def supremum(curves: Curves) -> Floats:
    """The limit of each rising curve. It is infinite for one that still rises at the far end of the float64 range."""
    values = curves.value(np.tile(2.0 ** np.array([*range(11), 16, 32, 64, 128, 256, 500]), (len(curves), 1)))
    # Overflow inside a bounded formula such as u^4 / (1 + u^4) gives NaN: judge by the last number before it.
    rows, last = np.arange(len(curves)), np.cumprod(~np.isnan(values), axis=1).sum(axis=1) - 1
    final, previous = values[rows, last], values[rows, last - 1]
    return np.where((last >= 1) & np.isclose(final, previous, rtol=1e-6, atol=0.0), final, np.inf)
