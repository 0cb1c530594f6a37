"""A table that a Python program has at hand, or that stands in the study itself."""

from collections.abc import Collection, Mapping

import numpy as np

from gpuagg.arrays import Floats, Texts
from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.study.table import Table
from gpuagg.study.table.allowances import NUMBERS_ONLY, Allowances, label_in
from gpuagg.study.table.header import places_of


def given_table(
    key: str, given: Mapping[str, np.ndarray], names: Collection[str], allowing: Allowances = NUMBERS_ONLY
) -> Table:
    """The columns whose headings are among `names`. `key` is the study's key, for messages."""
    headings = list(given)
    columns, labels, origins = {}, {}, {}
    for name, places in places_of(headings, names, allowing).items():
        if len(places) > 1:
            raise GpuaggError(f"{key}: two columns are named '{name}'.")
        heading = headings[places[0]]
        subject, values, origins[name] = f"{key}, column '{heading}'", given[heading], f"'{heading}'"
        _require_list(subject, values)
        if name in allowing.labels:
            labels[name] = _labels(values)
        else:
            columns[name] = _numbers(subject, values, name, allowing)
    if not columns:
        hint = next(filter(None, (did_you_mean(heading, names) for heading in headings)), "")
        raise GpuaggError(f"{key}: no column has any of the names {', '.join(sorted(names))}.{hint}")
    lengths = {name: len(values) for found in (columns, labels) for name, values in found.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise GpuaggError(f"{key}: the columns must have the same length, but {listed}.")
    others = [heading for heading in headings if f"'{heading}'" not in origins.values()]
    return Table(key, columns, origins, others, labels)


def _require_list(subject: str, values: np.ndarray) -> None:
    if values.ndim != 1 or not len(values):
        found = "is empty" if values.ndim == 1 else f"has the shape {values.shape}" if values.ndim else "is one value"
        raise GpuaggError(f"{subject} must be a list or an array of numbers, but {found}.")


def _labels(values: np.ndarray) -> Texts:
    """Each value as text. A whole number is the same label whether or not it is a float."""
    texts = ["" if value is None else f"{value:.15g}" if _is_finite_number(value) else str(value) for value in values]
    return np.array([label_in(text.strip()) for text in texts], str)


def _numbers(subject: str, values: np.ndarray, name: str, allowing: Allowances) -> Floats:
    if values.dtype.kind in "iuf":
        usable = np.isfinite(values)
    else:
        usable = np.array([_is_finite_number(value) for value in values])
    numbers = np.empty(len(values))
    numbers[usable] = values[usable] if usable.any() else 0.0
    for position in np.flatnonzero(~usable).tolist():
        text = str(values[position])
        if (number := allowing.number_for(text, name)) is None:
            advice = allowing.advice(text, name)
            raise GpuaggError(f"{subject}, position {position}: {text!r:.40} is not a finite number.{advice}")
        numbers[position] = number
    return numbers


def _is_finite_number(value: object) -> bool:
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, int | float | np.integer | np.floating):
        return False
    return bool(-1e308 < value < 1e308)
