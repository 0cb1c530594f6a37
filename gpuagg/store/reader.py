"""Results as an `xarray.Dataset`."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpuagg.errors import GpuaggError, warn
from gpuagg.store import s3
from gpuagg.store.inventory import REPAIR, summarise, take_inventory
from gpuagg.store.layout import RESULTS, Contents
from gpuagg.store.location import Location, locate
from gpuagg.store.skeleton import Skeleton


def open(store: Location) -> xr.Dataset:
    """Open a store, finished or still being written. The data is read only when it is used.

    Members whose files are missing are given as pending, with a warning.
    """
    folder = locate(store)
    inventory = take_inventory(folder, Skeleton.load(folder, store), thorough=False)
    if any(values is None for values in inventory.coordinates.values()):
        raise GpuaggError(f"{store} is damaged: {summarise(inventory.faults)}. {REPAIR}")
    options = s3.OPTIONS if isinstance(folder, s3.S3Folder) else None
    try:
        dataset: xr.Dataset = xr.open_zarr(folder.address, consolidated=True, storage_options=options)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise GpuaggError(f"{store} is damaged: {error}") from None
    if inventory.faults:
        warn(f"{store} is damaged: {summarise(inventory.faults)}. Those members are given as pending. {REPAIR}")
    dataset["status"] = dataset["status"].copy(data=inventory.status)
    return dataset


def in_memory(contents: Contents, results: Mapping[str, np.ndarray]) -> xr.Dataset:
    """What `open` would give for a store with these results."""
    data = {name: (variable.dimensions, results[name], variable.attributes) for name, variable in RESULTS.items()}
    return xr.Dataset(data, contents.coordinates, contents.attributes).copy(deep=False)
