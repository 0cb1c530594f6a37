"""The paper's scheme in array operations:  v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2})."""

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends.host_observer import HostObserver
from gpuagg.compiler.host import in_numpy
from gpuagg.model.grid import edge_has_mass
from gpuagg.schemes.eo.stepping import Advance
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.stepping import Observation

# Members are taken a few at a time, so that the temporary arrays stay in the processor's cache.
_NODES_AT_ONCE = 12_000


class NumpyNodes(HostObserver):
    """A `NodeStepper`."""

    def __init__(self, equation: Equation, v: Floats, observation: Observation) -> None:
        super().__init__(in_numpy, observation)
        self._equation = equation
        self._v = v
        self._carry = np.zeros_like(v)

    def begin(self, dt: Floats, last_steps: Integers) -> None:
        self._dt, self._last_steps = dt, last_steps

    def advance(self, done: Integers, goals: Integers) -> Advance:
        done, equation = done.copy(), self._equation
        left, right = np.zeros((2, len(done)), bool)
        while len(going := np.flatnonzero((done < goals) & ~left & ~right)):
            # Some members march together until the first of them reaches its goal or its next saved time.
            rows = going[: max(1, _NODES_AT_ONCE // self._v.shape[1])]
            next_time = np.count_nonzero(self._last_steps[rows] <= done[rows, None], axis=1)
            last_step = self._last_steps[rows, next_time]
            steps = (np.minimum(last_step, goals[rows]) - done[rows]).min()
            v, carry = self._v[rows], self._carry[rows]
            done[rows] += _march(equation.take(rows), v, carry, self._dt[rows, next_time], steps)
            self._v[rows], self._carry[rows] = v, carry

            left[rows], right[rows] = edge_has_mass(v, equation.mass[rows], equation.edge_share)
            arrived = done[rows] == last_step
            self.snapshots[rows[arrived], next_time[arrived]] = np.add(v[arrived], carry[arrived], dtype=np.float64)
        return Advance(done, left, right)

    def state(self) -> State:
        return {**super().state(), "v": self._v, "carry": self._carry}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._v[:], self._carry[:] = state["v"], state["carry"]


@np.errstate(all="ignore")
def _march(equation: Equation, v: Floats, carry: Floats, dt: Floats, steps: int) -> int:
    """Take up to `steps` steps in all rows, until one of them has mass at an edge. Returns the steps taken."""
    ratio = (dt / equation.dx).astype(v.dtype)[:, None]
    inner, inner_carry = v[:, 1:-1], carry[:, 1:-1]
    for step in range(steps):
        flux = equation.numerical_flux(v)
        change = inner_carry - ratio * (flux[:, 1:] - flux[:, :-1])
        moved = inner + change
        np.subtract(change, moved - inner, out=inner_carry)
        inner[:] = moved
        left, right = edge_has_mass(v, equation.mass, equation.edge_share)
        if (left | right).any():
            return step + 1
    return steps
