"""A worker process of `processes.py`. It prints one line, which is `READY` or what is wrong with its GPU."""

import asyncio
import logging
import os
import sys
import threading

from gpuagg.ensemble.backend_choice import first_working_gpu
from gpuagg.ensemble.device_check import Method
from gpuagg.ensemble.executors.processes import READY


def main() -> None:
    threading.Thread(target=_end_with_parent, args=[_take_standard_input()], daemon=True).start()
    if os.environ.get("CUDA_VISIBLE_DEVICES"):
        device, reason, faults = first_working_gpu(Method[sys.argv[3]])
        if device is None:
            print("; ".join(faults) or reason, flush=True)
            os._exit(1)
    asyncio.run(_work(sys.argv[1], int(sys.argv[2])))
    os._exit(0)


def _take_standard_input() -> int:
    """Move the parent's pipe to a descriptor of its own, and return that.

    On Windows, a library that is being loaded inspects descriptor 0, and would wait for ever behind a read of it.
    """
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return pipe


def _end_with_parent(pipe: int) -> None:
    os.read(pipe, 1)
    os._exit(1)


async def _work(scheduler: str, threads: int) -> None:
    from distributed import Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    async with Worker(scheduler, nthreads=threads, memory_limit=0, **loopback) as worker:
        print(READY, flush=True)
        await worker.finished()
