"""A batch on a GPU. It stays there if it fits, and otherwise visits it in parts."""

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends.cupy.device import DeviceError
from gpuagg.backends.cupy.kernels import Kernels
from gpuagg.backends.cupy.layout import Layout
from gpuagg.backends.cupy.slab import Slab, member_bytes, model_rows
from gpuagg.backends.protocol import Advance
from gpuagg.schemes.equation import Equation

# Of the free memory. The rest is for the batches that overlap with this one.
_SHARE = 0.25


class CupyStepper:
    def __init__(self, kernels: Kernels, equation: Equation, v: Floats, layout: Layout | None) -> None:
        self._kernels, self._device, self._dx = kernels, kernels.device, equation.dx
        self._state, self._models = np.stack([v, np.zeros_like(v)], axis=1), model_rows(equation)
        self._ends = equation.pieces.ends.shape[1]
        self._layouts = [layout] if layout else kernels.layouts(v.shape[1] - 1, self._ends, v.itemsize)
        self._resident: Slab | None = None
        with self._device.current(), self._device.visit:
            self._at_once = int(_SHARE * self._device.free_bytes() / member_bytes(self._state, self._models))
            if self._at_once >= len(v):
                self._resident = self._load(slice(0, len(v)))
        self._at_once = max(self._at_once, 1)

    def advance(self, dt: Floats, steps: Integers) -> Advance:
        with self._device.current():
            edges = self._march(self._resident, dt, steps) if self._resident else self._visit(dt, steps)
        taken = np.where(edges > 0, edges, steps[:, None]).min(axis=1)
        left, right = ((edges > 0) & (edges == taken[:, None])).T
        return Advance(taken, left, right)

    def read(self) -> Floats:
        with self._device.current():
            state = self._resident.read() if self._resident else self._state
        return np.add(state[:, 0], state[:, 1], dtype=np.float64)

    def _march(self, slab: Slab, dt: Floats, steps: Integers) -> Integers:
        if not (going := int(np.count_nonzero(steps))):
            return np.zeros((len(steps), 2), np.int32)
        layout = min(self._layouts, key=lambda layout: layout.step_cost(going, self._device.processors))
        return slab.advance(layout, dt, steps)

    def _visit(self, dt: Floats, steps: Integers) -> Integers:
        edges, first = np.zeros((len(steps), 2), np.int32), 0
        while first < len(steps):
            rows = slice(first, min(first + self._at_once, len(steps)))
            with self._device.visit:
                if slab := self._load(rows):
                    edges[rows] = self._march(slab, dt[rows], steps[rows])
                    self._state[rows], first = slab.read(), rows.stop
                del slab
        return edges

    def _load(self, rows: slice) -> Slab | None:
        """None if they do not fit, and then half as many are tried next."""
        try:
            return Slab(self._kernels, self._state[rows], self._models[rows], self._ends, self._dx)
        except self._device.cupy.cuda.memory.OutOfMemoryError:
            self._at_once = (rows.stop - rows.start) // 2
        if not self._at_once:
            raise DeviceError(
                f"{self._device.name} is out of memory: one member needs "
                f"{member_bytes(self._state, self._models):,} bytes, and {self._device.free_bytes():,} are free"
            )
        return None
