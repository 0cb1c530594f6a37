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
from gpuagg.store.arranging import by_member, nearest_time
from gpuagg.store.layout import summaries_of
from gpuagg.store.retrying import patiently


def member_table(result: xr.Dataset, time: str | None = None) -> dict[str, np.ndarray]:
    """The table of `gpuagg export`: one row a member, with the diagnostics of the last saved time.

    With a `time`, a number or "all", it has that column too, and a row for each member at each such time.
    """
    result = by_member(result)
    names = ["member", *result.attrs["swept"], "status"]
    columns = {name: result[name].to_numpy() for name in names if name in result}
    finished = np.ones(result.sizes["member"], bool)
    if "status" in result:
        # A parameter may be called "outcome", but its name has no space.
        label = "outcome of the run" if "outcome" in names else "outcome"
        columns[label] = np.array([status.label for status in Status], object)[columns["status"]]
        finished = columns["status"] != Status.PENDING

    times = _times_of(result, time)
    count = len(times)
    columns = {name: values.repeat(count) for name, values in columns.items()}
    if time is not None:
        columns["time"] = np.tile(result["time"].to_numpy()[times], len(finished))
    for name in summaries_of(result.attrs["study"]):
        if name in result and name not in names:
            variable = result[name].variable.isel(time=times, missing_dims="ignore").transpose("member", ...)
            values = np.where(finished[:, None], variable.to_numpy().reshape(len(finished), -1), np.nan)
            columns[name] = np.broadcast_to(values, (len(finished), count)).ravel()
    return columns


def _times_of(result: xr.Dataset, time: str | None) -> list[int]:
    """The positions of the saved times that `--time` asks for."""
    if time is None:
        return [-1]
    if "time" not in result.dims:
        raise GpuaggError("this store has only one time, so leave --time out.")
    if time.lower() == "all":
        return list(range(result.sizes["time"]))
    try:
        number = float(time)
    except ValueError:
        raise GpuaggError(f"--time takes a number or all, not {time!r}.") from None
    return [nearest_time(result, number)]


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
