"""What a backend has to do."""

from typing import NamedTuple, Protocol

from gpuagg.arrays import Floats, Integers
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation

# A long interval is cut into calls only at multiples of this many steps. So a backend may work in rounds
# whose length divides it, and its results will not depend on the cuts.
STEP_MULTIPLE = 16


class State(NamedTuple):
    """The solution is `v + carry`, each (members, nodes), where `carry` is what v's last bit cannot hold.

    Without it, increments below that bit are lost, and each cell behind a front keeps a little mass for ever.
    """

    v: Floats
    carry: Floats


class Backend(Protocol):
    """Made for one model, and shared by the threads of a process."""

    # About as many cell updates as it does in a tenth of a second, which keeps progress and Ctrl-C alive.
    updates_per_call: int

    def __init__(self, model: Model) -> None:
        """Compile, if need be."""

    def advance(self, equation: Equation, state: State, dt: Floats, steps: Integers) -> Integers:
        """Move member i on by `steps[i]` steps of `dt[i]`, in place, and return the steps taken.

        The two end nodes stay as they are. A member stops after a step that leaves mass in an edge cell.
        """
