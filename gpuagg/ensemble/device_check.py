"""A short comparison with NumPy, which a device must pass before it is trusted."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.backends import Backend
from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy.device import Device, DeviceError
from gpuagg.backends.cupy.particles import CupyParticles
from gpuagg.backends.numpy import NumpyBackend
from gpuagg.backends.numpy.particles import NumpyParticles
from gpuagg.marching.march import March, Marching
from gpuagg.marching.particles import ParticleMarch
from gpuagg.model.model import Model
from gpuagg.schemes.batch import Batch, prepare
from gpuagg.schemes.grid import Grid
from gpuagg.study.checked import CheckedStudy, check_study

TOLERANCE = 1e-9

# Two extrema, members with different steps, and mass across the borders of warps and tiles.
_STUDY = {
    "model": {"flux": "v * (C0 - v) * (1 - v)", "diffusion": "a * max(u - 3, 0)"},
    "initial": {"blocks": [[0.15, 0.5, 2], [0.55, 0.8, 5]]},
    "grid": {"dx": 0.008},
    "time": {"end": 0.02},
    "sweep": {"grid": {"a": [0.02, 0.05]}},
}
_GRID = Grid(0.008, 0, 125)


@cache
def _study(particles: int = 0) -> CheckedStudy:
    return check_study(_STUDY | ({"solver": {"scheme": "lagrangian", "particles": particles}} if particles else {}))


def trial_model() -> Model:
    return _study().problem.model


@cache
def _batch(particles: int) -> Batch | None:
    study = _study(particles)
    return prepare(study.problem, study.sweep.values(range(len(study))), len(study))[0]


def _solve(start: Callable[..., Marching], particles: int = 0) -> Floats:
    return start(_batch(particles), _GRID, lambda _: None).density_at(_study().problem.times[-1])


def distance_from_numpy(*backends: Backend) -> float:
    """The largest, in u, for backends of `trial_model`. It is NaN if one of them broke down."""
    expected, *found = (
        _solve(partial(March, backend)) for backend in (NumpyBackend(trial_model(), "float64"), *backends)
    )
    return float(np.max(np.abs(np.array(found) - expected)))


def check(device: Device) -> float:
    """The distance for every kernel of the paper's scheme, whole and in tiles; or a `DeviceError`."""
    layouts = CupyBackend(trial_model(), "float64", device).kernels.layouts(_GRID.cells, 4, 8)
    return _required(
        device, distance_from_numpy(*(CupyBackend(trial_model(), "float64", device, one) for one in layouts))
    )


@cache
def check_particles(device: Device) -> float:
    """The same for the scheme in mass coordinates."""
    times = _study().problem.times
    expected, found = (
        _solve(partial(ParticleMarch, backend, times), 50)
        for backend in (NumpyParticles, partial(CupyParticles, device))
    )
    return _required(device, float(np.abs(found - expected).max()))


def _required(device: Device, distance: float) -> float:
    if not distance <= TOLERANCE:
        raise DeviceError(f"{device.name} gives wrong results: a test run differs from NumPy's by {distance:.1e}")
    return distance
