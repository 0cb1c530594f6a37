"""The calls of CuPy that gpuagg makes, on imagined GPUs whose kernels run on the host.

It is stricter than CuPy: it asserts what a real device would get silently wrong. `test_standin.py` compares its
names and signatures with CuPy's. STANDIN_GPUS lists the machine's devices, each as "good" or "wrong".
"""

import copy
import os
import threading
import weakref
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from . import _host

# Tests may change these.
machine = SimpleNamespace(
    memory=2**32,
    promised=0,  # reported as free, but taken by another process before it is used
    sanitizer=None,
    static_shared=0,
    most_threads=1024,
    attributes={"MultiProcessorCount": 4, "MaxSharedMemoryPerBlock": 49152, "MaxSharedMemoryPerBlockOptin": 65536},
    before_launch=lambda: None,
)
launches, refusals = [], []
_arrays, _allocating = weakref.WeakSet(), threading.Lock()


class Launch(NamedTuple):
    kernel: str
    blocks: int
    threads: int
    stream: int
    arguments: list


class _Current(threading.local):
    device, stream = None, None


_current = _Current()


def _visible():
    kinds = dict(enumerate(os.environ.get("STANDIN_GPUS", "good").split(",")))
    chosen = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, kinds)))
    return [(int(i), kinds[int(i)]) for i in chosen.split(",") if i]


def _used():
    return sum(array._data.nbytes for array in list(_arrays))


class CUDARuntimeError(RuntimeError):
    pass


class CUDADriverError(RuntimeError):
    pass


class CompileException(Exception):
    pass


class OutOfMemoryError(MemoryError):
    pass


class ndarray:
    def __init__(self, shape, dtype):
        assert _current.device is not None
        self._device, self._stream = _current.device, None
        self._data = np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -(2**30), dtype)
        self.shape, self.dtype = self._data.shape, self._data.dtype

    def _use(self):
        assert _current.device == self._device
        self._stream = self._stream or _current.stream
        assert _current.stream is self._stream is not None, "nothing orders the work of two streams"
        return self._data

    def set(self, arr):
        assert (type(arr), arr.dtype, arr.shape) == (np.ndarray, self.dtype, self.shape)
        self._use()[...] = arr

    def __getitem__(self, rows):
        assert (type(rows), rows.step) == (slice, None)
        view = copy.copy(self)
        view._data = self._data[rows]
        return view

    def get(self):
        return self._use().copy()


def empty(shape, dtype):
    array = ndarray(shape, dtype)
    with _allocating:
        if _used() + array._data.nbytes > machine.memory:
            refusals.append(shape)
            raise OutOfMemoryError
        _arrays.add(array)
    return array


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name, self._device = code, name, _current.device
        self.max_threads_per_block, self.shared_size_bytes = machine.most_threads, machine.static_shared
        self.max_dynamic_shared_size_bytes = machine.attributes["MaxSharedMemoryPerBlock"] - machine.static_shared

    def __call__(self, grid, block, args, *, shared_mem):
        (blocks,), (threads,) = grid, block
        assert _current.device == self._device
        assert {type(blocks), type(threads), type(shared_mem)} == {int}
        allowed = machine.attributes["MaxSharedMemoryPerBlockOptin"] - self.shared_size_bytes
        fits = shared_mem <= self.max_dynamic_shared_size_bytes <= allowed
        if not (0 < blocks < 2**31 and 0 < threads <= self.max_threads_per_block and fits):
            raise CUDADriverError("CUDA_ERROR_INVALID_VALUE: invalid argument")
        # CuPy passes a Python number in 64 bits, whatever the kernel expects.
        given = "".join(a.dtype.char.upper() if isinstance(a, ndarray) else a.dtype.char for a in args)
        assert given == _host.signature(self._code, self._name)
        values = [a._use() if isinstance(a, ndarray) else a for a in args]
        machine.before_launch()
        launches.append(Launch(self._name, blocks, threads, id(_current.stream), [v.copy() for v in values[2:]]))
        if machine.sanitizer:
            _host.launch_sanitized(machine.sanitizer, self._code, self._name, blocks, threads, shared_mem, values)
        else:
            _host.launch(self._code, self._name, blocks, threads, shared_mem, values)
        number, kind = _visible()[self._device]
        if kind == "wrong" and values[1].ndim == 3:
            values[1][:, 0, 40] *= 1 + 1e-8
        if log := os.environ.get("STANDIN_LOG"):
            with open(log, "a") as file:
                print(os.getpid(), number, values[0].shape[-1] - 1, file=file)


class RawModule:
    def __init__(self, *, code, options):
        self._code = code

    def get_function(self, name):
        assert name in _host.kernel_names(self._code)
        return RawKernel(self._code, name)


class _Entered:
    def __enter__(self):
        self._before = getattr(_current, self._role)
        setattr(_current, self._role, getattr(self, "_id", self))
        return self

    def __exit__(self, *_):
        setattr(_current, self._role, self._before)


class Device(_Entered):
    _role = "device"

    def __init__(self, device):
        assert 0 <= device < len(_visible())
        self._id, self.attributes = device, machine.attributes


class Stream(_Entered):
    _role = "stream"

    def __init__(self, *, non_blocking):
        assert non_blocking


class Event:
    def __init__(self, *, block, disable_timing):
        self._recorded = False

    def record(self):
        self._recorded = True

    def synchronize(self):
        assert self._recorded


class MemoryPool:
    def free_bytes(self):
        return 0


def get_default_memory_pool():
    return MemoryPool()


def _device_count():
    if not _visible():
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return len(_visible())


cuda = SimpleNamespace(
    Device=Device,
    Stream=Stream,
    Event=Event,
    MemoryPool=MemoryPool,
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    compiler=SimpleNamespace(CompileException=CompileException),
    driver=SimpleNamespace(CUDADriverError=CUDADriverError),
    runtime=SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDeviceCount=_device_count,
        driverGetVersion=lambda: 13000,
        memGetInfo=lambda: (machine.memory + machine.promised - _used(), machine.memory),
        getDeviceProperties=lambda device: {"name": b"Stand-in %d" % _visible()[device][0], "major": 7, "minor": 5},
    ),
)
