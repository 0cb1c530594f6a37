"""The default on a CPU: a compiled time loop around vector code that is generated from the formula tree."""

from functools import partial

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.backends.numba import kernel
from gpuagg.backends.numba.cache import compiled
from gpuagg.backends.numba.machine import aligned
from gpuagg.backends.numba.packing import MOST_RUNS
from gpuagg.backends.numba.sweep import RATIO, sweeps_for
from gpuagg.backends.numpy.in_place import InPlace, State
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation


class Packed:
    """A batch as the kernel takes it, with what the kernel keeps between calls."""

    def __init__(self, backend: "NumbaBackend", equation: Equation, nodes: int) -> None:
        ends, values, turns = equation.pieces
        members, real, sweeps = len(ends), ends.dtype, backend.sweeps
        general = [
            np.zeros(members),
            np.full(members, 1 / equation.dx),
            equation.mass,
            equation.edge_share * equation.mass,
        ]
        constants = np.vstack([*general, equation.flux.constants, equation.diffusion.constants])
        self.constants = np.ascontiguousarray(constants.T, real)
        self.ledgers = np.zeros((members, kernel.CROSSINGS + ends.shape[1]), np.int64)
        self.ledgers[:, [kernel.GUARD, kernel.RUN_COUNT, kernel.RUNS + 1]] = kernel.LEAST_GUARD, 1, nodes - 1
        pieces = np.ascontiguousarray(np.maximum(ends, equation.flux.near_zero)), np.ascontiguousarray(values)
        marks = np.zeros((members, 2 * MOST_RUNS), real)
        chosen = np.where(_needs_clip(equation), sweeps.clipped, sweeps.plain)
        self.tables = self.constants, *pieces, marks, self.ledgers, np.ascontiguousarray(turns), chosen
        height = nodes // sweeps.lanes + 3
        places, seams = np.empty(height * sweeps.lanes, np.uint32), np.empty(2 * MOST_RUNS, np.uint32)
        self.room = aligned(height * sweeps.stride, real), np.empty(ends.shape[1], real), places, seams


def _needs_clip(equation: Equation) -> Mask:
    """Whether A falls, or has no value, where round-off may take u: just below 0."""
    u = (equation.mass / equation.dx)[:, None] * np.array([-1e-10, -1e-13, -1e-16, 0.0], equation.mass.dtype)
    with np.errstate(all="ignore"):
        a = equation.diffusion.value(u)
        at_zero = equation.diffusion.value_within(u[:, -1:])
        return ~((np.diff(a) >= 0).all(axis=1) & (np.abs(a[:, 2] - at_zero[:, 0]) <= 0.1 * (a[:, 2] - a[:, 0]) + 1e-40))


class NumbaBackend:
    def __init__(self, model: Model, precision: str) -> None:
        self.precision = precision
        self.sweeps = sweeps_for(model.flux, model.diffusion, precision)
        self._kernel = compiled(precision)

    def start(self, equation: Equation, v: Floats) -> InPlace:
        return InPlace(partial(self.advance, packed=Packed(self, equation, v.shape[1])), equation, v)

    def advance(self, equation: Equation, state: State, dt: Floats, steps: Integers, packed: Packed) -> Integers:
        taken, sweeps = np.zeros_like(steps), self.sweeps
        packed.constants[:, RATIO] = dt / equation.dx
        self._kernel(*state, *packed.tables, steps, taken, *packed.room, sweeps.flux, sweeps.lanes, sweeps.stride)
        return taken
