"""March a study on a chosen backend and an exact number of cells."""

import numpy as np

import gpuagg
from gpuagg.backends.cupy import CupyBackend
from gpuagg.ensemble.backend_choice import load
from gpuagg.marching.march import March
from gpuagg.schemes.batch import prepare
from gpuagg.schemes.grid import Grid
from tests.support.studies import study


def filling(cells, steps=70, drift=(0.0,), margin=12, precision="float64"):
    """Mass on all but the outer cells of [0, 1], with a gap; members with 1 to 4 extrema and different steps."""
    dx = 1 / cells
    start, end = margin * dx, 1 - margin * dx
    return study(
        "v * (C0 - v) + c * v + w * v * (v - 0.6) * (v - 1.1) * (v - 1.5) * (C0 - v)",
        "a * max(u - 2, 0)",
        initial={"blocks": [[start, 0.45, 1.7], [0.55, end, 2.9], [0.3, 0.4, 3]]},
        dx=dx,
        end=steps * 0.9 * dx**2 / (2 * 9 * dx),
        save=3,
        solver={"precision": precision},
        parameters={"a": 1},
        sweep={"grid": {"c": drift, "w": [0, 1], "a": [0.3 * dx, 7 * dx]}},
    )


def march(source, cells, device="numpy", layout=None):
    """u (time, member, cell), the steps and the failures. `device` is a GPU, or the name of a CPU backend."""
    given = gpuagg.Study(source)
    problem, members = given._checked.problem, len(given)
    batch, refused = prepare(problem, given._checked.sweep.values(range(members)), members)
    assert not refused
    arguments = problem.model, problem.precision
    backend = load(device, *arguments) if isinstance(device, str) else CupyBackend(*arguments, device, layout)
    going = March(backend, batch, Grid(problem.dx, 0, cells), lambda _: None)
    return np.array([going.density_at(time) for time in problem.times]), going.steps.tolist(), going.failures


def lagrangian(source, particles=100, **changes):
    return gpuagg.Study(source, {"solver": {"scheme": "lagrangian", "particles": particles}, **changes})


def assert_alike(ours, expected, tolerance=1e-9):
    np.testing.assert_allclose(ours[0], expected[0], rtol=0, atol=tolerance)
    assert ours[1:] == expected[1:]
