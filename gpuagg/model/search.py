"""Cut each member's range into spans that are narrow only where something is still in doubt."""

from collections.abc import Callable

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.model.curves import Spans

_FIRST_PARTS = 32
_PARTS = 8

# Interval bounds can stay loose over a whole stretch, as on an expanded (1 - v)^8. So only the most urgent spans
# of a member are cut in each pass, and fewer still once it has had too many for some passes.
_BUDGET = 256
_REDUCED_BUDGET = 16
_PATIENCE = 2


def search(start: Floats, end: Floats, urgency: Callable[[Spans], Floats]) -> Spans:
    """Spans that tile [start, end] for each member, in order. Those of positive `urgency` are cut further."""
    return Spans.in_order(subdivide(start, end, urgency))


def subdivide(start: Floats, end: Floats, urgency: Callable[[Spans], Floats]) -> list[Spans]:
    """The spans of `search`, in the order in which they are settled."""
    spans = _cut(Spans(np.arange(len(start)), start, end), _FIRST_PARTS)
    settled = []
    crowded_passes = np.zeros(len(start), np.int64)
    while len(spans.member):
        score = np.where(indivisible(spans, end - start), 0.0, urgency(spans))
        again = score > 0
        crowded_passes += np.bincount(spans.member[again], minlength=len(start)) > _BUDGET
        if crowded_passes.any():
            impatient = (crowded_passes > _PATIENCE)[spans.member] & (score < np.inf)
            again &= _places(spans.member, score) < np.where(impatient, _REDUCED_BUDGET, _BUDGET)
        settled.append(spans.take(~again))
        spans = _cut(spans.take(again), _PARTS)
    return settled


def indivisible(spans: Spans, length: Floats) -> Mask:
    """The spans between neighbouring floats, or of next to no width beside their member's `length`."""
    width = spans.end - spans.start
    return (np.nextafter(spans.start, np.inf) >= spans.end) | (width < 1e-20 * length[spans.member])


def largest(values: Floats, member: Integers, members: int) -> Floats:
    """Each member's largest finite magnitude."""
    result = np.zeros(members)
    np.maximum.at(result, member, np.where(np.isfinite(values), np.abs(values), 0.0))
    return result


def first_of_each(groups: Integers) -> Integers:
    """The position at which each run of equal values begins."""
    return np.flatnonzero(np.diff(groups, prepend=groups[:1] - 1))


def place_in_group(groups: Integers) -> Integers:
    """0, 1, 2, ... along each run of equal values in a sorted array."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _cut(spans: Spans, parts: int) -> Spans:
    # Uneven parts, so that a periodic formula cannot hide between the points.
    k = np.arange(parts + 1)
    start, end = spans.start[:, None], spans.end[:, None]
    points = np.minimum(start + (end - start) * ((k + 0.2 * np.sin(k)) / parts), end)
    points[:, -1] = spans.end
    cut = Spans(np.repeat(spans.member, parts), points[:, :-1].ravel(), points[:, 1:].ravel())
    return cut.take(cut.end > cut.start)


def _places(member: Integers, score: Floats) -> Integers:
    """Each span's place among its member's, by falling score. `member` is sorted."""
    places = np.empty_like(member)
    places[np.lexsort((-score, member))] = place_in_group(member)
    return places
