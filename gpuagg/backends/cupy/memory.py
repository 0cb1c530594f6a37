"""A batch's arrays on a GPU. They stay there if they fit, and otherwise visit it in parts."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpuagg.backends.cupy.device import Device, DeviceArray, DeviceError

# Of the free memory. The rest is for the batches that overlap with this one.
_SHARE = 0.25


class Blank(NamedTuple):
    """An array without contents yet."""

    shape: tuple[int, ...]
    dtype: DTypeLike = np.float64


Arrays = Mapping[str, np.ndarray | Blank]


class Part:
    """Some `rows` of a batch on the current device. They have a stream of their own, so that batches overlap.

    As a context it queues work on that stream, and waits for it at the end.
    """

    def __init__(self, device: Device, rows: slice, arrays: Arrays) -> None:
        cupy, self.rows = device.cupy, rows
        # CuPy pools memory by stream. Taken outside ours, it serves the next part too.
        self._arrays = {name: cupy.empty(array.shape, array.dtype) for name, array in arrays.items()}
        self._stream = cupy.cuda.Stream(non_blocking=True)
        # Waiting on this event sleeps, and leaves the core to a batch that is being written.
        self._finished = cupy.cuda.Event(block=True, disable_timing=True)
        self._on_their_way: list[np.ndarray] = []
        with self:
            for name, array in arrays.items():
                if isinstance(array, np.ndarray):
                    self.put(name, array)

    def __enter__(self) -> "Part":
        self._stream.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._finished.record()
            self._finished.synchronize()
            self._on_their_way.clear()
        finally:
            self._stream.__exit__(*error)

    def __getitem__(self, name: str) -> DeviceArray:
        return self._arrays[name]

    def put(self, name: str, values: np.ndarray) -> None:
        """Copy values to the device. That happens later, so they are kept until then."""
        self._on_their_way.append(source := np.ascontiguousarray(values, self[name].dtype))
        if source.size:
            self[name].set(source)

    def fetch(self, name: str, into: np.ndarray) -> None:
        """Copy an array into this part's rows of a pinned one. The copy is there at the end of the context."""
        if into.size:
            self[name].get(out=into[self.rows], blocking=False)


class DeviceMemory:
    """A batch's arrays. `state` has one row a member, and lasts; `workspace` gives the others for each visit."""

    def __init__(self, device: Device, members: int, state: Arrays, workspace: Callable[[slice], Arrays]) -> None:
        self._device, self._members, self._state, self._workspace = device, members, dict(state), workspace
        self._member_bytes = sum(
            math.prod(array.shape) * np.dtype(array.dtype).itemsize for array in self._arrays(slice(0, 1)).values()
        )
        self._resident: Part | None = None
        with device.current(), device.visit:
            self._at_once = int(_SHARE * device.free_bytes() / self._member_bytes)
            if self._at_once >= members:
                self._resident = self._load(slice(0, members))
        self._at_once = max(self._at_once, 1)

    def each(self, work: Callable[[Part], None]) -> None:
        with self._device.current():
            if self._resident:
                with self._resident as part:
                    work(part)
                return
            homes = {name: self._device.pinned(array.shape, array.dtype) for name, array in self._state.items()}
            first = 0
            while first < self._members:
                with self._device.visit:
                    first = self._visit(slice(first, min(first + self._at_once, self._members)), work, homes)
            self._state.update(homes)

    def fetch(self, name: str) -> np.ndarray:
        """A copy of one array of the state."""
        with self._device.current():
            values = self._device.pinned(self._state[name].shape, self._state[name].dtype)
        self.each(lambda part: part.fetch(name, values))
        return values

    def put(self, name: str, values: np.ndarray) -> None:
        self.each(lambda part: part.put(name, values[part.rows]))

    def _visit(self, rows: slice, work: Callable[[Part], None], homes: Mapping[str, np.ndarray]) -> int:
        """Load some rows, work on them, and copy them home. Returns the first row that is still to do."""
        if (part := self._load(rows)) is None:
            return int(rows.start)
        with part:
            work(part)
            for name, home in homes.items():
                part.fetch(name, home)
        return int(rows.stop)

    def _arrays(self, rows: slice) -> Arrays:
        own = {
            name: Blank((rows.stop - rows.start, *array.shape[1:]), array.dtype)
            if isinstance(array, Blank)
            else array[rows]
            for name, array in self._state.items()
        }
        return {**own, **self._workspace(rows)}

    def _load(self, rows: slice) -> Part | None:
        """Put these rows on the device. Returns None if they do not fit, and half as many are then tried next."""
        try:
            return Part(self._device, rows, self._arrays(rows))
        except self._device.cupy.cuda.memory.OutOfMemoryError:
            self._at_once = (rows.stop - rows.start) // 2
        if not self._at_once:
            raise DeviceError(
                f"{self._device.name} is out of memory: one member needs {self._member_bytes:,} bytes, "
                f"and {self._device.free_bytes():,} are free"
            )
        return None
