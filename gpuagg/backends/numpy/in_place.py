"""The `Stepper` of a backend that works on NumPy arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends import Advance
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.grid import edge_has_mass


class State(NamedTuple):
    """The solution is `v + carry`, each (members, nodes)."""

    v: Floats
    carry: Floats


# It works in place, stops a member after a step that leaves mass in an edge cell, and returns the steps taken.
Kernel = Callable[[Equation, State, Floats, Integers], Integers]


class InPlace:
    def __init__(self, kernel: Kernel, equation: Equation, v: Floats) -> None:
        self.kernel, self._equation, self._state = kernel, equation, State(v, np.zeros_like(v))

    def advance(self, dt: Floats, steps: Integers) -> Advance:
        taken = self.kernel(self._equation, self._state, dt, steps)
        v, carry = (np.hstack([part[:, :2], part[:, -2:]]) for part in self._state)
        return Advance(taken, *edge_has_mass(v + carry, self._equation.mass, self._equation.edge_share))

    def read(self) -> Floats:
        return np.add(*self._state, dtype=np.float64)
