"""Results as an `xarray.Dataset`."""

import math
import os
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.errors import GpuaggError, warn
from gpuagg.status import Status
from gpuagg.store import dataset
from gpuagg.store.folder import Folder
from gpuagg.store.inventory import REPAIR, Inventory, summarise, take_inventory
from gpuagg.store.layout import FORMAT_KEY, FORMAT_VERSION, Contents
from gpuagg.store.location import Location, locate
from gpuagg.store.root import Root, metadata_of
from gpuagg.store.skeleton import Skeleton, too_new, unreadable
from gpuagg.study.sweep import grid_sweep

# For the variables that have an x, and for the others.
_VALUES_A_TASK, _OTHER_VALUES_A_TASK = 2**22, 2**24

# A member that is done has a number in these at every time.
_NEVER_BLANK = {
    "u",
    "v",
    *(name for name, each in DIAGNOSTICS.items() if each.default and each.dimensions == ("time",)),
}


class Opened(NamedTuple):
    """A store's `result`, without Dask. A copy that another program has laid out has no `skeleton`."""

    result: xr.Dataset
    folder: Folder
    skeleton: Skeleton | None
    chunks: dict[str, tuple[int, ...]]


def open_lazily(store: Location) -> xr.Dataset:
    """A store's result, with Dask arrays and with v."""
    opened = open_store(store)
    return dataset.with_primitive(_in_dask_chunks(opened.result, opened.chunks))


def open_unchunked(store: Location) -> xr.Dataset:
    """A store's result without Dask, which is quicker for reading a little."""
    return open_store(store).result


def open_store(store: Location, thorough: bool = False) -> Opened:
    from gpuagg.store.access import FolderStore, Guard, guarded

    folder = locate(store)
    skeleton = Skeleton.load(folder, store)
    if skeleton is None:
        zarr_format = _format_of_copy(folder, store)
        inventory, files = None, FolderStore(folder)
    else:
        zarr_format, inventory = 3, _checked_inventory(folder, skeleton, store, thorough)
        files = FolderStore(folder, _readable_root(skeleton), inventory.files)
    guard = Guard(folder, store, skeleton)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated|Object at .* is not recog")
            plain: xr.Dataset = xr.open_zarr(files, chunks=None, zarr_format=zarr_format)
        files.complete |= {*plain.attrs["swept"]}
        result = guarded(plain, guard)
        if skeleton is None and "://" in folder.address and np.all(result.get("status", Status.DONE) == Status.DONE):
            files.complete |= _NEVER_BLANK
    except OSError as error:
        raise unreadable(store, error) from None
    except (ValueError, KeyError, RuntimeError) as error:
        guard()
        raise GpuaggError(f"{store} is damaged: {error}") from None
    chunks = {str(name): array.encoding.get("chunks", array.shape) for name, array in plain.data_vars.items()}
    return Opened(
        _completed(result, skeleton, inventory) if skeleton and inventory else result, folder, skeleton, chunks
    )


def _format_of_copy(folder: Folder, shown: object) -> Literal[2, 3]:
    """The Zarr format of a folder without a skeleton, which must hold a result that another program has written."""
    try:
        in_format_3 = Root.read(folder).attributes
        attributes = in_format_3 or metadata_of(folder, ".zattrs")
        found = attributes or folder.names() or os.path.exists(folder.address)
    except OSError as error:
        raise unreadable(shown, error) from None
    if not (isinstance(attributes.get(FORMAT_KEY), int) and {"study", "swept"} <= set(attributes)):
        raise GpuaggError(f"{shown} is not a gpuagg store." if found else f"there is no store at {shown}.")
    if attributes[FORMAT_KEY] > FORMAT_VERSION:
        raise too_new(shown, attributes[FORMAT_KEY])
    return 3 if in_format_3 else 2


def _checked_inventory(folder: Folder, skeleton: Skeleton, shown: object, thorough: bool) -> Inventory:
    try:
        inventory = take_inventory(folder, skeleton, thorough)
    except OSError as error:
        raise unreadable(shown, error) from None
    if any(values is None for values in inventory.coordinates.values()):
        raise GpuaggError(f"{shown} is damaged: {summarise(inventory.faults)}. {REPAIR}")
    if inventory.damaged.any():
        warn(f"{shown} is damaged: {summarise(inventory.faults)}. Those members are given as pending. {REPAIR}")
    return inventory


def _readable_root(skeleton: Skeleton) -> bytes:
    """The root for xarray. Of the arrays that others have added, it has those whose dimensions fit, but never v."""
    sizes: dict[str, int] = {}
    nodes = {}
    for name, node in (skeleton.own_nodes | skeleton.nodes).items():
        dimensions, shape = node.get("dimension_names") or (), node.get("shape")
        if name == "v" or "/" in name or shape is None or len(dimensions) != len(shape):
            continue
        if all(sizes.setdefault(dimension, size) == size for dimension, size in zip(dimensions, shape, strict=True)):
            nodes[name] = node
    return Root(skeleton.attributes, nodes).encode()


def _completed(result: xr.Dataset, skeleton: Skeleton, inventory: Inventory) -> xr.Dataset:
    if "mass" not in skeleton.results and "output" not in skeleton.attributes["study"]:
        result = dataset.with_diagnostics(result, result["u"], skeleton.tiling)
    known = {name: (result[name].dims, values) for name, values in inventory.coordinates.items()}
    # Some stores hold x and a grid's values with their round-off, by which they could not be selected or aligned.
    if axes := skeleton.attributes["study"].get("sweep", {}).get("grid"):
        swept = grid_sweep(axes).values(range(len(inventory.status)))
        known |= {name: (("member",), values) for name, values in swept.items()}
    known["x"] = ("x",), skeleton.grid.centres
    return result.assign(status=result["status"].copy(data=inventory.status)).assign_coords(known)


def _in_dask_chunks(result: xr.Dataset, chunks: Mapping[str, tuple[int, ...]]) -> xr.Dataset:
    """The result in Dask chunks, each of many of the store's. A selection still reads only those that it needs."""
    chunked = {}
    for name in set(chunks) & set(result.data_vars) - {"status"}:
        variable, sizes = result[name].variable, list(chunks[name])
        most = _VALUES_A_TASK if "x" in variable.dims else _OTHER_VALUES_A_TASK
        for axis in reversed(range(len(sizes))):
            sizes[axis] = max(min(sizes[axis] * max(most // math.prod(sizes), 1), variable.shape[axis]), 1)
        variable = variable.chunk(dict(zip(variable.dims, sizes, strict=True)), f"{name}-{uuid.uuid4().hex}")
        chunked[name] = dataset.ready_to_copy(variable)
    return result.assign(chunked)


@contextmanager
def reading() -> Iterator[None]:
    """Within the block, turn Zarr's error for a corrupt chunk into a `GpuaggError`."""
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
