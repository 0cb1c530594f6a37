"""What the data leave open, and what a posterior owes to the ends of the ranges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Mask
from gpuagg.study.ranges import Ranges

# A tail is this share of the draws. It is cut off if it lies within so many standard deviations of a range's end.
_TAIL, _CUT_OFF = 0.03, 0.45

# Draws form separate groups if a gap between them is this share of their span.
_GAP = 0.3

# A best value is at an end within so many standard deviations.
_AT_THE_END = 0.2

# The posterior reaches an end if this share of it lies within so many standard deviations of that end. A normal one
# does so if the end is within its own 95% interval.
_STILL_LIKELY, _BESIDE_THE_END = 0.02, 0.25

# In either case, some draw must come within so many standard deviations of the end.
_TOUCHING = 0.08

# A combination is determined if it varies at most this share as much as its parameters.
_TIGHT = 0.25


class Doubts(NamedTuple):
    """A sentence for each way in which the data leave a parameter open.

    `open_side` is "low" or "high" for each parameter whose limit on that side is only the end of its range.
    """

    sentences: list[str]
    open_side: dict[str, str]


def doubts(ranges: Ranges, best: Floats, draws: Floats, limits: Floats) -> Doubts:
    """The doubts about a fit, whose `limits` are a row of the low ones and a row of the high ones."""
    found = Doubts([], {})
    for i, name in enumerate(ranges.names):
        if (border := _border(ranges.shares(draws)[:, i])) is not None:
            is_near = (ranges.shares(draws)[:, i] < border) == (ranges.shares(best)[i] < border)
            other = np.median(draws[~is_near, i])
            found.sentences.append(
                f"the data do not determine {name}: separate values fit, near {best[i]:.4g} and near {other:.4g}. "
                "Narrow its range to the one that can be true, or add observations that tell them apart."
            )
            draws = draws[is_near]
    shares, names = ranges.shares(draws), np.array(ranges.names)
    spread = np.maximum(shares.std(axis=0), 1e-12)
    reaches_low, reaches_high = _reaches(shares / spread), _reaches((1 - shares) / spread)
    undetermined = _cut_off_on_both_sides(shares, spread) | (reaches_low & reaches_high)
    if undetermined.any():
        them = "its limits come from" if undetermined.sum() == 1 else "their limits come from"
        combination = _combination(names[undetermined].tolist(), draws[:, undetermined])
        found.sentences.append(
            f"the data do not determine {' and '.join(names[undetermined])}: {them} the ranges.{combination} "
            f"Fix {'it' if undetermined.sum() == 1 else 'one'} under [parameters], or add observations at other times."
        )
    best_share = ranges.shares(best)
    for i in np.flatnonzero(~undetermined).tolist():
        is_at_an_end = min(best_share[i], 1 - best_share[i]) <= _AT_THE_END * spread[i]
        if reaches_low[i] or reaches_high[i] or is_at_an_end:
            is_low = best_share[i] < 0.5 if reaches_low[i] == reaches_high[i] else reaches_low[i]
            found.open_side[ranges.names[i]] = "low" if is_low else "high"
            is_best = abs(best_share[i] - (not is_low)) <= _AT_THE_END * spread[i]
            found.sentences.append(_one_sided(ranges, i, limits[:, i], is_low, is_best))
    return found


def _one_sided(ranges: Ranges, i: int, limits: Floats, is_low: bool, is_best: bool) -> str:
    """The warning for parameter i, whose posterior reaches one end of its range, where the best value may be too."""
    name, (low, high) = ranges.names[i], limits
    bound = f"{name} < {high:.4g}" if is_low else f"{name} > {low:.4g}"
    side, end = ("lower", ranges.low[i]) if is_low else ("upper", ranges.high[i])
    if is_best:
        why = (
            f"the best {name} is at the {side} end of its range, {end:g}. A wider range may fit better. If not, report"
        )
    else:
        why = f"its {side} limit is only the end of its range, {end:g}. Widen the range, or report"
    return f"the data bound {name} on one side only, {bound}: {why} that bound and not the best value."


def _reaches(distances: Floats) -> Mask:
    """The parameters whose draws, at these distances from an end, reach it."""
    return ((distances < _BESIDE_THE_END).mean(axis=0) >= _STILL_LIKELY) & (distances.min(axis=0) < _TOUCHING)


def _border(shares: Floats) -> float | None:
    """The middle of a gap that splits the draws into two groups, each larger than a tail; or None."""
    count = round(_TAIL * len(shares))
    inner = np.sort(shares)[count : len(shares) - count]
    gaps = np.diff(inner)
    return float(inner[gaps.argmax()] + gaps.max() / 2) if gaps.max(initial=0) > _GAP * np.ptp(inner) else None


def _cut_off_on_both_sides(shares: Floats, spread: Floats) -> Mask:
    """The parameters whose posterior reaches an end of the ranges on both sides.

    On a ridge, that may be another parameter's range.
    """
    count = max(round(_TAIL * len(shares)), 1)
    distances = np.minimum(shares, 1 - shares) / spread
    order = np.argsort(shares, axis=0)
    cut_off = np.ones(shares.shape[1], bool)
    for tail in (order[:count], order[-count:]):
        is_near = (np.median(distances[tail], axis=0) < _CUT_OFF) & (distances[tail].min(axis=0) < _TOUCHING)
        has_moved = np.abs(np.median(shares[tail], axis=0) - np.median(shares, axis=0)) > spread / 2
        cut_off &= (is_near & has_moved).any(axis=1)
    return cut_off


def _combination(names: Sequence[str], draws: Floats) -> str:
    """The product of powers, or else the sum, that varies least, if it varies little."""
    if len(names) < 2:
        return ""
    is_product = bool((draws > 0).all())
    scaled = np.log(draws) if is_product else draws
    variances, directions = np.linalg.eigh(np.corrcoef(scaled.T))
    if variances[0] > _TIGHT**2:
        return ""

    # The factors of the direction that varies least, scaled so that the first is 1, and rounded to be read.
    factors = np.where(np.abs(directions[:, 0]) > 0.1, directions[:, 0], 0.0) / scaled.std(axis=0)
    factors /= factors[np.flatnonzero(factors)[0]]
    factors = np.array([float(f"{factor:.2g}") for factor in factors])
    factors = np.where(np.abs(factors - np.round(factors)) <= 0.07 * np.abs(factors), np.round(factors), factors)
    low, high = np.quantile(np.exp(scaled @ factors) if is_product else scaled @ factors, [0.025, 0.975])
    formula = ""
    for name, factor in zip(names, factors, strict=True):
        if factor:
            operator, term = _term(name, factor, is_product)
            formula = f"{formula} {operator} {term}" if formula else term
    return f" They do determine {formula}, from {low:.4g} to {high:.4g}."


def _term(name: str, factor: float, is_product: bool) -> tuple[str, str]:
    """The operator and the term for a parameter that has this exponent in a product, or this factor in a sum."""
    size = abs(factor)
    if is_product:
        return "/" if factor < 0 else "*", name if size == 1 else f"{name}^{size:g}"
    return "-" if factor < 0 else "+", name if size == 1 else f"{size:g} * {name}"
