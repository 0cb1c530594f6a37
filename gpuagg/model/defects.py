"""Find where curves are undefined, infinite, infinitely steep or broken by a jump."""

from collections.abc import Callable

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.model.curves import NEAR_ZERO, Curves, Spans
from gpuagg.model.search import first_of_each, indivisible, largest, search
from gpuagg.status import Failure, Refusal, Status

# A step below this share of the largest value is round-off at a breakpoint.
_JUMP = 1e-10


def _isolate_rough_spots(curves: Curves, start: Floats, end: Floats) -> Spans:
    """Spans that tile [start, end] and close in on every rough spot, until they are indivisible."""

    def urgency(spans: Spans) -> Floats:
        left, right = curves.end_values(spans)
        secant = np.nan_to_num(np.abs(right - left) / (spans.end - spans.start), nan=np.inf)
        return np.where(curves.rough(spans) & (np.isfinite(left) | np.isfinite(right)), 1 + secant, 0.0)

    return search(start, end, urgency)


def rough_spots(curves: Curves, start: Floats, end: Floats) -> Spans:
    """The narrowest spans in which a jump, a pole or a hole is not ruled out, in order."""
    spans = _isolate_rough_spots(curves, start, end)
    narrowest = spans.take(indivisible(spans, end - start))
    return narrowest.take(curves.rough(narrowest))


def require_bounded(
    curves: Curves, start: Floats, end: Floats, status: Status, subject: str
) -> tuple[Spans, Floats, Floats]:
    """Refuse the members with a pole in the range or at its ends, or with a stretch that is undefined.

    Returns the spans that were searched, with the values at their starts and ends.
    """
    spans = _isolate_rough_spots(curves, start, end)
    left, right = curves.end_values(spans)
    infinite = np.isinf(left) | np.isinf(right)
    _refuse_at(curves, spans.take(infinite), status, lambda _: f"{subject} has a pole (it is infinite)")
    everyone = np.arange(len(curves))
    for spots in (
        spans.take(indivisible(spans, end - start)),
        Spans(everyone, start, start),
        Spans(everyone, end, end),
    ):
        poles = spots.take(_diverges(curves.value, spots, start, end))
        _refuse_at(curves, poles, status, lambda _: f"{subject} has a pole (it is infinite)")
    holes = spans.take(np.isnan(left) & np.isnan(right))
    _refuse_at(curves, holes, status, lambda _: f"{subject} is undefined (not a number)")
    return spans, left, right


def require_lipschitz(curves: Curves, top: Floats, status: Status, subject: str) -> None:
    """Refuse the members that are not continuous with a bounded slope on [0, top]."""
    zero = np.zeros_like(top)
    spans, left, right = require_bounded(curves, zero, top, status, subject)
    limit = np.isnan(left) & (spans.start == 0)
    left = np.where(limit, curves.value(np.maximum(spans.start, NEAR_ZERO), spans.member), left)
    holes = spans.take(np.isnan(left) | np.isnan(right))
    _refuse_at(curves, holes, status, lambda _: f"{subject} is undefined (not a number)")

    narrow = indivisible(spans, top)
    spots = spans.take(narrow)
    steep = spots.take(_diverges(curves.slope, spots, zero, top))
    _refuse_at(curves, steep, status, lambda _: f"{subject} has an unbounded slope")
    step = np.abs(right - left)
    jumps = narrow & (step > _JUMP * largest(left, spans.member, len(top))[spans.member])
    sizes = step[jumps]
    _refuse_at(curves, spans.take(jumps), status, lambda i: f"{subject} has a jump of {sizes[i]:.3g}")


def _diverges(function: Callable[[Floats, Integers], Floats], spots: Spans, start: Floats, end: Floats) -> Mask:
    """Whether the function grows without limit towards each spot, from either side.

    Each step a hundred times nearer changes a function that has a limit by less and less, a logarithm by the
    same amount, and a negative power by more and more.
    """
    member = spots.member
    start, end = start[member], end[member]
    scale = np.maximum(end - start, np.abs(spots.start))
    result = np.zeros(len(member), bool)
    for side in (-scale, scale):
        points = [spots.start + side * distance for distance in (1e-6, 1e-8, 1e-10, 1e-12)]
        values = np.array([function(point, member) for point in points])
        changes = np.diff(values, axis=0)
        sustained = (changes[1:] / changes[:-1] > 0.99).all(axis=0) & (np.abs(changes[-1] / values[-1]) > 1e-3)
        result |= sustained & (points[0] >= start) & (points[0] <= end)
    return result


def _refuse_at(curves: Curves, spots: Spans, status: Status, cause: Callable[[int], str]) -> None:
    """Refuse the members that own any of `spots`, each for its first."""
    if len(spots.member):
        at = f" at {curves.function.variable} = "
        raise Refusal(
            {
                int(spots.member[i]): Failure(status, f"{cause(i)}{at}{spots.start[i]:.6g}.")
                for i in first_of_each(spots.member)
            }
        )
