"""The paper's scheme on a CPU: a batch in the arrays that `time_loop.py` takes."""

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.backends.cpu import time_loop
from gpuagg.backends.cpu.packing import MOST_SEGMENTS, Packed
from gpuagg.backends.cpu.sweep import Sweeps, sweeps_for
from gpuagg.backends.host_observer import HostObserver
from gpuagg.compiler.llvm.loops import Loop, loop_for
from gpuagg.compiler.llvm.machine import COMPILING, aligned
from gpuagg.model.function import Function
from gpuagg.schemes.eo.stepping import Advance
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.stepping import Observation

# The arrays of `time_loop.Members` that change.
_CHANGING = ("v", "carry", "counters", "segment_ends", "v_at_segment_ends", "crossings")


def code_for(flux: Function, diffusion: Function, precision: str) -> tuple[Sweeps, Loop]:
    """The compiled step, and the time loop around it."""
    with COMPILING:
        # The loops between two sweeps are a few turns long, and slower as vector code.
        return sweeps_for(flux, diffusion, precision), loop_for(time_loop.advance, precision, vectorise=False)


class CpuNodes(HostObserver):
    """A `NodeStepper`."""

    def __init__(self, equation: Equation, v: Floats, observation: Observation) -> None:
        super().__init__(loop_for, observation)
        self._sweeps, self._advance = code_for(equation.flux.function, equation.diffusion.function, v.dtype.name)
        self._dx = equation.dx
        self.members = _members(equation, v, self._sweeps)
        self._workspace = _workspace(equation, v, self._sweeps)

    def begin(self, dt: Floats, last_steps: Integers) -> None:
        self._block = time_loop.Block(dt / self._dx, last_steps, self.snapshots)

    def advance(self, done: Integers, goals: Integers) -> Advance:
        done, counters = done.copy(), self.members.counters
        self._advance(self.members, self._block, done, goals, self._workspace)
        return Advance(done, counters[:, time_loop.AT_LEFT_EDGE] > 0, counters[:, time_loop.AT_RIGHT_EDGE] > 0)

    def state(self) -> State:
        # Here the carry is the whole change since the last packing. Other backends need it as small as can be.
        base, change = self.members.v, self.members.carry
        v = base + change
        return {**super().state(), "v": v, "carry": change - (v - base), **self._own_state()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.members.v[:], self.members.carry[:] = state["v"], state["carry"]
        for name, values in self._own_state().items():
            values[:] = state.get(name, values)

    def _own_state(self) -> State:
        """The state as it is packed, which suits only vectors of this width. Without it, the nodes are packed anew."""
        return {f"{name} in {self._sweeps.lanes} lanes": getattr(self.members, name) for name in _CHANGING}


def _members(equation: Equation, v: Floats, sweeps: Sweeps) -> time_loop.Members:
    members, nodes = v.shape
    pieces = equation.pieces
    general = [np.zeros(members), np.full(members, 1 / equation.dx), equation.mass, equation.edge_share * equation.mass]
    constants = np.vstack([*general, equation.flux.constants, equation.diffusion.constants])

    # At first, all nodes are one segment.
    counters = np.zeros((members, time_loop.COUNTERS), np.int64)
    counters[:, time_loop.HALO] = time_loop.LEAST_HALO
    counters[:, time_loop.SEGMENTS] = 1
    segment_ends = np.zeros((members, 2 * MOST_SEGMENTS), np.int64)
    segment_ends[:, 1] = nodes - 1

    return time_loop.Members(
        v=v,
        carry=np.zeros_like(v),
        constants=np.ascontiguousarray(constants.T, v.dtype),
        piece_ends=np.ascontiguousarray(np.maximum(pieces.ends, equation.flux.near_zero)),
        piece_values=np.ascontiguousarray(pieces.values),
        extrema=pieces.turns.astype(np.int64),
        crossings=np.zeros(pieces.ends.shape, np.int64),
        counters=counters,
        segment_ends=segment_ends,
        v_at_segment_ends=np.zeros(segment_ends.shape, v.dtype),
        sweeps=np.where(_needs_clip(equation), sweeps.clipped, sweeps.plain),
    )


def _workspace(equation: Equation, v: Floats, sweeps: Sweeps) -> time_loop.Workspace:
    most_rows = v.shape[1] // sweeps.lanes + 3
    packed = Packed(
        rows=aligned(most_rows * sweeps.stride, v.dtype),
        places=np.empty(most_rows * sweeps.lanes, np.int64),
        lanes=sweeps.lanes,
        stride=sweeps.stride,
    )
    return time_loop.Workspace(
        packed=packed,
        corrections=np.empty(equation.pieces.ends.shape[1], v.dtype),
        places_of_segment_ends=np.empty(2 * MOST_SEGMENTS, np.int64),
        flux=sweeps.flux,
    )


@np.errstate(all="ignore")
def _needs_clip(equation: Equation) -> Mask:
    """The members whose A falls, has no value, or jumps where round-off may take u: just below 0."""
    u = (equation.mass / equation.dx)[:, None] * np.array([-1e-10, -1e-13, -1e-16, 0.0], equation.mass.dtype)
    a = equation.diffusion.value(u)
    at_zero = equation.diffusion.value_within(u[:, -1:])[:, 0]
    never_falls = (np.diff(a) >= 0).all(axis=1)
    is_continuous = np.abs(a[:, 2] - at_zero) <= 0.1 * (a[:, 2] - a[:, 0]) + 1e-40
    return ~(never_falls & is_continuous)
