"""The CUDA kernels beside CuPy's array operations and JAX's vmap, on the same GPU, steps and grid, in float64."""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import gpuagg
from benchmarks.timing import DX, report, take_turns, threshold_sweep
from gpuagg.backends.choice import load
from gpuagg.backends.march import March
from gpuagg.schemes.batch import prepare
from gpuagg.schemes.grid import Grid

TARGETS = {"CuPy arrays": 100, "JAX vmap": 20}


def flux(xp: Any, v: Any, uc: Any) -> Any:
    left, right = v[..., :-1], v[..., 1:]
    h = -((1 - xp.minimum(left, 1)) ** 2) - (1 - xp.maximum(right, 1)) ** 2
    return h - 0.1 * xp.maximum((right - left) * (1 / DX) - uc, 0)


def array_peer(xp: Any, v: np.ndarray, thresholds: np.ndarray, ratio: float, steps: int) -> np.ndarray:
    state, uc = xp.array(v), xp.array(thresholds[:, None])
    for _ in range(steps):
        f = flux(xp, state, uc)
        state[:, 1:-1] -= ratio * (f[:, 1:] - f[:, :-1])
    return state if xp is np else state.get()


@cache
def _jax_march(ratio: float, steps: int) -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def one(v: Any, uc: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, v: v - ratio * jnp.pad(jnp.diff(flux(jnp, v, uc)), 1), v, unroll=4)

    return jax.jit(jax.vmap(one))


def jax_peer(v: np.ndarray, thresholds: np.ndarray, ratio: float, steps: int) -> np.ndarray:
    return np.asarray(_jax_march(ratio, steps)(v, thresholds))


def compare(name: str, changes: dict[str, Any], members: int, rounds: int) -> None:
    import cupy

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    study, thresholds = threshold_sweep(members, changes)
    problem, grid = study._problem, Grid.covering(0, 1, DX)
    batch, _ = prepare(problem, {"uc": thresholds}, members)
    assert batch is not None
    (steps,), end = set(batch.steps.tolist()), problem.times[-1]
    backend, start = load("cupy", problem.model, "float64"), batch.start.on_nodes(grid.first, grid.cells + 1)

    def through(peer: Callable[..., np.ndarray]) -> np.ndarray:
        return np.diff(peer(start, thresholds, end / steps / DX, steps)) / DX

    solvers: dict[str, Callable[[], Any]] = {
        "kernels": lambda: March(backend, batch, grid, lambda _: None).density_at(end),
        "gpuagg.run": lambda: gpuagg.run(study, backend="cupy", workers=1)["u"].to_numpy()[:, -1],
        "CuPy arrays": partial(through, partial(array_peer, cupy)),
    }
    if missing := _why_no_jax():
        print(f"JAX is left out: {missing}.")
    else:
        solvers["JAX vmap"] = partial(through, jax_peer)
    take_turns(solvers, 1)  # compiles
    print(f"\n{name}: {members} members, {grid.cells:,} cells, {steps:,} steps; median of {rounds}")
    report(*take_turns(solvers, rounds), "kernels", members * grid.cells * steps, TARGETS)


def _why_no_jax() -> str | None:
    try:
        import jax
    except ImportError:
        return "it is not installed"
    return None if jax.default_backend() == "gpu" else "it sees no GPU"
