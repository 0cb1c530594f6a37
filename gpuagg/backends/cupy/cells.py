"""Finite volumes on a GPU: the scheme's own loop, with a block for each member."""

import math
import threading
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, State
from gpuagg.backends.cupy.device import Device, Kernel, kernel_of
from gpuagg.backends.cupy.layout import WARP
from gpuagg.backends.cupy.memory import Arrays, Blank, Part
from gpuagg.backends.cupy.observer import CupyObserver
from gpuagg.compiler.cuda.loops import KERNEL_NAME, SHARED_BYTES_A_THREAD, LoopSource, loop_source
from gpuagg.schemes.finite_volume.fields import EXTRA_LENGTH, WORKING_ROWS, Changing, Fixed
from gpuagg.schemes.finite_volume.scheme import marching_loop
from gpuagg.schemes.finite_volume.start import Start
from gpuagg.schemes.finite_volume.terms import Terms
from gpuagg.schemes.stepping import Observation

_CELLS_A_THREAD, _MOST_THREADS = 4, 256

# The allowance of shared memory belongs to a kernel, which threads share, so it is only ever raised.
_raising = threading.Lock()


class CellLayout(NamedTuple):
    """A block has so many `threads`, and its cells `in_shared` memory, or else in global memory."""

    threads: int
    in_shared: bool

    def shared_bytes(self, cells: int, itemsize: int) -> int:
        return self.threads * SHARED_BYTES_A_THREAD + self.in_shared * WORKING_ROWS * (cells + EXTRA_LENGTH) * itemsize


def marching_source(terms: Terms, precision: str, *, in_shared: bool) -> LoopSource:
    return loop_source(marching_loop(terms), precision, last_in_shared=in_shared)


def marching_kernel(device: Device, terms: Terms, precision: str, *, in_shared: bool) -> Kernel:
    return kernel_of(device, marching_source(terms, precision, in_shared=in_shared).text, KERNEL_NAME)


class CupyCells(CupyObserver):
    """A `CellStepper`. Without a `layout`, the cells are in shared memory if they fit."""

    def __init__(self, device: Device, start: Start, observation: Observation, *, layout: CellLayout | None) -> None:
        self._start = start
        cells, self._dtype = start.mesh.cells, start.changing.u.dtype
        usual = CellLayout(min(WARP * math.ceil(cells / (_CELLS_A_THREAD * WARP)), _MOST_THREADS), in_shared=True)
        fits = usual.shared_bytes(cells, self._dtype.itemsize) <= device.most_shared_bytes
        self._layout = layout or usual._replace(in_shared=fits)
        self._shared_bytes = self._layout.shared_bytes(cells, self._dtype.itemsize)

        self._source = marching_source(start.terms, self._dtype.name, in_shared=self._layout.in_shared)
        self._kernel = kernel_of(device, self._source.text, KERNEL_NAME)
        with device.current(), _raising:
            self._threads = min(self._layout.threads, self._kernel.max_threads_per_block // WARP * WARP)
            if self._shared_bytes > max(device.shared_bytes, self._kernel.max_dynamic_shared_size_bytes):
                self._kernel.max_dynamic_shared_size_bytes = self._shared_bytes
            self._rows = device.pinned(start.rows.shape, np.float64)
        super().__init__(device, observation, _named(start.changing))

    def _stepping_workspace(self, rows: slice) -> Arrays:
        members = rows.stop - rows.start
        # In shared memory, the loop takes only this array's shape.
        memory = (1 if self._layout.in_shared else members, WORKING_ROWS, self._start.mesh.cells + EXTRA_LENGTH)
        return {
            **{name: values[rows] for name, values in _named(self._start.fixed).items()},
            "cells rows": Blank((members, self._rows.shape[1])),
            "cells memory": Blank(memory, self._dtype),
        }

    def advance(self, times: Floats, rows: Floats) -> None:
        def launch(part: Part) -> None:
            part.put("cells rows", rows[part.rows])
            self._put_times(part, times)
            members = part.rows.stop - part.rows.start
            arguments = [
                members,
                self._start.mesh,
                (part["times"], len(times), part["snapshots"]),
                part["cells rows"],
                tuple(part[name] for name in _named(self._start.changing)),
                tuple(part[name] for name in _named(self._start.fixed)),
                part["cells memory"],
            ]
            self._kernel((members,), (self._threads,), self._source.typed(arguments), shared_mem=self._shared_bytes)
            part.fetch("cells rows", self._rows)

        self._memory.each(launch)
        rows[:] = self._rows

    def state(self) -> State:
        return {**super().state(), **{name: self._memory.fetch(name) for name in _named(self._start.changing)}}

    def restore(self, state: State) -> None:
        super().restore(state)
        for name in _named(self._start.changing):
            self._memory.put(name, state[name])


def _named(arrays: Changing | Fixed) -> dict[str, Floats]:
    return {f"cells {name}": values for name, values in arrays._asdict().items()}
