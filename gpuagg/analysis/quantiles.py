"""Quantiles over more rows than fit in memory."""

from collections.abc import Iterable, Sequence

import numpy as np

from gpuagg.arrays import Floats

_EXACT_VALUES = 2**23
_BINS = 2048
_DECADES = 6


def column_quantiles(blocks: Iterable[Floats], shape: tuple[int, int], top: float, levels: Sequence[float]) -> Floats:
    """(levels, columns), for values from 0 to `top` that come as blocks of rows.

    Past 64 MB they are counted in bins, to 0.4% of their value or 1e-6 of `top`.
    """
    rows, columns = shape
    if rows * columns <= _EXACT_VALUES:
        return np.quantile(np.concatenate(list(blocks)), levels, axis=0)
    counts, per_bin = np.zeros(columns * _BINS, np.int64), _DECADES / (_BINS - 1)
    for block in blocks:
        with np.errstate(divide="ignore"):
            bins = np.clip(_BINS + np.log10(block / top) / per_bin, 0, _BINS - 1).astype(np.intp)
        np.add.at(counts, (bins + _BINS * np.arange(columns)).ravel(), 1)
    below = counts.reshape(columns, _BINS).cumsum(axis=1)
    bins = np.array([(below > level * (rows - 1)).argmax(axis=1) for level in levels])
    return np.where(bins > 0, top * 10 ** ((bins + 0.5 - _BINS) * per_bin), 0.0)
