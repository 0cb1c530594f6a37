"""A table that a Python program has at hand, or that stands in the study itself."""

from collections.abc import Collection, Mapping

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.study.table import Table
from gpuagg.study.table.header import places_of


def given_table(key: str, given: Mapping[str, np.ndarray], names: Collection[str]) -> Table:
    """The columns whose headings are among `names`. `key` is the study's key, for messages."""
    headings = list(given)
    columns, origins = {}, {}
    for name, places in places_of(headings, names).items():
        if len(places) > 1:
            raise GpuaggError(f"{key}: two columns are named '{name}'.")
        heading = headings[places[0]]
        columns[name], origins[name] = _numbers(f"{key}, column '{heading}'", given[heading]), f"'{heading}'"
    if not columns:
        hint = next(filter(None, (did_you_mean(heading, names) for heading in headings)), "")
        raise GpuaggError(f"{key}: no column has any of the names {', '.join(sorted(names))}.{hint}")
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(values):,}" for name, values in columns.items())
        raise GpuaggError(f"{key}: the columns must have the same length, but {lengths}.")
    return Table(key, columns, origins, [heading for heading in headings if f"'{heading}'" not in origins.values()])


def _numbers(subject: str, values: np.ndarray) -> Floats:
    if values.ndim != 1 or not len(values):
        found = "is empty" if values.ndim == 1 else f"has the shape {values.shape}" if values.ndim else "is one value"
        raise GpuaggError(f"{subject} must be a list or an array of numbers, but {found}.")
    if values.dtype.kind in "iuf":
        usable = np.isfinite(values)
    else:
        usable = np.array([_is_finite_number(value) for value in values])
    if not usable.all():
        position = int(np.argmin(usable))
        raise GpuaggError(f"{subject}, position {position}: {str(values[position])!r:.40} is not a finite number.")
    return values.astype(np.float64)


def _is_finite_number(value: object) -> bool:
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, int | float | np.integer | np.floating):
        return False
    return bool(-1e308 < value < 1e308)
