"""Choose a backend by name, for this process."""

import threading
from functools import cache
from importlib import import_module
from typing import NamedTuple

from gpuagg.backends import Backend
from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy.device import Device, DeviceError, NoGpu, count_devices
from gpuagg.backends.numpy import NumpyBackend
from gpuagg.ensemble.device_check import Method, check
from gpuagg.errors import GpuaggError, one_of
from gpuagg.study.checked import Problem

_NAMES = ("auto", "cupy", "numba", "numpy")

# Threads that start together wait for one check, and for one compilation.
_lock = threading.RLock()


class Choice(NamedTuple):
    """`reason` says why, in a clause. `faults` are what should have worked and did not."""

    backend: str
    reason: str
    faults: tuple[str, ...] = ()


class Gpu(NamedTuple):
    """The first that works, if any, with the reason and the faults of a `Choice`."""

    device: Device | None
    reason: str
    faults: tuple[str, ...] = ()


def require_known(name: str) -> None:
    one_of("backend", name, _NAMES)


def resolve(name: str, problem: Problem | None = None) -> Choice:
    """The backend that `name` stands for here, and that works for this problem."""
    require_known(name)
    if name in ("numba", "numpy"):
        if name == "numba" and (fault := numba_fault()):
            raise GpuaggError(f"the numba backend is unavailable: {fault}.")
        return Choice(name, "as asked")
    device, reason, faults = working_gpu(problem)
    return Choice("cupy", reason, faults) if device else without_gpu(name, reason, faults)


def without_gpu(name: str, reason: str, faults: tuple[str, ...] = ()) -> Choice:
    """What is left of "auto" or "cupy"."""
    if name == "cupy":
        raise GpuaggError(f"the cupy backend is unavailable: {'; '.join(faults) or reason}.")
    if fault := numba_fault():
        slower = f"llvmlite is unavailable ({fault}), so the much slower numpy backend is used"
        return Choice("numpy", f"{reason}, and llvmlite is unavailable", (*faults, slower))
    return Choice("numba", reason, faults)


def on_this_cpu(name: str) -> str:
    """For a little work beside a run on the backend of this name."""
    return "numpy" if name == "numpy" or numba_fault() else "numba"


def numba_fault() -> str | None:
    """Why the numba backend cannot run here, or None. It needs only llvmlite."""
    try:
        import_module("llvmlite.binding")
    except (ImportError, OSError) as error:
        return str(error)
    return None


def working_gpu(problem: Problem | None) -> Gpu:
    """It has passed the check of the problem's method, and has compiled its formulas."""
    with _lock:
        gpu = first_working_gpu(Method.of(problem))
        try:
            if gpu.device and problem:
                CupyBackend(gpu.device).compile(problem.model, problem.precision, bool(problem.particles))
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
            check(device := Device(index), method)
            return Gpu(device, f"{device.name} passed the check against NumPy", tuple(faults))
        except OSError as error:
            faults.append(str(error))
    return Gpu(None, "no GPU works", tuple(faults))


def load(name: str, problem: Problem, batches_at_once: int = 1) -> Backend:
    """With all compiled that the problem needs."""
    name = resolve(name, problem).backend
    if name == "cupy" and (device := first_working_gpu(Method.of(problem)).device):
        return CupyBackend(device, batches_at_once)
    if name == "numpy":
        return NumpyBackend()
    from gpuagg.backends.numba import NumbaBackend

    backend = NumbaBackend()
    backend.compile(problem.model, problem.precision, bool(problem.particles))
    return backend
