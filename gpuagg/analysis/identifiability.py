"""What the data leave open, and what a posterior owes to the ends of the ranges."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpuagg.arrays import Floats, Mask
from gpuagg.study.ranges import Ranges

# A tail is this share of the draws. It is cut off if it lies within so many standard deviations of a range's end.
_TAIL, _CUT_OFF = 0.03, 0.45

# Draws form separate groups if a gap between them is this share of their span.
_GAP = 0.3

# A best value is at an end within so many standard deviations.
_AT_THE_END = 0.2

# A combination is determined if it varies at most this share as much as its parameters.
_TIGHT = 0.25


def doubts(ranges: Ranges, best: Floats, draws: Floats) -> Iterator[str]:
    """A sentence for each way in which the data leave a parameter open."""
    for i, name in enumerate(ranges.names):
        if (border := _border(ranges.shares(draws)[:, i])) is not None:
            is_near = (ranges.shares(draws)[:, i] < border) == (ranges.shares(best)[i] < border)
            other = np.median(draws[~is_near, i])
            yield f"the data do not determine {name}: separate values fit, near {best[i]:.4g} and near {other:.4g}."
            draws = draws[is_near]
    shares, names = ranges.shares(draws), np.array(ranges.names)
    spread = np.maximum(shares.std(axis=0), 1e-12)
    undetermined = _cut_off_on_both_sides(shares, spread)
    if undetermined.any():
        them = "its limits come from" if undetermined.sum() == 1 else "their limits come from"
        combination = _combination(names[undetermined].tolist(), draws[:, undetermined])
        yield f"the data do not determine {' and '.join(names[undetermined])}: {them} the ranges.{combination}"
    share = ranges.shares(best)
    for i in np.flatnonzero(~undetermined & (np.minimum(share, 1 - share) <= _AT_THE_END * spread)).tolist():
        side, end = ("lower", ranges.low[i]) if share[i] < 0.5 else ("upper", ranges.high[i])
        yield f"the best {names[i]} is at the {side} end of its range, {end:g}. A wider range may fit better."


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
        is_near = np.median(distances[tail], axis=0) < _CUT_OFF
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
