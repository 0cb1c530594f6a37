"""The calls that every scheme answers. Planning, marching, refining, the spot check and fitting use no others.

A `Scheme` knows what a problem costs, and prepares its members as a `Batch`. A batch starts a `Stepping` on a backend.
A `RefinableBatch` can also be solved more finely inside the same stored cells, and so can meet a tolerance.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, Parameters
from gpuagg.compiler.host import Host
from gpuagg.diagnostics.borders import BorderFlux
from gpuagg.loops import Specialised
from gpuagg.model.initial import Primitive
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.ladder import Ladder
from gpuagg.schemes.stepping import Output, Stepping
from gpuagg.study.checked import Problem

if TYPE_CHECKING:
    from gpuagg.schemes.backend import Backend

# The number of ways in which `Batch.risks` ranks the members.
RISKS = 4

# Risks are kept in float32.
_GREATEST_RISK = 1e30

# Members times their resolution. Their state then takes some 100 MB.
_MOST_AT_ONCE = 2**18
_WIDEST_VECTOR = 8


class Bounds(NamedTuple):
    """What the checks find out about each member: the largest u, max |Φ'| and max A'."""

    density: Floats
    speed: Floats
    diffusivity: Floats

    def take(self, members: Integers | slice) -> "Bounds":
        return Bounds(*(values[members] for values in self))


class Members(NamedTuple):
    """Members whose initial data and Φ are sound. `rows` are their positions among those that were asked for."""

    rows: Integers
    parameters: Parameters
    equation: Equation
    start: Primitive
    speed: Floats
    integral_constants: Floats


@dataclass(frozen=True)
class Batch(ABC):
    """Members that a scheme can solve. No member's numbers depend on the others.

    `dt` is each member's first step, and `steps` the number that it is planned to take.
    """

    rows: Integers
    equation: Equation
    start: Primitive
    integral_constants: Floats
    bounds: Bounds
    dt: Floats
    steps: Integers

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, members: Integers) -> Self:
        return replace(
            self,
            rows=self.rows[members],
            equation=self.equation.take(members),
            start=self.start.take(members),
            integral_constants=self.integral_constants[members],
            bounds=self.bounds.take(members),
            dt=self.dt[members],
            steps=self.steps[members],
        )

    def initial_peak(self) -> Floats:
        """Each member's largest u at t = 0."""
        return np.diff(self.start.v).max(axis=1)[self.start.unique_index] / self.equation.dx

    def has_deep_tails(self) -> Mask:
        """The members whose thin tails decide the result, and which the scheme resolves for that reason."""
        return np.zeros(len(self), bool)

    def most_cells_crossed(self) -> Floats | Integers | float:
        """A bound on how many cells any mass can cross in the whole run, if the scheme sets one."""
        return math.inf

    @np.errstate(all="ignore")
    def worst_risks(self, times: Floats, peaks: Floats) -> Floats:
        """The largest of each of the `risks` after t = 0, as (members, `RISKS`)."""
        at_each_time = self.risks(times, np.where(times > 0, peaks, np.nan))
        return np.fmax.reduce(at_each_time, axis=2, initial=0.0).T.clip(max=_GREATEST_RISK)

    @abstractmethod
    def stepping(self, backend: "Backend", output: Output, most_work: float) -> Stepping:
        """Put the members on a backend, at t = 0. A member that takes more than `most_work` iterations fails."""

    @abstractmethod
    def border_flux(self) -> BorderFlux | None:
        """The flux at the borders of groups, as this scheme computes it. Only the paper's equation has one."""

    @abstractmethod
    def risks(self, times: Floats, peaks: Floats) -> list[Floats]:
        """`RISKS` guesses at the error, each (members, times), from the peak densities. The best guess comes first.

        They only rank the members, so that the spot check takes those whose error is likely to be the largest.
        """


