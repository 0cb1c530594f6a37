"""How long a plan will take, from a short trial on this machine."""

import time
from contextlib import suppress

import numpy as np

from gpuagg.backends.choice import load
from gpuagg.backends.march import March
from gpuagg.ensemble.plan import Plan
from gpuagg.schemes.batch import prepare

_TRIAL_SECONDS = 1.0


def estimate_seconds(plan: Plan, workers: int) -> float:
    """For marching and preparing, not for writing. It is rough, since a step's cost follows the mass's spread."""
    problem = plan.study._problem
    solvable = np.flatnonzero(plan.steps)
    if not len(solvable):
        return 0.0
    backend = load(plan.backend, problem.model)
    # A trial that ends in time has seen the whole history, so costly members are tried in small numbers.
    count = 5 * backend.updates_per_call / (plan.steps[solvable].mean() * plan.grid.cells)
    count = int(np.clip(count, 1, min(plan.tiling.batch, len(solvable))))
    sample = solvable[((np.arange(count) + 0.5) * len(solvable) / count).astype(int)]

    start = time.perf_counter()
    batch, _ = prepare(problem, plan.study._sweep.values(sample), count)
    assert batch is not None
    prepared = time.perf_counter()

    def watch(_: int) -> None:
        if time.perf_counter() > prepared + _TRIAL_SECONDS:
            raise TimeoutError

    march = March(backend, batch, plan.grid, watch)
    with suppress(TimeoutError):
        for saved in problem.times:
            march.density_at(saved)
    each_step = (time.perf_counter() - prepared) / max(march.steps.sum(), 1)
    batches = len(plan.batches)
    return float((prepared - start) * batches + each_step * plan.steps.sum()) / min(workers, batches)
