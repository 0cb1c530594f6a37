"""A short comparison with NumPy, which a device must pass before it is trusted."""

from enum import Enum
from functools import cache

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy.device import Device, DeviceError
from gpuagg.backends.cupy.kernels import compiled
from gpuagg.backends.cupy.layout import WARP, Layout, ParticleLayout
from gpuagg.backends.cupy.printer import kernel_source
from gpuagg.backends.numpy import NumpyBackend
from gpuagg.marching.march import Schedule, SingleMarch
from gpuagg.model.grid import Grid
from gpuagg.schemes.backend import Backend
from gpuagg.schemes.batch import assemble
from gpuagg.schemes.scheme import Batch
from gpuagg.study.checked import Problem, check_study

# Two extrema, members with different steps, and mass across the borders of warps and tiles.
_STUDY = {
    "model": {"flux": "v * (C0 - v) * (1 - v)", "diffusion": "a * max(u - 3, 0)"},
    "initial": {"blocks": [[0.15, 0.5, 2], [0.55, 0.8, 5]]},
    "grid": {"dx": 0.008},
    "time": {"end": 0.02, "save": [0.01, 0.02]},
    "sweep": {"grid": {"a": [0.02, 0.05]}},
}
_GRID = Grid(0.008, 0, 125)
_OBSERVED = ("u", "mass", "centre", "peak", "width", "groups", "total_variation", "group_place", "settling_time")

# For 49 cells: one warp, two warps, and the kernel for large members.
_PARTICLE_LAYOUTS = (ParticleLayout.of(49), ParticleLayout.of(5 * WARP), ParticleLayout(WARP, 2 * WARP, False))


class Method(Enum):
    """A scheme in a precision, as its keys of [solver]. Each has kernels of its own."""

    FLOAT64 = (("precision", "float64"),)
    FLOAT32 = (("precision", "float32"),)
    PARTICLES = (("scheme", "lagrangian"), ("particles", 50))

    @classmethod
    def of(cls, problem: Problem | None) -> "Method":
        if problem is None:
            return cls.FLOAT64
        return cls.PARTICLES if problem.scheme == "lagrangian" else cls[problem.precision.upper()]

    @property
    def tolerance(self) -> float:
        """The distance that is allowed. float32 holds v to 1e-7, and a difference of v is divided by dx."""
        return 1e-3 if self is Method.FLOAT32 else 1e-9


@cache
def _trial(method: Method) -> tuple[Problem, Batch]:
    study = check_study(_STUDY | {"solver": dict(method.value)})
    return study.problem, assemble(study.problem, study.sweep.values(range(len(study))), np.arange(len(study)))


def _solve(backend: Backend, method: Method) -> Floats:
    problem, batch = _trial(method)
    schedule = Schedule(_GRID, problem.times, _OBSERVED, len(problem.times))
    observed = SingleMarch(backend, batch, schedule, lambda _: None).observe(schedule.parts()[0])
    return np.concatenate(observed, axis=2)


def distance_from_numpy(method: Method, *backends: Backend) -> float:
    """The largest difference from NumPy in u and the diagnostics. It is infinite where only one has a value."""
    expected, *found = (_solve(backend, method) for backend in (NumpyBackend(), *backends))
    distances = np.nan_to_num(np.abs(np.array(found) - expected), nan=np.inf)
    return float(distances.max(where=~(np.isnan(found) & np.isnan(expected)), initial=0.0))


def check(device: Device, method: Method) -> float:
    """The distance from NumPy over every kernel and kind of launch of this method.

    Raises `DeviceError` if too large.
    """
    layouts: tuple[Layout | ParticleLayout, ...] = _PARTICLE_LAYOUTS
    if method is not Method.PARTICLES:
        problem, _ = _trial(method)
        kernels = compiled(device, kernel_source(problem.model.flux, problem.model.diffusion, problem.precision))
        layouts = tuple(kernels.layouts(_GRID.cells, 4, np.dtype(problem.precision).itemsize))
    distance = distance_from_numpy(method, *(CupyBackend(device, layout=layout) for layout in layouts))
    if not distance <= method.tolerance:
        raise DeviceError(f"{device.name} gives wrong results: a test run differs from NumPy's by {distance:.1e}")
    return distance
