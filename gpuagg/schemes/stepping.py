"""A batch under way on a backend, whatever its scheme.

The saved times are taken in *output blocks*. The members march through a block, and keep a snapshot at each of its
times. Then all these snapshots are observed at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.diagnostics.request import Observed, Request
from gpuagg.loops import Specialised
from gpuagg.status import Failure

# The most numbers in all the snapshots of an output block.
_VALUES_A_BLOCK = 2**22


class Densities(Protocol):
    """u (rows, times, cells) in a backend's own memory, where one run is compared with the next."""

    def fetch(self) -> Floats:
        """The values on the host, which may be a view."""

    def put(self, values: Floats) -> None:
        """Take over the values of a checkpoint."""


class Kept(NamedTuple):
    """The members' u at all saved times goes into these `rows` of the `densities`, and stays there."""

    densities: Densities
    rows: Integers


class Output(NamedTuple):
    """What is observed of a batch: the `request`, at all these `times`, of which so many are collected `at_once`.

    u is either requested or `kept`.
    """

    request: Request
    times: Floats
    at_once: int
    kept: Kept | None = None

    def first_time_of_u(self, times: Floats, first: int) -> int:
        """The position at which u goes for a block with these times, which are collected from `first` on."""
        return int(self.times.searchsorted(times[0])) if self.kept else first


class Facts(Protocol):
    """A named tuple of arrays: what a scheme's observing loop must know of the members, beside their snapshots."""

    def take(self, members: slice) -> Self: ...
    def _asdict(self) -> dict[str, Floats | Integers]: ...


@dataclass(frozen=True)
class Observation:
    """All that a backend needs to observe a batch.

    Attributes:
        function: The scheme's loop. It takes its worker's number, a `Job`, the `facts`, the integrands and
            the `constants`.
        values: The length of one snapshot.
        spare: The shape of the scratch memory that the loop needs for itself.
    """

    function: Callable[..., None]
    facts: Facts
    values: int
    spare: tuple[int, int]
    output: Output
    integral_constants: Floats
    constants: tuple[object, ...] = ()

    @property
    def members(self) -> int:
        return len(self.integral_constants)

    @property
    def block_length(self) -> int:
        """The most times of an output block."""
        return min(self.output.at_once, max(_VALUES_A_BLOCK // (self.members * self.values), 1))

    @property
    def loop(self) -> Specialised:
        return Specialised(self.function, (self.output.request.integrals.integrands, *self.constants))


class Observer(Protocol):
    """A backend's side of a batch: it holds the members' state and their snapshots."""

    def observe(self, times: Floats, reached: Integers, first: int) -> None:
        """Observe a block's snapshots, as the times from `first` on. Past those that it `reached`, a member has NaN."""

    def collect(self) -> Observed:
        """All that has been observed. The arrays are used again for the next times."""

    def state(self) -> State:
        """All that changes from call to call. Every backend can go on from it; this one does so to the bit."""

    def restore(self, state: State) -> None:
        """Take over the state of another one for the same members."""


class Progress(NamedTuple):
    """The `work` that each member has done in one call, and its `failures` so far, by position in the batch.

    `planned_steps` is how many of all the batch's planned steps are now behind it.
    """

    work: Integers
    failures: dict[int, Failure]
    planned_steps: int


class Stepping(Protocol):
    """Work is counted in the scheme's own unit, a step or an iteration.

    Attributes:
        updates_a_unit: What one unit costs for one member, in cell updates of the paper's scheme.
        breakdown: What has happened if a profile is `Fault.BROKEN`, in a clause.
        steps, longest_dt: Those that each member has taken.
    """

    observer: Observer
    block_length: int
    updates_a_unit: int
    breakdown: str
    steps: Integers
    longest_dt: Floats

    def begin(self, times: Floats) -> None:
        """Begin the output block with these times, or go on with it after `restore`."""

    def work_left(self) -> Integers:
        """An upper bound on each member's work in the rest of this block, which is 0 if it has none."""

    def advance(self, work: Integers) -> Progress:
        """Do at most so much work on each member. How a block is cut into calls changes no bit."""

    def end(self, alive: Mask) -> Integers:
        """End the block, and return how many of its times each member has reached."""

    def own_work(self) -> Floats:
        """Each member's work so far, without what stopping at the saved times has added."""

    def state(self) -> State: ...
    def restore(self, state: State) -> None: ...
