"""Results as an `xarray.Dataset`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpuagg.errors import GpuaggError
from gpuagg.status import Status
from gpuagg.store.layout import FORMAT_KEY, RESULTS, Contents
from gpuagg.store.location import Location, readable


def open(store: Location) -> xr.Dataset:
    """Open a store, finished or still being written. The data is read only when it is used."""
    path = readable(store)
    try:
        dataset: xr.Dataset = xr.open_zarr(path, consolidated=True)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise GpuaggError(f"{store} is damaged, or is still being created: {error}") from None
    return dataset


def in_memory(contents: Contents, results: Mapping[str, np.ndarray]) -> xr.Dataset:
    """What `open` would give for a store with these results."""
    data = {name: (variable.dimensions, results[name], variable.attributes) for name, variable in RESULTS.items()}
    return xr.Dataset(data, contents.coordinates, contents.attributes).copy(deep=False)


def describe(store: Location) -> dict[str, Any]:
    """The facts that `gpuagg info` gives. It reads none of u."""
    dataset = open(store)
    codes = dataset["status"].to_numpy()
    counts = np.bincount(codes, minlength=len(Status))
    swept = {name: dataset[name].to_numpy() for name in dataset.attrs["swept"]}
    return {
        "format_version": dataset.attrs[FORMAT_KEY],
        "members": dataset.sizes["member"],
        "done": int(counts[Status.DONE]),
        "pending": int(counts[Status.PENDING]),
        "failed": int(counts[Status.DONE + 1 :].sum()),
        "failures": {
            status.label: {"members": int(counts[status]), "first": int(np.argmax(codes == status))}
            for status in Status
            if status > Status.DONE and counts[status]
        },
        "times": dataset.sizes["time"],
        "cells": dataset.sizes["x"],
        "swept": {name: {"min": float(values.min()), "max": float(values.max())} for name, values in swept.items()},
        "bytes": _bytes_on_disk(store),
        **{key: dataset.attrs[key] for key in ("backend", "software", "study")},
    }


def _bytes_on_disk(store: Location) -> int:
    total = 0
    for path in readable(store).rglob("*"):
        try:
            total += path.stat().st_size if path.is_file() else 0
        except FileNotFoundError:  # a running writer has just renamed it
            continue
    return total
