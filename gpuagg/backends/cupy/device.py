"""A GPU as CuPy shows it. CuPy is imported on first use, since most machines do not have it."""

import ctypes
import math
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

# Fusing can take (C0^2 - v^2)^1.5 out of its domain, and could round a cell differently in two kernels.
OPTIONS = ("--fmad=false",)

# CUDA 13 compiles for no GPU below this compute capability.
_OLDEST_FOR_CUDA_13 = (7, 5)


class DeviceArray(Protocol):
    shape: tuple[int, ...]
    dtype: np.dtype

    def fill(self, value: float) -> None: ...
    def set(self, arr: np.ndarray) -> None: ...
    def get(self, *, out: np.ndarray, blocking: bool) -> np.ndarray: ...


class Kernel(Protocol):
    max_threads_per_block: int
    shared_size_bytes: int
    max_dynamic_shared_size_bytes: int

    def __call__(self, grid: tuple[int], block: tuple[int], args: tuple[object, ...], *, shared_mem: int) -> None: ...


class _Module(Protocol):
    def get_function(self, name: str) -> Kernel: ...


class NoGpu(Exception):
    """There is no GPU to try, which is no fault."""


class DeviceError(OSError):
    """A GPU that is there has failed."""


def library() -> ModuleType:
    """The module `cupy`. Raises `NoGpu` if it is not installed."""
    try:
        with warnings.catch_warnings():
            # The check against NumPy reports a missing toolkit. Other warnings, as of two CuPy packages, are passed on.
            warnings.filterwarnings("ignore", "CUDA path could not be detected")
            return import_module("cupy")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoGpu("CuPy is not installed (the extras [cuda12] and [cuda13] bring it)") from None
        raise DeviceError(f"CuPy cannot be imported: {_brief(error)}") from error


def count_devices() -> int:
    """The number of GPUs, found without taking memory on any. Raises `NoGpu` if there is none."""
    if _surely_no_driver():
        raise NoGpu("there is no CUDA driver")
    runtime = library().cuda.runtime
    try:
        count: int = runtime.getDeviceCount()
    except RuntimeError as error:
        if not runtime.driverGetVersion():
            raise NoGpu("there is no CUDA driver") from None
        if "cudaErrorNoDevice" not in str(error):
            raise DeviceError(f"the CUDA driver does not work with this CuPy: {_brief(error)}") from error
        count = 0
    if not count:
        raise NoGpu("no GPU is visible")
    return count


def may_have_gpu() -> bool:
    """Whether CuPy and a driver seem to be there. This imports nothing."""
    return (sys.modules.get("cupy") or find_spec("cupy")) is not None and not _surely_no_driver()


def _surely_no_driver() -> bool:
    """Whether the driver is known to be missing. Importing CuPy to ask would take seconds."""
    if sys.platform != "linux" or "cupy" in sys.modules or not (spec := find_spec("cupy")) or not spec.origin:
        return False
    if not any(Path(spec.origin).parents[1].glob("cupy_cuda*")):
        return False
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return True
    return False


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:500].rstrip(".") or type(error).__name__


class Device:
    def __init__(self, index: int) -> None:
        self.cupy, self.index, self.name = library(), index, f"GPU {index}"
        # Held by a batch that does not fit, while a part of it is on the device.
        self.visit = threading.Lock()
        with self.current():
            properties = self.cupy.cuda.runtime.getDeviceProperties(index)
            attributes = self.cupy.cuda.Device(index).attributes
        self.name = properties["name"].decode()
        self.processors: int = attributes["MultiProcessorCount"]
        self.float32_lead: int = attributes.get("SingleToDoublePrecisionPerfRatio", 1)
        self.shared_bytes: int = attributes["MaxSharedMemoryPerBlock"]
        self.most_shared_bytes: int = max(attributes.get("MaxSharedMemoryPerBlockOptin", 0), self.shared_bytes)
        self.capability = f"{properties['major']}.{properties['minor']}"
        is_old = (properties["major"], properties["minor"]) < _OLDEST_FOR_CUDA_13
        if is_old and self.cupy.cuda.runtime.runtimeGetVersion() >= 13000:
            raise DeviceError(
                f"{self.name} has compute capability {self.capability}, and CUDA 13 compiles only from 7.5 on. "
                "Uninstall cupy-cuda13x and install gpuagg[cuda12], whatever CUDA version nvidia-smi shows"
            )

    @contextmanager
    def current(self) -> Iterator[None]:
        """The thread works on this device from now on, and CuPy's many kinds of error become one.

        Going back to the device before would select GPU 0 in a new thread, which fails if that is exclusive and busy.
        """
        try:
            self.cupy.cuda.Device(self.index).use()
            yield
        except (RuntimeError, ImportError, self.cupy.cuda.compiler.CompileException) as error:
            raise DeviceError(f"{self.name} failed: {_brief(error)}") from error

    def free_bytes(self) -> int:
        with self.current():
            return int(self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes())

    def pinned(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An array of the host that the device can copy to while it computes. The device must be current."""
        count = math.prod(shape)
        memory = self.cupy.cuda.alloc_pinned_memory(max(count, 1) * np.dtype(dtype).itemsize)
        return np.frombuffer(memory, dtype, count).reshape(shape)


_compiling = threading.Lock()


def kernel_of(device: Device, source: str, name: str) -> Kernel:
    with _compiling:
        return _kernel(device, source, name)


@lru_cache(maxsize=256)
def _kernel(device: Device, source: str, name: str) -> Kernel:
    with device.current():
        return _module(device, source).get_function(name)


@lru_cache(maxsize=64)
def _module(device: Device, source: str) -> _Module:
    module: _Module = device.cupy.RawModule(code=source, options=OPTIONS)
    return module
