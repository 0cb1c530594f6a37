"""A short comparison with NumPy, which a device must pass before it is trusted."""

from functools import cache

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy.device import Device, DeviceError
from gpuagg.backends.march import March
from gpuagg.backends.numpy import NumpyBackend
from gpuagg.backends.protocol import Backend
from gpuagg.model.model import Model
from gpuagg.schemes.batch import prepare
from gpuagg.schemes.grid import Grid
from gpuagg.study.study import Study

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
def _study() -> Study:
    return Study(_STUDY)


def trial_model() -> Model:
    return _study()._problem.model


def _solve(backend: Backend) -> Floats:
    problem, members = _study()._problem, len(_study())
    batch, _ = prepare(problem, _study()._sweep.values(range(members)), members)
    assert batch is not None
    return March(backend, batch, _GRID, lambda _: None).density_at(problem.times[-1])


def distance_from_numpy(*backends: Backend) -> float:
    """The largest, in u, for backends of `trial_model`. It is NaN if one of them broke down."""
    expected = _solve(NumpyBackend(trial_model(), "float64"))
    return float(np.max([np.abs(_solve(backend) - expected) for backend in backends]))


def check(device: Device) -> float:
    """The distance for every kernel, whole and in tiles; or a `DeviceError`."""
    layouts = CupyBackend(trial_model(), "float64", device).kernels.layouts(_GRID.cells, 4, 8)
    distance = distance_from_numpy(*(CupyBackend(trial_model(), "float64", device, layout) for layout in layouts))
    if not distance <= TOLERANCE:
        raise DeviceError(f"{device.name} gives wrong results: a test run differs from NumPy's by {distance:.1e}")
    return distance
