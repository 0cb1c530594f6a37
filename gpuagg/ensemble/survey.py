"""Look at every member before anything is written: which can be solved, at what cost, in what window."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpuagg.arrays import Integers, Mask, Parameters, chosen
from gpuagg.ensemble.executors.protocol import cut
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.marching.march import Report
from gpuagg.schemes.batch import Bounds, prepare
from gpuagg.schemes.collapse import may_collapse
from gpuagg.schemes.lagrangian.holding import particles_to_hold
from gpuagg.schemes.window import reach
from gpuagg.study.checked import Problem

# A survey's fixed cost holds the GIL, and the search of a wild formula takes some 100 kB a member.
FEWEST_MEMBERS, MOST_MEMBERS = 1024, 2048
_NODES_AT_ONCE = 2**21


@dataclass
class Survey:
    """A refused member has its `status`, and 0 `steps`.

    The members with `deep_tails` get particles of their own for those.
    `start` and `end` are found only where a window is to be chosen.
    The given particles cannot hold `unheld` members, but `holding` can; it is infinite if no allowed number can.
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
        steps, status, deep_tails = (np.zeros(members, dtype) for dtype in (np.int64, np.int8, bool))
        return cls(steps, status, deep_tails, bounds)

    def _of_each_member(self) -> tuple[np.ndarray, ...]:
        return self.steps, self.status, self.deep_tails, *self.bounds

    def merge(self, members: range, other: "Survey") -> None:
        for ours, theirs in zip(self._of_each_member(), other._of_each_member(), strict=True):
            ours[members.start : members.stop] = theirs
        self.refused.merge(other.refused)
        self.start, self.end = min(self.start, other.start), max(self.end, other.end)
        self.initial_nodes = max(self.initial_nodes, other.initial_nodes)
        self.may_collapse += other.may_collapse
        self.unheld, self.holding = self.unheld + other.unheld, max(self.holding, other.holding)


def survey(problem: Problem, find_window: bool, members: range, swept: Parameters, report: Report) -> Survey:
    """The task that surveys some members."""
    nodes = problem.model.initial.most_nodes(problem.parameters(swept, len(members)), len(members), problem.dx)
    result = Survey.empty(len(members))
    result.initial_nodes = max(nodes, 4 * problem.particles)
    for rows in cut(len(members), max(_NODES_AT_ONCE // max(nodes, problem.particles), 1)):
        report(0)
        batch, failures = prepare(problem, chosen(swept, slice(rows.start, rows.stop)), len(rows))
        result.status[[rows.start + row for row in failures]] = [failure.status for failure in failures.values()]
        result.refused.add(failures, members.start + rows.start)
        if batch is None:
            continue
        result.steps[rows.start + batch.rows] = batch.steps
        for values, found in zip(result.bounds, batch.bounds, strict=True):
            values[rows.start + batch.rows] = found
        if batch.particles:
            result.deep_tails[rows.start + batch.rows] = batch.particles.has_deep_tails()
        result.may_collapse += int(np.count_nonzero(may_collapse(batch)))
        if problem.particles and not problem.tolerance:
            counts = particles_to_hold(batch, problem.particles)
            result.unheld += int(np.count_nonzero(counts != problem.particles))
            result.holding = max(result.holding, counts.max() if counts.all() else math.inf)
        if find_window:
            start, end = reach(batch, problem.times[-1])
            result.start, result.end = min(result.start, start), max(result.end, end)
    return result
