"""Choose a backend by name, for this process."""

import threading
from functools import cache
from typing import NamedTuple

from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy.device import Device, DeviceError, NoGpu, count_devices
from gpuagg.backends.numpy import NumpyBackend
from gpuagg.compiler.host import Host, compiled_if_possible, in_numpy, llvm_fault
from gpuagg.ensemble.device_check import Method, check
from gpuagg.errors import GpuaggError, one_of
from gpuagg.schemes.backend import Backend
from gpuagg.store.layout import FORMER_BACKEND_NAMES
from gpuagg.study.checked import Problem

_NAMES = ("auto", "cupy", "cpu", "numpy")

# Threads that start together wait for one check, and for one compilation.
_lock = threading.RLock()


class Choice(NamedTuple):
    """A backend, with the `reason` for it in a clause. `faults` are what should have worked and did not."""

    backend: str
    reason: str
    faults: tuple[str, ...] = ()


class Gpu(NamedTuple):
    """The first GPU that works, if any, with the reason and the faults of a `Choice`."""

    device: Device | None
    reason: str
    faults: tuple[str, ...] = ()


def known_name(name: str) -> str:
    """The backend's name, also from its former one. Raises `GpuaggError` for any other."""
    return one_of("backend", FORMER_BACKEND_NAMES.get(str(name), name), _NAMES)


def resolve(name: str, problem: Problem | None = None) -> Choice:
    """The backend that `name` stands for here, and that works for this problem."""
    name = known_name(name)
    if name == "cpu" and (fault := llvm_fault()):
        raise GpuaggError(f"the cpu backend is unavailable: {fault}.")
    if name in ("cpu", "numpy"):
        return Choice(name, "as asked")
    device, reason, faults = working_gpu(problem)
    return Choice("cupy", reason, faults) if device else without_gpu(name, reason, faults)


def without_gpu(name: str, reason: str, faults: tuple[str, ...] = ()) -> Choice:
    """The backend that is left of "auto" or "cupy", if no GPU is used for this reason."""
    if name == "cupy":
        raise GpuaggError(f"the cupy backend is unavailable: {'; '.join(faults) or reason}.")
    if fault := llvm_fault():
        slower = f"llvmlite is unavailable ({fault}), so the much slower numpy backend is used"
        return Choice("numpy", f"{reason}, and llvmlite is unavailable", (*faults, slower))
    return Choice("cpu", reason, faults)


def on_this_cpu(name: str) -> str:
    """The backend for a little work beside a run on the backend of this name."""
    return "numpy" if name == "numpy" or llvm_fault() else "cpu"


def host_of(name: str) -> Host:
    """What the backend of this name has as its `on_host`, without loading that backend."""
    return in_numpy if name == "numpy" else compiled_if_possible


def working_gpu(problem: Problem | None) -> Gpu:
    """A GPU that has passed the check of the problem's method, and has compiled its formulas."""
    with _lock:
        gpu = first_working_gpu(Method.of(problem))
        try:
            if gpu.device and problem:
                CupyBackend(gpu.device).compile(problem)
        except DeviceError as error:
            return Gpu(None, "no GPU works", (*gpu.faults, str(error)))
    return gpu


@cache
def first_working_gpu(method: Method) -> Gpu:
    try:
        count = count_devices()
    except NoGpu as error:
        return Gpu(None, str(error))
    except DeviceError as error:
        return Gpu(None, "no GPU works", (str(error),))
    faults: list[str] = []
    for index in range(count):
        try:
            device = Device(index)
            check(device, method)
        except OSError as error:
            faults.append(str(error))
        else:
            return Gpu(device, f"{device.name} passed the check against NumPy", tuple(faults))
    return Gpu(None, "no GPU works", tuple(faults))


def load(name: str, problem: Problem, batches_at_once: int = 1) -> Backend:
    """The backend that `name` stands for, with all compiled that the problem needs."""
    name = resolve(name, problem).backend
    if name == "cupy" and (device := first_working_gpu(Method.of(problem)).device):
        return CupyBackend(device, batches_at_once)
    if name == "numpy":
        return NumpyBackend()
    from gpuagg.backends.cpu import CpuBackend

    backend = CpuBackend()
    backend.compile(problem)
    return backend
