"""Sobol indices: the shares of an output's variance that are due to each parameter, alone and with the others.

Outputs come as columns, with NaN where they have no value. SciPy's `sobol_indices` has the same estimators, but needs
a whole design of a power of two, and its limits take a bootstrap that is quadratic in the members.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Mask

# If the members that carry an output's variance are under this share of all, its limits are widened.
_SMALL_SHARE = 1 / 7

# If they also fill fewer than so many blocks, its indices are rough.
_FEW_BLOCKS = 25

# A case that no block shows may still occur in so many of them, at 95%. This is the rule of three.
_UNSEEN = 3


class Indices(NamedTuple):
    """Sobol indices with their 95% confidence intervals, each as (parameters, outputs)."""

    first: Floats
    first_low: Floats
    first_high: Floats
    total: Floats
    total_low: Floats
    total_high: Floats


@np.errstate(invalid="ignore", divide="ignore")
def of_saltelli(blocks: Floats) -> Indices:
    """The indices from (base, parameters + 2, outputs), without the blocks that lack a value.

    The estimators are those of Saltelli and others (2010) and of Jansen (1999). Their limits come from the delta method
    with the blocks taken as independent, which is on the safe side for Sobol points. If few members carry the variance,
    the blocks that decide an index may all be missing from the sample, and the limits allow for that too.
    """
    from scipy.special import stdtrit

    whole = ~np.isnan(blocks).any(axis=1, keepdims=True)
    count = whole.sum(axis=0)

    def mean(terms: Floats) -> Floats:
        return np.sum(terms, axis=0, where=whole) / count

    centred = blocks - mean(blocks).mean(axis=0)
    a, mixed, b = centred[:, :1], centred[:, 1:-1], centred[:, -1:]
    middle = mean(a + b) / 2
    squares = ((a - middle) ** 2 + (b - middle) ** 2) / 2
    # The variance is taken from the first and the last member of each block, which may all be alike.
    variance = np.where(mean(squares) > 1e-20 * middle**2, mean(squares), np.nan)
    share = carrying_share(blocks)
    are_few, unseen = share < _SMALL_SHARE, _UNSEEN / (share * count)
    first_order_terms, total_terms = b * (mixed - a), (mixed - a) ** 2 / 2
    found = []
    for terms, largest_term in ((first_order_terms, 1.0), (total_terms, 0.5)):
        index = mean(terms) / variance
        error = np.sqrt(mean((terms - index * squares) ** 2) / (count - 1)) / variance
        margin = stdtrit(count - 1, 0.975) * error
        wider = np.hypot(margin, largest_term * unseen)
        low = np.where(are_few, np.maximum(index - wider, np.minimum(index, 0.0)), index - margin)
        high = np.where(are_few, np.minimum(index + wider, np.maximum(index, 1.0)), index + margin)
        found += [index, low, high]
    return Indices(*found)


@np.errstate(invalid="ignore", divide="ignore")
def carrying_share(blocks: Floats) -> Floats:
    """The share of the members that carry each output's variance: 1 over its kurtosis.

    It is a third for a normal output, and about p for a yes/no outcome in a small share p of the members.
    """
    known = ~np.isnan(blocks)

    def mean(terms: Floats) -> Floats:
        return np.sum(terms, axis=(0, 1), where=known) / known.sum(axis=(0, 1))

    squares = (blocks - mean(blocks)) ** 2
    scaled = squares / mean(squares)
    return 1 / mean(scaled * scaled)


def rests_on_few(share: Floats, base: int) -> Mask:
    """Whether outputs with this `carrying_share` have too few such members for useful indices."""
    return (share < _SMALL_SHARE) & (share * base < _FEW_BLOCKS)


def sufficient_base(share: float) -> int:
    """A power of two that is enough for an output with this `carrying_share`, with a margin for its error."""
    return 2 ** math.ceil(math.log2(3 * _FEW_BLOCKS / share))


@np.errstate(invalid="ignore", divide="ignore")
def of_grid(outputs: Floats, shape: Sequence[int]) -> Indices:
    """The indices from (members, outputs) in the grid's order. They are exact for its values."""
    table, axes = outputs.reshape(*shape, -1), set(range(len(shape)))
    variance = outputs.var(axis=0)
    first = np.array([table.mean(axis=tuple(axes - {i})).var(axis=0) for i in sorted(axes)]) / variance
    total = np.array([table.var(axis=i).reshape(-1, len(variance)).mean(axis=0) for i in sorted(axes)]) / variance
    return Indices(first, first, first, total, total, total)
