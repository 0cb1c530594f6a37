"""Run one task for each batch of members: on local threads, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, Protocol, TypeVar

import numpy as np

from gpuagg.arrays import Parameters
from gpuagg.errors import GpuaggError, warn
from gpuagg.study.sweep import Sweep

Result = TypeVar("Result")

# A task gets its members, their swept values, and a function to call often with the steps it has taken.
Report = Callable[[int], None]
Task = Callable[[range, Parameters, Report], Result]

_CONNECT_SECONDS = 10
_TASKS_A_WORKER = 8


def ignore(*_: object) -> None:
    """For a report that nobody waits for."""


def cut(members: int, size: int) -> list[range]:
    return [range(start, min(start + size, members)) for start in range(0, members, size)]


class Executor(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks run at once."""

    @property
    def shares(self) -> int:
        """How many tasks it takes to keep the workers busy to the end, when their costs differ."""

    def run(
        self,
        task: Task[Result],
        batches: Sequence[range],
        sweep: Sweep,
        collect: Callable[[range, Result], None],
        report: Callable[[range, int], None] = ignore,
    ) -> None:
        """Hand each result to `collect`, one at a time, and keep none. `report` hears from tasks where it can."""


class Threads:
    """Dask's threaded scheduler. The kernels release the GIL, so threads need no set-up and share one compilation."""

    def __init__(self, workers: int) -> None:
        from dask.system import CPU_COUNT

        self.workers = workers or CPU_COUNT
        self.shares = 1 if self.workers == 1 else _TASKS_A_WORKER * self.workers

    def run(
        self,
        task: Task[Result],
        batches: Sequence[range],
        sweep: Sweep,
        collect: Callable[[range, Result], None],
        report: Callable[[range, int], None] = ignore,
    ) -> None:
        from dask.threaded import get

        stopping, lock = threading.Event(), threading.Lock()

        def heard(members: range, steps: int) -> None:
            if stopping.is_set():
                raise CancelledError
            with lock:
                report(members, steps)

        def one(members: range) -> None:
            result = task(members, sweep.values(members), partial(heard, members))
            with lock:
                collect(members, result)

        # Dask starts independent tasks from the last key, so the keys count down.
        graph = {f"batch-{len(batches) - i:09}": (partial(one, members),) for i, members in enumerate(batches)}
        with ThreadPoolExecutor(self.workers, "gpuagg") as pool:
            try:
                get(graph, list(graph), pool=pool, chunksize=1)
            finally:
                stopping.set()


class Cluster:
    """Any `dask.distributed` cluster whose workers have gpuagg installed."""

    def __init__(self, client: Any) -> None:
        self._client = client

    @property
    def workers(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    @property
    def shares(self) -> int:
        # A cluster may still be starting, or may grow with the work.
        return _TASKS_A_WORKER * max(self.workers, 8)

    def run(
        self,
        task: Task[Result],
        batches: Sequence[range],
        sweep: Sweep,
        collect: Callable[[range, Result], None],
        report: Callable[[range, int], None] = ignore,
    ) -> None:
        from distributed import as_completed

        if not self._client.nthreads():
            warn("the Dask cluster has no workers yet; the run waits for them.")
        waiting, running = iter(batches), {}
        finished = as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for members in islice(waiting, count):
                future = self._client.submit(task, members, sweep.values(members), ignore, pure=False)
                running[future] = members
                finished.add(future)

        try:
            # Enough to keep a growing cluster busy, without sending a million members at once.
            submit(4 * self.shares)
            for future in finished:
                collect(running.pop(future), future.result())
                future.release()
                submit(1)
        finally:
            if running and self._client.status == "running":
                self._client.cancel(list(running))


def choose(workers: Any, client: Any) -> Executor:
    if workers is not None and (isinstance(workers, bool) or not isinstance(workers, int | np.integer) or workers < 1):
        raise GpuaggError(f"workers must be a whole number of 1 or more, not {workers!r}.")
    if client is None:
        return Threads(int(workers or 0))
    if not hasattr(client, "nthreads"):
        raise GpuaggError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if workers is not None:
        warn("the number of workers is ignored on a cluster, which brings its own.")
    return Cluster(client)


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None without an address."""
    if address is None:
        yield None
        return
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GpuaggError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        yield client
