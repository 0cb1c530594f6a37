"""What runs in a worker of a cluster."""

import asyncio
import ctypes
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import gpuagg
from gpuagg.ensemble.backend_choice import Choice, resolve
from gpuagg.ensemble.executors.protocol import Input, Result, Task
from gpuagg.errors import GpuaggError
from gpuagg.study.checked import Problem

_SECONDS_BETWEEN_REPORTS = 1.0

# The sizes are those at which glibc arrives by itself.
_NANNYS_TRIM_THRESHOLD, _LARGEST_FROM_THE_HEAP = "65536", 2**25
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

# The topic of each task that this process is running.
_under_way: dict[object, str] = {}


class UnfitWorker(GpuaggError, OSError):
    """A worker cannot take part. If it joins late, it stops the run as a fault of the cluster does."""


class Demands(NamedTuple):
    """What every worker must meet, whenever it joins."""

    version: str
    backend: str
    problem: Problem

    def check(self) -> Choice:
        if fault := version_fault(gpuagg.__version__, self.version):
            raise GpuaggError(fault)
        return resolve(self.backend, self.problem)


def version_fault(found: object, wanted: str) -> str | None:
    if found == wanted:
        return None
    has = f"gpuagg is at version {found}" if isinstance(found, str) else f"gpuagg cannot be imported ({found})"
    return f"{has}, and this machine has {wanted}. Install the same version there."


async def aside(function: Callable[[], Result]) -> Result | Exception:
    """The worker must go on answering meanwhile. An error is returned, which keeps it out of the worker's log."""
    try:
        return await asyncio.to_thread(function)
    except (GpuaggError, OSError) as error:
        return error


def run_task(
    demands: Demands, task: Task[Input, Result], members: range, given: Input, topic: str
) -> tuple[Choice, Result]:
    """Run a task on a worker. Its reports go to this `topic`, as totals."""
    from distributed import get_worker

    _keep_freed_memory()
    worker, total, last = get_worker(), 0, time.monotonic()
    key = worker.get_current_task()
    try:
        choice = demands.check()
    except GpuaggError as error:
        raise UnfitWorker(f"on the worker {worker.address}, {error}") from None

    def report(steps: int) -> None:
        nonlocal total, last
        # Dask cannot stop a running task, so the task looks for itself.
        if getattr(worker.state.tasks.get(key), "state", None) == "cancelled":
            raise CancelledError
        total += steps
        if time.monotonic() > last + _SECONDS_BETWEEN_REPORTS:
            last = time.monotonic()
            worker.log_event(topic, (members.start, members.stop, total))

    _under_way[run := object()] = topic
    try:
        return choice, task(members, given, report)
    finally:
        del _under_way[run]


def has_tasks(topic: str) -> bool:
    """Whether this worker is still running a task that reports to this topic."""
    return topic in list(_under_way.values())


@cache
def _keep_freed_memory() -> None:
    """Dask's nanny has glibc give back all freed memory at once, and each temporary array then faults its pages in."""
    if sys.platform == "linux" and os.environ.get("MALLOC_TRIM_THRESHOLD_") == _NANNYS_TRIM_THRESHOLD:
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_THE_HEAP)
            mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_FROM_THE_HEAP)
