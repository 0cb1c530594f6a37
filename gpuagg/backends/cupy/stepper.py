"""The paper's scheme on a GPU."""

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends import Advance
from gpuagg.backends.cupy.kernels import Kernels
from gpuagg.backends.cupy.layout import Layout
from gpuagg.backends.cupy.residence import Residence
from gpuagg.backends.cupy.slab import Slab, member_bytes, model_rows
from gpuagg.schemes.equation import Equation


class CupyStepper:
    def __init__(self, kernels: Kernels, equation: Equation, v: Floats, layout: Layout | None) -> None:
        state = np.stack([v, np.zeros_like(v)], axis=1)
        models = model_rows(equation)
        ends = equation.pieces.ends.shape[1]
        self._processors = kernels.device.processors
        self._layouts = [layout] if layout else kernels.layouts(v.shape[1] - 1, ends, v.itemsize)
        self._home = Residence(
            kernels.device,
            state,
            member_bytes(state, models),
            lambda rows: Slab(kernels, state[rows], models[rows], equation),
        )

    def advance(self, dt: Floats, steps: Integers) -> Advance:
        edges = self._home.each(lambda slab, rows: self._march(slab, dt[rows], steps[rows]))
        taken = np.where(edges > 0, edges, steps[:, None]).min(axis=1)
        left, right = ((edges > 0) & (edges == taken[:, None])).T
        return Advance(taken, left, right)

    def read(self) -> Floats:
        state = self._home.each(lambda slab, _: slab.read()) if self._home.resident else self._home.state
        return np.add(state[:, 0], state[:, 1], dtype=np.float64)

    def _march(self, slab: Slab, dt: Floats, steps: Integers) -> Integers:
        if not (going := int(np.count_nonzero(steps))):
            return np.zeros((len(steps), 2), np.int32)
        layout = min(self._layouts, key=lambda layout: layout.step_cost(going, self._processors))
        return slab.advance(layout, dt, steps)
