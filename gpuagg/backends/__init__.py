"""What a backend has to do."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from gpuagg.arrays import Floats, Integers, Mask
from gpuagg.model.curves import Curves
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.lagrangian.tables import Tables

# A long interval is cut into calls only at multiples of this many steps. So a backend may work in rounds
# whose length divides it, and its results will not depend on the cuts.
STEP_MULTIPLE = 16


class Advance(NamedTuple):
    """For each member, the steps `taken`, and whether the last left mass in the `left` or `right` edge cell."""

    taken: Integers
    left: Mask
    right: Mask


class Stepper(Protocol):
    """Holds a batch's v, wherever its backend computes.

    Beside v it keeps a carry: what v's last bit cannot hold. Without that, increments below this bit are lost,
    and each cell behind a front keeps a little mass for ever.
    """

    def advance(self, dt: Floats, steps: Integers) -> Advance:
        """Move member i on by `steps[i]` steps of `dt[i]`. The two end nodes stay as they are.

        A member's count ends with a step that leaves mass in an edge cell, and its v is then of no use.
        """

    def read(self) -> Floats:
        """v with its carry, as float64 (members, nodes)."""


class Backend(Protocol):
    """Made for one model in one precision, and shared by the threads of a process."""

    precision: str

    def start(self, equation: Equation, v: Floats) -> Stepper:
        """`equation` and `v` are in the backend's precision."""


class ParticleStepper(Protocol):
    """Holds a batch's `Tables`, wherever its backend computes."""

    def advance(self, target: float, rounds: Integers) -> Floats:
        """Move each member toward the time `target`, by at most its `rounds`. Returns the members' fields."""

    def read(self) -> Floats:
        """The widths (members, cells)."""


# For the scheme in mass coordinates: from A and the tables to a stepper.
ParticleBackend = Callable[[Curves, Tables], ParticleStepper]
