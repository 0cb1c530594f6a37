"""One function of one variable for each member of a batch."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, Parameters
from gpuagg.model.function import ARGUMENT, Function, slot
from gpuagg.model.intervals import Interval
from gpuagg.model.tree import Formula

# Φ and A are taken here in place of 0, so that a formula such as v^2 * log(v) has its limit there.
NEAR_ZERO = 1e-50
NEAR_ZERO_IN = {"float64": NEAR_ZERO, "float32": 1e-18}

# It picks the constants for the points: by each point's member, or by default with one member for each row.
_Owners = Integers | tuple[slice, None]
_ROWS: _Owners = (slice(None), None)

_SPANS_AT_ONCE = 8192


class Spans(NamedTuple):
    """Stretches of the variable's axis, each belonging to one member."""

    member: Integers
    start: Floats
    end: Floats

    def take(self, index: Integers | Mask | slice) -> "Spans":
        return Spans(self.member[index], self.start[index], self.end[index])

    @classmethod
    def in_order(cls, parts: Iterable["Spans"]) -> "Spans":
        """All these spans, sorted by member and then by start."""
        spans = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return spans.take(np.lexsort((spans.start, spans.member)))


@dataclass(frozen=True)
class Curves:
    """A `Function` with its `constants`, an array (slots, members) whose precision it is evaluated in.

    Points come as one row a member, or as a flat array with the `member` of each.
    """

    function: Function
    constants: Floats

    @classmethod
    def bind(cls, function: Function, parameters: Parameters, members: int) -> "Curves":
        constants = np.empty((len(function.constants), members))
        for row, formula in zip(constants, function.constants, strict=True):
            row[:] = formula.evaluate(parameters)
        return cls(function, constants)

    def __len__(self) -> int:
        return self.constants.shape[1]

    @cached_property
    def near_zero(self) -> float:
        return NEAR_ZERO_IN[self.constants.dtype.name]

    def take(self, members: Integers) -> "Curves":
        return Curves(self.function, self.constants[:, members])

    def value(self, points: Floats, member: _Owners = _ROWS) -> Floats:
        return self._evaluate(self.function.value, points, member)

    def slope(self, points: Floats, member: _Owners = _ROWS) -> Floats:
        return self._evaluate(self.function.slope, points, member)

    def end_values(self, spans: Spans) -> tuple[Floats, Floats]:
        return self.value(spans.start, spans.member), self.value(spans.end, spans.member)

    def value_within(self, points: Floats, top: Floats | None = None) -> Floats:
        """The value at rows of points that round-off may have carried just outside [0, top].

        Out there u^1.5 is undefined, and abs(u) would amplify the round-off. A smooth formula does neither.
        """
        if not self.function.value.smooth:
            points = np.maximum(points, self.near_zero)
            points = points if top is None else np.minimum(points, top)
        return self.value(points)

    def _evaluate(self, formula: Formula, points: Floats, member: _Owners) -> Floats:
        values = {slot(i): row[member] for i, row in enumerate(self.constants)}
        result = formula.evaluate(values | {ARGUMENT: points}, self.constants.dtype)
        return result if result.shape == points.shape else np.broadcast_to(result, points.shape)

    def slope_bounds(self, spans: Spans) -> Interval:
        return self._enclose(self.function.slope, spans)[0]

    def rough(self, spans: Spans) -> Mask:
        """The spans on which a jump, pole, hole or infinite slope is not ruled out."""
        low, high = self.slope_bounds(spans)
        return self._enclose(self.function.value, spans)[1] | np.isinf(low) | np.isinf(high)

    def kinked(self, spans: Spans) -> Mask:
        """The spans on which a change from one formula of the slope to another is not ruled out."""
        return self._enclose(self.function.slope, spans)[1]

    def _enclose(self, formula: Formula, spans: Spans) -> tuple[Interval, Mask]:
        low, high = np.empty((2, len(spans.member)))
        rough = np.empty(len(spans.member), bool)
        for first in range(0, len(rough), _SPANS_AT_ONCE):
            part = slice(first, first + _SPANS_AT_ONCE)
            member, start, end = spans.take(part)
            values = {slot(i): Interval(c, c) for i, c in enumerate(self.constants[:, member])}
            (low[part], high[part]), rough[part] = formula.enclose(values | {ARGUMENT: Interval(start, end)})
        return Interval(low, high), rough
