"""Any `dask.distributed` cluster whose workers have gpuagg installed. Each worker picks its own backend."""

import asyncio
import ctypes
import os
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import islice
from typing import Any

from gpuagg.ensemble.backend_choice import Choice, resolve
from gpuagg.ensemble.executors.protocol import Input, Result, Task, backends, ignore
from gpuagg.errors import GpuaggError, warn
from gpuagg.study.checked import Problem

_CONNECT_SECONDS = 10
_SECONDS_BETWEEN_REPORTS = 1.0

# The sizes are those at which glibc arrives by itself.
_NANNYS_TRIM_THRESHOLD, _LARGEST_FROM_THE_HEAP = "65536", 2**25
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class Cluster:
    """A `fixed` cluster gets no new workers, so there is no use in waiting for any."""

    def __init__(self, client: Any, backend: str, problem: Problem, fixed: bool = False) -> None:
        self._client, self.backend, self._fixed = client, backend, fixed
        if not client.nthreads():
            warn("the Dask cluster has no workers yet; the run waits for them.")
            self.call(ignore)
        answers = client.run(_aside, partial(resolve, backend, problem), on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, GpuaggError | ImportError):
                raise GpuaggError(f"on the worker {worker}, {answer}")
        # A worker that is just leaving gives no answer.
        self.choices = [answer for answer in answers.values() if isinstance(answer, Choice)]
        self.choices = self.choices or [client.submit(resolve, backend, problem, pure=False).result()]

    @property
    def workers(self) -> int:
        threads = self._client.nthreads()
        return max(len(threads) if backends(self) == ["cupy"] else sum(threads.values()), 1)

    @property
    def slots(self) -> int:
        # A cluster may still be starting, or may grow with the work. A GPU needs large batches.
        return 2 * self.workers if backends(self) == ["cupy"] else max(self.workers, 8)

    @property
    def batches_a_worker(self) -> int:
        return max(min(self._client.nthreads().values(), default=1), 1)

    def call(self, function: Callable[[], Result]) -> Result:
        result: Result = self._client.submit(function, pure=False).result()
        return result

    def call_on_all(self, function: Callable[[], None]) -> None:
        for answer in self._client.run(_aside, function, on_error="ignore").values():
            if isinstance(answer, Exception):
                raise answer

    def run(
        self,
        task: Task[Input, Result],
        batches: Sequence[range],
        inputs: Callable[[range], Input],
        collect: Callable[[range, Result], None],
        report: Callable[[range, int], None] = ignore,
    ) -> None:
        topic, lock = f"gpuagg-{uuid.uuid4().hex}", threading.Lock()
        waiting = iter(batches)
        running: dict[Any, range] = {}
        heard: dict[range, int] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def hear(event: Any) -> None:
            # Totals, since a task starts again when its worker dies, and its result can overtake a report.
            start, stop, steps = event[1]
            with lock:
                if steps > heard.get(members := range(start, stop), steps):
                    report(members, steps - heard[members])
                    heard[members] = steps

        def submit(count: int) -> None:
            for members in islice(waiting, count):
                heard[members] = 0
                key = f"gpuagg-{uuid.uuid4().hex}"
                future = self._client.submit(_on_worker, task, members, inputs(members), topic, key=key)
                running[future] = members
                future.add_done_callback(finished.put)

        self._client.subscribe_topic(topic, hear)
        try:
            # Enough to keep a growing cluster busy, without sending a million members at once.
            submit(max(4 * self.slots, 256))
            while running:
                future = self._wait(finished.get)
                result, members = self._wait(partial(_result, future)), running.pop(future)
                with lock:
                    del heard[members]
                    collect(members, result)
                future.release()
                submit(1)
        finally:
            with lock:
                heard.clear()
            if self._client.status == "running":
                self._client.cancel(list(running))
                self._client.unsubscribe_topic(topic)

    def _wait(self, get: Callable[..., Any]) -> Any:
        while True:
            with suppress(queue.Empty):
                return get(timeout=1)
            if self._client.status != "running":
                raise OSError("the connection to the Dask scheduler was lost")
            if self._fixed and not self._client.nthreads():
                raise OSError("all workers have died")


def _result(future: Any, timeout: float) -> Any:
    """Like `queue.get`. A result that is lost with its worker is computed again, which takes time."""
    from distributed import KilledWorker

    try:
        return future.result(timeout)
    except TimeoutError:
        if future.status == "error":
            raise
        raise queue.Empty from None
    except KilledWorker:
        raise OSError("several workers died on the same batch; they may be short of memory") from None
    except CancelledError:
        raise OSError("the Dask scheduler cancelled the work, or was lost") from None


async def _aside(function: Callable[[], Any]) -> Any:
    """The worker must go on answering meanwhile. An error is returned, which keeps it out of the worker's log."""
    try:
        return await asyncio.to_thread(function)
    except (GpuaggError, OSError) as error:
        return error


def _on_worker(task: Task[Input, Result], members: range, given: Input, topic: str) -> Result:
    from distributed import get_worker

    _keep_freed_memory()
    worker, total, last = get_worker(), 0, time.monotonic()
    key = worker.get_current_task()

    def report(steps: int) -> None:
        nonlocal total, last
        # Dask cannot stop a running task, so the task looks for itself.
        if getattr(worker.state.tasks.get(key), "state", None) == "cancelled":
            raise CancelledError
        total += steps
        if time.monotonic() > last + _SECONDS_BETWEEN_REPORTS:
            last = time.monotonic()
            worker.log_event(topic, (members.start, members.stop, total))

    return task(members, given, report)


@cache
def _keep_freed_memory() -> None:
    """Dask's nanny has glibc give back all freed memory at once, and each temporary array then faults its pages in."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _NANNYS_TRIM_THRESHOLD:
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_THE_HEAP)
            mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_FROM_THE_HEAP)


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
