"""Cut each member's range into spans that are narrow only where something is still in doubt."""

from collections.abc import Callable

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.model.curves import Spans

_FIRST_PARTS = 32
_PARTS = 8

# Interval bounds can stay loose over a whole stretch, as on an expanded (1 - v)^8.
# Only this many spans a member, the most urgent, are cut again in each round.
_BUDGET = 256


def search(start: Floats, end: Floats, urgency: Callable[[Spans], Floats]) -> Spans:
    """Spans that tile [start, end] for each member, in order. Those of positive `urgency` are cut further."""
    spans = _cut(Spans(np.arange(len(start)), start, end), _FIRST_PARTS)
    settled = []
    while len(spans.member):
        score = np.where(indivisible(spans, end - start), 0.0, urgency(spans))
        again = _most_urgent(spans.member, score)
        settled.append(spans.take(~again))
        spans = _cut(spans.take(again), _PARTS)
    tiles = Spans(*map(np.concatenate, zip(*settled, strict=True)))
    return tiles.take(np.lexsort((tiles.start, tiles.member)))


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
    """Where each run of equal neighbours begins."""
    return np.flatnonzero(np.diff(groups, prepend=groups[:1] - 1))


def _cut(spans: Spans, parts: int) -> Spans:
    # Uneven parts, so that a periodic formula cannot hide between the points.
    k = np.arange(parts + 1)
    start, end = spans.start[:, None], spans.end[:, None]
    points = np.minimum(start + (end - start) * ((k + 0.2 * np.sin(k)) / parts), end)
    points[:, -1] = spans.end
    cut = Spans(np.repeat(spans.member, parts), points[:, :-1].ravel(), points[:, 1:].ravel())
    return cut.take(cut.end > cut.start)


def _most_urgent(member: Integers, score: Floats) -> Mask:
    chosen = score > 0
    candidates = np.flatnonzero(chosen)
    if np.bincount(member[candidates], minlength=1).max() > _BUDGET:
        candidates = candidates[np.lexsort((-score[candidates], member[candidates]))]
        place = np.arange(len(candidates)) - np.searchsorted(member[candidates], member[candidates])
        chosen[candidates[place >= _BUDGET]] = False
    return chosen
