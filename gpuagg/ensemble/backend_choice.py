"""Choose a backend by name, for this process."""

import threading
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import NamedTuple

from gpuagg.backends import Backend, ParticleBackend
from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy import particles as cupy_particles
from gpuagg.backends.cupy.device import Device, DeviceError, NoGpu, count_devices
from gpuagg.backends.numpy import NumpyBackend
from gpuagg.backends.numpy.particles import NumpyParticles
from gpuagg.ensemble.device_check import check, check_particles
from gpuagg.errors import GpuaggError, one_of
from gpuagg.marching.march import March, Marching
from gpuagg.marching.particles import ParticleMarch
from gpuagg.marching.refining import RefinedMarch
from gpuagg.model.model import Model
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.grid import Grid
from gpuagg.study.checked import Problem

_NAMES = ("auto", "cupy", "numba", "numpy")

# Threads that start together wait for one check, and for one compilation.
_lock = threading.RLock()


class Choice(NamedTuple):
    """`reason` says why, in a clause. `faults` are what should have worked and did not."""

    backend: str
    reason: str
    faults: tuple[str, ...] = ()


def require_known(name: str) -> None:
    one_of("backend", name, _NAMES)


def resolve(name: str) -> Choice:
    """The working backend that `name` stands for here."""
    require_known(name)
    if name in ("numba", "numpy"):
        if name == "numba" and (fault := numba_fault()):
            raise GpuaggError(f"the numba backend is unavailable: {fault}.")
        return Choice(name, "as asked")
    with _lock:
        device, reason, faults = first_working_gpu()
    return Choice("cupy", reason, faults) if device else without_gpu(name, reason, faults)


def without_gpu(name: str, reason: str, faults: tuple[str, ...]) -> Choice:
    """What is left of "auto" or "cupy"."""
    if name == "cupy":
        raise GpuaggError(f"the cupy backend is unavailable: {'; '.join(faults) or reason}.")
    if fault := numba_fault():
        slower = f"Numba is unavailable ({fault}), so the much slower numpy backend is used"
        return Choice("numpy", f"{reason}, and Numba is unavailable", (*faults, slower))
    return Choice("numba", reason, faults)


def numba_fault() -> str | None:
    try:
        import_module("numba")
    except (ImportError, OSError) as error:
        return str(error)
    return None


@cache
def first_working_gpu() -> tuple[Device | None, str, tuple[str, ...]]:
    """With the reason and the faults of a `Choice`."""
    try:
        count = count_devices()
    except NoGpu as error:
        return None, str(error), ()
    except DeviceError as error:
        return None, "no GPU works", (str(error),)
    faults: list[str] = []
    for index in range(count):
        try:
            check(device := Device(index))
            return device, f"{device.name} passed the check against NumPy", tuple(faults)
        except OSError as error:
            faults.append(str(error))
    return None, "no GPU works", tuple(faults)


def load(name: str, model: Model, precision: str) -> Backend:
    with _lock:
        name = resolve(name).backend
        if name == "cupy" and (device := first_working_gpu()[0]):
            return CupyBackend(model, precision, device)
        if name == "numba":
            from gpuagg.backends.numba import NumbaBackend

            return NumbaBackend(model, precision)
    return NumpyBackend(model, precision)


def load_particles(name: str, model: Model) -> ParticleBackend:
    with _lock:
        name = resolve(name).backend
        if name == "cupy" and (device := first_working_gpu()[0]):
            check_particles(device)
            cupy_particles.compiled_for(device, model.diffusion)
            return partial(cupy_particles.CupyParticles, device)
        if name == "numba":
            from gpuagg.backends.numba.particles import VectorParticles

            return VectorParticles
    return NumpyParticles


def marcher(name: str, problem: Problem) -> Callable[[Batch, Grid, Callable[[int], None]], Marching]:
    """Compile what the problem's scheme needs. Vector code for particles waits for a batch, which sets its lanes."""
    if problem.tolerance:
        return partial(RefinedMarch, load_particles(name, problem.model), problem.times, problem.tolerance)
    if problem.particles:
        return partial(ParticleMarch, load_particles(name, problem.model), problem.times)
    return partial(March, load(name, problem.model, problem.precision))
