"""The CUDA kernels beside CuPy's array operations and JAX's vmap, on the same GPU, steps and grid, in float64."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpuagg
from benchmarks.peers import with_arrays, with_jax
from benchmarks.timing import CASES, DX, report, take_turns, threshold_sweep
from gpuagg.api.study import checked
from gpuagg.ensemble.backend_choice import load
from gpuagg.marching.march import Schedule, SingleMarch
from gpuagg.model.grid import Grid
from gpuagg.schemes.batch import prepare

TARGETS = {"CuPy arrays": 100, "JAX vmap": 20}


def against_peers(members: int, rounds: int) -> None:
    for name, changes in CASES.items():
        compare(name, changes, members, rounds)


def compare(name: str, changes: dict[str, Any], members: int, rounds: int) -> None:
    import cupy

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    study, thresholds = threshold_sweep(members, changes)
    problem, grid = checked(study).problem, Grid.covering(0, 1, DX)
    batch, _ = prepare(problem, {"uc": thresholds}, members)
    assert batch is not None
    (steps,), end = set(batch.steps.tolist()), problem.times[-1]
    backend, start = load("cupy", problem), batch.start.on_nodes(grid.first, grid.cells + 1)[batch.start.unique_index]
    schedule = Schedule(grid, problem.times[-1:], ["u"])

    def through(peer: Callable[..., np.ndarray]) -> np.ndarray:
        return np.diff(peer(start, thresholds, DX, end / steps, steps)) / DX

    solvers: dict[str, Callable[[], Any]] = {
        "kernels": lambda: SingleMarch(backend, batch, schedule, lambda _: None).observe(range(1)).u[:, 0],
        "gpuagg.run": lambda: gpuagg.run(study, backend="cupy", workers=1)["u"].to_numpy()[:, -1],
        "CuPy arrays": partial(through, partial(with_arrays, cupy)),
    }
    if missing := _why_no_jax():
        print(f"JAX is left out: {missing}.")
    else:
        solvers["JAX vmap"] = partial(through, partial(with_jax, "vmap"))
    take_turns(solvers, 1)  # compiles
    print(f"\n{name}: {members} members, {grid.cells:,} cells, {steps:,} steps; median of {rounds}")
    report(*take_turns(solvers, rounds), "kernels", members * grid.cells * steps, TARGETS)


def _why_no_jax() -> str | None:
    try:
        import jax
    except ImportError:
        return "it is not installed"
    return None if jax.default_backend() == "gpu" else "it sees no GPU"
