"""A short comparison with NumPy, which a device must pass before it is trusted."""

from enum import Enum
from functools import cache

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy.cells import CellLayout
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

# For finite volumes: every term, on a ring.
_WIDER_STUDY = _STUDY | {
    "model": {
        "flux": "v / 2",
        "diffusion": "a * max(u - 3, 0) / 9",
        "attraction": "exp(-9 * distance)",
        "drift": "(x < 0.3) * time",
        "growth": "u * (x - u / 9)",
    },
    "grid": {"dx": 0.008, "domain": [0, 1], "boundary": "periodic"},
}
_CELL_LAYOUTS = (CellLayout(WARP, in_shared=True), CellLayout(2 * WARP, in_shared=False))

_GRID = Grid(0.008, 0, 125)
_OBSERVED = ("u", "mass", "centre", "peak", "width", "groups", "total_variation", "group_place", "settling_time")

# For 49 cells: one warp, two warps, and the kernel for large members.
_PARTICLE_LAYOUTS = (ParticleLayout.of(49), ParticleLayout.of(5 * WARP), ParticleLayout(WARP, 2 * WARP, False))


class Method(Enum):
    """A scheme in a precision, as its keys of [solver]. Each has kernels of its own."""

    FLOAT64 = (("precision", "float64"),)
    FLOAT32 = (("precision", "float32"),)
    PARTICLES = (("scheme", "lagrangian"), ("particles", 50))
    CELLS_FLOAT64 = (("scheme", "finite_volume"), ("precision", "float64"))
    CELLS_FLOAT32 = (("scheme", "finite_volume"), ("precision", "float32"))

    @classmethod
    def of(cls, problem: Problem | None) -> "Method":
        if problem is None:
            return cls.FLOAT64
        if problem.scheme == "lagrangian":
            return cls.PARTICLES
        return cls["CELLS_" * (problem.scheme == "finite_volume") + problem.precision.upper()]

    @property
    def has_cells(self) -> bool:
        return ("scheme", "finite_volume") in self.value

    @property
    def is_float32(self) -> bool:
        return ("precision", "float32") in self.value

    @property
    def tolerance(self) -> float:
        """The distance that is allowed. float32 holds v to 1e-7, and a difference of v is divided by dx."""
        return 1e-3 if self.is_float32 else 1e-9


@cache
def _trial(method: Method) -> tuple[Problem, Batch]:
    study = check_study((_WIDER_STUDY if method.has_cells else _STUDY) | {"solver": dict(method.value)})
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
    layouts: tuple[Layout | ParticleLayout | CellLayout, ...] = _CELL_LAYOUTS if method.has_cells else _PARTICLE_LAYOUTS
    if method in (Method.FLOAT64, Method.FLOAT32):
        problem, _ = _trial(method)
        kernels = compiled(device, kernel_source(problem.model.flux, problem.model.diffusion, problem.precision))
        layouts = tuple(kernels.layouts(_GRID.cells, 4, np.dtype(problem.precision).itemsize))
    distance = distance_from_numpy(method, *(CupyBackend(device, layout=layout) for layout in layouts))
    if not distance <= method.tolerance:
        raise DeviceError(f"{device.name} gives wrong results: a test run differs from NumPy's by {distance:.1e}")
    return distance
