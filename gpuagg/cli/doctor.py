"""`gpuagg doctor`."""

import os
from collections.abc import Iterator

from gpuagg.backends.cupy.device import Device, NoGpu, count_devices, library
from gpuagg.cli.messages import Exit, aligned, count
from gpuagg.compiler.host import llvm_fault
from gpuagg.ensemble.backend_choice import resolve
from gpuagg.ensemble.device_check import Method, check, distance_from_numpy
from gpuagg.ensemble.executors.threads import cores
from gpuagg.errors import size_in_words
from gpuagg.printing import show
from gpuagg.store.layout import software

# A label, what was found, and whether that is in order.
Finding = tuple[str, str, bool]


def examine() -> Exit:
    """Print the findings. Having no GPU is not a fault."""
    sound = True
    for label, text, in_order in _findings():
        show(aligned([(label, text if in_order else f"FAULT: {text}")]))
        sound &= in_order
    return Exit.DONE if sound else Exit.SOME_FAILED


def _findings() -> Iterator[Finding]:
    yield "software", ", ".join(f"{name} {version}" for name, version in software().items()), True
    yield "processor", count(cores(), "core"), True
    yield "numpy", "the reference", True
    if fault := llvm_fault():
        yield "cpu", fault, False
    else:
        from gpuagg.backends.cpu import CpuBackend

        distances = {method: distance_from_numpy(method, CpuBackend()) for method in Method}
        yield "cpu", _compared(distances), all(distances[method] <= method.tolerance for method in Method)
    yield from _gpus()
    choice = resolve("auto")
    condition = ", and is used for a study that it solves sooner than the cores" * (choice.backend == "cupy")
    yield "auto", f"takes {choice.backend}: {choice.reason}{condition}", True


def _gpus() -> Iterator[Finding]:
    chosen = os.environ.get("CUDA_VISIBLE_DEVICES")
    setting = "" if chosen is None else f", with CUDA_VISIBLE_DEVICES={chosen}"
    try:
        devices = count_devices()
    except (NoGpu, OSError) as error:
        yield "cupy", f"unavailable: {error}{setting}", isinstance(error, NoGpu)
        return
    major, minor = divmod(library().cuda.runtime.driverGetVersion() // 10, 100)
    yield "cupy", f"{count(devices, 'GPU')}, with a driver for CUDA {major}.{minor}{setting}", True
    for index in range(devices):
        try:
            device = Device(index)
            facts = f"{device.name}, compute capability {device.capability}, {size_in_words(device.free_bytes())} free"
            yield f"GPU {index}", f"{facts}; {_compared({method: check(device, method) for method in Method})}", True
        except OSError as error:
            yield f"GPU {index}", str(error), False


def _compared(distances: dict[Method, float]) -> str:
    double = max(distance for method, distance in distances.items() if not method.is_float32)
    single = max(distance for method, distance in distances.items() if method.is_float32)
    return (
        f"differs from NumPy by {double:.1e}, where {Method.FLOAT64.tolerance:.0e} is allowed, "
        f"and in float32 by {single:.1e}, where {Method.FLOAT32.tolerance:.0e} is"
    )
