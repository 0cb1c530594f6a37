"""What the pages have read of a store, which may still be growing."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.errors import GpuaggError
from gpuagg.status import Status
from gpuagg.store import reader
from gpuagg.store.access import Guard
from gpuagg.store.arranging import as_ensemble
from gpuagg.store.inventory import take_inventory
from gpuagg.store.location import Location


class LiveStore:
    """A store that may be growing. `version` counts the changes of its status."""

    def __init__(self, store: Location) -> None:
        result, self._folder, self._skeleton, _ = reader.open_store(store)
        self.name, self.version = str(store), 0
        self._guard = Guard(self._folder, store, self._skeleton)
        self.result = as_ensemble(result)
        self.status: np.ndarray = self.result["status"].load().data
        self._finals: dict[str, tuple[Floats, np.ndarray]] = {}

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

    def final(self, name: str) -> Floats:
        """A diagnostic at the last saved time. Each member's is read once, when it is done."""
        values, known = self._finals.setdefault(
            name, (np.full(len(self.status), np.nan), np.zeros_like(self.status, bool))
        )
        if len(new := np.flatnonzero((self.status == Status.DONE) & ~known)):
            array = self.result[name].variable
            with reader.reading():
                values[new] = (array[new, -1] if array.ndim == 2 else array[new]).to_numpy()
            known[new] = True
        return values
