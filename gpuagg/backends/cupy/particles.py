"""The scheme in mass coordinates on a GPU."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends.cupy.device import Device
from gpuagg.backends.cupy.layout import WARP
from gpuagg.backends.cupy.printer import OPTIONS, particle_source
from gpuagg.backends.cupy.residence import Residence
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.schemes.lagrangian.tables import Tables


@lru_cache(maxsize=64)
def compiled_for(device: Device, diffusion: Function) -> Any:
    with device.current():
        return device.cupy.RawModule(code=particle_source(diffusion), options=OPTIONS).get_function("advance_particles")


class _Columns:
    """Some members on the current device, as `Slab` holds them for the other scheme."""

    def __init__(self, cupy: Any, state: Floats) -> None:
        self._table, self._budgets = cupy.empty(state.shape[::-1], np.float64), cupy.empty((len(state),), np.int32)
        self._stream, self._finished = (
            cupy.cuda.Stream(non_blocking=True),
            cupy.cuda.Event(block=True, disable_timing=True),
        )
        with self._stream:
            self._table.set(np.ascontiguousarray(state.T))

    def advance(self, kernel: Any, cells: int, target: float, rounds: Integers) -> None:
        arguments = self._table, self._budgets, np.int32(len(rounds)), np.int32(cells), np.float64(target)
        with self._stream:
            self._budgets.set(rounds.astype(np.int32))
            # One warp a block spreads a small batch over the most processors.
            kernel((math.ceil(len(rounds) / WARP),), (WARP,), arguments, shared_mem=0)
            self._finished.record()
            self._finished.synchronize()

    def read(self, fields: slice = slice(None)) -> Floats:
        with self._stream:
            return np.ascontiguousarray(self._table[fields].get().T)


class CupyParticles:
    def __init__(self, device: Device, diffusion: Curves, tables: Tables) -> None:
        state = np.hstack([tables.members, tables.cells.reshape(len(tables.members), -1)])
        self._kernel, self._fields, self._cells = (
            compiled_for(device, diffusion.function),
            tables.members.shape[1],
            tables.cells.shape[2],
        )
        self._home = Residence(device, state, state[0].nbytes + 4, lambda rows: _Columns(device.cupy, state[rows]))

    def advance(self, target: float, rounds: Integers) -> Floats:
        def work(part: _Columns, rows: slice) -> Floats:
            part.advance(self._kernel, self._cells, target, rounds[rows])
            return part.read(slice(self._fields))

        return self._home.each(work)

    def read(self) -> Floats:
        widths = slice(self._fields, self._fields + self._cells)
        return (
            self._home.each(lambda part, _: part.read(widths)) if self._home.resident else self._home.state[:, widths]
        )
