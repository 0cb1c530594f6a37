"""The paper's v-scheme:  v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2})."""

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends import Advance, Capacity
from gpuagg.backends.numpy.observer import NumpyObserver
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.grid import edge_has_mass
from gpuagg.schemes.observing.nodes import observe_nodes
from gpuagg.schemes.observing.request import Request
from gpuagg.schemes.precision import in_precision

# Members are taken in groups whose temporaries stay in the processor's cache.
_NODES_AT_ONCE = 12_000


class NumpyStepper(NumpyObserver):
    def __init__(self, equation: Equation, v: Floats, precision: str, request: Request, capacity: Capacity) -> None:
        super().__init__(len(v), v.shape[1], request, capacity)
        self._mass = equation.mass
        self._equation, self._v, self._narrow_mass = in_precision(equation, v, precision)
        self._carry = np.zeros_like(self._v)

    def begin(self, dt: Floats, last_steps: Integers) -> None:
        self._dt, self._last_steps = dt, last_steps

    def advance(self, done: Integers, goals: Integers) -> Advance:
        done, equation = done.copy(), self._equation
        left, right = np.zeros((2, len(done)), bool)
        while len(going := np.flatnonzero((done < goals) & ~left & ~right)):
            rows = going[: max(1, _NODES_AT_ONCE // self._v.shape[1])]
            stop = np.count_nonzero(self._last_steps[rows] <= done[rows, None], axis=1)
            last, v, carry = self._last_steps[rows, stop], self._v[rows], self._carry[rows]
            steps = (np.minimum(last, goals[rows]) - done[rows]).min()
            done[rows] += _march(equation.take(rows), v, carry, self._dt[rows, stop], steps)
            self._v[rows], self._carry[rows] = v, carry
            left[rows], right[rows] = edge_has_mass(v, equation.mass[rows], equation.edge_share)
            arrived = done[rows] == last
            self.snapshots[rows[arrived], stop[arrived]] = np.add(v[arrived], carry[arrived], dtype=np.float64)
        return Advance(done, left, right)

    def state(self) -> State:
        return {**super().state(), "v": self._v, "carry": self._carry}

    def _observe(self, members: Integers, stop: int) -> tuple[Floats, Floats]:
        v = self.snapshots[members, stop]
        return observe_nodes(v, self._mass[members], self._narrow_mass[members], self._request)


def _march(equation: Equation, v: Floats, carry: Floats, dt: Floats, steps: int) -> int:
    """Up to `steps` steps for all rows, ending early when one of them has mass at an edge."""
    ratio = (dt / equation.dx).astype(v.dtype)[:, None]
    inner, inner_carry = v[:, 1:-1], carry[:, 1:-1]
    with np.errstate(all="ignore"):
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
