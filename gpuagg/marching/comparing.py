"""The runs of a march with a tolerance. Each is compared with the one before it, on the backend that computes it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends.host_densities import large_zeros
from gpuagg.marching.distance import share_of_mass
from gpuagg.marching.histories import Histories
from gpuagg.marching.march import Report, Schedule, SingleMarch
from gpuagg.schemes import ladder
from gpuagg.schemes.backend import Backend
from gpuagg.schemes.scheme import RefinableBatch
from gpuagg.schemes.stepping import Densities, Kept

# What a run must measure, beside what is stored.
MEASURED = ("change", "mass", "collapsed", "unresolved")

_VALUES_A_PIECE = 2**23


class Cohort(NamedTuple):
    """Some `members` of the batch that are refined together. `densities` has a row for each, from its latest run."""

    members: range
    densities: Densities

    def next_among(self, members: int) -> "Cohort":
        """The cohort after this one among so many members, in the same memory."""
        first = self.members.stop
        return self._replace(members=range(first, min(first + len(self.members), members)))

    def rows_of(self, members: Integers) -> Kept:
        return Kept(self.densities, (members - self.members.start).astype(np.int64))

    def state(self) -> State:
        u = self.densities.fetch()
        pieces = {f"cohort u from {first}": values for first, values in _pieces(u)}
        return {"cohort": np.array([self.members.start, self.members.stop, *u.shape]), **pieces}

    @classmethod
    def restored(cls, backend: Backend, state: State) -> "Cohort | None":
        """The cohort of a checkpoint, if it has one."""
        if "cohort" not in state:
            return None
        start, stop, rows, times, cells = state["cohort"].tolist()
        u = large_zeros((rows, times, cells))
        for first, values in _pieces(u):
            values[:] = state[f"cohort u from {first}"]
        cohort = cls(range(start, stop), backend.densities((rows, times, cells)))
        cohort.densities.put(u)
        return cohort


def _pieces(u: Floats) -> Iterator[tuple[int, Floats]]:
    """Views of the values in turn, each with its position. A checkpoint holds one at a time in memory."""
    flat = u.reshape(-1)
    return ((first, flat[first : first + _VALUES_A_PIECE]) for first in range(0, len(flat), _VALUES_A_PIECE))


class Run:
    """A run of these `members` of the whole batch, and how far each is from its run before.

    These are shares of the mass, and the largest at any saved time: the `distance`, the mass that has `collapsed` into
    points, and the mass in spikes that are still `unresolved`. The distance of a member's first run means nothing.
    """

    def __init__(
        self,
        backend: Backend,
        members: Integers,
        batch: RefinableBatch,
        cohort: Cohort,
        schedule: Schedule,
        report: Report,
    ) -> None:
        self.members = members
        self.batch = batch
        most_work = ladder.most_iterations(batch.resolution)
        self.march = SingleMarch(backend, batch, schedule, report, most_work, kept=cohort.rows_of(members))
        self.histories = Histories(self.march.request, schedule, len(batch))
        self._parts = schedule.parts()
        self._parts_done = 0

    def finish(self, report: Report) -> None:
        for part in self._parts[self._parts_done :]:
            report(0)
            self.histories.put(part, self.march.observe(part))
            self._parts_done += 1

    @property
    def distance(self) -> Floats:
        measured = self.march.request.measured(self.histories.table)
        with np.errstate(all="ignore"):
            return share_of_mass(measured["change"], measured["mass"], self.batch.equation.mass).max(axis=0)

    @property
    def collapsed(self) -> Floats:
        return self.march.request.measured(self.histories.table)["collapsed"].max(axis=0)

    @property
    def unresolved(self) -> Floats:
        return self.march.request.measured(self.histories.table)["unresolved"].max(axis=0)

    def state(self) -> State:
        position = {"parts_done": np.array(self._parts_done)}
        return {**self.march.state(), **self.histories.state("run", self._parts_done), **position}

    def restore(self, state: State) -> None:
        self.march.restore(state)
        self.histories.restore("run", state)
        self._parts_done = int(state["parts_done"])
