"""Which members of a store can be believed. Zarr reads a missing file as its fill value, without complaint."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuagg.status import Status
from gpuagg.store.array import Array
from gpuagg.store.folder import Folder, read
from gpuagg.store.skeleton import METADATA, Skeleton, metadata_of

REPAIR = "Run the study into it again to repair it."

_READERS = 8


class Inventory(NamedTuple):
    """`status` is pending for the members that are `damaged`. `faults` says what is wrong with each bad file.

    A damaged coordinate is None.
    """

    status: np.ndarray
    damaged: np.ndarray
    faults: dict[str, str]
    coordinates: dict[str, np.ndarray | None]


def take_inventory(folder: Folder, skeleton: Skeleton, thorough: bool) -> Inventory:
    """Every file of a finished batch must be there. If `thorough`, its checksums must hold too."""
    coordinates, faults = read_coordinates(folder, skeleton)
    for key in (f"{name}/{METADATA}" for name in (*skeleton.coordinates, *skeleton.results)):
        if thorough and metadata_of(folder, key).get("node_type") != "array":
            faults[key] = "is missing or corrupt"

    array, size = skeleton.results["status"], skeleton.tiling.batch
    status, damaged = np.zeros(array.shape, np.int8), np.zeros(array.shape, bool)
    # Status is listed first, since a running writer adds it last.
    present = {f"{name}/{file}" for name in reversed(skeleton.results) for file in folder.names(name)}
    finished = [batch for batch in range(array.files[0]) if array.key(batch) in present]
    pool = ThreadPoolExecutor(_READERS if thorough or "://" in folder.address else 1)
    try:
        examined = pool.map(partial(_examine, folder, skeleton, present, thorough), finished)
        for batch, (codes, found) in zip(finished, examined, strict=True):
            rows = slice(batch * size, (batch + 1) * size)
            faults |= found
            if codes is None or found:
                damaged[rows] = bool(found)
            else:
                status[rows] = codes[: len(status[rows])]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return Inventory(status, damaged, faults, coordinates)


def read_coordinates(folder: Folder, skeleton: Skeleton) -> tuple[dict[str, np.ndarray | None], dict[str, str]]:
    """With their faults, as in an `Inventory`."""
    faults: dict[str, str] = {}
    return {name: _coordinate(folder, array, faults) for name, array in skeleton.coordinates.items()}, faults


def _coordinate(folder: Folder, array: Array, faults: dict[str, str]) -> np.ndarray | None:
    parts = []
    for key in map(array.key, range(array.files[0])):
        data = read(folder, key)
        if (part := array.decode(data)) is None:
            faults[key] = "is missing" if data is None else "is corrupt"
            return None
        parts.append(part)
    return np.concatenate(parts)[: array.shape[0]]


def _examine(
    folder: Folder, skeleton: Skeleton, present: set[str], thorough: bool, batch: int
) -> tuple[np.ndarray | None, dict[str, str]]:
    status = skeleton.results["status"]
    if (data := read(folder, status.key(batch))) is None:  # a repair has just begun
        return None, {}
    codes = status.decode(data)
    if codes is None or not 0 <= codes.min() <= codes.max() <= max(Status):
        return None, {status.key(batch): "is corrupt"}
    faults = {}
    for array in skeleton.results.values():
        for key in array.keys(batch):
            if key not in present:
                faults[key] = "is missing"
            elif thorough and not _is_intact(folder, array, key):
                faults[key] = "is corrupt"
    return codes, faults


def _is_intact(folder: Folder, array: Array, key: str) -> bool:
    try:
        with folder.reading(key) as file:
            return array.is_intact(file)
    except FileNotFoundError:
        return False


def summarise(faults: dict[str, str]) -> str:
    key, fault = next(iter(faults.items()))
    return f"{key} {fault}" + f", and so on for {len(faults) - 1:,} more" * (len(faults) > 1)
