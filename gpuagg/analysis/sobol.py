"""Sobol indices: the shares of an output's variance that are due to each parameter, alone and with the others.

Outputs come as columns, with NaN where they have no value. SciPy's `sobol_indices` has the same estimators, but needs
a whole design of a power of two, and its limits take a bootstrap that is quadratic in the members.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats


class Indices(NamedTuple):
    """Each is (parameters, outputs). The limits are those of 95%."""

    first: Floats
    first_low: Floats
    first_high: Floats
    total: Floats
    total_low: Floats
    total_high: Floats


@np.errstate(invalid="ignore", divide="ignore")
def of_saltelli(blocks: Floats) -> Indices:
    """From (base, parameters + 2, outputs), without the blocks that lack a value.

    The estimators are those of Saltelli and others (2010) and of Jansen (1999). Their limits come from the delta method
    with the blocks taken as independent, which is on the safe side for Sobol points.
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
    variance, found = mean(squares), []
    for terms in (b * (mixed - a), (mixed - a) ** 2 / 2):
        index = mean(terms) / variance
        error = np.sqrt(mean((terms - index * squares) ** 2) / (count - 1)) / variance
        margin = stdtrit(count - 1, 0.975) * error
        found += [index, index - margin, index + margin]
    return Indices(*found)


@np.errstate(invalid="ignore", divide="ignore")
def of_grid(outputs: Floats, shape: Sequence[int]) -> Indices:
    """From (members, outputs) in the grid's order. They are exact for its values, so their limits have no width."""
    table, axes = outputs.reshape(*shape, -1), set(range(len(shape)))
    variance = outputs.var(axis=0)
    first = np.array([table.mean(axis=tuple(axes - {i})).var(axis=0) for i in sorted(axes)]) / variance
    total = np.array([table.var(axis=i).reshape(-1, len(variance)).mean(axis=0) for i in sorted(axes)]) / variance
    return Indices(first, first, first, total, total, total)
