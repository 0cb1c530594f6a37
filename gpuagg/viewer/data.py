"""What the pages have read of a store, which may still be growing."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.errors import GpuaggError
from gpuagg.status import Status
from gpuagg.store import reader
from gpuagg.store.inventory import take_inventory
from gpuagg.store.location import Location, locate
from gpuagg.store.skeleton import Skeleton


class LiveStore:
    """`version` counts the changes of status."""

    def __init__(self, store: Location) -> None:
        self.name, self._folder = str(store), locate(store)
        self.version = 0
        self._skeleton = Skeleton.load(self._folder, self.name)
        self.result = reader.open_unchunked(self.name)
        self.status: np.ndarray = self.result["status"].data
        self._finals: dict[str, tuple[Floats, np.ndarray]] = {}

    def refresh(self) -> None:
        """Raises `GpuaggError` if the store is gone, or has been replaced by another."""
        if (self.status != Status.PENDING).all():
            return
        if Skeleton.load(self._folder, self.name).attributes["study"] != self._skeleton.attributes["study"]:
            raise GpuaggError(f"{self.name} now holds another study. Start the viewer again.")
        status = take_inventory(self._folder, self._skeleton, thorough=False).status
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
