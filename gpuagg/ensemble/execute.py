"""Carry out a plan, into a store or into memory."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, evenly
from gpuagg.ensemble.backend_choice import load
from gpuagg.ensemble.checkpointing import USUAL_SECONDS
from gpuagg.ensemble.estimate import warn_if_too_large
from gpuagg.ensemble.executors.protocol import Executor, backends, ignore
from gpuagg.ensemble.executors.threads import Threads
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.ensemble.plan import Plan
from gpuagg.ensemble.solve import Solve, Solved
from gpuagg.errors import GpuaggError, warn
from gpuagg.schemes.scheme import RISKS
from gpuagg.status import Status
from gpuagg.store.layout import Contents, backend_list
from gpuagg.store.lock import Claim
from gpuagg.store.target import Target
from gpuagg.store.writer import PATIENCE_SECONDS, Destination
from gpuagg.study.checked import CheckedStudy

_SURELY_FITS = 2**28

# A run's error is estimated at so many saved times. Up to so many members keep those, if u is not stored.
_TIMES_CHECKED, _FEW_MEMBERS = 12, 16


@dataclass(frozen=True)
class Outcome:
    """How a run has ended.

    Attributes:
        failed, done: These include the members of earlier runs.
        risks: Those of `Batch.risks`, for the members that this run has solved.
        checked: The positions of the saved times at which the error is estimated.
        read: It gives a member's u at those times, or None if that is not at hand.
        undefined: For each member and integral, whether that was ever not a finite number.
        results: All variables, unless the run went into a store.
    """

    failed: FailureCounts
    done: Mask
    risks: Floats
    checked: Integers
    read: Callable[[int], Floats | None]
    undefined: Mask
    contents: Contents
    results: dict[str, np.ndarray]

    def warn_of_undefined_integrals(self, study: CheckedStudy) -> None:
        for name, is_undefined in zip(study.problem.integrals.names, self.undefined.T, strict=True):
            if len(members := np.flatnonzero(is_undefined)):
                others = f" and {len(members) - 1:,} more" if len(members) > 1 else ""
                warn(
                    f"output.integrals.{name} is not a finite number at some saved times, in "
                    f"{study.sweep.name(int(members[0]))}{others}. Its formula must have a value in every stored cell, "
                    "also in the empty ones: where(u > 0, ..., 0) leaves those out."
                )


def execute(
    plan: Plan,
    executor: Executor,
    target: Target | None,
    progress: Callable[[int, int], None] = ignore,
    checkpoint: float = USUAL_SECONDS,
) -> Outcome:
    """Solve the plan's batches. `progress` gets the steps and the members finished since its last call."""
    problem = plan.study.problem
    reused_from = [reuse.old.attrs["backend"] for reuse in plan.reuses if len(reuse.members)]
    contents = Contents.of(plan.study, plan.grid, backend_list(*backends(executor), *reused_from))
    if isinstance(executor, Threads) and plan.batches:
        load(executor.backend, problem)  # before an old store is given up

    def require_shared(claim: Claim) -> None:
        executor.call_on_all(partial(claim.require, PATIENCE_SECONDS))

    destination = None
    if target:
        warn_if_too_large(plan, executor, target)
        destination = target.make_ready(contents, plan.tiling, plan.earlier, require_shared)
    collector = _Collector(plan, contents, destination, progress)

    def collect(members: range, solved: Solved) -> None:
        # A worker that joins late may bring another backend.
        names = backend_list(contents.attributes["backend"], *backends(executor))
        if names != contents.attributes["backend"]:
            contents.attributes["backend"] = names
            if target:
                target.add_backends(names)
        collector.collect(members, solved)

    task = Solve(
        problem=problem,
        schedule=plan.schedule._replace(names=(*plan.variables, "u")) if len(collector.kept) else plan.schedule,
        variables=plan.variables,
        kept=collector.kept,
        backend=executor.backend,
        batches_at_once=min(executor.batches_a_worker, math.ceil(len(plan.batches) / executor.workers)),
        destination=destination,
        checkpoint_seconds=checkpoint,
    )
    progress(0, 0)  # the clock for the time left starts here
    saved = target.progress_marks if target else ignore
    executor.run(task, plan.batches, plan.surveyed, collect, collector.report, saved)
    if target:
        target.tidy()
    return collector.outcome


class _Collector:
    """Gathers the tasks' reports and results into the `outcome`. Tasks return u at the saved times `kept`."""

    def __init__(
        self, plan: Plan, contents: Contents, destination: Destination | None, progress: Callable[[int, int], None]
    ) -> None:
        self._plan = plan
        self._progress = progress
        self._reported: Counter[range] = Counter()
        self._profiles: dict[int, Floats] = {}

        problem, members = plan.study.problem, len(plan.study)
        later = np.flatnonzero(problem.times > 0)
        checked = later[::-1][evenly(len(later), _TIMES_CHECKED)][::-1]
        keeps_u = "u" not in plan.variables and members <= _FEW_MEMBERS and not (problem.tolerance or plan.reuses)
        self.kept = checked if keeps_u else checked[:0]
        results = {} if destination else _allocate(plan, contents)
        self.outcome = Outcome(
            failed=FailureCounts.of_codes(plan.kept_status),
            done=plan.kept_status == Status.DONE,
            risks=np.zeros((members, RISKS), np.float32),
            checked=checked,
            read=_Reader(plan, destination, checked, results, self._profiles),
            undefined=np.zeros((members, len(problem.integrals.names)), bool),
            contents=contents,
            results=results,
        )
        self.outcome.failed.merge(plan.survey.refused)

    def report(self, members: range, steps: int) -> None:
        self._reported[members] += steps
        self._progress(steps, 0)

    def collect(self, members: range, solved: Solved) -> None:
        outcome, rows = self.outcome, slice(members.start, members.stop)
        outcome.failed.merge(solved.failed)
        outcome.done[rows], outcome.risks[rows], outcome.undefined[rows] = solved.done, solved.risks, solved.undefined
        for name, values in solved.results.items():
            outcome.results[name][rows] = values
        if len(self.kept):
            self._profiles.update(zip(members, solved.profiles, strict=True))
        unreported = int(self._plan.steps[rows].sum()) - self._reported.pop(members, 0)
        self._progress(unreported, int(self._plan.wanted[rows].sum()))


@dataclass(frozen=True)
class _Reader:
    """Gives a member's u at the `checked` times: from the store, from the `results`, or from the `kept` profiles."""

    plan: Plan
    destination: Destination | None
    checked: Integers
    results: dict[str, np.ndarray]
    kept: dict[int, Floats]

    def __call__(self, member: int) -> Floats | None:
        if "u" not in self.plan.variables:
            return self.kept.get(member)
        if self.destination:
            return np.array([self.destination.density(member, time) for time in self.checked.tolist()])
        return np.asarray(self.results["u"][member, self.checked])


def _memory() -> int:
    from distributed.system import MEMORY_LIMIT  # which takes half a second to import

    return int(MEMORY_LIMIT)


def _allocate(plan: Plan, contents: Contents) -> dict[str, np.ndarray]:
    size = plan.bytes_to_write
    if size > _SURELY_FITS and size > _memory() / 2:
        raise GpuaggError(
            f"the result takes {size / 1e9:,.1f} GB, more than half of this machine's memory. "
            "Give a store to write it to, as out=..., or keep less with output.variables."
        )
    return {name: np.full(contents.shape(v), v.fill, v.dtype) for name, v in contents.results.items()}
