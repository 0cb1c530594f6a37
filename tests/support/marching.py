"""March a study on a chosen backend and an exact number of cells."""

import numpy as np

import gpuagg
from gpuagg.backends.cupy import CupyBackend
from gpuagg.diagnostics.request import Request
from gpuagg.ensemble.backend_choice import load
from gpuagg.marching import start_march
from gpuagg.marching.march import Schedule
from gpuagg.model.grid import Grid
from gpuagg.schemes.batch import prepare
from gpuagg.schemes.eo.observing import Masses, observe_nodes
from gpuagg.schemes.stepping import Observation, Output
from gpuagg.study.checked import check_study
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


def prepared(source):
    given = check_study(source)
    batch, refused = prepare(given.problem, given.sweep.values(range(len(given))), len(given))
    assert not refused
    return given.problem, batch


def march(source, cells, device="numpy", layout=None, at_once=3):
    """u (time, member, cell), the steps and the failures. `device` is a GPU, or the name of a CPU backend."""
    problem, batch = prepared(source)
    backend = load(device, problem) if isinstance(device, str) else CupyBackend(device, layout=layout)
    schedule = Schedule(Grid(problem.dx, 0, cells), problem.times, ["u"], at_once)
    going = start_march(backend, batch, schedule, lambda _: None, problem.tolerance)
    u = np.concatenate([going.observe(part).u.copy() for part in schedule.parts()], axis=1)
    return u.swapaxes(0, 1), going.steps.tolist(), going.failures


def stepped(backend, problem, equation, v, dt, last_steps):
    """A stepper of the CPU after one output block, from these rows of v. Its `snapshots` are v at the `last_steps`."""
    request = Request.of(Grid(problem.dx, 0, v.shape[1] - 1), False, [])
    output, masses = Output(request, problem.times, len(last_steps)), Masses(equation.mass, 0 * equation.mass)
    observation = Observation(observe_nodes, masses, v.shape[1], (0, 0), output, np.zeros((len(v), 1)))
    stepper = load(backend, problem).node_stepper(equation, v.copy(), observation)
    last_steps = np.tile(last_steps, (len(v), 1))
    stepper.begin(np.broadcast_to(np.reshape(dt, (-1, 1)), last_steps.shape).copy(), last_steps)
    done, left, right = stepper.advance(np.zeros(len(v), int), last_steps[:, -1].copy())
    assert (done.tolist(), left.any(), right.any()) == (last_steps[:, -1].tolist(), False, False)
    return stepper


def lagrangian(source, particles=100, **changes):
    return gpuagg.Study(source, {"solver": {"scheme": "lagrangian", "particles": particles}, **changes})


def assert_alike(ours, expected, tolerance=1e-9):
    np.testing.assert_allclose(ours[0], expected[0], rtol=0, atol=tolerance)
    assert ours[1:] == expected[1:]
