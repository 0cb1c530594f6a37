"""Run one task for each batch of members: on local threads, on this machine's GPUs, or on a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpuagg.ensemble.backend_choice import require_known, resolve, without_gpu
from gpuagg.ensemble.executors.cluster import Cluster
from gpuagg.ensemble.executors.gpus import gpu_cluster, visible_gpus
from gpuagg.ensemble.executors.protocol import Executor
from gpuagg.ensemble.executors.threads import Threads
from gpuagg.errors import GpuaggError, warn


@contextmanager
def choose(backend: str, workers: Any, client: Any, members: int) -> Iterator[Executor]:
    require_known(backend)
    if workers is not None and (isinstance(workers, bool) or not isinstance(workers, int | np.integer) or workers < 1):
        raise GpuaggError(f"workers must be a whole number of 1 or more, not {workers!r}.")
    if client is not None:
        if not hasattr(client, "nthreads"):
            raise GpuaggError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        if workers is not None:
            warn("the number of workers is ignored on a cluster, which brings its own.")
        yield _with_warnings(Cluster(client, backend))
        return

    workers = workers and int(workers)
    gpus = visible_gpus()[: min(workers or members, members)] if backend in ("auto", "cupy") else []
    if len(gpus) < 2:
        yield _with_warnings(Threads(resolve(backend), workers))
        return
    with gpu_cluster(gpus) as (client, faults):
        if client is not None:
            yield _with_warnings(Cluster(client, "cupy", fixed=True), faults)
            return
    yield _with_warnings(Threads(without_gpu(backend, "no GPU works", faults), workers))


def _with_warnings(executor: Executor, faults: tuple[str, ...] = ()) -> Executor:
    for fault in sorted({*faults, *(fault for choice in executor.choices for fault in choice.faults)}):
        warn(f"{fault}.")
    return executor
