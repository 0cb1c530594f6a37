"""Carry out a plan, into a store or into memory."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, evenly
from gpuagg.ensemble.backend_choice import load
from gpuagg.ensemble.checkpointing import USUAL_SECONDS
from gpuagg.ensemble.estimate import warn_if_too_large
from gpuagg.ensemble.executors.protocol import Executor, backends, ignore
from gpuagg.ensemble.executors.threads import Threads
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.ensemble.plan import Plan
from gpuagg.ensemble.risks import RISKS
from gpuagg.ensemble.solve import Solve, Solved
from gpuagg.errors import GpuaggError
from gpuagg.status import Status
from gpuagg.store.layout import Contents, backend_list
from gpuagg.store.lock import Claim
from gpuagg.store.target import Target
from gpuagg.store.writer import PATIENCE_SECONDS

_SURELY_FITS = 2**28

# A run's error is estimated at so many saved times. Up to so many members keep those, if u is not stored.
_TIMES_CHECKED, _FEW_MEMBERS = 12, 16


class Outcome(NamedTuple):
    """`failed` includes the failures of earlier runs. `results` is empty after a run into a store.

    `read` gives a member's u at the saved times with the positions `checked`, or None if that is not at hand.
    `risks` rank the errors of the members that this run has solved.
    """

    failed: FailureCounts
    done: Mask
    risks: Floats
    checked: Integers
    read: Callable[[int], Floats | None]
    contents: Contents
    results: dict[str, np.ndarray]


def execute(
    plan: Plan,
    executor: Executor,
    target: Target | None,
    progress: Callable[[int, int], None] = ignore,
    checkpoint: float = USUAL_SECONDS,
) -> Outcome:
    """`progress` gets the steps and the members finished since its last call. They add up to the plan's."""
    problem = plan.study.problem
    reused_from = [reuse.old.attrs["backend"] for reuse in plan.reuses if len(reuse.members)]
    contents = Contents.of(plan.study, plan.grid, backend_list(*backends(executor), *reused_from))
    if isinstance(executor, Threads) and plan.batches:
        load(executor.backend, problem)  # before an old store is given up

    def require_shared(claim: Claim) -> None:
        executor.call_on_all(partial(claim.require, PATIENCE_SECONDS))

    if target:
        warn_if_too_large(plan, executor, target)
    results = {} if target else _allocate(plan, contents)
    destination = target.make_ready(contents, plan.tiling, plan.earlier, require_shared) if target else None
    failed = FailureCounts.of_codes(plan.kept_status)
    failed.merge(plan.survey.refused)
    done = plan.kept_status == Status.DONE
    risks = np.zeros((len(plan.study), RISKS), np.float32)
    reported: Counter[range] = Counter()
    later = np.flatnonzero(problem.times > 0)
    checked = later[::-1][evenly(len(later), _TIMES_CHECKED)][::-1]
    keeping = "u" not in plan.variables and len(plan.study) <= _FEW_MEMBERS and not (problem.tolerance or plan.reuses)
    profiles: dict[int, Floats] = {}

    def record_backends() -> None:
        """A worker that joins late may bring another."""
        if (names := backend_list(contents.attributes["backend"], *backends(executor))) != contents.attributes[
            "backend"
        ]:
            contents.attributes["backend"] = names
            if target:
                target.add_backends(names)

    def report(members: range, steps: int) -> None:
        reported[members] += steps
        progress(steps, 0)

    def collect(members: range, solved: Solved) -> None:
        record_backends()
        rows = slice(members.start, members.stop)
        failed.merge(solved.failed)
        done[rows], risks[rows] = solved.done, solved.risks
        for name, values in solved.results.items():
            results[name][rows] = values
        if keeping:
            profiles.update(zip(members, solved.profiles, strict=True))
        progress(int(plan.steps[rows].sum()) - reported.pop(members, 0), int(plan.wanted[rows].sum()))

    def read(member: int) -> Floats | None:
        if "u" not in plan.variables:
            return profiles.get(member)
        if destination:
            return np.array([destination.density(member, time) for time in checked.tolist()])
        return np.asarray(results["u"][member, checked])

    course = plan.course._replace(names=(*plan.variables, "u")) if keeping else plan.course
    at_once = min(executor.batches_a_worker, math.ceil(len(plan.batches) / executor.workers))
    kept = checked[: len(checked) * keeping]
    task = Solve(problem, course, plan.variables, kept, executor.backend, at_once, destination, checkpoint)
    progress(0, 0)  # the clock for the time left starts here
    executor.run(task, plan.batches, plan.surveyed, collect, report, target.progress_marks if target else ignore)
    if target:
        target.tidy()
    return Outcome(failed, done, risks, checked, read, contents, results)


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
