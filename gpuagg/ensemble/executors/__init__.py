"""Run one task for each batch of members: on this machine's cores or GPUs, or on a Dask cluster."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuagg.backends.cupy.device import may_have_gpu
from gpuagg.compiler.host import llvm_fault
from gpuagg.ensemble.backend_choice import Choice, known_name, resolve, without_gpu
from gpuagg.ensemble.batching import is_quick_on_cpu
from gpuagg.ensemble.device_check import Method
from gpuagg.ensemble.executors.cluster import Cluster, connect
from gpuagg.ensemble.executors.device_speed import compare_devices
from gpuagg.ensemble.executors.gpus import visible_gpus
from gpuagg.ensemble.executors.processes import Process, local_cluster
from gpuagg.ensemble.executors.protocol import Executor, backends
from gpuagg.ensemble.executors.threads import Threads, cores, threads_a_gpu
from gpuagg.errors import GpuaggError, warn
from gpuagg.study.checked import CheckedStudy

if TYPE_CHECKING:
    from distributed import Client

# Threads take turns at the little Python that a task runs. With more than so many they would queue for it.
_MOST_THREADS, _THREADS_A_PROCESS = 8, 4


class Means(NamedTuple):
    """Where the work is done, as the user gave it: a backend, and local workers, a Dask client or its scheduler."""

    backend: str = "auto"
    workers: int | None = None
    client: "Client | None" = None
    scheduler: str | None = None


@contextmanager
def choose(means: Means, study: CheckedStudy) -> Iterator[Executor]:
    """The executor for a study, whose processes and connections last as long as the block."""
    backend, workers = known_name(means.backend), _checked_workers(means.workers)
    with ExitStack() as stack:
        client = stack.enter_context(connect(means.scheduler)) if means.scheduler else means.client
        if client is None:
            yield _on_this_machine(backend, workers, study, stack)
            return
        if not hasattr(client, "nthreads"):
            raise GpuaggError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        if workers is not None:
            warn("the number of workers is ignored on a cluster, which brings its own.")
        yield _with_warnings(Cluster(client, backend, study.problem))


def _checked_workers(workers: object) -> int | None:
    if workers is None:
        return None
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer) or workers < 1:
        raise GpuaggError(f"workers must be a whole number of 1 or more, not {workers!r}.")
    return int(workers)


def _on_this_machine(backend: str, workers: int | None, study: CheckedStudy, stack: ExitStack) -> Executor:
    count = workers or cores()
    if backend == "auto" and may_have_gpu() and not llvm_fault() and is_quick_on_cpu(study, count):
        return Threads(without_gpu(backend, "the study is too small to gain from a GPU"), workers)

    with ExitStack() as of_gpus:
        executor, faults = _on_gpus_if_any(backend, workers, study, of_gpus)
        choice = executor.choices[0]
        if "cupy" in backends(executor):
            verdict = compare_devices(study, executor, count) if backend == "auto" else None
            if verdict is None or verdict.takes_gpus:
                stack.push(of_gpus.pop_all())
                if verdict:
                    executor.choices = [each._replace(reason=verdict.reason) for each in executor.choices]
                return _with_warnings(executor, faults)
            choice = without_gpu(backend, verdict.reason, (*faults, *choice.faults))

    if min(count, len(study)) > _MOST_THREADS and not is_quick_on_cpu(study, _MOST_THREADS):
        return _in_processes(choice, count, study, stack)
    return _with_warnings(Threads(choice, workers))


def _on_gpus_if_any(
    backend: str, workers: int | None, study: CheckedStudy, stack: ExitStack
) -> tuple[Executor, tuple[str, ...]]:
    """An executor on the GPUs that work, or else on the CPU; and the faults of any GPUs that it leaves out."""
    members, problem = len(study), study.problem
    gpus = visible_gpus()[: min(workers or members, members)] if backend in ("auto", "cupy") else []
    if len(gpus) < 2:
        return Threads(resolve(backend, problem), workers), ()
    processes = [Process(threads_a_gpu(len(gpus)), gpu, Method.of(problem)) for gpu in gpus]
    client, faults = stack.enter_context(local_cluster(processes))
    if client is None:
        return Threads(without_gpu(backend, "no GPU works", faults), workers), ()
    return Cluster(client, backend, problem, fixed=True), faults


def _in_processes(choice: Choice, threads: int, study: CheckedStudy, stack: ExitStack) -> Executor:
    count = math.ceil(threads / _THREADS_A_PROCESS)
    client, faults = stack.enter_context(local_cluster([Process(len(range(i, threads, count))) for i in range(count)]))
    if client is None:
        return _with_warnings(Threads(choice, threads), faults)
    executor = Cluster(client, choice.backend, study.problem, fixed=True)
    executor.choices = [choice]
    return _with_warnings(executor, faults)


def _with_warnings(executor: Executor, faults: tuple[str, ...] = ()) -> Executor:
    for fault in sorted({*faults, *(fault for choice in executor.choices for fault in choice.faults)}):
        warn(f"{fault}.")
    return executor
