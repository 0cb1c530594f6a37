"""Look at every member before anything is written: which can be solved, at what cost, and in what window."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpuagg.arrays import Integers, Mask, Parameters, chosen
from gpuagg.ensemble.backend_choice import host_of
from gpuagg.ensemble.executors.protocol import cut
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.marching.march import Report
from gpuagg.schemes.batch import prepare
from gpuagg.schemes.collapse import may_collapse
from gpuagg.schemes.scheme import Batch, Bounds, RefinableBatch
from gpuagg.schemes.window import reach
from gpuagg.study.checked import Problem

# The members of one task. Its fixed cost holds the GIL, and the search of a wild formula takes some 100 kB a member.
FEWEST_MEMBERS, MOST_MEMBERS = 1024, 2048

_NODES_AT_ONCE = 2**21

# A unit of resolution, such as a particle, takes the memory of so many nodes.
_NODES_A_UNIT = 4


@dataclass
class Survey:
    """What is known of some members before they are solved.

    Attributes:
        steps, status: A member that is refused has 0 steps, and its status. The others are pending.
        deep_tails: The members whose thin tails decide their result.
        start, end: A range of x that holds all their mass. It is found only if a window is to be chosen.
        initial_nodes: The memory that a member's initial data takes, in nodes.
        may_collapse: The number of members whose mass may gather in a point.
        unheld: The number of those whose initial data the study's resolution cannot hold.
        holding: A resolution that holds all, or infinity if no allowed one does.
    """

    steps: Integers
    status: Integers
    deep_tails: Mask
    bounds: Bounds
    refused: FailureCounts = field(default_factory=FailureCounts)
    start: float = math.inf
    end: float = -math.inf
    initial_nodes: int = 1
    may_collapse: int = 0
    unheld: int = 0
    holding: float = 0

    @classmethod
    def empty(cls, members: int) -> "Survey":
        bounds = Bounds(*np.zeros((len(Bounds._fields), members)))
        return cls(np.zeros(members, np.int64), np.zeros(members, np.int8), np.zeros(members, bool), bounds)

    def merge(self, members: range, other: "Survey") -> None:
        """Take in the survey of some of the members."""
        for ours, theirs in zip(self._of_each_member(), other._of_each_member(), strict=True):
            ours[members.start : members.stop] = theirs
        self.refused.merge(other.refused)
        self.start, self.end = min(self.start, other.start), max(self.end, other.end)
        self.initial_nodes = max(self.initial_nodes, other.initial_nodes)
        self.may_collapse += other.may_collapse
        self.unheld += other.unheld
        self.holding = max(self.holding, other.holding)

    def _of_each_member(self) -> tuple[np.ndarray, ...]:
        return self.steps, self.status, self.deep_tails, *self.bounds


@dataclass(frozen=True)
class Surveyor:
    """The task that surveys some members, for a run on this `backend`."""

    problem: Problem
    backend: str
    finds_window: bool

    def __call__(self, members: range, swept: Parameters, report: Report) -> Survey:
        problem, count = self.problem, len(members)
        nodes = problem.model.initial.most_nodes(problem.parameters(swept, count), count, problem.dx)
        survey = Survey.empty(count)
        survey.initial_nodes = max(nodes, _NODES_A_UNIT * problem.resolution)
        for rows in cut(count, max(_NODES_AT_ONCE // max(nodes, problem.resolution), 1)):
            report(0)
            batch, failures = prepare(problem, chosen(swept, slice(rows.start, rows.stop)), len(rows))
            for row, failure in failures.items():
                survey.status[rows.start + row] = failure.status
            survey.refused.add(failures, members.start + rows.start)
            if batch is not None:
                self._note(batch, rows.start + batch.rows, survey)
        return survey

    def _note(self, batch: Batch, rows: Integers, survey: Survey) -> None:
        problem = self.problem
        survey.steps[rows] = batch.steps
        survey.deep_tails[rows] = batch.has_deep_tails()
        for values, found in zip(survey.bounds, batch.bounds, strict=True):
            values[rows] = found
        survey.may_collapse += int(np.count_nonzero(may_collapse(batch)))
        if isinstance(batch, RefinableBatch) and not problem.tolerance:
            holding = batch.resolution_to_hold(problem.resolution, host_of(self.backend))
            survey.unheld += int(np.count_nonzero(holding != problem.resolution))
            survey.holding = max(survey.holding, holding.max() if holding.all() else math.inf)
        if self.finds_window:
            start, end = reach(batch, problem.times[-1])
            survey.start, survey.end = min(survey.start, start), max(survey.end, end)
