"""Which members of a store can be believed. Zarr reads a missing file as its fill value, without complaint."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuagg.errors import warn
from gpuagg.status import Status
from gpuagg.store.array import Array
from gpuagg.store.folder import Folder, Withheld, read
from gpuagg.store.root import METADATA, is_rewritten, metadata_of
from gpuagg.store.skeleton import Skeleton
from gpuagg.study.output import ALWAYS_KEPT, DEFAULT_VARIABLES, OF_ACCURACY

REPAIR = "Run the study into it again to repair it."

_READERS = 8

# Members that are done have a number in these. A file of any other variable may hold nothing but the fill value, and
# Zarr deletes such a file when it writes it again.
_NEVER_BLANK = {*DEFAULT_VARIABLES, *ALWAYS_KEPT, *OF_ACCURACY} - {"settling_time", "group_speed"}


class Inventory(NamedTuple):
    """What a store holds. `status` is pending for `damaged` members, and `faults` says what is wrong with each file.

    A damaged coordinate is None. `files` are those that the other finished batches have.
    """

    status: np.ndarray
    damaged: np.ndarray
    faults: dict[str, str]
    coordinates: dict[str, np.ndarray | None]
    files: frozenset[str]


class _Finding(NamedTuple):
    """What was found of one batch. It has no `codes` if it is not finished, or has faults."""

    codes: np.ndarray | None
    faults: dict[str, str]
    files: list[str]


def take_inventory(folder: Folder, skeleton: Skeleton, thorough: bool) -> Inventory:
    """Check that every file of each finished batch is there, as far as a listing shows. If `thorough`, read each."""
    coordinates, faults = read_coordinates(folder, skeleton)
    for key in (METADATA, *(f"{name}/{METADATA}" for name in skeleton.own_nodes)):
        if thorough and "node_type" not in metadata_of(folder, key):
            faults[key] = "is missing or corrupt"

    examiner = _Examiner(folder, skeleton, thorough)
    array, size = skeleton.results["status"], skeleton.tiling.batch
    status, damaged, files = np.zeros(array.shape, np.int8), np.zeros(array.shape, bool), []
    batches = [batch for batch in range(array.files[0]) if examiner.may_exist(array.key(batch))]
    pool = ThreadPoolExecutor(_READERS if thorough or "://" in folder.address else 1)
    try:
        for batch, found in zip(batches, pool.map(examiner.examine, batches), strict=True):
            rows = slice(batch * size, (batch + 1) * size)
            faults |= found.faults
            files += found.files
            damaged[rows] = bool(found.faults)
            if found.codes is not None:
                status[rows] = found.codes[: len(status[rows])]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    if examiner.withheld:
        more = f", and so on for {len(examiner.withheld) - 1:,} more" * (len(examiner.withheld) > 1)
        warn(f"{folder.address}: {examiner.withheld[0]}{more}. A member without its status is given as pending.")
    return Inventory(status, damaged, faults, coordinates, frozenset(files))


def read_coordinates(folder: Folder, skeleton: Skeleton) -> tuple[dict[str, np.ndarray | None], dict[str, str]]:
    """The coordinates and their faults, as in an `Inventory`."""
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


class _Examiner:
    """Checks batches. `withheld` has the refusals of files that need not exist, and count as absent."""

    def __init__(self, folder: Folder, skeleton: Skeleton, thorough: bool) -> None:
        self._folder, self._arrays, self._thorough = folder, skeleton.results, thorough
        # Status is listed first, since a running writer adds it last.
        self._listings = {name: folder.names(name) for name in reversed(self._arrays)}
        self._zarr_has_written = is_rewritten(folder)
        self.withheld: list[Withheld] = []

    def may_exist(self, key: str) -> bool:
        name, file = key.split("/")
        return (listing := self._listings[name]) is None or file in listing

    def examine(self, batch: int) -> _Finding:
        status = self._arrays["status"]
        try:
            data = read(self._folder, status.key(batch))
        except Withheld as refusal:
            self.withheld.append(refusal)
            data = None
        if data is None:
            return _Finding(None, {}, [])
        codes = status.decode(data)
        if codes is None or not 0 <= codes.min() <= codes.max() <= max(Status):
            return _Finding(None, {status.key(batch): "is corrupt"}, [])
        faults: dict[str, str] = {}
        files: list[str] = []
        for array in self._arrays.values():
            may_be_blank = array.name not in _NEVER_BLANK or not (codes == Status.DONE).any()
            self._examine_files(array, batch, may_be_blank, _Finding(None, faults, files))
        return _Finding(None, faults, []) if faults else _Finding(codes, {}, files)

    def _examine_files(self, array: Array, batch: int, may_be_blank: bool, found: _Finding) -> None:
        """Add each of a batch's files of this array to the files or to the faults that were `found`."""
        may_be_deleted = may_be_blank and self._zarr_has_written
        # Without a listing, only reading a file shows whether it is there.
        must_read = self._thorough or (may_be_blank and self._listings[array.name] is None)
        for key in array.keys(batch):
            try:
                fault = self._fault(array, key, must_read)
            except Withheld as refusal:
                if not may_be_deleted:
                    raise
                self.withheld.append(refusal)
                continue
            if fault is None:
                found.files.append(key)
            elif not (fault == "is missing" and may_be_deleted):
                found.faults[key] = fault

    def _fault(self, array: Array, key: str, reading: bool) -> str | None:
        if not self.may_exist(key):
            return "is missing"
        try:
            return None if not reading or array.is_intact(partial(self._folder.part, key)) else "is corrupt"
        except FileNotFoundError:
            return "is missing"


def summarise(faults: dict[str, str]) -> str:
    key, fault = next(iter(faults.items()))
    return f"{key} {fault}" + f", and so on for {len(faults) - 1:,} more" * (len(faults) > 1)
