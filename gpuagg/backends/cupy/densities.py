"""The densities that a run keeps for the next, on a GPU."""

import math

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.backends.cupy.device import Device, DeviceError
from gpuagg.backends.cupy.memory import Blank, Part
from gpuagg.errors import size_in_words

# A batch keeps at most so many values, and all batches together at most this share of the free memory.
_MOST_VALUES, _SHARE = 2**27, 0.25


def room_on(device: Device, batches: int) -> int:
    return min(int(_SHARE * device.free_bytes() / (8 * batches)), _MOST_VALUES)


class CupyDensities:
    """`Densities` in the device's `array`. Kernels on any stream may use it, since each waits for its own to end."""

    def __init__(self, device: Device, shape: tuple[int, int, int]) -> None:
        self._device = device
        with device.current():
            try:
                self._part = Part(device, slice(0, shape[0]), {"u": Blank(shape)})
            except device.cupy.cuda.memory.OutOfMemoryError:
                raise DeviceError(
                    f"{device.name} is out of memory: solver.tolerance compares histories of "
                    f"{size_in_words(8 * math.prod(shape))} on it. Save fewer times, or use the cpu backend"
                ) from None
            with self._part as part:
                self.array = part["u"]
                self.array.fill(0)

    def fetch(self) -> Floats:
        with self._device.current():
            values = self._device.pinned(self.array.shape, np.float64)
            with self._part as part:
                part.fetch("u", values)
        return values

    def put(self, values: Floats) -> None:
        with self._device.current(), self._part as part:
            part.put("u", values)
