"""Carry out a plan, into a store or into memory."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Mask
from gpuagg.ensemble.backend_choice import marcher
from gpuagg.ensemble.executors.protocol import Executor, backends, ignore
from gpuagg.ensemble.executors.threads import Threads
from gpuagg.ensemble.failures import FailureCounts
from gpuagg.ensemble.plan import Plan
from gpuagg.ensemble.solve import Solve, Solved
from gpuagg.ensemble.spot_check import Reader
from gpuagg.errors import GpuaggError
from gpuagg.status import Status
from gpuagg.store.layout import Contents
from gpuagg.store.lock import Claim
from gpuagg.store.target import Target
from gpuagg.store.writer import PATIENCE_SECONDS

_SURELY_FITS = 2**28


class Outcome(NamedTuple):
    """`failed` includes the failures of earlier runs. `results` is empty after a run into a store."""

    failed: FailureCounts
    done: Mask
    read: Reader
    contents: Contents
    results: dict[str, np.ndarray]


def execute(
    plan: Plan, executor: Executor, target: Target | None, progress: Callable[[int, int], None] = ignore
) -> Outcome:
    """`progress` gets the steps and the members finished since its last call. They add up to the plan's."""
    problem = plan.study.problem
    contents = Contents.of(plan.study, plan.grid, ", ".join(backends(executor)))
    if isinstance(executor, Threads) and plan.batches:
        marcher(executor.backend, problem)  # before an old store is given up

    def require_shared(claim: Claim) -> None:
        executor.call_on_all(partial(claim.require, PATIENCE_SECONDS))

    results = {} if target else _allocate(contents)
    destination = target.make_ready(contents, plan.tiling, plan.earlier, require_shared) if target else None
    failed = FailureCounts.of_codes(plan.earlier.inventory.status) if plan.earlier else FailureCounts()
    done = plan.earlier.inventory.status == Status.DONE if plan.earlier else np.zeros(len(plan.study), bool)
    reported: Counter[range] = Counter()

    def report(members: range, steps: int) -> None:
        reported[members] += steps
        progress(steps, 0)

    def collect(members: range, solved: Solved) -> None:
        rows = slice(members.start, members.stop)
        failed.merge(solved.failed)
        done[rows] = solved.done
        for name, values in solved.results.items():
            results[name][rows] = values
        progress(int(plan.steps[rows].sum()) - reported.pop(members, 0), len(members))

    task = Solve(problem, plan.grid, executor.backend, destination, plan.tiling.chunk[1])
    progress(0, 0)  # the clock for the time left starts here
    executor.run(task, plan.batches, plan.study.sweep, collect, report)
    if target:
        target.tidy()
    read = destination.density if destination else lambda member, time: results["u"][member, time]
    return Outcome(failed, done, read, contents, results)


def _memory() -> int:
    from distributed.system import MEMORY_LIMIT  # which takes half a second to import

    return int(MEMORY_LIMIT)


def _allocate(contents: Contents) -> dict[str, np.ndarray]:
    size = sum(8 * math.prod(contents.shape(variable)) for variable in contents.results.values())
    if size > _SURELY_FITS and size > _memory() / 2:
        raise GpuaggError(
            f"the result takes {size / 1e9:,.1f} GB, more than half of this machine's memory. "
            "Give a store to write it to, as out=..."
        )
    return {name: np.full(contents.shape(v), v.fill, v.dtype) for name, v in contents.results.items()}
