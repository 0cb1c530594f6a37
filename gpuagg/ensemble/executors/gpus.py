"""A Dask cluster on loopback, with one worker process for each GPU of this machine.

Workers are started as commands. Dask's own would import the user's script again, and run it if it has no guard.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import gpuagg
from gpuagg.backends.cupy.device import DeviceError, NoGpu, count_devices
from gpuagg.ensemble.executors.threads import threads_a_gpu

READY = "ready"


def visible_gpus() -> list[str]:
    """Each as CUDA_VISIBLE_DEVICES would name it."""
    try:
        count = count_devices()
    except (NoGpu, DeviceError):
        return []
    chosen = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in chosen.split(",")][:count] if chosen else [str(i) for i in range(count)]


@contextmanager
def gpu_cluster(gpus: list[str]) -> Iterator[tuple[Any, tuple[str, ...]]]:
    """A client, or None if no GPU passes its check; and what is wrong with those that do not."""
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with ExitStack() as stack:
        workers: list[subprocess.Popen[str]] = []
        cluster = stack.enter_context(LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **loopback))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(_stop, workers)
        workers += (_start(gpu, cluster.scheduler_address, threads_a_gpu(len(gpus))) for gpu in gpus)
        answers = [worker.stdout.readline().strip() if worker.stdout else "" for worker in workers]
        faults = tuple(
            f"GPU {gpu} is left out: {answer or 'its worker did not start'}"
            for gpu, answer in zip(gpus, answers, strict=True)
            if answer != READY
        )
        yield (client if READY in answers else None), faults


def _start(gpu: str, scheduler: str, threads: int) -> "subprocess.Popen[str]":
    # The worker must find this very gpuagg, also where only a script's own sys.path leads to it.
    home = str(Path(gpuagg.__file__).parents[1])
    script = f"import sys; sys.path.append({home!r}); from gpuagg.ensemble.executors.gpu_worker import main; main()"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", script, scheduler, str(threads)],
        env=os.environ | {"CUDA_VISIBLE_DEVICES": gpu, "PYTHONIOENCODING": "utf-8"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        start_new_session=True,  # Ctrl-C is for the parent
    )


def _stop(workers: list["subprocess.Popen[str]"]) -> None:
    for worker in workers:
        worker.kill()
    while workers:
        workers.pop().communicate()
