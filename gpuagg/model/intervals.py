"""Interval arithmetic: bounds on an operation's result from bounds on its arguments.

A bound that comes out as NaN means that the operation is undefined somewhere; the caller widens it to
infinity. Bounds are not rounded outwards, so they hold up to round-off.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Mask


class Interval(NamedTuple):
    low: Floats
    high: Floats


def _hull(*values: Floats) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _truth(surely: Mask, possibly: Mask) -> Interval:
    return Interval(surely * 1.0, possibly * 1.0)


def increasing(function: Callable[..., Floats]) -> Callable[..., Interval]:
    """The rule for a function that never decreases in any of its arguments."""
    return lambda *args: Interval(function(*(a.low for a in args)), function(*(a.high for a in args)))


def negate(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def subtract(a: Interval, b: Interval) -> Interval:
    return Interval(a.low - b.high, a.high - b.low)


def absorbing_product(a: Floats, b: Floats) -> Floats:
    """a * b, in which zero wins over infinity and NaN."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def multiply(a: Interval, b: Interval) -> Interval:
    result = _hull(*(p * q for p in a for q in b))
    if np.isnan(result.low).any():
        return _hull(*(absorbing_product(p, q) for p in a for q in b))
    return result


def divide(a: Interval, b: Interval) -> Interval:
    low = np.where((b.low < 0) & (b.high >= 0), -np.inf, 1 / b.high)
    high = np.where((b.low <= 0) & (b.high > 0), np.inf, 1 / b.low)
    return multiply(a, Interval(low, high))


def absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def even(function: Callable[[Floats], Floats]) -> Callable[[Interval], Interval]:
    """The rule for a function that rises with the size of its argument."""
    return lambda a: increasing(function)(absolute(a))


def tangent(a: Interval) -> Interval:
    low, high = np.tan(a.low), np.tan(a.high)
    # A stretch shorter than π holds a pole if the cosine changes its sign.
    pole = ~(a.high - a.low < np.pi) | (np.cos(a.low) * np.cos(a.high) < 0)
    return Interval(np.where(pole, -np.inf, low), np.where(pole, np.inf, high))


def power(a: Interval, b: Interval) -> Interval:
    nearest_zero = np.clip(0.0, a.low, a.high)
    low, high = _hull(*(np.float_power(p, q) for p in (a.low, nearest_zero, a.high) for q in b))
    wild = (a.low < 0) & ((b.low != b.high) | ((b.low < 0) & (a.high >= 0)))
    return Interval(np.where(wild, -np.inf, low), np.where(wild, np.inf, high))


def wave(function: Callable[[Floats], Floats], crest: float) -> Callable[[Interval], Interval]:
    """The rule for a sine wave that has a maximum at `crest`."""

    def holds(a: Interval, phase: float) -> Mask:
        return np.floor((a.high - phase) / (2 * np.pi)) >= np.ceil((a.low - phase) / (2 * np.pi))

    def rule(a: Interval) -> Interval:
        low, high = _hull(function(a.low), function(a.high))
        return Interval(np.where(holds(a, crest + np.pi), -1.0, low), np.where(holds(a, crest), 1.0, high))

    return rule


def less(a: Interval, b: Interval) -> Interval:
    return _truth(a.high < b.low, a.low < b.high)


def less_or_equal(a: Interval, b: Interval) -> Interval:
    return _truth(a.high <= b.low, a.low <= b.high)


def equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.high == b.low) & (a.low == b.high), (a.low <= b.high) & (b.low <= a.high))


def branches(condition: Interval) -> tuple[Mask, Mask]:
    """Whether the condition may be true, and whether it may be false."""
    return (condition.low != 0) | (condition.high != 0), (condition.low <= 0) & (condition.high >= 0)


def where(condition: Interval, a: Interval, b: Interval) -> Interval:
    first, second = branches(condition)
    return Interval(
        np.minimum(np.where(first, a.low, np.inf), np.where(second, b.low, np.inf)),
        np.maximum(np.where(first, a.high, -np.inf), np.where(second, b.high, -np.inf)),
    )
