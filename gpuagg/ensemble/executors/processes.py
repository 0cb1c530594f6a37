"""A Dask cluster on loopback, with a worker process for each GPU of this machine, or for every few of its cores.

Workers are started as commands. Dask's own would import the user's script again, and run it if it has no guard.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import gpuagg
from gpuagg.ensemble.device_check import Method

if TYPE_CHECKING:
    from distributed import Client

READY = "ready"


class Process(NamedTuple):
    """A worker process. One with a `gpu`, as CUDA_VISIBLE_DEVICES names it, must pass the check of the `method`."""

    threads: int
    gpu: str = ""
    method: Method = Method.FLOAT64

    @property
    def name(self) -> str:
        return f"GPU {self.gpu}" if self.gpu else "a process"


@contextmanager
def local_cluster(processes: Sequence[Process]) -> Iterator[tuple["Client | None", tuple[str, ...]]]:
    """A client, or None if no process is ready; and what is wrong with those that are not."""
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with ExitStack() as stack:
        workers: list[subprocess.Popen[str]] = []
        cluster = stack.enter_context(LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **loopback))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(_stop, workers)
        workers += (_start(process, cluster.scheduler_address) for process in processes)
        answers = [worker.stdout.readline().strip() if worker.stdout else "" for worker in workers]
        faults = tuple(
            f"{process.name} is left out: {answer or 'its worker did not start'}"
            for process, answer in zip(processes, answers, strict=True)
            if answer != READY
        )
        yield (client if READY in answers else None), faults


def _start(process: Process, scheduler: str) -> "subprocess.Popen[str]":
    # The worker must find this very gpuagg, also where only a script's own sys.path leads to it.
    home = str(Path(gpuagg.__file__).parents[1])
    script = f"import sys; sys.path.append({home!r}); from gpuagg.ensemble.executors.worker import main; main()"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", script, scheduler, str(process.threads), process.method.name],
        env=os.environ | {"CUDA_VISIBLE_DEVICES": process.gpu, "PYTHONIOENCODING": "utf-8"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        # Ctrl-C is for the parent alone, on POSIX and on Windows.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _stop(workers: list["subprocess.Popen[str]"]) -> None:
    for worker in workers:
        worker.kill()
    while workers:
        workers.pop().communicate()
