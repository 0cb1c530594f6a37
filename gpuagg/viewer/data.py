"""What the pages have read of a store, which may still be growing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuagg.arrays import Floats
from gpuagg.errors import GpuaggError
from gpuagg.status import Status
from gpuagg.store import reader
from gpuagg.store.access import Guard
from gpuagg.store.arranging import as_ensemble
from gpuagg.store.inventory import take_inventory
from gpuagg.store.location import Location
from gpuagg.study.checked import CheckedStudy

# So many diagnostics, each at one time, are remembered.
_MOST_REMEMBERED = 16


class NamedStudy(NamedTuple):
    name: str
    study: CheckedStudy


class LiveStore:
    """A store that may be growing, or a result at hand. `version` counts the changes of its status."""

    def __init__(self, store: Location | xr.Dataset) -> None:
        self._guard: Callable[[], object] = lambda: None
        self.name, self.version, self._skeleton = "the result", 0, None
        if isinstance(store, xr.Dataset):
            result = store
        else:
            result, self._folder, self._skeleton, _ = reader.open_store(store)
            self.name, self._guard = str(store), Guard(self._folder, store, self._skeleton)
        self.result = as_ensemble(result)
        self.status: np.ndarray = self.result["status"].load().data
        self._read: dict[tuple[str, int], tuple[Floats, np.ndarray]] = {}

    def is_replaced(self) -> bool:
        try:
            self._guard()
        except GpuaggError:
            return True
        return False

    def up_to_date(self) -> "LiveStore":
        return LiveStore(self.name) if self.is_replaced() else self

    def refresh(self) -> None:
        """Read the members' status again. Raises `GpuaggError` if the store is gone, or has been replaced."""
        if self.is_replaced():
            raise GpuaggError(f"{self.name} has been replaced or deleted. Reload this page.")
        if self._skeleton is None or (self.status != Status.PENDING).all():
            return
        status = take_inventory(self._folder, self._skeleton, thorough=False).status
        self._guard()
        if (status != self.status).any():
            self.status[:] = status
            self.version += 1

    def at(self, name: str, time: int) -> Floats:
        """A diagnostic at the saved time with this position. Each member's is read once, when it is done."""
        unread = np.full(len(self.status), np.nan), np.zeros_like(self.status, bool)
        values, known = self._read[name, time] = self._read.pop((name, time), unread)
        if len(self._read) > _MOST_REMEMBERED:
            del self._read[next(iter(self._read))]
        if len(new := np.flatnonzero((self.status == Status.DONE) & ~known)):
            array = self.result[name].variable
            with reader.reading():
                values[new] = (array[new, time] if array.ndim == 2 else array[new]).to_numpy()
            known[new] = True
        return values
