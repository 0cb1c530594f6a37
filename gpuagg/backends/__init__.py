"""The devices, each with a stepper for either scheme, and what they all have to do.

A stepper holds a batch wherever its backend computes. It takes the members along a *leg*, which has several *stops*,
and keeps a snapshot at each. Then it observes all snapshots at once.
"""

from typing import NamedTuple, Protocol

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.model.curves import Curves
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.observing.request import Observed, Request


class Capacity(NamedTuple):
    """The most `stops` of a leg, and the most `observations` of a member that are collected together."""

    stops: int
    observations: int


class Observing(Protocol):
    def observe(self, reached: Integers, stops: int, first: int) -> None:
        """Make the leg's `stops` the observations from `first` on. Past those that it `reached`, a member has NaN."""

    def collect(self) -> Observed:
        """All observations. The arrays are used again for the next ones."""

    def state(self) -> State:
        """All that changes from call to call. Every backend can go on from it; this one does so to the bit."""

    def restore(self, state: State) -> None:
        """Into a new stepper for the same members."""


class Advance(NamedTuple):
    """For each member, the steps `done` on this leg, and whether the last left mass in either edge cell."""

    done: Integers
    left: Mask
    right: Mask


class Stepper(Observing, Protocol):
    """For the paper's scheme. The two end nodes stay as they are.

    Beside v it keeps a carry: what v's last bit cannot hold. Without that, increments below this bit are lost,
    and each cell behind a front keeps a little mass for ever.
    """

    def begin(self, dt: Floats, last_steps: Integers) -> None:
        """A new leg. Both are (members, stops): the steps up to `last_steps`, counted from its start, have this dt."""

    def advance(self, done: Integers, goals: Integers) -> Advance:
        """From the steps that are done to these. How a leg is cut into calls changes no bit.

        A member ends with a step that leaves mass in an edge cell, and its v is then of no use.
        """


class ParticleStepper(Observing, Protocol):
    """For the scheme in mass coordinates."""

    def begin(self, targets: Floats, reached: Integers) -> None:
        """A leg with its stops at these times, of which each member has so many behind it."""

    def advance(self, rounds: Integers) -> Floats:
        """By at most so many rounds of Newton's method. Returns each member's `fields.PROGRESS`."""


class Backend(Protocol):
    def compile(self, model: Model, precision: str, in_mass_coordinates: bool) -> None:
        """All that a stepper for this model will need."""

    def stepper(self, equation: Equation, v: Floats, precision: str, request: Request, capacity: Capacity) -> Stepper:
        """It marches in this precision, and takes `v` for its own."""

    def particle_stepper(
        self, diffusion: Curves, tables: Tables, request: Request, capacity: Capacity
    ) -> ParticleStepper: ...
