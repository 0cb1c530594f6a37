"""The default on a CPU: a kernel generated from the formula tree, with the whole time loop compiled."""

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends.host import InPlace, State
from gpuagg.backends.numba.cache import compiled
from gpuagg.backends.numba.printer import kernel_source
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation


class NumbaBackend:
    def __init__(self, model: Model, precision: str) -> None:
        self.precision = precision
        self._kernel = compiled(kernel_source(model.flux, model.diffusion, precision))

    def start(self, equation: Equation, v: Floats) -> InPlace:
        return InPlace(self.advance, equation, v)

    def advance(self, equation: Equation, state: State, dt: Floats, steps: Integers) -> Integers:
        taken = np.zeros_like(steps)
        constants = (np.ascontiguousarray(curves.constants.T) for curves in (equation.flux, equation.diffusion))
        pieces = map(np.ascontiguousarray, equation.pieces)
        room = np.empty_like(state.v[0]), np.empty(equation.pieces.ends.shape[1], np.int64)
        self._kernel(*state, *constants, *pieces, equation.dx, dt, steps, taken, *room)
        return taken
