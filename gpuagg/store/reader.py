"""Results as an `xarray.Dataset`."""

import math
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import xarray as xr

from gpuagg.errors import GpuaggError, warn
from gpuagg.store import dataset, s3
from gpuagg.store.inventory import REPAIR, summarise, take_inventory
from gpuagg.store.layout import POINT_COORDINATES, Contents
from gpuagg.store.location import Location, locate
from gpuagg.store.skeleton import Skeleton
from gpuagg.study.sweep import grid_sweep

_VALUES_A_TASK = 2**22


def open_lazily(store: Location) -> xr.Dataset:
    """With Dask arrays."""
    return dataset.with_primitive(_open(store, lazily=True))


def open_unchunked(store: Location) -> xr.Dataset:
    """Without Dask, which is quicker for reading a little."""
    return _open(store, lazily=False)


def _open(store: Location, lazily: bool) -> xr.Dataset:
    folder = locate(store)
    skeleton = Skeleton.load(folder, store)
    inventory = take_inventory(folder, skeleton, thorough=False)
    if any(values is None for values in inventory.coordinates.values()):
        raise GpuaggError(f"{store} is damaged: {summarise(inventory.faults)}. {REPAIR}")
    options = s3.OPTIONS if isinstance(folder, s3.S3Folder) else None
    try:
        unchunked: xr.Dataset = xr.open_zarr(folder.address, consolidated=True, storage_options=options, chunks=None)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise GpuaggError(f"{store} is damaged: {error}") from None
    if inventory.faults:
        warn(f"{store} is damaged: {summarise(inventory.faults)}. Those members are given as pending. {REPAIR}")
    result = _in_dask_chunks(unchunked, skeleton) if lazily else unchunked
    if "mass" not in skeleton.results and "output" not in skeleton.attributes["study"]:
        result = dataset.with_diagnostics(result, unchunked["u"], skeleton.tiling)
    # Some stores hold x and a grid's values with their round-off, by which they could not be selected or aligned.
    axes = skeleton.attributes["study"].get("sweep", {}).get("grid")
    swept = grid_sweep(axes).values(range(len(inventory.status))) if axes else inventory.coordinates
    known = {name: ("member", swept[name]) for name in skeleton.attributes["swept"]}
    known["x"] = "x", skeleton.grid.centres
    known |= {
        name: (str(result[name].dims[0]), inventory.coordinates[name]) for name in POINT_COORDINATES if name in result
    }
    return result.assign(status=result["status"].copy(data=inventory.status)).assign_coords(known)


def _in_dask_chunks(result: xr.Dataset, skeleton: Skeleton) -> xr.Dataset:
    """A task reads many of the store's chunks. Dask passes a selection on, so that one reads only those it needs."""
    chunked = {}
    for name, variable in result.data_vars.items():
        array = skeleton.results.get(str(name))
        sizes = list(array.chunk or array.shard) if array else list(variable.shape)
        for axis in reversed(range(len(sizes))):
            sizes[axis] = min(sizes[axis] * max(_VALUES_A_TASK // math.prod(sizes), 1), variable.shape[axis])
        chunked[name] = variable.variable.chunk(
            dict(zip(variable.dims, sizes, strict=True)), f"{name}-{uuid.uuid4().hex}"
        )
    return result.assign(chunked)


@contextmanager
def reading() -> Iterator[None]:
    """Zarr's error for a corrupt chunk becomes ours."""
    try:
        yield
    except GpuaggError:
        raise
    except (ValueError, RuntimeError) as error:
        raise GpuaggError(f"the store is damaged: {error}. {REPAIR}") from None


def in_memory(contents: Contents, results: Mapping[str, np.ndarray]) -> xr.Dataset:
    """What `open_unchunked` would give for a store with these results."""
    data = {name: (v.dimensions, results[name], v.attributes) for name, v in contents.results.items()}
    return xr.Dataset(data, contents.coordinates, contents.attributes)
