"""A CuPy whose kernels take no time, so that the real launch code runs at full size and only the host is timed.

Members arrive at once. What comes back is real: a few members' results from the CPU.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
from numpy.typing import DTypeLike

from gpuagg.diagnostics.request import Observed
from gpuagg.ensemble import backend_choice
from gpuagg.schemes.lagrangian.fields import MEMBER

_NO_DRIVER = "gpuagg.backends.cupy.device._surely_no_driver"

# An A100.
PROCESSORS = 108


class AbsentGpu:
    """`own_seconds` is the CPU time of pretending."""

    def __init__(self, results: Observed) -> None:
        self._results = {values.shape[2]: values for values in results}
        self.reset()

    def reset(self) -> None:
        self.own_seconds = 0.0

    @contextmanager
    def as_cupy(self) -> Iterator[None]:
        module = self._module()
        backend_choice.first_working_gpu.cache_clear()
        with (
            patch("gpuagg.backends.cupy.device.import_module", lambda _: module),
            patch(_NO_DRIVER, lambda: False),
            patch.object(backend_choice, "check"),
        ):
            yield
        backend_choice.first_working_gpu.cache_clear()

    @contextmanager
    def _pretending(self) -> Iterator[None]:
        began = time.thread_time()
        yield
        self.own_seconds += time.thread_time() - began

    def _array(self, shape: tuple[int, ...], dtype: DTypeLike) -> SimpleNamespace:
        def put(values: np.ndarray) -> None:
            array.values = values

        def get(*, out: np.ndarray, blocking: bool) -> None:
            if out.ndim == 3:
                with self._pretending():
                    known = self._results[out.shape[2]]
                    times = np.linspace(0, known.shape[1] - 1, out.shape[1]).astype(int)
                    for first in range(0, len(out), len(known)):
                        out[first : first + len(known)] = known[: len(out) - first, times]

        array = SimpleNamespace(shape=shape, dtype=np.dtype(dtype), set=put, get=get, fill=lambda _: None)
        return array

    def _kernel(self, name: str) -> object:
        class Kernel:
            max_threads_per_block, shared_size_bytes, max_dynamic_shared_size_bytes = 1024, 0, 49152

            def __call__(self, grid: tuple[int], block: tuple[int], args: list[Any], shared_mem: int) -> None:
                if name.startswith("in_"):
                    members, times_used = args[1].values, args[6]
                    members[:, MEMBER.index("reached")] = times_used
                    members[:, MEMBER.index("time")] = args[2].values[times_used - 1]

        return Kernel()

    def _module(self) -> SimpleNamespace:
        attributes = {"MultiProcessorCount": PROCESSORS, "MaxSharedMemoryPerBlock": 49152}
        runtime = SimpleNamespace(
            getDeviceCount=lambda: 1,
            getDeviceProperties=lambda _: {"name": b"no GPU", "major": 8, "minor": 0},
            memGetInfo=lambda: (40 * 10**9, 40 * 10**9),
        )
        cuda = SimpleNamespace(
            runtime=runtime,
            Device=lambda _: SimpleNamespace(attributes=attributes, use=lambda: None),
            Stream=lambda **_: nullcontext(),
            Event=lambda **_: SimpleNamespace(record=lambda: None, synchronize=lambda: None),
            alloc_pinned_memory=lambda size: np.empty(size, np.uint8),
            compiler=SimpleNamespace(CompileException=RuntimeError),
        )
        return SimpleNamespace(
            cuda=cuda,
            empty=self._array,
            RawModule=lambda **_: SimpleNamespace(get_function=self._kernel),
            get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0),
        )
