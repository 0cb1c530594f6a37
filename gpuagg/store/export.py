"""Tables as CSV files that a spreadsheet reads as they were meant."""

import csv
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from gpuagg.errors import GpuaggError
from gpuagg.status import Status
from gpuagg.store.arranging import by_member
from gpuagg.store.layout import summaries_of
from gpuagg.store.retrying import patiently


def member_table(result: xr.Dataset) -> dict[str, np.ndarray]:
    """The table of `gpuagg export`: one row a member, with the diagnostics of the last saved time."""
    result = by_member(result)
    names = ["member", *result.attrs["swept"], "status"]
    columns = {name: result[name].to_numpy() for name in names if name in result}
    finished = np.ones(result.sizes["member"], bool)
    if "status" in result:
        # A parameter may be called "outcome", but its name has no space.
        label = "outcome of the run" if "outcome" in names else "outcome"
        columns[label] = np.array([status.label for status in Status], object)[columns["status"]]
        finished = columns["status"] != Status.PENDING
    final = result[[name for name in summaries_of(result.attrs["study"]) if name in result and name not in names]]
    final = final.isel(time=-1, missing_dims="ignore").compute()
    return columns | {str(name): np.where(finished, values, np.nan) for name, values in final.items()}


def require_table_name(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".tsv"):
        raise GpuaggError(f"the table's name must end in .csv or .tsv; {path.name} does not.")


def write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    require_table_name(path)
    # Excel needs the byte-order mark to read Greek names. Plain ASCII is kinder to other programs without it.
    encoding = "utf-8" if "".join(columns).isascii() else "utf-8-sig"
    with replacing(path) as partial, partial.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        writer.writerow(map(_cell, columns))
        writer.writerows(zip(*(map(_cell, values) for values in columns.values()), strict=True))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which then takes the place of `path`. After an error the old file is still there."""
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            patiently(lambda: os.replace(partial, path))
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise GpuaggError(f"cannot write {path}: {error.strerror}.") from None


def _cell(value: str | float) -> str:
    """A cell's text. What a spreadsheet would run as a formula gets a quote, and NaN is left empty."""
    if isinstance(value, str):
        return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
