"""Finite volumes on this machine's processor: the scheme's own loop, compiled or with NumPy's operations."""

import math

import numpy as np

from gpuagg.arrays import Floats, State
from gpuagg.backends.host_observer import HostObserver
from gpuagg.compiler.host import Host, LoopFunction
from gpuagg.schemes.finite_volume.fields import EXTRA_LENGTH, WORKING_ROWS, Block
from gpuagg.schemes.finite_volume.start import Start
from gpuagg.schemes.stepping import Observation

_CACHE_LINE_BYTES = 64


class HostCells(HostObserver):
    """A `CellStepper` around the `marching_loop`, as the `host` runs it in the start's precision."""

    def __init__(self, host: Host, marching_loop: LoopFunction, start: Start, observation: Observation) -> None:
        super().__init__(host, observation)
        self._march = marching_loop
        self._start = start
        self._memory = _working_memory(start.mesh.cells, start.changing.u.dtype)

    def advance(self, times: Floats, rows: Floats) -> None:
        start, block = self._start, Block(times, len(times), self.snapshots)
        self._march(0, 1, start.mesh, block, rows, start.changing, start.fixed, self._memory)

    def state(self) -> State:
        return {
            **super().state(),
            **{f"cells {name}": values for name, values in self._start.changing._asdict().items()},
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        for name, values in self._start.changing._asdict().items():
            values[:] = state[f"cells {name}"]


def _working_memory(cells: int, dtype: np.dtype) -> Floats:
    """Rows whose first cell, which follows the halo, starts a cache line.

    No vector then spans two when it is stored.
    """
    line = _CACHE_LINE_BYTES // dtype.itemsize
    length = line * math.ceil((cells + EXTRA_LENGTH) / line)
    room = np.zeros(WORKING_ROWS * length + line, dtype)
    first = (-room.ctypes.data // dtype.itemsize - 1) % line
    return room[first : first + WORKING_ROWS * length].reshape(1, WORKING_ROWS, length)
