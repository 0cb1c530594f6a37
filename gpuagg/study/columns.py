"""Columns of numbers as the values of a study's keys: how they come in, and how a store records them."""

from collections.abc import Mapping

import numpy as np

from gpuagg.study.table import Table

COLUMN_KEYS = ("initial.x", "initial.u", "sweep.table")

# Longer columns stay out of a store's attributes.
MOST_ROWS_RECORDED = 100
_LEFT_OUT = "(among the store's coordinates)"


def brief(table: Table) -> dict[str, list[float]] | str:
    if table.rows > MOST_ROWS_RECORDED:
        return _LEFT_OUT
    return {name: values.tolist() for name, values in table.columns.items()}


def column(value: object) -> np.ndarray:
    """A copy of a column as an array. Its contents are checked once it is known to be needed."""
    if isinstance(value, str) and value == _LEFT_OUT:
        raise ValueError('was too long for the store\'s attributes. Give ds["initial.x"] and ds["initial.u"] again')
    if callable(value):
        raise ValueError("must be numbers, not a function. For a function f, give its values f(x) at the points x")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        # NumPy would turn True into 1, and all of a list into text if one item is.
        return np.fromiter(value, object, len(value))
    return np.array(value)


def columns_or_file(value: object) -> dict[str, np.ndarray] | str:
    if isinstance(value, str):
        if value == _LEFT_OUT:
            raise ValueError(
                "was too long for the store's attributes. Give {name: ds[name] for name in ds.swept} again"
            )
        return value
    if isinstance(value, Mapping):
        return {str(name): column(values) for name, values in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: column(value[name]) for name in value.dtype.names}
    if not (hasattr(value, "columns") and hasattr(value, "__getitem__")):
        raise ValueError(f"must be a file's name, a DataFrame or a dict of columns, not {type(value).__name__}")
    names = list(value.columns)
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two columns are named '{twice[0]}'")
    columns = {str(name): column(value[name]) for name in names}
    # A pandas index that has a name was a column once.
    if (index := getattr(value, "index", None)) is not None:
        levels = [name for name in getattr(index, "names", ()) if name is not None and name not in names]
        columns = {str(name): column(index.get_level_values(name)) for name in levels} | columns
    return columns
