"""Dask's threaded scheduler. The kernels release the GIL, so threads need no set-up and share one compilation."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import partial

from gpuagg.ensemble.backend_choice import Choice
from gpuagg.ensemble.executors.protocol import Input, Result, Task, ignore


def cores() -> int:
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


def threads_a_gpu(gpus: int) -> int:
    """While one batch marches, others are prepared, copied and written."""
    return min(max(cores() // gpus, 2), 8)


class Threads:
    def __init__(self, choice: Choice, workers: int | None) -> None:
        self.backend, self.choices = choice.backend, [choice]
        self.workers = 1 if self.backend == "cupy" else workers or cores()
        self.most_workers = self.workers
        self.slots = threads_a_gpu(1) if self.backend == "cupy" else self.workers
        self.batches_a_worker = self.slots // self.workers

    def call(self, function: Callable[[], Result]) -> Result:
        return function()

    def call_on_all(self, function: Callable[[], None]) -> None:
        function()

    def run(
        self,
        task: Task[Input, Result],
        batches: Sequence[range],
        inputs: Callable[[range], Input],
        collect: Callable[[range, Result], None],
        report: Callable[[range, int], None] = ignore,
        saved: Callable[[], object] = ignore,
    ) -> None:
        from dask.threaded import get

        stopping, lock = threading.Event(), threading.Lock()

        def heard(members: range, steps: int) -> None:
            if stopping.is_set():
                raise CancelledError
            with lock:
                report(members, steps)

        def one(members: range) -> None:
            result = task(members, inputs(members), partial(heard, members))
            with lock:
                collect(members, result)

        # Dask starts independent tasks from the last key, so the keys count down.
        graph = {f"batch-{len(batches) - i:09}": (partial(one, members),) for i, members in enumerate(batches)}

        def run_all() -> None:
            with ThreadPoolExecutor(self.slots, "gpuagg") as pool:
                try:
                    get(graph, list(graph), pool=pool, chunksize=1)
                finally:
                    stopping.set()

        with ThreadPoolExecutor(1, "gpuagg-scheduler") as scheduler:
            running = scheduler.submit(run_all)
            try:
                _wait_for(running)
            finally:
                stopping.set()
                _wait_for(running)
        running.result()


def _wait_for(running: Future[None]) -> None:
    """Wait in short spells. One long wait would miss Ctrl-C on Windows, and a signal that another thread receives."""
    while not wait([running], timeout=0.1).done:
        pass
