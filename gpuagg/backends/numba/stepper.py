"""The paper's scheme on a CPU: a batch as `time_loop.py` takes it."""

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.backends import Advance, Capacity
from gpuagg.backends.numba import time_loop
from gpuagg.backends.numba.loops import Loop, loop_for
from gpuagg.backends.numba.machine import COMPILING, aligned
from gpuagg.backends.numba.observer import NumbaObserver
from gpuagg.backends.numba.packing import MOST_RUNS, Packed
from gpuagg.backends.numba.sweep import Sweeps, sweeps_for
from gpuagg.model.function import Function
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.observing.nodes import observe_nodes_loop
from gpuagg.schemes.observing.request import Request
from gpuagg.schemes.precision import in_precision


def code_for(flux: Function, diffusion: Function, precision: str) -> tuple[Sweeps, Loop, Loop]:
    """The step, the time loop and the observer."""
    with COMPILING:
        sweeps = sweeps_for(flux, diffusion, precision)
        # The loops between two sweeps are a few turns long, and slower as vector code.
        advance = loop_for(time_loop.advance, precision, vectorise=False)
        return sweeps, advance, loop_for(observe_nodes_loop, "float64")


class NumbaStepper(NumbaObserver):
    def __init__(self, equation: Equation, v: Floats, precision: str, request: Request, capacity: Capacity) -> None:
        self._sweeps, self._advance, observing = code_for(
            equation.flux.function, equation.diffusion.function, precision
        )
        super().__init__(observing, len(v), v.shape[1], request, capacity)
        mass, self._dx = equation.mass.copy(), equation.dx
        equation, v, narrow_mass = in_precision(equation, v, precision)
        self._facts = mass, narrow_mass
        self.members = _members(equation, v, self._sweeps)
        lanes, stride = self._sweeps.lanes, self._sweeps.stride
        height = v.shape[1] // lanes + 3
        packed = Packed(aligned(height * stride, v.dtype), np.empty(height * lanes, np.int64), lanes, stride)
        corrections, seams = np.empty(equation.pieces.ends.shape[1], v.dtype), np.empty(2 * MOST_RUNS, np.int64)
        self._space = time_loop.Workspace(packed, corrections, seams, self._sweeps.flux)

    def begin(self, dt: Floats, last_steps: Integers) -> None:
        self._leg = dt / self._dx, last_steps

    def advance(self, done: Integers, goals: Integers) -> Advance:
        done, ledgers = done.copy(), self.members.ledgers
        self._advance(self.members, *self._leg, done, goals, self.snapshots, self._space)
        return Advance(done, ledgers[:, time_loop.LEFT_EDGE] > 0, ledgers[:, time_loop.RIGHT_EDGE] > 0)

    def state(self) -> State:
        # Here the carry is the change since the last packing. Others need it as small as can be.
        base, change = self.members.v, self.members.carry
        v = base + change
        return {**super().state(), "v": v, "carry": change - (v - base), **self._own_state()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.members.v[:], self.members.carry[:] = state["v"], state["carry"]
        for name, values in self._own_state().items():
            values[:] = state.get(name, values)

    def _own_state(self) -> State:
        """It suits only vectors of this width. Without it, the nodes are packed anew."""
        names = "v", "carry", "ledgers", "marks"
        return {f"{name} in {self._sweeps.lanes} lanes": getattr(self.members, name) for name in names}


def _members(equation: Equation, v: Floats, sweeps: Sweeps) -> time_loop.Members:
    (members, nodes), (ends, values, turns) = v.shape, equation.pieces
    general = [np.zeros(members), np.full(members, 1 / equation.dx), equation.mass, equation.edge_share * equation.mass]
    constants = np.vstack([*general, equation.flux.constants, equation.diffusion.constants])
    ledgers = np.zeros((members, time_loop.CROSSINGS + ends.shape[1]), np.int64)
    ledgers[:, [time_loop.GUARD, time_loop.RUN_COUNT, time_loop.RUNS + 1]] = time_loop.LEAST_GUARD, 1, nodes - 1
    return time_loop.Members(
        v=v,
        carry=np.zeros_like(v),
        constants=np.ascontiguousarray(constants.T, v.dtype),
        ends=np.ascontiguousarray(np.maximum(ends, equation.flux.near_zero)),
        values=np.ascontiguousarray(values),
        marks=np.zeros((members, 2 * MOST_RUNS), v.dtype),
        ledgers=ledgers,
        turns=turns.astype(np.int64),
        sweeps=np.where(_needs_clip(equation), sweeps.clipped, sweeps.plain),
    )


def _needs_clip(equation: Equation) -> Mask:
    """Whether A falls, or has no value, where round-off may take u: just below 0."""
    u = (equation.mass / equation.dx)[:, None] * np.array([-1e-10, -1e-13, -1e-16, 0.0], equation.mass.dtype)
    with np.errstate(all="ignore"):
        a = equation.diffusion.value(u)
        at_zero = equation.diffusion.value_within(u[:, -1:])
        return ~((np.diff(a) >= 0).all(axis=1) & (np.abs(a[:, 2] - at_zero[:, 0]) <= 0.1 * (a[:, 2] - a[:, 0]) + 1e-40))
