"""How long a plan will take, and how much room, from a short trial on one worker."""

import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Parameters
from gpuagg.ensemble.backend_choice import load
from gpuagg.ensemble.batching import SPEEDS, updates_a_step
from gpuagg.ensemble.executors.protocol import Executor, backends
from gpuagg.ensemble.plan import Plan
from gpuagg.errors import size_in_words, warn
from gpuagg.marching import start_march
from gpuagg.marching.march import Schedule
from gpuagg.schemes.batch import assemble
from gpuagg.store.array import compressed
from gpuagg.store.layout import Variable
from gpuagg.store.target import Target
from gpuagg.study.checked import Problem

_TRIAL_SECONDS = 1.0


class Trial(NamedTuple):
    """The seconds to prepare a batch and for one step of one member, and the share to which results compress."""

    batch_seconds: float
    step_seconds: float
    compression: float


def estimate_seconds(plan: Plan, executor: Executor) -> float:
    """The seconds for marching and observing, but not for writing.

    That is rough, since a step's cost follows the mass's spread.
    """
    trial, batches = _try(plan, executor), len(plan.batches)
    seconds = trial.batch_seconds * batches + trial.step_seconds * plan.steps.sum()
    return float(seconds) / max(min(executor.workers, batches), 1)


def warn_if_too_large(plan: Plan, executor: Executor, target: Target) -> None:
    free = target.free_bytes()
    if free is None or plan.bytes_to_write <= free:
        return
    if (expected := plan.bytes_to_write * _try(plan, executor).compression) > free:
        warn(
            f"the store will take about {size_in_words(expected)}, and its disk has {size_in_words(free)} free. "
            'Store less with output.variables, such as ["peak", "groups"]: any member\'s u can be solved again later. '
            "Or save fewer times."
        )


def _try(plan: Plan, executor: Executor) -> Trial:
    solvable, problem = np.flatnonzero(plan.steps), plan.study.problem
    if not len(solvable):
        return Trial(0.0, 0.0, 1.0)
    # A trial that ends in time has seen the whole history, so costly members are tried in small numbers.
    seconds = plan.steps[solvable].mean() * updates_a_step(problem, plan.grid.cells) / SPEEDS[backends(executor)[0]]
    count = int(np.clip(0.5 * _TRIAL_SECONDS / seconds, 1, min(plan.tiling.batch, len(solvable))))
    swept = plan.study.sweep.values(solvable[((np.arange(count) + 0.5) * len(solvable) / count).astype(int)])
    return executor.call(partial(_trial, problem, plan.schedule, plan.variables, executor.backend, (swept, count)))


def _trial(
    problem: Problem, schedule: Schedule, variables: Mapping[str, Variable], name: str, members: tuple[Parameters, int]
) -> Trial:
    """Solve some members on the backend of this `name`, for about a second. They are given with their number."""
    backend, (swept, count) = load(name, problem), members
    start = time.perf_counter()
    batch = assemble(problem, swept, np.arange(count))
    prepared = time.perf_counter()
    reported: list[int] = []

    def watch(steps: int) -> None:
        reported.append(steps)
        if time.perf_counter() > prepared + _TRIAL_SECONDS:
            raise TimeoutError

    march = start_march(backend, batch, schedule, watch, problem.tolerance)
    first_part, *later_parts = schedule.parts()
    raw_bytes = packed_bytes = 0
    with suppress(TimeoutError):
        # The first time comes alone, so that even a member too slow for the trial shows how it compresses.
        for part in filter(None, [first_part[:1], first_part[1:], *later_parts]):
            u, table = march.observe(part)
            for variable, values in {"u": u, **march.request.measured(table)}.items():
                if variable in variables:
                    stored = np.ascontiguousarray(values, variables[variable].dtype)
                    raw_bytes += stored.nbytes
                    packed_bytes += len(compressed(stored))
    step_seconds = (time.perf_counter() - prepared) / max(sum(reported), 1)
    return Trial(prepared - start, step_seconds, packed_bytes / raw_bytes if raw_bytes else 1.0)
