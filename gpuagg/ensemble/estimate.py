"""How long a plan will take, from a short trial on one worker."""

import time
from contextlib import suppress
from functools import partial

import numpy as np

from gpuagg.arrays import Parameters
from gpuagg.ensemble.backend_choice import marcher
from gpuagg.ensemble.batching import SPEEDS, updates_a_step
from gpuagg.ensemble.executors.protocol import Executor, backends
from gpuagg.ensemble.plan import Plan
from gpuagg.schemes.batch import prepare
from gpuagg.schemes.grid import Grid
from gpuagg.study.checked import Problem

_TRIAL_SECONDS = 1.0


def estimate_seconds(plan: Plan, executor: Executor) -> float:
    """For marching and preparing, not for writing. It is rough, since a step's cost follows the mass's spread."""
    solvable = np.flatnonzero(plan.steps)
    if not len(solvable):
        return 0.0
    # A trial that ends in time has seen the whole history, so costly members are tried in small numbers.
    count = (
        0.5
        * _TRIAL_SECONDS
        * SPEEDS[backends(executor)[0]]
        / (plan.steps[solvable].mean() * updates_a_step(plan.study.problem, plan.grid))
    )
    count = int(np.clip(count, 1, min(plan.tiling.batch, len(solvable))))
    swept = plan.study.sweep.values(solvable[((np.arange(count) + 0.5) * len(solvable) / count).astype(int)])
    trial = partial(_trial, plan.study.problem, plan.grid, executor.backend, swept, count)
    each_batch, each_step = executor.call(trial)
    batches = len(plan.batches)
    return float(each_batch * batches + each_step * plan.steps.sum()) / min(executor.workers, batches)


def _trial(problem: Problem, grid: Grid, name: str, swept: Parameters, count: int) -> tuple[float, float]:
    """The seconds to prepare a batch, and for one step of one member."""
    begin, reported = marcher(name, problem), [0]
    start = time.perf_counter()
    batch, _ = prepare(problem, swept, count)
    assert batch is not None
    prepared = time.perf_counter()

    def watch(steps: int) -> None:
        reported.append(steps)
        if time.perf_counter() > prepared + _TRIAL_SECONDS:
            raise TimeoutError

    march = begin(batch, grid, watch)
    with suppress(TimeoutError):
        for saved in problem.times:
            march.density_at(saved)
    return prepared - start, (time.perf_counter() - prepared) / max(sum(reported), 1)