@dataclass(frozen=True)
class RefinableBatch(Batch):
    """A batch whose accuracy is set by a whole number, its `resolution`, such as the number of particles."""

    ladder: ClassVar[Ladder]

    # What `units` counts.
    unit: ClassVar[str]

    @property
    @abstractmethod
    def resolution(self) -> int: ...

    def units(self, resolution: Integers | int, cells: int | None = None) -> Integers:
        """The particles or the cells that a member has at this resolution, in a window of so many stored `cells`."""
        return np.asarray(resolution)

    @abstractmethod
    def refined(self, resolution: int) -> Self:
        """The same members at another resolution, be it higher or lower."""

    @abstractmethod
    def resolution_to_hold(self, least: int, host: Host, within: float | None = None) -> Integers:
        """Each member's first resolution among `least` and its doubles that holds its initial data, or else 0.

        `within` is the allowed L1 error over the mass. By default the data's gaps and peaks must be kept too.
        """

    @abstractmethod
    def reference(self, own: int, run_updates: int, host: Host) -> "Reference":
        """These members, to judge a run that took so many cell updates. Its `own` resolution is 0 if it has none."""

    @abstractmethod
    def unseen_errors(self, host: Host) -> tuple[Floats, Floats]:
        """The L1 errors over the mass that two runs would share: that in the initial data, and that from the tails."""

    def share_in_spikes(self, u: Floats, host: Host) -> Floats:
        """The share of the mass in spikes that this scheme cannot move, for stored u (members, times, cells)."""
        return np.zeros(u.shape[:2])

    def in_parts(self, members: Integers, resolution: int) -> Iterator[tuple[Integers, Self]]:
        """Batches of these members at this resolution, each as large as memory allows."""
        size = _WIDEST_VECTOR * max(_MOST_AT_ONCE // (_WIDEST_VECTOR * int(self.units(resolution))), 1)
        for first in range(0, len(members), size):
            some = members[first : first + size]
            yield some, self.take(some).refined(resolution)


class Reference(NamedTuple):
    """A batch that judges a run, whose error is about the `factor` times their distance. It gets `most_work`."""

    batch: RefinableBatch
    factor: float
    most_work: float


class FitResolutions(NamedTuple):
    """How finely a fit solves.

    It begins with the `first` resolution, or up to `most_at_first` for the initial data's sake, and with at least
    `fewest_cells` stored cells. It refines up to `most_units` particles or cells.
    """

    first: int
    most_at_first: int
    fewest_cells: int
    most_units: int


class Scheme(ABC):
    """A way to solve the equation.

    Attributes:
        unit: What a problem's resolution counts.
        too_coarse, how_to_refine: The fault and the remedy, in a warning of a large error.
        knows_its_steps: Whether a batch's `steps` are exact.
        error_in_amounts: How far off a peak or a group's mass may plausibly be, as a share of its size.
        follows_dx: Whether a finer grid.dx alone refines it. If not, its `unit` is a key under [solver].
        rough_resolution, in_fits: Resolutions for `refine`: for a rough look at many members, and for a fit.
        state_fields: Names that change whenever the layout of a checkpoint does.
    """

    unit: ClassVar[str]
    too_coarse: ClassVar[str]
    how_to_refine: ClassVar[str]
    knows_its_steps: ClassVar[bool]
    error_in_amounts: ClassVar[float]
    follows_dx: ClassVar[bool]
    rough_resolution: ClassVar[int]
    in_fits: ClassVar[FitResolutions]
    state_fields: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def prepare(self, problem: Problem, members: Members, bounds: Bounds | None) -> Batch:
        """The batch of these members, or a `Refusal`. With their `bounds` from before, they are not checked again."""

    @abstractmethod
    def cost(self, problem: Problem, cells: int) -> int:
        """What one step of one member costs in a window of so many cells, in cell updates of the paper's scheme."""

    @abstractmethod
    def observing_loop(self, problem: Problem) -> Specialised:
        """The loop that observes this problem's snapshots, for a backend to compile ahead."""

    @abstractmethod
    def refine(self, problem: Problem, resolution: int) -> Problem:
        """The problem at this fixed resolution, in float64, with a scheme whose batches are refinable."""
