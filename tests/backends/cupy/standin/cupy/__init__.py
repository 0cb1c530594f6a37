"""The calls of CuPy that gpuagg makes, on imagined GPUs whose kernels run on the host.

It is stricter than CuPy: it asserts what a real device would get silently wrong. `test_standin.py` compares its
names and signatures with CuPy's. STANDIN_GPUS lists the machine's devices, each as "good", "wrong" or
"busy".
"""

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
    capability=(7, 5),
    name="Stand-in",
    most_counted=99,  # an old driver counts one MIG slice
)
launches, refusals, copies = [], [], []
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
    numbers = [int(name.removeprefix("MIG-")) for name in chosen.split(",") if name]
    return [(i, kinds[i]) for i in numbers][: machine.most_counted]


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
        self._stream._in_use.add(self)
        return self._data

    def fill(self, value):
        self._use()[...] = value

    def set(self, arr):
        assert (type(arr), arr.dtype, arr.shape) == (np.ndarray, self.dtype, self.shape)
        self._use()[...] = arr
        self._stream._sources.append((weakref.ref(arr), arr.copy()))
        copies.append(("to device", arr.nbytes))

    def get(self, *, out, blocking):
        """It arrives when the stream is waited for."""
        assert (out.dtype, out.shape, out.flags.c_contiguous, blocking) == (self.dtype, self.shape, True, False)
        owner = out
        while isinstance(owner, np.ndarray | memoryview):
            owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
        assert isinstance(owner, _Pinned)
        self._use()
        self._stream._arrivals.append((out, self._data.copy()))
        copies.append(("to host", out.nbytes))


class _Pinned(bytearray):
    pass


def alloc_pinned_memory(size):
    assert _current.device is not None
    return _Pinned(b"\xff" * size)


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
        launches.append(Launch(self._name, blocks, threads, id(_current.stream), [v.copy() for v in values[4:5]]))
        if machine.sanitizer:
            _host.launch_sanitized(machine.sanitizer, self._code, self._name, blocks, threads, shared_mem, values)
        else:
            _host.launch(self._code, self._name, blocks, threads, shared_mem, values)
        number, kind = _visible()[self._device]
        if kind == "wrong cells" and not values[0].ndim:
            next(value for value in values if value.ndim == 3)[:, :, 40] *= 1 + 1e-8
        if kind in ("wrong", f"wrong {'particles' if self._name.startswith('in_') else values[0].dtype}"):
            _spoil(self._name, values)
        if (log := os.environ.get("STANDIN_LOG")) and values[0].ndim == 3:
            with open(log, "a") as file:
                print(os.getpid(), number, values[0].shape[-1] - 1, file=file)


def _spoil(kernel, arguments):
    """One value of the snapshots, by a little more than the precision explains."""
    if kernel.startswith(("warp", "block", "in_")):
        snapshots = arguments[3 if kernel.startswith("in_") else 5]
        snapshots[:, :, 40] *= 1 + (1e-8 if arguments[0].dtype == float else 1e-3)


class RawModule:
    def __init__(self, *, code, options):
        self._code = code

    def get_function(self, name):
        assert name in _host.kernel_names(self._code)
        return RawKernel(self._code, name)


class Device:
    def __init__(self, device):
        assert 0 <= device < len(_visible())
        self._id, self.attributes = device, machine.attributes

    def use(self):
        if _visible()[self._id][1] == "busy":
            raise CUDARuntimeError("cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy or unavailable")
        _current.device = self._id


class Stream:
    def __init__(self, *, non_blocking):
        assert non_blocking
        self._sources, self._arrivals, self._in_use = [], [], weakref.WeakSet()

    def __enter__(self):
        self._before, _current.stream = _current.stream, self
        return self

    def __exit__(self, *_):
        _current.stream = self._before


class Event:
    def __init__(self, *, block, disable_timing):
        self._stream = None

    def record(self):
        self._stream = _current.stream

    def synchronize(self):
        for source, contents in self._stream._sources:
            assert source() is not None, "the source of a copy was freed before the copy was made"
            assert source().tobytes() == contents.tobytes(), "the source of a copy was changed too soon"
        for out, values in self._stream._arrivals:
            out[...] = values
        while self._stream._in_use:
            self._stream._in_use.pop()._stream = None
        self._stream._sources, self._stream._arrivals = [], []


class MemoryPool:
    def free_bytes(self):
        return 0


def get_default_memory_pool():
    return MemoryPool()


def _device_count():
    if not _visible():
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return len(_visible())


def _properties(device):
    major, minor = machine.capability
    return {"name": f"{machine.name} {_visible()[device][0]}".encode(), "major": major, "minor": minor}


cuda = SimpleNamespace(
    Device=Device,
    Stream=Stream,
    Event=Event,
    alloc_pinned_memory=alloc_pinned_memory,
    MemoryPool=MemoryPool,
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    compiler=SimpleNamespace(CompileException=CompileException),
    driver=SimpleNamespace(CUDADriverError=CUDADriverError),
    runtime=SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        getDeviceCount=_device_count,
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
        memGetInfo=lambda: (machine.memory + machine.promised - _used(), machine.memory),
        getDeviceProperties=_properties,
    ),
)
