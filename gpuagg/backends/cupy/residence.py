"""A batch on a GPU. It stays there if it fits, and otherwise visits it in parts."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.backends.cupy.device import Device, DeviceError

# Of the free memory. The rest is for the batches that overlap with this one.
_SHARE = 0.25


class Readable(Protocol):
    def read(self) -> Floats:
        """The state, with one row a member."""


Part = TypeVar("Part", bound=Readable)


class Residence(Generic[Part]):
    """`load` puts these rows of `state` on the device. A visit leaves them in `state` again."""

    def __init__(self, device: Device, state: Floats, member_bytes: int, load: Callable[[slice], Part]) -> None:
        self._device, self.state, self._member_bytes, self._put = device, state, member_bytes, load
        self.resident: Part | None = None
        with device.current(), device.visit:
            self._at_once = int(_SHARE * device.free_bytes() / member_bytes)
            if self._at_once >= len(state):
                self.resident = self._load(slice(0, len(state)))
        self._at_once = max(self._at_once, 1)

    def each(self, work: Callable[[Part, slice], np.ndarray]) -> np.ndarray:
        """The results of `work` on every part, joined."""
        with self._device.current():
            if self.resident:
                return work(self.resident, slice(None))
            results, first = [], 0
            while first < len(self.state):
                rows = slice(first, min(first + self._at_once, len(self.state)))
                with self._device.visit:
                    if part := self._load(rows):
                        results.append(work(part, rows))
                        self.state[rows], first = part.read(), rows.stop
                    del part
        return np.concatenate(results)

    def _load(self, rows: slice) -> Part | None:
        """None if they do not fit, and then half as many are tried next."""
        try:
            return self._put(rows)
        except self._device.cupy.cuda.memory.OutOfMemoryError:
            self._at_once = (rows.stop - rows.start) // 2
        if not self._at_once:
            raise DeviceError(
                f"{self._device.name} is out of memory: one member needs {self._member_bytes:,} bytes, "
                f"and {self._device.free_bytes():,} are free"
            )
        return None
