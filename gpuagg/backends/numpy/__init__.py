"""The reference: the paper's v-scheme in array operations, batched over members.

v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2})
"""

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends.numpy.in_place import InPlace, State
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.grid import edge_has_mass

# Members are taken in groups whose temporaries stay in the processor's cache.
_NODES_AT_ONCE = 12_000


class NumpyBackend:
    def __init__(self, model: Model, precision: str) -> None:
        """There is nothing to compile: the equation evaluates its own tree."""
        self.precision = precision

    def start(self, equation: Equation, v: Floats) -> InPlace:
        return InPlace(self.advance, equation, v)

    def advance(self, equation: Equation, state: State, dt: Floats, steps: Integers) -> Integers:
        taken = np.zeros_like(steps)
        going = steps > 0
        while going.any():
            rows = np.flatnonzero(going)[: max(1, _NODES_AT_ONCE // state.v.shape[1])]
            v, carry = state.v[rows], state.carry[rows]
            taken[rows] += _march(equation.take(rows), v, carry, dt[rows], (steps - taken)[rows].min())
            state.v[rows], state.carry[rows] = v, carry
            left, right = edge_has_mass(v, equation.mass[rows], equation.edge_share)
            going[rows] = (taken < steps)[rows] & ~(left | right)
        return taken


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
